"""A report endpoint that says whatever a test wants."""

import msgpack
import zmq
from made_up_reports import made_up

from subbeam import Array
from subbeam.core.settings import Settings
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
        assert {self.socket.recv(), self.socket.recv()} == {b"\1report", b"\1status"}

    def send(self, topic, payload):
        self.socket.send_multipart([topic.encode(), payload if isinstance(payload, bytes) else msgpack.packb(payload)])

    def close(self):
        self.socket.context.destroy(linger=0)
