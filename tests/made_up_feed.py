"""A report endpoint that says whatever a test wants."""

import math

import msgpack
import numpy as np
import zmq
from made_up_reports import DWELL, made_up

from subbeam import Array
from subbeam.core.settings import Settings
from subbeam.reports.track_state import TrackState
from subbeam.tracks.keeper import TrackKeeper


def tracked(dwells, array="elan-21l", **made):
    """A table of made-up reports with their tracks."""
    return TrackKeeper(Array.named(array), Settings()).update(*made_up(dwells, **made))


def status(array="elan-21l", **values):
    array = Array.named(array)
    described = {"name": array.name, "positions": array.positions.tolist(), "beamwidth": array.beamwidth}
    return {"version": 1, "array": described, **values}


class MadeUpFeed:
    def __init__(self, endpoint="tcp://127.0.0.1:*"):
        self.socket = zmq.Context().socket(zmq.XPUB)
        self.socket.rcvtimeo = 60_000
        self.socket.bind(endpoint)
        self.endpoint = self.socket.last_endpoint.decode()

    def wait_for_subscriber(self):
        while self.socket.recv() != b"\1status":  # the last topic that a subscriber asks for
            pass

    def send(self, topic, payload):
        self.socket.send_multipart([topic.encode(), payload if isinstance(payload, bytes) else msgpack.packb(payload)])

    def close(self):
        self.socket.context.destroy(linger=0)


def record(pulse, cell, targets, **keys):
    """A report in its JSON form. Each target is the keys that matter to the test."""
    usual = {"u": 0.0, "v": 0.0, "sigma_u": 0.003, "sigma_v": 0.003, "snr_db": 10.0}
    targets = [usual | target for target in targets]
    place = {"stream": "s", "cell": cell, "first_pulse": pulse, "pulses": DWELL}
    return {"version": 1, **place, "count": len(targets), "targets": targets, "flags": [], **keys}


def flights(dwells):
    """A scan of two looks. Tracks 1 and 2 fly away side by side through 15 m cells, and track 3 flies in alone."""
    for dwell in range(dwells):
        range_m, directions = (3000 - 4 * dwell, {3: -0.5}) if dwell % 2 else (1000 + 5 * dwell, {1: 0.3, 2: 0.33})
        targets = [
            {"u": u, "track": track, "x_m": range_m * u, "y_m": range_m * math.sqrt(1 - u * u)}
            for track, u in directions.items()
        ]
        yield record(dwell * DWELL, int(range_m // 15), targets, range_m=range_m)


def entry(track, pulse, x_m, y_m, east_mps=0.0, north_mps=0.0, **keys):
    """An entry of the track topic, 300 m over an upright array that faces north."""
    range_m, bearing_deg = math.hypot(x_m, y_m, 300), math.degrees(math.atan2(x_m, y_m))
    place = {"x_m": x_m, "y_m": y_m, "z_m": 300.0, "range_m": range_m, "u": x_m / range_m, "v": 300 / range_m}
    angles = {"azimuth_deg": bearing_deg, "bearing_deg": bearing_deg % 360, "sigma_bearing_deg": 0.1}
    motion = {"velocity_east_mps": east_mps, "velocity_north_mps": north_mps, "velocity_up_mps": 0.0}
    motion |= {"velocity_mps": (x_m * east_mps + y_m * north_mps) / range_m, "covariance": (900 * np.eye(6)).tolist()}
    usual = {"stream": "s", "state": "seen", "born_pulse": 0, "cell": track % 1000, "sigma_u": 0.002, "sigma_v": 0.002}
    elevation_deg = math.degrees(math.asin(place["v"]))
    made = TrackState(
        track=track, first_pulse=pulse, elevation_deg=elevation_deg, **usual | place | angles | motion | keys
    )
    return made.to_dict()


def echo(told):
    """The report behind an `entry`."""
    keys = ("u", "v", "azimuth_deg", "elevation_deg", "bearing_deg", "sigma_bearing_deg", "x_m", "y_m", "z_m", "track")
    shared = {key: told[key] for key in ("stream", "range_m", "velocity_mps")}
    return record(told["first_pulse"], told["cell"], [{key: told[key] for key in keys}], **shared)


def traffic(tracks, pulse, rate_hz=1000.0):
    """The entries of aircraft that each fly a wide circle of their own."""
    entries = []
    for track in range(1, tracks + 1):
        speed_mps, radius_m = 60 + 7 * track % 90, 1500
        turn = track + speed_mps * pulse / rate_hz / radius_m
        x_m, y_m = (
            9000 * math.sin(2.4 * track) + radius_m * math.sin(turn),
            4000 + 4111 * track % 16_000 + radius_m * math.cos(turn),
        )
        entries.append(entry(track, pulse, x_m, y_m, speed_mps * math.cos(turn), -speed_mps * math.sin(turn)))
    return entries


def circling(bearings_deg, heading_deg=0.0):
    """One track on the horizon of a level array."""
    for dwell, bearing in enumerate(bearings_deg):
        azimuth = math.remainder(bearing - heading_deg, 360)
        target = {"u": math.sin(math.radians(azimuth)), "v": math.cos(math.radians(azimuth)), "azimuth_deg": azimuth}
        yield record(dwell * DWELL, 0, [target | {"bearing_deg": bearing % 360, "sigma_bearing_deg": 1.5, "track": 1}])


RECEIVER = {
    "noise": {
        "independent_share": 0.25,
        "channel_powers_db": [0.0, -0.5, 3.0, None],
        "impulses": 12,
        "outside_db": 3.2,
    },
    "calibration": {
        "state": "following",
        "gains_db": [0.4, -1.0, 0.6, None],
        "phases_deg": [10.0, -20.0, 10.0, None],
        "accuracy_db": -38.2,
        "drift_deg": 1.5,
    },
}
