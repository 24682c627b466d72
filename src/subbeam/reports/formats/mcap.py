"""MCAP for ROS 2 and Foxglove: one `sensor_msgs/PointCloud2` for each dwell.

The frame `radar` has x forward, y left and z up, and stays level. Where the heading is known, `/tf` places it in
`radar_enu`, which has x east and y north.
"""

import math
import struct
from collections.abc import Sequence
from typing import Any, BinaryIO

from subbeam.reports.track_state import STATES
from subbeam.reports.writers import Record, ReportWriter, heading_of, in_pulse_order

# ROS's own message types. A bag carries each with all those that it uses.
_HEADER = {
    "std_msgs/Header": "builtin_interfaces/Time stamp; string frame_id",
    "builtin_interfaces/Time": "int32 sec; uint32 nanosec",
}
_CLOUD = {
    "sensor_msgs/msg/PointCloud2": "std_msgs/Header header; uint32 height; uint32 width; "
    "sensor_msgs/PointField[] fields; bool is_bigendian; uint32 point_step; uint32 row_step; uint8[] data; "
    "bool is_dense",
    "sensor_msgs/PointField": "uint8 INT8=1; uint8 UINT8=2; uint8 INT16=3; uint8 UINT16=4; uint8 INT32=5; "
    "uint8 UINT32=6; uint8 FLOAT32=7; uint8 FLOAT64=8; string name; uint32 offset; uint8 datatype; uint32 count",
    **_HEADER,
}
_TRANSFORMS = {
    "tf2_msgs/msg/TFMessage": "geometry_msgs/TransformStamped[] transforms",
    "geometry_msgs/TransformStamped": "std_msgs/Header header; string child_frame_id; "
    "geometry_msgs/Transform transform",
    "geometry_msgs/Transform": "geometry_msgs/Vector3 translation; geometry_msgs/Quaternion rotation",
    "geometry_msgs/Vector3": "float64 x; float64 y; float64 z",
    "geometry_msgs/Quaternion": "float64 x; float64 y; float64 z; float64 w",
    **_HEADER,
}
_UINT32, _FLOAT32 = 6, 7
_MEASURED = ("x", "y", "z", "intensity", "velocity")  # metres, the SNR in dB, and metres a second away
_COUNTED = ("track", "count", "state")
_POINT = struct.Struct(f"<{len(_MEASURED)}f{len(_COUNTED)}I")
_FIELDS = [
    {"name": name, "offset": 4 * index, "datatype": _FLOAT32 if name in _MEASURED else _UINT32, "count": 1}
    for index, name in enumerate(_MEASURED + _COUNTED)
]
_LAST_TIME_NS = 2**31 * 10**9 - 1  # ROS counts seconds in 32 bits


def _definition(types: dict[str, str]) -> str:
    (_, own), *used = types.items()
    parts = [own, *(f"{'=' * 80}; MSG: {name}; {members}" for name, members in used)]
    return "; ".join(parts).replace("; ", "\n") + "\n"


def _or_nan(value: float | None) -> float:
    return math.nan if value is None else value


