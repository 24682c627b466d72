"""Receives the reports, the tracks and the status that a pipeline publishes."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from os import PathLike, fspath
from typing import Any, Self

from subbeam.core.checks import checked_value, one_of
from subbeam.reports.report import Report
from subbeam.reports.track_state import STATES, TRACK_KEYS, TrackState
from subbeam.stream.access import Access
from subbeam.stream.defaults import REPORT_ENDPOINT
from subbeam.stream.faults import Faults
from subbeam.stream.links.sockets import InputSocket
from subbeam.stream.wire import messages as wire

_QUEUED_MESSAGES = 1000
_WAKE_S = 0.1
NOTHING: tuple[str, Any] = ("", None)
_WHOLE, _NUMBER, _NULL = (int,), (float, int), (type(None),)
_REPORT_TYPES = {
    **dict.fromkeys(("cell", "first_pulse", "pulses", "count"), _WHOLE),
    **dict.fromkeys(("noise_power", "misfit_db"), _NUMBER),
    **dict.fromkeys(("range_m", "velocity_mps", "doppler_hz"), _NUMBER + _NULL),
    **dict.fromkeys(("targets", "flags"), (list,)),
    "stream": (str,),
}
_TARGET_TYPES = {
    **dict.fromkeys(("u", "sigma_u", "snr_db"), _NUMBER),
    **dict.fromkeys(("v", "elevation_deg", "sigma_v", "bearing_deg", "sigma_bearing_deg"), _NUMBER + _NULL),
    "azimuth_deg": _NUMBER + _NULL,
    "track": _WHOLE + _NULL,
}
_ENTRY_TYPES = {
    **dict.fromkeys(TRACK_KEYS, _NUMBER + _NULL),
    **dict.fromkeys(("time_ns", "born_pulse", "cell", "run"), _WHOLE + _NULL),
    **dict.fromkeys(("track", "first_pulse", "count"), _WHOLE),
    **dict.fromkeys(("u", "sigma_u"), _NUMBER),
    **dict.fromkeys(("stream", "state"), (str,)),
    "covariance": (list, *_NULL),
    "flags": (list,),
}
# The key of the status that holds each topic's next `sequence`.
_NEXT_SEQUENCE = {"report": "next_sequence", "track": "next_track_sequence"}


def _has_types(values: Any, types: Mapping[str, tuple[type, ...]]) -> bool:
    return type(values) is dict and all(type(values.get(key)) in kinds for key, kinds in types.items())


def _is_report(record: dict[str, Any]) -> bool:
    return (
        _has_types(record, _REPORT_TYPES)
        and all(type(flag) is str for flag in record["flags"])
        and all(
            _has_types(target, _TARGET_TYPES) and abs(target["u"]) < 1e9 and abs(target["snr_db"]) < 1e9
            for target in record["targets"]
        )
    )


def _is_entry(record: dict[str, Any]) -> bool:
    if not (_has_types(record, _ENTRY_TYPES) and record["state"] in STATES):
        return False
    rows = record.get("covariance") or ()
    return all(type(flag) is str for flag in record["flags"]) and all(
        type(row) is list and len(row) == len(rows) and all(type(value) in _NUMBER for value in row) for row in rows
    )


class Subscription:
    """Checked messages from a report endpoint. `missed` counts the reports and entries that it skipped."""

    def __init__(
        self, endpoint: str, access: Access | None = None, topics: Sequence[str] = ("report", "status")
    ) -> None:
        self.faults = Faults()
        self.missed = 0
        self._next_sequence: dict[str, int | None] = dict.fromkeys(_NEXT_SEQUENCE.keys() & topics)
        self._receiver = InputSocket(
            endpoint,
            [topic.encode() for topic in topics],
            access or Access(),
            self.faults,
            queued_messages=_QUEUED_MESSAGES,
        )
        self._receiver.connect()
        self.endpoint = self._receiver.endpoint

    def receive(self, timeout_s: float | None = None) -> tuple[str, Any] | None:
        """("report", dicts), ("track", dicts that are whole) or ("status", a dict); or None if nothing came in time."""
        deadline = time.monotonic() + (math.inf if timeout_s is None else timeout_s)
        while True:
            frames = self._receiver.receive()
            if frames is not None and (message := self._decode(frames)):
                return message
            left_s = deadline - time.monotonic()
            if frames is None:
                self._receiver.stay_connected()
                self._receiver.socket.poll(math.ceil(1000 * max(0, min(left_s, _WAKE_S))))
            if left_s <= 0:
                return None

    def _decode(self, frames: wire.Frames) -> tuple[str, Any] | None:
        try:
            if frames[0] in (wire.REPORT, wire.TRACK):
                topic, records = bytes(frames[0]).decode(), wire.decode_reports(frames)
                if records:
                    self._follow(topic, records[0].get("sequence"), len(records))
                return topic, records if topic == "report" else self.whole(records, _is_entry)
            if bytes(frames[0]).startswith(wire.STATUS):
                status = wire.decode_status(frames)
                for topic in self._next_sequence:
                    self._follow(topic, status.get(_NEXT_SEQUENCE[topic]), 0)
                return "status", status
        except wire.BadMessage as error:
            self.faults.skip(error)
        return None

    def _follow(self, topic: str, sequence: Any, records: int) -> None:
        if type(sequence) is int:
            due = self._next_sequence.get(topic)
            self.missed += 0 if due is None else max(0, sequence - due)
            self._next_sequence[topic] = sequence + records

    def whole(
        self, records: list[dict[str, Any]], is_whole: Callable[[Any], bool] = _is_report
    ) -> list[dict[str, Any]]:
        """The records that are whole reports. The others are counted and skipped."""
        kept = list(filter(is_whole, records))
        for _ in range(len(records) - len(kept)):
            self.faults.skip(wire.BadMessage("a report lacks a key, or has a value of the wrong kind"))
        return kept

    def close(self) -> None:
        self._receiver.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class _Reports(Subscription, Iterator[Any]):
    def __init__(self, endpoint: str, access: Access, topic: str, timeout_s: float | None, until_end: bool) -> None:
        super().__init__(endpoint, access, (topic, "status"))
        self._topic = topic
        self._timeout_s, self._until_end = math.inf if timeout_s is None else timeout_s, until_end
        self._waiting: deque[Report | TrackState] = deque()
        self._closed = False

    def __next__(self) -> Any:
        deadline = time.monotonic() + self._timeout_s
        while not self._waiting:
            if self._closed:
                raise StopIteration
            topic, payload = self.receive(deadline - time.monotonic()) or NOTHING
            if topic == "report":
                self._waiting.extend(map(Report.from_dict, self.whole(payload)))
            elif topic == "track":
                self._waiting.extend(map(TrackState.from_dict, payload))
            elif topic == "status" and self._until_end and payload.get("ended"):
                self.close()
            elif time.monotonic() >= deadline:
                raise TimeoutError(f"No {self._topic} came from {self.endpoint} in {self._timeout_s:g} s.")
        return self._waiting.popleft()

    def close(self) -> None:
        self._closed = True
        super().close()

    def __del__(self) -> None:
        if hasattr(self, "_closed"):
            self.close()


def _path(path: str | PathLike[str] | None) -> str | None:
    return None if path is None else fspath(path)


def subscribe(
    endpoint: str = REPORT_ENDPOINT,
    *,
    topic: str = "report",
    timeout_s: float | None = None,
    until_end: bool = False,
    secret_key: str | PathLike[str] | None = None,
    server_key: str | PathLike[str] | None = None,
) -> _Reports:
    """Connects at once, and iterates over the reports that a pipeline publishes from then on.

    It waits for a pipeline that has not started, and follows one that restarts. The iterator is also a context
    manager, and its `missed` counts the reports that this subscriber was too slow for.

    Args:
        endpoint: The pipeline's report endpoint.
        topic: `report` gives each `Report`, and `track` each `TrackState`.
        timeout_s: Raise TimeoutError when no report has come for this long. Default: wait for ever.
        until_end: Stop when the stream ends, instead of waiting for the next one.
        secret_key: Your secret key file, for a pipeline that admits listed clients only.
        server_key: That pipeline's public key file.

    Raises:
        InputError: The endpoint or a key cannot be used.
    """
    access = Access(secret_key=_path(secret_key), server_key=_path(server_key))
    return _Reports(endpoint, access, checked_value("topic", one_of(*_NEXT_SEQUENCE), topic), timeout_s, until_end)
