"""`subbeam status`: the health of a pipeline or a stage, also as an exit status."""

import json
import sys
from pathlib import Path
from typing import Any

import click

from subbeam.cli.configuration import config_option
from subbeam.cli.options import client_options, take_access
from subbeam.cli.stream_options import checked
from subbeam.core.checks import between
from subbeam.core.errors import InputError, printable
from subbeam.stream.defaults import REPORT_ENDPOINT


def _save_learned(status: dict[str, Any], path: str) -> None:
    from subbeam.arrays.array_file import array_from_table, save_array
    from subbeam.storage.files import refuse_existing

    try:
        calibration = status["receiver"]["calibration"]
        table, is_learned = dict(calibration["array"]), calibration["accuracy_db"] is not None
    except (KeyError, TypeError, ValueError):
        raise InputError("This pipeline learns no gains. Start it with --self-calibrate.") from None
    if not is_learned:
        raise InputError(f"The pipeline has learned no gains yet. It is {printable(str(calibration.get('state')))}.")
    # In an array file such text would name a file on this machine.
    if any(isinstance(value, str) for key, value in table.items() if key not in ("name", "units", "mount")):
        raise InputError("The status holds no usable array. Run the same version here and in the pipeline.")
    refuse_existing(path)
    save_array(array_from_table(table, Path(), "learned"), path)
    click.echo(f"Wrote {printable(path)}. Give it as --array.", err=True)


@click.command("status")
@click.argument("endpoint", default=REPORT_ENDPOINT)
@click.option("--timeout", metavar="SECONDS", default="3", callback=checked(between(0.01, 1e6)), help="Default: 3.")
@click.option("--alive", is_flag=True, help="Exit with 0 on any answer, for a check that restarts the stage.")
@click.option("--json", "as_json", is_flag=True, help="Print the whole status message.")
@click.option(
    "--save-array", metavar="FILE.toml", help="Write the gains that --self-calibrate has learned as an array file."
)
@config_option
@client_options
def command(endpoint: str, timeout: float, alive: bool, as_json: bool, save_array: str | None, **values: Any) -> None:
    """Say whether a pipeline is healthy: exit with 0 if so, and with 1 if not or if it does not answer.

    ENDPOINT is that of the reports, by default tcp://127.0.0.1:5599, or that of any single stage.
    """
    from subbeam.cli.status_text import described
    from subbeam.reports.writers import JsonWriter
    from subbeam.stream.links.subscriber import Subscription
    from subbeam.stream.logs import start_logging

    start_logging("status", "text")
    with Subscription(endpoint, take_access(values), ["status"]) as subscription:
        message = subscription.receive(timeout)
    if message is None:
        silence = f"No status came from {subscription.endpoint} in {timeout:g} s."
        if as_json:
            click.echo(json.dumps({"healthy": False, "problems": [silence]}))
        click.echo(f"{silence} Check that the pipeline runs, the endpoint, and any keys.", err=True)
        sys.exit(1)
    if save_array:
        _save_learned(message[1], save_array)
    if as_json:
        JsonWriter(sys.stdout).write([message[1]])
    else:
        click.echo(described(message[1]))
    sys.exit(0 if alive or message[1].get("healthy") is True else 1)