class McapWriter(ReportWriter):
    title, endings, extra = "MCAP", (".mcap",), ("mcap_ros2.writer", "mcap")
    is_binary = follows_beam = True

    def __init__(self, file: BinaryIO, topic: str | None = None) -> None:
        from mcap_ros2.writer import Writer

        super().__init__(file, topic)
        self._writer = Writer(file)
        self._schemas: dict[str, Any] = {}
        self._dwell: int | None = None  # the first pulse of the dwell that is being gathered
        self._stream: str | None = None
        self._time = 0
        self._heading_deg: float | None = None
        self._points: dict[str, list[bytes]] = {}  # by ROS topic

    def _write_all(self, reports: Sequence[Record], tracks: Sequence[Record], dwells: Sequence[Record]) -> None:
        # Entries come after their dwell, and only at a visit, so an empty dwell says nothing about the tracks.
        for kind, record in in_pulse_order(reports, tracks, dwells if "report" in self.topics else ()):
            stream, self._stream = self._stream, record.get("stream", self._stream)
            if record["first_pulse"] != self._dwell or stream not in (None, self._stream):
                self._send_dwell()
                self._dwell, self._time = record["first_pulse"], self._time_ns(record)
            if kind == "track":
                self._add(record, record, "tracks", record.get("count"), STATES.index(record["state"]) + 1)
            for target in record["targets"] if kind == "report" else ():
                self._add(record, target, "targets", target.get("track_count"), 0)

    def _add(self, record: Record, target: Record, name: str, count: int | None, state: int) -> None:
        range_m = record.get("range_m")
        if range_m is None:
            name, range_m = f"{name[:-1]}_directions", 1.0
            self.notes.add(f"Directions with no range go to the topic /subbeam/{name}, as points 1 m away.")
        azimuth, elevation = (math.radians(target.get(key) or 0.0) for key in ("azimuth_deg", "elevation_deg"))
        level_m = range_m * math.cos(elevation)
        position = (level_m * math.cos(azimuth), -level_m * math.sin(azimuth), range_m * math.sin(elevation))
        measured = (*position, _or_nan(target.get("snr_db")), _or_nan(record.get("velocity_mps")))
        track = target.get("track") or 0
        if not 0 <= track < 2**32:
            self.left_out["track numbers beyond 32 bits"] += 1
            track = 0
        try:
            self._points.setdefault(name, []).append(_POINT.pack(*measured, track, count or 1, state))
        except (OverflowError, struct.error):
            self.left_out["points with a value beyond 32 bits"] += 1
        self._heading_deg = heading_of(target)

    def _send_dwell(self) -> None:
        if self._dwell is None:
            return
        if not 0 <= self._time <= _LAST_TIME_NS:
            self.left_out["dwells with a time before 1970 or after 2037"] += 1
        else:
            stamp = dict(zip(("sec", "nanosec"), divmod(self._time, 10**9), strict=True))
            if self._heading_deg is not None:
                self._send("/tf", _TRANSFORMS, {"transforms": [self._transform(stamp, self._heading_deg)]})
            for name, points in self._points.items():
                self._send(f"/subbeam/{name}", _CLOUD, self._cloud(stamp, points))
        # A topic that is in use gets an empty cloud for an empty dwell, or a viewer would keep the last one.
        self._dwell, self._heading_deg, self._points = None, None, {name: [] for name in self._points}

    @staticmethod
    def _cloud(stamp: dict[str, int], points: list[bytes]) -> dict[str, Any]:
        return {
            "header": {"stamp": stamp, "frame_id": "radar"},
            "height": 1,
            "width": len(points),
            "fields": _FIELDS,
            "is_bigendian": False,
            "point_step": _POINT.size,
            "row_step": _POINT.size * len(points),
            "data": b"".join(points),
            "is_dense": True,
        }

    @staticmethod
    def _transform(stamp: dict[str, int], heading_deg: float) -> dict[str, Any]:
        half_yaw = math.radians(90 - heading_deg) / 2  # yaw turns anticlockwise from east
        return {
            "header": {"stamp": stamp, "frame_id": "radar_enu"},
            "child_frame_id": "radar",
            "transform": {
                "translation": dict.fromkeys("xyz", 0.0),
                "rotation": {"x": 0.0, "y": 0.0, "z": math.sin(half_yaw), "w": math.cos(half_yaw)},
            },
        }

    def _send(self, topic: str, types: dict[str, str], message: dict[str, Any]) -> None:
        if (name := next(iter(types))) not in self._schemas:
            self._schemas[name] = self._writer.register_msgdef(name, _definition(types))
        self._writer.write_message(topic, self._schemas[name], message, log_time=self._time)

    def finish(self) -> None:
        self._send_dwell()
        self._writer.finish()
