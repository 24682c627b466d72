"""A status message in words. It may come from another program, so nothing in it is trusted."""

from typing import Any

from subbeam.core.errors import printable
from subbeam.viewer.receiver import receiver_findings
from subbeam.viewer.stages import StageState, entries, stage_states

# Counters that only measure work. Every other one counts a fault.
_ROUTINE = (
    "pulses_received",
    "rows_",
    "impulses",
    "spikes_",
    "dwells",
    "reports",
    "targets",
    "fits",
    "steps",
    "decisions",
)
_CAUSES = {"missing": "missing from the feed", "shed": "shed under overload", "in_transit": "lost between stages"}


def _map(values: Any, key: str) -> dict[Any, Any]:
    found = values.get(key)
    return found if isinstance(found, dict) else {}


def _number(values: dict[Any, Any], key: Any) -> float:
    found = values.get(key)
    return found if isinstance(found, int | float) else 0


def _counted(amount: float, noun: str) -> str:
    return f"{amount:,.0f} {noun}{'' if amount == 1 else 's'}"


def losses(status: dict[str, Any]) -> str:
    by_cause = _map(status, "losses")
    parts = [f"{_number(by_cause, key):,.0f} {words}" for key, words in _CAUSES.items() if _number(by_cause, key)]
    return (
        f"{_counted(_number(_map(status, 'totals'), 'pulses_lost'), 'pulse')} lost ({', '.join(parts)})"
        if parts
        else "none lost"
    )


def summary(status: dict[str, Any]) -> str:
    totals = _map(status, "totals")
    pulses, dwells, reports = (_number(totals, key) for key in ("pulses_processed", "dwells", "reports"))
    work = f"{_counted(pulses, 'pulse')} in {_counted(dwells, 'dwell')} gave {_counted(reports, 'report')}"
    return f"{work}; {losses(status)}."


def pace(status: dict[str, Any]) -> str:
    text, delay_s = f"{_number(_map(status, 'rates'), 'pulses_per_s'):,.0f} pulses/s", _map(status, "delay_s")
    return f"{text}, delay {1e3 * _number(delay_s, 'median'):z,.1f} ms" if delay_s else text


def problems(status: dict[str, Any]) -> list[str]:
    found = status.get("problems")
    return [printable(problem) for problem in found] if isinstance(found, list) else []


def _stage_line(entry: dict[str, Any], stage: StageState) -> str:
    counters = _map(entry, "counters")
    faults = [
        f"{printable(name)} {_number(counters, name):,.0f}"
        for name in counters
        if _number(counters, name) and not str(name).startswith(_ROUTINE)
    ]
    busy = "" if stage.busy is None else f"{stage.busy:z.0%}"
    queue = "" if stage.queue_bytes is None else f"{stage.queue_bytes / 2**20:z.1f}"
    return (
        f"{printable(entry.get('stage')):<11}{_number(entry, 'shard'):>5.0f}  {printable(stage.state):<8}"
        f"{stage.age_s:>z7.1f}{busy:>6}{queue:>10}{stage.restarts:>10}  {', '.join(faults)}"
    ).rstrip()


def described(status: dict[str, Any]) -> str:
    """The verdict, the problems, a line for each stage, what is known of the receiver, and the totals."""
    verdict = "healthy" if status.get("healthy") is True else "NOT healthy"
    lines = [verdict + (", and the stream has ended" if status.get("ended") else "")]
    lines += [f"  {problem}" for problem in problems(status)]
    lines += [
        "",
        "stage      shard  state     age s  busy  queue MB  restarts  faults",
        *map(_stage_line, entries(status), stage_states(status)),
    ]
    if receiver := receiver_findings(status):
        lines += ["", *(f"{name:13}{printable(text)}" for name, text, _ in receiver["findings"])]
    if "totals" in status:
        lines += ["", summary(status), f"Now {pace(status)}."]
    return "\n".join(lines)
