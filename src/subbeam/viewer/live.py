"""Follows a pipeline as one more subscriber."""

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
from subbeam.stream.links.subscriber import Subscription
from subbeam.stream.wire import messages as wire
from subbeam.viewer.frame import Choice, Scenery
from subbeam.viewer.health import feed_state, pipeline_health
from subbeam.viewer.pictures import Geometry
from subbeam.viewer.receiver import figure
from subbeam.viewer.shown import MOST_TEXT

# Reading reports may take this share of the time, and this much more in a burst. The rest are passed over unread,
# which keeps the page up to date however fast they come.
_READING_SHARE, _BURST_S = 0.5, 0.5
# One slow turn, as when the system gave us no time, must not blind the page for long.
_MOST_DEBT_S = 0.03
_MISSHAPEN = (AttributeError, KeyError, OverflowError, TypeError, ValueError)


class _Sampler(Subscription):
    credit_s = _BURST_S
    _credited_s = -math.inf
    began_s = 0.0  # when the work on the latest message started

    def _decode(self, frames: wire.Frames) -> tuple[str, Any] | None:
        self.began_s = time.monotonic()
        earned_s = _READING_SHARE * (self.began_s - self._credited_s)
        self.credit_s = min(max(self.credit_s, -_MOST_DEBT_S) + earned_s, _BURST_S)
        self._credited_s = self.began_s
        # Chance decides, or else the same cells would lose out at the end of every burst.
        is_busy = self.credit_s < random.random() * _BURST_S / 2
        return None if is_busy and frames[0] == wire.REPORT else super()._decode(frames)


def _geometry(status: dict[str, Any]) -> Geometry | None:
    with suppress(*_MISSHAPEN):
        described = status["array"]
        positions, beamwidth = np.array(described["positions"][:MOST_CHANNELS], float), number(described["beamwidth"])
        if (own_hz := figure(described, "frequency_hz")) and (tuned_hz := figure(status, "frequency_hz")):
            positions, beamwidth = positions * (tuned_hz / own_hz), beamwidth * own_hz / tuned_hz
        if positions.shape[1:] == (2,) and abs(positions).max() < 1e9 and 1e-9 < beamwidth < 1e6:
            is_level, heading_deg = described.get("mount") == "level", figure(described, "heading_deg")
            return Geometry(str(described["name"])[:MOST_TEXT], positions, beamwidth, is_level, heading_deg)
    return None


class LiveFeed:
    """One thread calls `read` again and again, and any other may call `frame`.

    The geometry and the truth in `scenery` go before those that the pipeline tells of.
    """

    def __init__(self, endpoint: str, access: Access, scenery: Scenery) -> None:
        self._subscription = _Sampler(endpoint, access)
        self.endpoint = self._subscription.endpoint
        self._scenery, self._given = scenery, (scenery.geometry, scenery.truth)
        self._lock = threading.Lock()
        self._status: dict[str, Any] = {}
        self._heard_s = self._progress_s = -math.inf
        self._dwell_s = 0.0
        self._since = (time.monotonic(), "", 0, 0)  # a time, and the stream, pulse and reports at that time
        self._dwells_per_s = self._reports_per_s = 0.0

    def read(self, timeout_s: float) -> None:
        topic, payload = self._subscription.receive(timeout_s) or ("", [])
        with self._lock:
            now_s = time.monotonic()
            if topic == "status":
                self._take_status(payload, now_s)
            elif topic == "report":
                for report in payload:
                    self._scenery.history.add(report)
                self._heard_s = self._progress_s = now_s
                self._subscription.credit_s -= time.monotonic() - self._subscription.began_s
            if now_s - self._since[0] >= 1:
                self._measure_rates(now_s)

    def _take_status(self, status: Any, now_s: float) -> None:
        scenery, before = self._scenery, self._status
        self._status, self._heard_s = status, now_s
        dwells = figure(status, "totals", "dwells")
        if before and dwells and (new_dwells := dwells - (figure(before, "totals", "dwells") or 0)):
            self._progress_s = now_s
            # Empty cells send no report, so only the status shows that time goes on.
            if figure(status, "totals", "reports") == figure(before, "totals", "reports"):
                scenery.history.pass_time(new_dwells)
        scenery.geometry = self._given[0] or _geometry(status)
        if not self._given[1] and status.get("truth") != before.get("truth"):
            scenery.truth = None
            with suppress(*_MISSHAPEN):
                scenery.truth = truth_of_paths(status["truth"])
        scenery.total_cells = int(figure(status, "cells") or 1)
        rate_hz = figure(status, "pulse_rate_hz") or 0.0
        scenery.pulse_rate_hz = rate_hz if rate_hz > 1e-9 else None
        self._dwell_s = (figure(status, "settings", "dwell") or 0) / (scenery.pulse_rate_hz or math.inf)

    def _measure_rates(self, now_s: float) -> None:
        history, (then_s, stream, pulse, reports) = self._scenery.history, self._since
        self._since = (now_s, history.stream, history.latest_pulse, history.counters["reports"])
        self._reports_per_s = (history.counters["reports"] - reports) / (now_s - then_s)
        if reports and stream == history.stream:
            self._dwells_per_s = max(history.latest_pulse - pulse, 0) / history.dwell / (now_s - then_s)

    def frame(self, choice: Choice) -> dict[str, Any]:
        with self._lock:
            now_s, history = time.monotonic(), self._scenery.history
            health = pipeline_health(self._status)
            if not self._status:
                health.update(reports=history.counters["reports"], reports_per_s=self._reports_per_s)
                health.update(flags=dict(history.flags))
            state, text = feed_state(self._status, now_s - self._heard_s, now_s - self._progress_s, self._dwell_s)
            undrawn = {
                "passed over": self._subscription.missed,
                "malformed": history.counters["malformed"],
                "bad messages": sum(self._subscription.faults.counters.copy().values()),
            }
            health.update(state=state, state_text=text, dwells_per_s=self._dwells_per_s, undrawn=undrawn)
            return {**self._scenery.frame(choice), "source": self.endpoint, "health": health}

    def close(self) -> None:
        self._subscription.close()
