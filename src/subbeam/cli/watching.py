"""What `subbeam watch` does."""

import math
import sys
import time
from contextlib import ExitStack
from typing import Any

from subbeam.cli.output import Output
from subbeam.core.errors import log
from subbeam.stream.lifetime import StopRequest
from subbeam.stream.links.runner import SILENT_STAGE_S
from subbeam.stream.links.subscriber import NOTHING, Subscription
from subbeam.stream.logs import Warnings

_WAKE_S = 0.1


class _DwellLimit:
    def __init__(self, dwells: int | None) -> None:
        self._left = math.inf if dwells is None else dwells
        self._latest: object = None

    @property
    def reached(self) -> bool:
        return self._left <= 0

    def within(self, records: list[dict[str, Any]]) -> list[dict[str, Any]]:
        for index, record in enumerate(records):
            if (dwell := (record["stream"], record["first_pulse"])) != self._latest:
                if self.reached:
                    return records[:index]
                self._latest, self._left = dwell, self._left - 1
        return records


def watch(subscription: Subscription, output: Output, stop: StopRequest, dwells: int | None, until_end: bool) -> None:
    limit, warnings, missed = _DwellLimit(dwells), Warnings(), 0
    silent_s = time.monotonic() + SILENT_STAGE_S
    with ExitStack() as stack:
        live = None
        if output.form == "table" and output.path is None and sys.stdout.isatty():
            from subbeam.cli.live_table import LiveTable

            live = stack.enter_context(LiveTable(subscription.endpoint))
        write = live.add_records if live else stack.enter_context(output.open()).write
        while not (stop or limit.reached):
            topic, payload = subscription.receive(_WAKE_S) or NOTHING
            if topic == "report":
                write(limit.within(subscription.whole(payload)))
            elif topic == "status" and live:
                live.set_status(payload)
            if live:
                live.refresh()
            if subscription.missed > missed:
                missed = subscription.missed
                warnings.warn(
                    "missed", f"{missed:,} reports were missed so far: they came faster than they were shown."
                )
            if topic:
                silent_s = time.monotonic() + SILENT_STAGE_S
            elif time.monotonic() > silent_s:
                silent_s = math.inf
                log.info("Nothing is coming from %s. Still listening; `subbeam run` publishes.", subscription.endpoint)
            if topic == "status" and until_end and payload.get("ended"):
                return
