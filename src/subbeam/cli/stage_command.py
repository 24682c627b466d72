"""Makes the command that runs one stage by itself."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import click

from subbeam.cli.options import array_options, settings_options, with_options
from subbeam.cli.stream_options import (
    format_options,
    limit_options,
    scene_option,
    service_options,
    source_options,
    take_job,
    take_logging,
)
from subbeam.core.errors import InputError, log
from subbeam.stream.defaults import default_endpoint

STAGE_COMMANDS = {
    "source": "One stage: publish the pulses of a scene, a recording or a live feed.",
    "beamformer": "One stage: find where the energy is, and form the beams.",
    "tracker": "One stage: fit one, two or more targets to the beams.",
    "tester": "One stage: count the targets, and publish the reports.",
    "collector": "One stage: publish the reports of several shards on one endpoint.",
}
_SENDERS = {"beamformer": "source", "tracker": "beamformer", "tester": "tracker", "collector": "tester"}


def _inputs(stage: str, given: tuple[str, ...], shard: int, shards: int) -> tuple[str, ...]:
    wanted = range(shards) if stage == "collector" else [shard]
    if not given:
        return tuple(default_endpoint(_SENDERS[stage], each, shards) for each in wanted)
    if len(given) == 1 and "{shard}" in given[0]:
        return tuple(given[0].replace("{shard}", str(each)) for each in wanted)
    if len(set(given)) != len(wanted):
        raise InputError(f"The {stage} takes {len(wanted)} --input here, not {len(set(given))}. Check --shards.")
    return tuple(dict.fromkeys(given))


def _serve(stage: str, values: dict[str, Any]) -> None:
    from subbeam.feeds.origins import inlet_for
    from subbeam.stream.job import stage_name
    from subbeam.stream.lifetime import StopRequest, Watchdog
    from subbeam.stream.supervision.metrics import MetricsServer
    from subbeam.stream.supervision.serving import assemble

    shard, shards = values.pop("shard", 0), values["shards"]
    if shard >= shards:
        raise InputError(f"Shards count from 0, so --shard {shard} needs --shards {shard + 1} or more.")
    if stage == "collector" and shards == 1:
        raise InputError("One shard needs no collector: its tester publishes the reports. Give --shards.")
    stop, watchdog = StopRequest(punctual=True).catch_signals(at_once=True), Watchdog()
    click.get_current_context().call_on_close(watchdog.stop)
    take_logging(stage_name(stage, shard, shards), values)
    output = values.pop("bind") or default_endpoint(stage, shard, shards)
    job, origin = take_job(stage, output.replace("{shard}", str(shard)), values)
    job = replace(job, shard=shard, state=values["state"])
    if stage != "source":
        job = replace(job, inputs=_inputs(stage, values["connect"], shard, shards))
    runner = assemble(job, origin.inlet if stage == "source" else inlet_for)
    if values["metrics"] is not None:
        log.info("Metrics are at %s", MetricsServer(values["metrics"], job.access.open, runner.present_status).url)
    log.info("Reading %s, and publishing on %s.", ", ".join(job.inputs) or origin.title, runner.outlet.endpoint)
    stop.catch_signals()
    runner.run(stop, watchdog)


def _wiring_options(stage: str) -> list[Callable[..., Any]]:
    flags = ["--bind", "--reports"] if stage in ("tester", "collector") else ["--bind"]
    options = [
        click.option(*flags, "bind", metavar="ENDPOINT", help=f"Where to publish. Default: {default_endpoint(stage)}."),
        click.option("--state", metavar="PATH", help="A small file through which the counts outlive a restart."),
    ]
    if stage == "source":
        return [source_options, *options]
    meaning = f"The {_SENDERS[stage]}'s endpoint. Default: {default_endpoint(_SENDERS[stage])}."
    if stage == "collector":
        meaning = "Each tester's endpoint; or one with {shard} in place of the shard's number."
    else:
        options.append(click.option("--shard", type=click.IntRange(0), default=0, metavar="N", help="Which, from 0."))
    return [
        click.option("--input", "--connect", "connect", metavar="ENDPOINT", multiple=True, help=meaning),
        *options,
        scene_option,
    ]


def stage_command(stage: str) -> click.Command:
    def command(**values: Any) -> None:
        _serve(stage, values)

    options: list[Any] = [*_wiring_options(stage), service_options]
    options += [limit_options] if stage in ("source", "beamformer") else []
    options += [format_options if stage == "source" else array_options, settings_options]
    return click.command(stage, help=STAGE_COMMANDS[stage])(with_options(command, *options))
