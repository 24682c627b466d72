import os
from contextlib import closing

import pytest
import zmq
from running import pair, pulse_message, wait_for

from subbeam import InputError
from subbeam.stream.access import Access, write_keys
from subbeam.stream.faults import Faults
from subbeam.stream.links.sockets import InputSocket, Publisher, checked_endpoint
from subbeam.stream.supervision.metrics import MetricsServer


@pytest.fixture
def keys(tmp_path):
    """Each name's public and secret file. The folder `allowed` lists the friend alone."""
    made = {name: write_keys(tmp_path / "allowed" if name == "friend" else tmp_path, name) for name in NAMES}
    return {name: tuple(map(str, paths)) for name, paths in made.items()} | {"allowed": str(tmp_path / "allowed")}


NAMES = ("server", "friend", "stranger")


def publisher(access, endpoint="tcp://127.0.0.1:*"):
    return closing(Publisher(endpoint, access, lossless=False, queued_messages=100))


def test_only_a_listed_client_receives_or_is_heard(keys):
    clients = {
        "friend": Access(secret_key=keys["friend"][1], server_key=keys["server"][0]),
        "unlisted": Access(secret_key=keys["stranger"][1], server_key=keys["server"][0]),
        "misled": Access(secret_key=keys["friend"][1], server_key=keys["stranger"][0]),
        "keyless": Access(),
    }
    with publisher(Access(secret_key=keys["server"][1], allow=keys["allowed"])) as server:
        faults = {name: Faults() for name in clients}
        receivers = {
            name: InputSocket(server.endpoint, [name.encode()], access, faults[name], queued_messages=100)
            for name, access in clients.items()
        }
        heard, received = set(), set()

        def exchange():
            heard.update(server.read_subscriptions())
            for name, receiver in receivers.items():
                server.send([name.encode()])
                receiver.stay_connected()
                received.update([name] * bool(receiver.socket.poll(2)))

        for receiver in receivers.values():
            receiver.connect()
        wait_for(lambda: received and server.clients_refused > 1 and faults["unlisted"].counters, exchange)
        for receiver in receivers.values():
            receiver.close()
    assert (heard, received) == ({b"friend"}, {"friend"})
    assert set(faults["unlisted"].counters) == {"connections_refused"}


def heard(feed):
    feed.stay_connected()
    return feed.socket.poll(10) and feed.receive()


def test_a_publisher_without_the_right_key_can_inject_nothing(keys):
    access = Access(secret_key=keys["friend"][1], server_key=keys["server"][0])
    for name, pretender in {
        "keyless": Access(),
        "wrong": Access(secret_key=keys["stranger"][1], allow=keys["allowed"]),
        "right": Access(secret_key=keys["server"][1], allow=keys["allowed"]),
    }.items():
        with (
            publisher(pretender) as server,
            closing(InputSocket(server.endpoint, [b"pulse"], access, Faults(), queued_messages=8)) as feed,
        ):
            feed.connect()
            tries = range(10_000 if name == "right" else 30)
            assert any(server.send(pulse_message(pair(1))) and heard(feed) for _ in tries) == (name == "right")


def test_binding_beyond_this_host_needs_keys_or_a_flag(monkeypatch):
    monkeypatch.setattr(zmq.Socket, "bind", lambda *_: pytest.fail("bound"))
    for endpoint in ("tcp://0.0.0.0:5599", "tcp://*:5599", "tcp://[::]:5599"):
        with pytest.raises(InputError, match=r"--allow.*--open"):
            publisher(Access(), endpoint)
    with pytest.raises(InputError, match="--open"):
        MetricsServer("0.0.0.0:9599", False, dict)


@pytest.mark.skipif(os.name != "posix", reason="needs file modes")
def test_a_secret_key_is_its_owners_alone_and_is_never_shown(keys):
    public, secret = keys["server"]
    assert os.stat(secret).st_mode & 0o777 == 0o600
    os.chmod(secret, 0o644)
    with pytest.raises(InputError, match="chmod 600") as refusal:
        publisher(Access(secret_key=secret, allow=public))
    with open(secret) as file:
        assert file.read().split('"')[-2] not in str(refusal.value)


def test_a_key_is_never_overwritten(keys, tmp_path):
    with pytest.raises(InputError, match="already has a key"):
        write_keys(tmp_path, "server")


@pytest.mark.parametrize("typed", ["5599", "localhost:5599", " TCP://127.0.0.1:5599 "])
def test_endpoints_are_understood_as_people_type_them(typed):
    assert checked_endpoint(typed) == "tcp://127.0.0.1:5599"
