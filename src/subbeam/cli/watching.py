"""What `subbeam watch` does."""

import math
import sys
import time
from contextlib import ExitStack
from types import NoneType
from typing import Any

from subbeam.cli.outlets import Outlets
from subbeam.core.errors import log
from subbeam.reports.writers import CsvWriter, JsonWriter, Station
from subbeam.stream.lifetime import StopRequest
from subbeam.stream.links.runner import SILENT_STAGE_S
from subbeam.stream.links.subscriber import NOTHING, Subscription
from subbeam.stream.logs import Warnings
from subbeam.stream.wire.messages import BadMessage

_WAKE_S = 0.1
_WHOLE_ENDINGS = ("_ns", "count")
_NUMBER_ENDINGS = (*_WHOLE_ENDINGS, "_m", "_mps", "_deg", "_db", "_hz", "sigma_u")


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


def _is_sound(record: dict[str, Any]) -> bool:
    """Whether a format can reckon with its numbers. Only another program's record can fail this."""

    def fits(key: str, value: Any) -> bool:
        if key == "targets":
            return type(value) is list and all(type(target) is dict and _is_sound(target) for target in value)
        if value is None or not (type(key) is str and key.endswith(_NUMBER_ENDINGS)):
            return True
        return type(value) is int or (type(value) is float and abs(value) < 1e30 and not key.endswith(_WHOLE_ENDINGS))

    return all(fits(key, value) for key, value in record.items())


def _station(status: dict[str, Any]) -> Station:
    """Another program's status may hold anything."""

    def positive(value: Any) -> float | None:
        return value if type(value) in (int, float) and 0 < value < math.inf else None

    array, settings = (part if isinstance(part := status.get(key), dict) else {} for key in ("array", "settings"))
    return Station(
        has_site=array.get("latitude_deg") is not None or None,
        has_heading=array.get("heading_deg") is not None or array.get("mount") == "level" or None,
        has_ranges=bool(settings.get("doppler")) or None,
        has_tracks=bool(settings.get("tracks", True)),
        is_line=bool(array.get("is_line")),
        is_live=True,
        frequency_hz=positive(status.get("frequency_hz")) or positive(array.get("frequency_hz")),
    )


def _latest_dwell(status: dict[str, Any]) -> list[dict[str, Any]]:
    """Where the beam points. A subscriber hears it only once a second."""
    dwell = status.get("pointing")
    kinds = {"first_pulse": (int,), "time_ns": (int, NoneType), "bearing_deg": (float, NoneType)}
    is_whole = isinstance(dwell, dict) and all(type(dwell.get(key)) in kinds[key] for key in kinds)
    return [dwell] if is_whole and dwell and _is_sound(dwell) else []


def watch(subscription: Subscription, outlets: Outlets, stop: StopRequest, dwells: int | None, until_end: bool) -> None:
    limit, warnings, missed = _DwellLimit(dwells), Warnings(), 0
    silent_s, output = time.monotonic() + SILENT_STAGE_S, outlets.output
    reckons = output.asterix or output.writer not in (None, JsonWriter, CsvWriter)
    with ExitStack() as stack:
        live = None
        if output.is_printed_table and output.topic != "track" and sys.stdout.isatty():
            from subbeam.cli.live_table import LiveTable

            live = stack.enter_context(LiveTable(subscription.endpoint))
        stack.enter_context(outlets.opened(prints=live is None))
        outlets.describe(Station(is_live=True))
        while not (stop or limit.reached):
            topic, payload = subscription.receive(_WAKE_S) or NOTHING
            payload = subscription.whole(payload) if topic == "report" else payload
            if topic in ("report", "track") and reckons:
                payload, received = list(filter(_is_sound, payload)), len(payload)
                for _ in range(received - len(payload)):
                    subscription.faults.skip(BadMessage(f"a {topic} has a value that is no finite number"))
            if topic == "report":
                outlets.write(records := limit.within(payload))
                if live:
                    live.add_records(records)
            elif topic == "track":
                outlets.write((), limit.within(payload) if output.topic == "track" else payload)
            elif topic == "status":
                outlets.check(_station(payload))
                outlets.write((), (), _latest_dwell(payload))
                if live:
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
