"""The flags that `run` and the single stages share, and the job that they describe."""

import logging
import math
import os
from collections.abc import Callable, MutableMapping
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

import click

from subbeam.cli.configuration import config_option
from subbeam.cli.options import (
    Command,
    feed_options,
    reading_options,
    server_options,
    take_access,
    take_read_options,
    take_settings,
    with_options,
)
from subbeam.core.checks import POSITIVE, Check, between, whole
from subbeam.core.errors import InputError, log
from subbeam.core.settings import Settings
from subbeam.stream.defaults import MOST_SHARDS, Limits
from subbeam.stream.logs import start_logging

if TYPE_CHECKING:
    from subbeam.feeds.origins import Origin
    from subbeam.stream.job import Job

_LIMITS = {
    "queue_mb": "Most megabytes of a live feed that wait for the pipeline before dwells are shed.",
    "max_delay_s": "Most seconds that they wait.",
    "max_message_mb": "A larger message is skipped.",
    "silence_s": "A feed that is quiet for this long is called silent.",
}
_SPEED = Check(
    lambda text: math.inf if text.strip().lower() in ("max", "inf") else POSITIVE.check(text.lower().removesuffix("x")),
    "a multiple of the pulse rate, such as 1 or 0.5, or max",
    "X|max",
)


def checked(rule: Check) -> Callable[[click.Context, click.Parameter, Any], Any]:
    """A click callback that applies `rule` to a flag that is given."""

    def check(_: click.Context, option: click.Parameter, value: Any) -> Any:
        try:
            return None if value is None else rule.check(value)
        except ValueError:
            raise InputError(f"{option.opts[0]} must be {rule.expects}, not {value!r}.") from None

    return check


def scene_option(command: Command) -> Command:
    meaning = "A simulated scene, with its array and settings. Default: close-pair. See `subbeam simulate --list`."
    return click.option("--scene", metavar="NAME|FILE", help=meaning)(command)


def source_options(command: Command) -> Command:
    """What to read, and how fast."""
    return with_options(
        command,
        click.argument("given_source", metavar="[FILE|ENDPOINT]", required=False),
        click.option("--source", metavar="FILE|ENDPOINT", help="A recording, or the endpoint of a live feed."),
        scene_option,
        click.option("--seed", callback=checked(whole(0, 2**53)), metavar="N", help="In place of the scene's seed."),
        click.option("--dwells", callback=checked(whole(1, 10**15)), metavar="N", help="Stop after this many dwells."),
        click.option(
            "--speed",
            metavar=_SPEED.metavar,
            callback=checked(_SPEED),
            help="Play at this multiple of the pulse rate. Default: 1 for a scene, max for a recording.",
        ),
        click.option("--loop", is_flag=True, help="Play the recording again and again."),
    )


def format_options(command: Command) -> Command:
    return with_options(command, reading_options, feed_options)


def limit_options(command: Command) -> Command:
    options = [
        click.option(
            "--" + name.replace("_", "-"),
            metavar="X",
            callback=checked(between(1e-3, 1e6)),
            help=f"{meaning} Default: {getattr(Limits, name):g}.",
        )
        for name, meaning in _LIMITS.items()
    ]
    return with_options(command, *options)


def service_options(command: Command) -> Command:
    """For every process that serves a stream."""
    return with_options(
        command,
        config_option,
        click.option(
            "--shards", type=click.IntRange(1, MOST_SHARDS), default=1, metavar="N", help="Split the cells N ways."
        ),
        click.option("--metrics", metavar="[HOST:]PORT", help="Serve Prometheus metrics here."),
        click.option("--log-format", type=click.Choice(["text", "json"], False), default="text", help="Of the log."),
        click.option("-v", "--verbose", is_flag=True, help="Log more."),
        server_options,
    )


def take_logging(name: str, values: MutableMapping[str, Any]) -> None:
    level = logging.DEBUG if values.pop("verbose") else logging.WARNING if values.get("quiet") else logging.INFO
    start_logging(name, values["log_format"], level)


def _take_source(values: MutableMapping[str, Any]) -> tuple[str | None, str | None]:
    """The source and the scene. One that is typed goes before one from the configuration file."""
    given, source, scene = values.pop("given_source", None), values.pop("source", None), values.pop("scene")
    where = click.get_current_context().get_parameter_source
    typed = {name for name in ("source", "scene") if where(name) is click.core.ParameterSource.COMMANDLINE}
    if given is not None and "source" in typed:
        raise InputError(f"Both {given!r} and --source name a source. Give one.")
    if given is not None:
        source, typed = given, typed | {"source"}
    if len(typed) == 1:
        return (source, None) if "source" in typed else (None, scene)
    return source, scene


def take_job(stage: str, output: str, values: MutableMapping[str, Any]) -> tuple["Job", "Origin"]:
    """Takes the flags of this module, of the settings and of reading out of a command's arguments."""
    from subbeam.feeds.origins import Request, open_origin
    from subbeam.recordings.opening import with_files_read
    from subbeam.stream.job import Job, Setup

    source, scene = _take_source(values)
    options = take_read_options(values)
    request = Request(
        source=source,
        scene=scene,
        speed=values.pop("speed", None),
        loop=values.pop("loop", False),
        seed=values.pop("seed", None),
        dwell=values["dwell"] and Settings(dwell=values["dwell"]).dwell,
        reading=options.given(),
        run_name=os.urandom(3).hex(),
    )
    reads = "dwells" in values
    origin = open_origin(request, reads=reads)
    values.update({name: value for name, value in origin.settings.items() if values[name] is None})
    settings = with_files_read(take_settings(values), origin.array, options)
    if origin.sweep is not None:
        settings = origin.sweep.suited(settings, origin.array.channels, origin.notes)
    else:
        settings = replace(settings, dwell=origin.dwell or settings.dwell)
    for message in origin.notes:
        log.info("%s", message)
    job = Job(
        stage=stage,
        setup=Setup(
            array=origin.array,
            settings=settings,
            shards=values["shards"],
        ),
        inputs=() if origin.endpoint is None else (origin.endpoint,),
        output=output,
        access=take_access(values),
        limits=Limits(**{name: values[name] for name in _LIMITS if values.get(name) is not None}),
        dwells=values.pop("dwells", None),
        may_have_ranges=origin.may_have_ranges,
        source=asdict(request),
    )
    return job, origin
