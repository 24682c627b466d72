"""Serves a stage's latest status as Prometheus metrics. docs/operations.md lists them."""

import re
from collections.abc import Callable, Iterator
from typing import Any

from subbeam.core.errors import InputError, import_extra
from subbeam.stream.access import check_host
from subbeam.stream.job import STAGES

_NAME = re.compile(r"[a-z][a-z0-9_]{0,60}")
_TOTALS = {
    "pulses_processed": "Pulses that reached a decision.",
    "dwells": "Dwells decided.",
    "reports": "Reports published.",
    "targets": "Targets reported.",
}
_STAGE_GAUGES = {
    "age_s": ("stage_heartbeat_age_seconds", "Time since the stage was last heard."),
    "busy": ("stage_busy_ratio", "Share of its time that the stage spends on blocks."),
    "queue_bytes": ("stage_queue_bytes", "Pulses waiting in the stage."),
}
# Kind, name, meaning, labels, value.
Sample = tuple[str, str, str, dict[str, str], Any]


def _pipeline_samples(status: dict[str, Any]) -> Iterator[Sample]:
    """What only the last stage knows."""
    for name, meaning in _TOTALS.items():
        yield "counter", name, meaning, {}, status["totals"][name]
    for cause, pulses in status["losses"].items():
        yield "counter", "pulses_lost", "Pulses that reached no decision.", {"cause": cause}, pulses
    for count, decisions in status["counts"].items():
        yield "counter", "decisions", "Decisions, by their number of targets.", {"count": count}, decisions
    for flag, reports in status["flags"].items():
        yield "counter", "flagged_reports", "Reports that carried a flag.", {"flag": flag}, reports
    yield "gauge", "pulses_per_second", "Pulses processed in the last second.", {}, status["rates"]["pulses_per_s"]
    yield "gauge", "reports_per_second", "Reports published in the last second.", {}, status["rates"]["reports_per_s"]
    for statistic, delay_s in (status["delay_s"] or {}).items():
        yield "gauge", "delay_seconds", "From a block's arrival to its reports.", {"statistic": statistic}, delay_s
    yield "gauge", "misfit_db", "Median misfit of the last second's reports with a target.", {}, status["misfit_db"]


def _receiver_samples(receiver: dict[str, Any]) -> Iterator[Sample]:
    """Each number of the front end's findings. A list is by channel, and a word becomes a label."""
    meaning = "What the front end has learned of the receiver."
    for topic, findings in receiver.items():
        for key, value in findings.items() if isinstance(findings, dict) else ():
            if not _NAME.fullmatch(name := f"receiver_{topic}_{key}"):
                continue
            if isinstance(value, list):
                yield from (("gauge", name, meaning, {"channel": str(at)}, each) for at, each in enumerate(value))
            elif key == "state":
                yield "gauge", name, meaning, {"state": str(value)}, 1
            else:
                yield "gauge", name, meaning, {}, value


def samples(status: dict[str, Any]) -> Iterator[Sample]:
    yield "gauge", "healthy", "1 if neither this stage nor one before it has a problem.", {}, status.get("healthy", 0)
    if "totals" in status:
        yield from _pipeline_samples(status)
    if isinstance(receiver := status.get("receiver"), dict):
        yield from _receiver_samples(receiver)
    for stage in status.get("stages", ()):
        if stage["stage"] not in (*STAGES, "collector"):
            continue
        labels = {"stage": stage["stage"], "shard": str(stage["shard"])}
        for key, (name, meaning) in _STAGE_GAUGES.items():
            yield "gauge", name, meaning, labels, stage.get(key)
        for event, amount in stage["counters"].items():
            if _NAME.fullmatch(str(event)):
                yield "counter", "stage_events", "Each stage's own counters.", {**labels, "event": event}, amount


class MetricsServer:
    """Answers on `[HOST:]PORT` from a thread of its own, with whatever `status` returns then."""

    def __init__(self, address: str, is_open: bool, status: Callable[[], dict[str, Any]]) -> None:
        host, _, port = str(address).strip().removeprefix("http://").rpartition(":")
        host = host.strip("[]") or "127.0.0.1"
        if not (port.isascii() and port.isdigit() and int(port) < 1 << 16):
            raise InputError(f"--metrics must be a port or HOST:PORT, such as 9599, not {address!r}.")
        check_host(host, is_open)
        client = import_extra("prometheus_client", "metrics", "--metrics")
        self._families = import_extra("prometheus_client.core", "metrics", "--metrics")
        self._status = status
        registry = client.CollectorRegistry(auto_describe=False)
        registry.register(self)
        client.ProcessCollector(registry=registry)
        try:
            self._server, _ = client.start_http_server(int(port), host, registry)
        except (OSError, UnicodeError) as error:
            reason = getattr(error, "strerror", None) or "not a host name"
            raise InputError(f"Cannot serve metrics on {host}:{port}: {reason}. Give --metrics another.") from None
        self.url = f"http://{f'[{host}]' if ':' in host else host}:{self._server.server_port}/metrics"

    def collect(self) -> list[Any]:
        kinds = {"counter": self._families.CounterMetricFamily, "gauge": self._families.GaugeMetricFamily}
        families: dict[str, Any] = {}
        for kind, name, meaning, labels, value in samples(self._status()):
            if isinstance(value, int | float):
                if name not in families:
                    families[name] = kinds[kind](f"subbeam_{name}", meaning, labels=list(labels))
                families[name].add_metric(list(labels.values()), float(value))
        return list(families.values())
