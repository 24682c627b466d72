"""Follows a pipeline as one more subscriber, and keeps its runs apart."""

import math
import random
import threading
import time
from contextlib import suppress
from typing import Any

import numpy as np

from subbeam.core.checks import number
from subbeam.core.limits import MOST_CHANNELS
from subbeam.scenes.true_directions import truth_of_paths
from subbeam.stream.access import Access
from subbeam.stream.links.runner import HEARTBEAT_S
from subbeam.stream.links.subscriber import NOTHING, Subscription
from subbeam.stream.wire import messages as wire
from subbeam.viewer.frame import Choice, Scenery
from subbeam.viewer.health import STALE_S, feed_state, pipeline_health, run_list
from subbeam.viewer.pictures import Geometry
from subbeam.viewer.receiver import figure, jammers
from subbeam.viewer.shown import MISSHAPEN, MOST_TEXT
from subbeam.viewer.stages import StageWatch, entries

# Reading may take this share of a core, and this much more in a burst. Further messages are passed over unread,
# which keeps the page up to date however fast they come, and leaves the cores to the pipeline.
_READING_SHARE, _BURST_S = 0.04, 2.0
# One slow message must not blind the page for long.
_MOST_DEBT_S = 0.01
# With less than this share of the burst left, a topic's messages begin to be passed over. Tracks go first.
_RESERVES = {wire.REPORT: 0.5, wire.TRACK: 0.125}
# The latest two runs are kept, and a few more while a paused page looks at them.
_MOST_RUNS, _LOOKED_AT_S = 4, 120.0


class _Sampler(Subscription):
    credit_s = _BURST_S
    _credited_s = -math.inf

    def _decode(self, frames: wire.Frames) -> tuple[str, Any] | None:
        now_s = time.monotonic()
        earned_s = _READING_SHARE * (now_s - self._credited_s)
        self.credit_s, self._credited_s = min(max(self.credit_s, -_MOST_DEBT_S) + earned_s, _BURST_S), now_s
        reserve = _RESERVES.get(topic := bytes(frames[0]))
        # Chance decides, or else the same cells would lose out at the end of every burst.
        is_busy = reserve is not None and self.credit_s < random.random() * reserve * _BURST_S
        if is_busy and (topic == wire.REPORT or b"ended" not in bytes(frames[-1])):
            return None
        return super()._decode(frames)


def _geometry(status: dict[str, Any]) -> Geometry | None:
    with suppress(*MISSHAPEN):
        described = status["array"]
        positions, beamwidth = np.array(described["positions"][:MOST_CHANNELS], float), number(described["beamwidth"])
        if (own_hz := figure(described, "frequency_hz")) and (tuned_hz := figure(status, "frequency_hz")):
            positions, beamwidth = positions * (tuned_hz / own_hz), beamwidth * own_hz / tuned_hz
        if positions.shape[1:] == (2,) and abs(positions).max() < 1e9 and 1e-9 < beamwidth < 1e6:
            heading_deg = figure(status, "heading_deg")
            return Geometry(
                name=str(described["name"])[:MOST_TEXT],
                positions=positions,
                beamwidth=beamwidth,
                is_level=described.get("mount") == "level",
                heading_deg=figure(described, "heading_deg") if heading_deg is None else heading_deg,
                is_vertical=described.get("mount") == "vertical",
                height_m=figure(described, "height_m"),
            )
    return None


def _pipeline_of(status: dict[str, Any]) -> str:
    """What tells one pipeline from the next. Those of the first releases give only their collector's start."""
    collectors = [entry.get("started_ns") for entry in entries(status) if entry.get("stage") == "collector"]
    return str(status.get("run") or collectors)


