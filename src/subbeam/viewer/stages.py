"""The state of each stage, from status messages, for the page and for `subbeam status`."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from subbeam.stream.links.runner import HEARTBEAT_S, SILENT_STAGE_S
from subbeam.viewer.receiver import figure
from subbeam.viewer.shown import MOST_TEXT

_MOST_STAGES = 200
# A stage speaks every 1.2 heartbeats at the latest, unless blocks fill its link.
_OVERDUE_S = 1.5 * HEARTBEAT_S
_UNSHARDED = ("source", "collector")
SILENT, UNHEARD, DOWN = "silent", "no word", "down"


class StageState(NamedTuple):
    name: str
    state: str
    restarts: int
    age_s: float  # of its latest word
    busy: float | None  # None, like the queue, where it would be out of date
    queue_bytes: float | None
    restarted_s: float | None = None  # how long ago, if we saw it happen


def entries(status: Mapping[str, Any]) -> list[dict[str, Any]]:
    found = status.get("stages")
    return [each for each in found[:_MOST_STAGES] if isinstance(each, dict)] if isinstance(found, list) else []


def stage_states(status: Mapping[str, Any], is_flowing: bool = True) -> list[StageState]:
    """One for each of `entries`. A stage's word travels through the later ones, so only the last silent one is blamed.

    Args:
        is_flowing: Whether data still comes. If so, a late heartbeat may only be waiting behind it.
    """
    is_sharded, patience_s = (figure(status, "shards") or 1) > 1, SILENT_STAGE_S if is_flowing else _OVERDUE_S
    states, broken_shards = [], set[str]()
    for entry in reversed(entries(status)):
        name, shard, state = (str(entry.get(key, ""))[:MOST_TEXT] for key in ("stage", "shard", "state"))
        age_s = figure(entry, "age_s") or 0.0
        if state != DOWN and age_s > patience_s:
            is_behind_another = shard in broken_shards or (name in _UNSHARDED and broken_shards)
            state = UNHEARD if is_behind_another else SILENT
        is_current = state not in (DOWN, SILENT, UNHEARD)
        if not is_current:
            broken_shards.add(shard)
        states.append(
            StageState(
                name=f"{name} {shard}" if is_sharded and name not in _UNSHARDED else name,
                state=state,
                restarts=int(figure(entry, "restarts") or 0),
                age_s=age_s,
                busy=figure(entry, "busy") if is_current else None,
                queue_bytes=figure(entry, "queue_bytes") if is_current else None,
            )
        )
    return states[::-1]


class _Seen(NamedTuple):
    stage: StageState
    started_ns: float | None
    heard_s: float
    restarted_s: float


class StageWatch:
    """Remembers one pipeline's stages from status to status, and so sees restarts that no supervisor counts."""

    def __init__(self) -> None:
        self._seen: dict[str, _Seen] = {}

    def take(self, status: Mapping[str, Any], is_flowing: bool, now_s: float) -> None:
        latest = {}
        for entry, stage in zip(entries(status), stage_states(status, is_flowing), strict=True):
            started_ns, restarted_s = figure(entry, "started_ns"), -math.inf
            if before := self._seen.get(stage.name):
                if "restarts" not in entry:
                    is_new = None not in (started_ns, before.started_ns) and started_ns != before.started_ns
                    stage = stage._replace(restarts=before.stage.restarts + is_new)
                restarted_s = now_s if stage.restarts > before.stage.restarts else before.restarted_s
            latest[stage.name] = _Seen(stage, started_ns, now_s, restarted_s)
        # A stage that has just restarted knows nothing yet of those before it.
        missing = {name: seen for name, seen in self._seen.items() if name not in latest}
        self._seen = latest if len(missing) > _MOST_STAGES else missing | latest

    def states(self, now_s: float, stale_s: float, has_ended: bool) -> list[StageState]:
        """A stage that no status has named for `stale_s` has no state and no load."""
        states = []
        for stage, _, heard_s, restarted_s in self._seen.values():
            if now_s - heard_s > stale_s:
                stage = stage._replace(state="finished" if has_ended else UNHEARD, busy=None, queue_bytes=None)
            ago_s = now_s - restarted_s if math.isfinite(restarted_s) else None
            states.append(stage._replace(age_s=stage.age_s + now_s - heard_s, restarted_s=ago_s))
        return states
