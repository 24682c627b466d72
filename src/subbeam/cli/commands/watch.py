"""`subbeam watch`: prints the reports of a running pipeline."""

from typing import Any

import click

from subbeam.cli.configuration import config_option
from subbeam.cli.options import client_options, take_access
from subbeam.cli.output import output_options, take_output
from subbeam.stream.defaults import REPORT_ENDPOINT


@click.command("watch")
@click.argument("endpoint", default=REPORT_ENDPOINT)
@click.option("--dwells", type=click.IntRange(1), metavar="N", help="Stop after this many dwells with a report.")
@click.option("--until-end", is_flag=True, help="Stop when the stream ends, instead of waiting for the next.")
@output_options
@config_option
@client_options
def command(endpoint: str, dwells: int | None, until_end: bool, **values: Any) -> None:
    """Subscribe to a pipeline's reports or tracks, and print them.

    ENDPOINT is tcp://127.0.0.1:5599 by default. The pipeline may start later, or start again.
    """
    from subbeam.stream.lifetime import StopRequest

    stop = StopRequest().catch_signals()
    from subbeam.cli.outlets import Outlets
    from subbeam.cli.watching import watch
    from subbeam.stream.links.subscriber import Subscription
    from subbeam.stream.logs import start_logging

    start_logging("watch", "text")
    outlets = Outlets(take_output(values), stop)
    with Subscription(endpoint, take_access(values), (*outlets.topics, "status")) as subscription:
        watch(subscription, outlets, stop, dwells, until_end)