class LiveFeed:
    """One thread calls `read` again and again, and any other may call `frame`.

    The geometry and the truth in `scenery` go before those that the pipeline tells of.
    """

    def __init__(self, endpoint: str, access: Access, scenery: Scenery) -> None:
        self._subscription = _Sampler(endpoint, access, ("report", "track", "status"))
        self.endpoint = self._subscription.endpoint
        self._runs, self._given = [scenery], (scenery.geometry, scenery.truth)
        self._looked_at_s: dict[int, float] = {}
        self._lock = threading.Lock()
        self._heard_s, self._spent_s = -math.inf, time.thread_time()
        self._since = (time.monotonic(), 0, 0, 0)  # a time, and the run, pulse and reports at that time
        self._dwells_per_s = self._reports_per_s = 0.0
        self._forget_pipeline()

    def _forget_pipeline(self) -> None:
        self._status: dict[str, Any] = {}
        self._stages, self._sequence = StageWatch(), 0.0
        self._progress_s, self._dwell_s = -math.inf, 0.0
        self._uncounted = (self._subscription.missed, self._subscription.faults.counters.total())

    def _start_run(self, now_s: float) -> None:
        latest = self._runs[-1]
        wanted = [run for run in self._runs[:-1] if now_s - self._looked_at_s.get(run.number, -math.inf) < _LOOKED_AT_S]
        earlier = [*wanted[: _MOST_RUNS - 2], latest] if latest.history.cells else self._runs[:-1]
        self._runs = [*earlier, latest.successor()]
        self._looked_at_s = {run.number: self._looked_at_s.get(run.number, -math.inf) for run in earlier}

    def read(self, timeout_s: float) -> None:
        topic, payload = self._subscription.receive(timeout_s) or NOTHING
        with self._lock:
            now_s = time.monotonic()
            if topic == "status":
                self._take_status(payload, now_s)
            elif topic and payload:
                (self._take_reports if topic == "report" else self._take_tracks)(payload, now_s)
                self._progress_s = now_s
            self._heard_s = now_s if topic else self._heard_s
            if now_s - self._since[0] >= 1:
                self._measure_rates(now_s)
        spent_s, self._spent_s = time.thread_time() - self._spent_s, time.thread_time()
        self._subscription.credit_s -= max(spent_s, 0.0)

    def _take_reports(self, reports: list[Any], now_s: float) -> None:
        """A new pipeline's reports may come before its first status. Their numbers then start again."""
        sequence = figure(reports[0], "sequence")
        if sequence is not None and sequence < self._sequence:
            self._forget_pipeline()
            self._start_run(now_s)
        elif self._status.get("ended") is True:
            self._status = self._status | {"ended": False}
            self._start_run(now_s)
        self._sequence = self._sequence if sequence is None else sequence + len(reports)
        for report in reports:
            if not self._runs[-1].history.continues(report):
                self._start_run(now_s)
            self._runs[-1].history.add(report)

    def _take_tracks(self, told: list[Any], now_s: float) -> None:
        """A stream's last entries may follow the first reports of the next."""
        for entry in told:
            fitting = (run for run in reversed(self._runs) if run.history.is_named(entry.get("stream")))
            if run := next(fitting, None):
                run.history.add_track(entry)

    def _take_status(self, status: dict[str, Any], now_s: float) -> None:
        sequence, stream = figure(status, "next_sequence"), status.get("stream")
        has_gone_back = sequence is not None and sequence < self._sequence
        if has_gone_back or (self._status and _pipeline_of(status) != _pipeline_of(self._status)):
            self._forget_pipeline()
            self._start_run(now_s)
        elif stream not in (None, self._status.get("stream")) and not self._runs[-1].history.is_named(stream):
            self._start_run(now_s)
        scenery, before = self._runs[-1], self._status
        self._status, self._sequence = status, self._sequence if sequence is None else sequence
        if stream is not None and not scenery.history.cells:
            scenery.history.name(str(stream))
        dwells, dwells_before = figure(status, "totals", "dwells"), figure(before, "totals", "dwells")
        if before and dwells and (new_dwells := dwells - (dwells_before or 0)) > 0:
            self._progress_s = now_s
            # Empty cells send no report, so only the status shows that time goes on.
            if figure(status, "totals", "reports") == figure(before, "totals", "reports"):
                scenery.history.pass_time(new_dwells)
        self._describe(scenery, before)
        self._stages.take(status, now_s - self._progress_s < HEARTBEAT_S + 2 * self._dwell_s, now_s)

    def _describe(self, scenery: Scenery, before: dict[str, Any]) -> None:
        status = self._status
        scenery.geometry = self._given[0] or _geometry(status)
        if not self._given[1] and (not before or status.get("truth") != before.get("truth")):
            scenery.truth = None
            with suppress(*MISSHAPEN):
                scenery.truth = truth_of_paths(status["truth"])
        scenery.total_cells, scenery.jammers = int(figure(status, "cells") or 1), jammers(status)
        scenery.alpha = figure(status, "settings", "alpha")
        rate_hz = figure(status, "pulse_rate_hz") or 0.0
        scenery.pulse_rate_hz = rate_hz if rate_hz > 1e-9 else None
        dwell = scenery.history.dwell if scenery.history.cells else figure(status, "settings", "dwell") or 0
        self._dwell_s = dwell / (scenery.history.pulses_per_s(scenery.pulse_rate_hz) or math.inf)

    def _measure_rates(self, now_s: float) -> None:
        run, (then_s, number, pulse, reports) = self._runs[-1], self._since
        history = run.history
        self._since = (now_s, run.number, history.latest_pulse, history.counters["reports"])
        reports *= number == run.number
        self._reports_per_s = (history.counters["reports"] - reports) / (now_s - then_s)
        if reports:
            self._dwells_per_s = max(history.latest_pulse - pulse, 0) / history.dwell / (now_s - then_s)

    def _health(self, now_s: float) -> dict[str, Any]:
        history, health = self._runs[-1].history, pipeline_health(self._status)
        if not self._status:
            health.update(reports=history.counters["reports"], reports_per_s=self._reports_per_s)
            health.update(flags=dict(history.flags))
        heard_s, progress_s = now_s - self._heard_s, now_s - self._progress_s
        state, text = feed_state(self._status, heard_s, progress_s, self._dwell_s)
        return health | {
            "state": state,
            "state_text": text,
            "stages": [stage._asdict() for stage in self._stages.states(now_s, STALE_S, state == "ended")],
            "data_age_s": progress_s if math.isfinite(progress_s) else None,
            "is_heard": heard_s <= STALE_S,
            "dwells_per_s": self._dwells_per_s,
            "undrawn": {
                "passed over": self._subscription.missed - self._uncounted[0],
                "malformed": history.counters["malformed"],
                "bad messages": self._subscription.faults.counters.copy().total() - self._uncounted[1],
            },
        }

    def frame(self, choice: Choice) -> dict[str, Any]:
        """Of the latest run, unless the page is paused in an earlier one."""
        with self._lock:
            now_s = time.monotonic()
            held = (run for run in self._runs if run.number == choice.run and choice.stop_pulse is not None)
            run = next(held, self._runs[-1])
            self._looked_at_s[run.number] = -math.inf if choice.stop_pulse is None else now_s
            runs = [(each.number, each.history.stream, each.history.counters["reports"]) for each in self._runs]
            shown = {"source": self.endpoint, "health": self._health(now_s), "runs": run_list(runs)}
            return run.frame(choice.within(run.number)) | shown

    def close(self) -> None:
        self._subscription.close()
