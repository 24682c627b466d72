"""`subbeam run`: the whole pipeline on this host."""

from contextlib import closing
from typing import Any

import click

from subbeam.cli.options import settings_options
from subbeam.cli.output import output_options, take_output
from subbeam.cli.stream_options import (
    format_options,
    limit_options,
    service_options,
    source_options,
    take_job,
    take_logging,
)
from subbeam.stream.defaults import REPORT_ENDPOINT
from subbeam.stream.lifetime import StopRequest
from subbeam.stream.supervision.standby import Standby


@click.command("run")
@source_options
@click.option("--reports", metavar="ENDPOINT", help=f"Where to publish. Default: {REPORT_ENDPOINT}, or a free port.")
@click.option("--view", is_flag=True, help="Also serve the live page.")
@click.option("--view-port", type=click.IntRange(0, 65535), metavar="PORT", help="The page's port. Implies --view.")
@click.option("--browser/--no-browser", default=None, help="Open the page. Default: when started on a desktop.")
@click.option("-q", "--quiet", is_flag=True, help="Print no table, and log only warnings.")
@output_options
@service_options
@limit_options
@format_options
@settings_options
def command(**values: Any) -> None:
    """Start the four stages as processes, and show their reports.

    With no arguments, it resolves two simulated targets half a beamwidth apart. Ctrl-C stops it.
    """
    stop = StopRequest(punctual=True).catch_signals(at_once=True)
    standby = click.get_current_context().with_resource(closing(Standby("subbeam.cli.child")))
    from subbeam.cli.running import Extras, run_pipeline  # while the standby does its own imports

    take_logging("run", values)
    output = take_output(values)
    job, origin = take_job("collector", values["reports"] or REPORT_ENDPOINT, values)
    extras = Extras(
        output=output,
        quiet=values["quiet"],
        any_port=values["reports"] is None,
        metrics=values["metrics"],
        view=values["view"] or values["view_port"] is not None,
        view_port=values["view_port"],
        browser=values["browser"],
        standby=standby,
    )
    raise SystemExit(run_pipeline(job, origin, extras, stop.catch_signals()))
