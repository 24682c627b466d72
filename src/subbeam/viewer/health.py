"""What the page says about the pipeline, from its status messages. Nothing in them is taken on trust."""

import math
from collections.abc import Mapping
from typing import Any

from subbeam.viewer.receiver import figure, receiver_findings
from subbeam.viewer.shown import MOST_TEXT
from subbeam.viewer.stages import entries

# A pipeline sends its status once a second.
STALE_S = 3.0
_MOST_LINES, _MOST_PROBLEM_TEXT = 24, 300
_FAULT_COUNTERS = ("messages_", "blocks_refused", "pulses_late", "pulses_duplicate", "bad_snapshots")


def _counts(values: Any, suffix: str = "") -> dict[str, float]:
    names = list(values)[: 4 * _MOST_LINES] if isinstance(values, dict) else []
    return {str(name)[:MOST_TEXT] + suffix: count for name in names if (count := figure(values, name))}


def pipeline_health(status: Mapping[str, Any]) -> dict[str, Any]:
    """Rates, delay, losses, flags and problems. What the status does not tell is None or empty."""
    stages, problems = entries(status), status.get("problems")
    losses = {name.replace("_", " "): count for name, count in _counts(status.get("losses"), " pulses").items()}
    for entry in stages:
        for name, count in _counts(entry.get("counters")).items():
            if name.startswith(_FAULT_COUNTERS) and len(losses) < _MOST_LINES:
                losses[name.replace("_", " ")] = losses.get(name.replace("_", " "), 0) + count
    return {
        "stages": [],
        "pulses_per_s": figure(status, "rates", "pulses_per_s"),
        "reports_per_s": figure(status, "rates", "reports_per_s"),
        "reports": figure(status, "totals", "reports"),
        "delay_s": [figure(status, "delay_s", key) for key in ("median", "p99")],
        "losses": losses if "losses" in status else None,
        "receiver": receiver_findings(status, sigmas=2),
        "flags": _counts(status.get("flags")),
        "problems": [str(text)[:_MOST_PROBLEM_TEXT] for text in problems[:_MOST_LINES]]
        if isinstance(problems, list)
        else [],
    }


def run_list(runs: list[tuple[int, str, int]]) -> list[dict[str, Any]]:
    """From each run's number, stream and count of reports."""
    return [{"run": number, "stream": stream[:MOST_TEXT], "reports": reports} for number, stream, reports in runs]


def feed_state(status: Mapping[str, Any], heard_s: float, progress_s: float, dwell_s: float) -> tuple[str, str]:
    """A keyword and a sentence.

    Args:
        heard_s: Time since any message came; infinite if none has.
        progress_s: Time since a report came or the count of dwells rose.
        dwell_s: How long a dwell is known to take, or 0.
    """
    if math.isinf(heard_s):
        return "waiting", "Waiting for a pipeline"
    if status.get("ended") is True:
        return "ended", "The stream has ended"
    if heard_s > STALE_S + (0 if status else 2 * dwell_s):
        return "stale", f"Stale: no word from the pipeline for {heard_s:.0f} s"
    if math.isinf(progress_s):
        return "waiting", "Connected, waiting for data"
    if progress_s > STALE_S + 2 * dwell_s:
        return "stale", f"Stale: no new data for {progress_s:.0f} s"
    return "live", "Live"
