"""ZeroMQ sockets that check their endpoints, know their subscribers, and come back after any disconnection."""

import errno
import math
import os
import re
import socket as system_socket
import struct
import sys
import time
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import zmq
import zmq.backend
from zmq.utils.monitor import recv_monitor_message

from subbeam.core.errors import InputError
from subbeam.stream.access import Access, Gatekeeper, is_local, secure_client
from subbeam.stream.faults import Faults
from subbeam.stream.wire.messages import BadMessage, Frames

MEGABYTE = 1 << 20
MOST_MESSAGE_BYTES = 256 * MEGABYTE
# ZeroMQ hangs up on a frame over its limit, which also costs the messages behind it. So its limit is set this many
# times higher than ours, and we skip what lies between.
_HANG_UP_FACTOR = 4
_MOST_SUBSCRIPTION_BYTES = 4096
_RETRY_GRACE_S = 0.3
_UNANSWERED_MS = 20_000
# Of Linux's struct tcp_info: retransmits, probes, and the milliseconds since data was sent and since an ack came.
_TCP_INFO = struct.Struct("=2xBB40xI8xI")
_TCP_RTO_MAX_MS = 44  # from Linux 6.15. Before it, a peer that has long been full is probed only every two minutes.
# As plain numbers, since arithmetic on pyzmq's enumerations is slow.
_READABLE, _LAST, _MORE = int(zmq.POLLIN), int(zmq.DONTWAIT), int(zmq.DONTWAIT | zmq.SNDMORE)
_send = zmq.backend.Socket.send  # without the Python around it
_TCP = re.compile(r"tcp://(\[[0-9a-fA-F:.]+\]|[\w.*-]+):(\d{1,5}|\*)", re.ASCII)


def checked_endpoint(text: str) -> str:
    """An endpoint as ZeroMQ takes it. `5599` and `host:5599` are understood."""
    endpoint = str(text).strip()
    if "://" not in endpoint:
        endpoint = f"tcp://127.0.0.1:{endpoint}" if endpoint.isdigit() else f"tcp://{endpoint}"
    scheme, _, address = endpoint.partition("://")
    endpoint = f"{scheme.lower()}://{address}"
    found = _TCP.fullmatch(endpoint)
    if found and (found[2] == "*" or int(found[2]) < 1 << 16):
        return f"tcp://127.0.0.1:{found[2]}" if found[1].lower() == "localhost" else endpoint
    if scheme.lower() == "ipc" and address:
        return endpoint
    raise InputError(f"{text!r} is not an endpoint. Write it as tcp://127.0.0.1:5599 or ipc:///path/to/socket.")


def _open_socket(kind: int, endpoint: str) -> zmq.Socket:
    socket = zmq.Context().socket(kind)
    socket.linger = 0
    socket.ipv6 = "[" in endpoint
    # ZeroMQ's own heartbeats would take a reader that is holding its source back for dead.
    socket.tcp_keepalive, socket.tcp_keepalive_idle, socket.tcp_keepalive_intvl, socket.tcp_keepalive_cnt = 1, 3, 1, 5
    return socket


def _is_readable(socket: zmq.Socket) -> bool:
    """Cheaper than a poll, and than a receive that fails."""
    return bool(socket.get(zmq.EVENTS) & _READABLE)  # type: ignore[operator]


def wait_readable(sockets: Iterable[Any], most_s: float) -> list[Any]:
    """Those of some ZeroMQ sockets and file descriptors that can be read, once any can."""
    if not (wanted := [(socket, _READABLE) for socket in sockets]):
        time.sleep(max(0.0, most_s))
    return [socket for socket, _ in zmq.zmq_poll(wanted, math.ceil(1000 * max(0.0, most_s)))]


def _ipc_in_use(endpoint: str) -> bool:
    """ZeroMQ would delete whatever is at the path: a live socket, or someone's file."""
    path = endpoint.removeprefix("ipc://")
    if path == endpoint or not hasattr(system_socket, "AF_UNIX") or not os.path.exists(path):
        return False
    with system_socket.socket(system_socket.AF_UNIX) as probe:
        return os.path.isfile(path) or probe.connect_ex(path) == 0


def _hang_up_if_dead(descriptor: int) -> None:
    """Ends a connection whose peer no longer answers. One that is only paused still answers the probes of its window.

    Keep-alives stop while data waits, and TCP_USER_TIMEOUT cannot tell the two cases apart.
    """
    with suppress(OSError), system_socket.fromfd(descriptor, system_socket.AF_INET, system_socket.SOCK_STREAM) as link:
        info = link.getsockopt(system_socket.IPPROTO_TCP, system_socket.TCP_INFO, _TCP_INFO.size)
        retransmits, probes, sent_ms, answered_ms = _TCP_INFO.unpack(info)
        unanswered = probes >= 2 or (retransmits and _UNANSWERED_MS / 20 < sent_ms < answered_ms - _UNANSWERED_MS / 20)
        if unanswered and answered_ms > _UNANSWERED_MS:
            link.shutdown(system_socket.SHUT_RDWR)
        link.setsockopt(system_socket.IPPROTO_TCP, _TCP_RTO_MAX_MS, max(1000, _UNANSWERED_MS // 4))


class PortInUse(InputError):
    pass


class Publisher:
    """A bound socket. While a subscriber is behind, a lossless one refuses messages and any other skips it."""

    def __init__(self, endpoint: str, access: Access, *, lossless: bool, queued_messages: int) -> None:
        endpoint = checked_endpoint(endpoint)
        found = _TCP.fullmatch(endpoint)
        if found and not is_local(found[1]) and access.allow is None and not access.open:
            raise InputError(
                f"{endpoint} can be reached from other hosts. Admit only known clients with --secret-key and --allow "
                "(`subbeam keys` makes the keys), or add --open to admit anyone."
            )
        if access.secret_key is not None and access.allow is None and access.server_key is None:
            raise InputError("--secret-key alone protects nothing. Add --allow, a folder of clients' public keys.")
        self.socket = _open_socket(zmq.XPUB, endpoint)
        self.socket.sndhwm = queued_messages
        self.socket.maxmsgsize = _MOST_SUBSCRIPTION_BYTES
        self.socket.setsockopt(zmq.XPUB_NODROP, lossless)
        self.socket.setsockopt(zmq.XPUB_VERBOSE, True)
        self._subscriptions: set[bytes] = set()
        self._gatekeeper: Gatekeeper | None = None
        self._links: set[int] = set()  # the subscribers' file descriptors, where one that is dead would hold us back
        self._monitor: zmq.Socket | None = None
        if lossless and found and sys.platform == "linux":
            self._monitor = self.socket.get_monitor_socket(events=zmq.EVENT_ACCEPTED | zmq.EVENT_DISCONNECTED)
        try:
            self._gatekeeper = None if access.allow is None else Gatekeeper(self.socket, access)
            self._bind(endpoint)
        except InputError:
            self.close()
            raise
        self.endpoint = self.socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def _bind(self, endpoint: str) -> None:
        try:
            if _ipc_in_use(endpoint):
                raise zmq.ZMQError(errno.EADDRINUSE)
            self.socket.bind(endpoint)
        except zmq.ZMQError as error:
            if error.errno in (errno.EADDRINUSE, zmq.EADDRINUSE):
                raise PortInUse(f"{endpoint} is in use. Stop the program that has it, or choose another.") from None
            raise InputError(f"Cannot bind {endpoint}: {error.strerror}. Give an address of this host.") from None

    @property
    def clients_refused(self) -> int:
        return 0 if self._gatekeeper is None else self._gatekeeper.refused

    def read_subscriptions(self) -> list[bytes]:
        """Takes note of who came and went, and returns the topics that were just subscribed to."""
        joined = []
        while _is_readable(self.socket):
            message = self.socket.recv()
            if message[:1] == b"\x01":
                self._subscriptions.add(message[1:])
                joined.append(message[1:])
            elif message[:1] == b"\x00":
                self._subscriptions.discard(message[1:])
        return joined

    def stay_reachable(self) -> None:
        """Drops dead subscribers, and binds again if the socket's file was cleaned away. Call it now and then."""
        while self._monitor is not None and _is_readable(self._monitor):
            event = recv_monitor_message(self._monitor)
            (self._links.add if event["event"] == zmq.EVENT_ACCEPTED else self._links.discard)(int(event["value"]))
        for descriptor in self._links:
            _hang_up_if_dead(descriptor)
        path = self.endpoint.removeprefix("ipc://")
        if path != self.endpoint and not path.startswith("@") and not os.path.exists(path):
            with suppress(zmq.ZMQError):
                self.socket.bind(self.endpoint)

    def has_subscriber(self, topic: bytes, exactly: bool = False) -> bool:
        return topic in self._subscriptions if exactly else any(map(topic.startswith, self._subscriptions))

    def send(self, frames: Frames) -> bool:
        """Whether the message was taken. Frames of a megabyte or more are not copied.

        Sharing a smaller one costs more than the copy, for it wakes a thread of pyzmq's that lets go of it.
        """
        try:
            for frame in frames[:-1]:
                _send(self.socket, frame, _MORE, len(frame) < MEGABYTE)
            _send(self.socket, frames[-1], _LAST, len(frames[-1]) < MEGABYTE)
        except zmq.Again:
            return False
        return True

    def close(self, linger_s: float = 0.0) -> None:
        if self._gatekeeper is not None:
            self._gatekeeper.close()
        if self._monitor is not None:
            self.socket.disable_monitor()
            self._monitor.close(0)
        self.socket.close(int(linger_s * 1000))
        self.socket.context.term()


class InputSocket:
    """A connecting socket. It stays unconnected until `connect`, so that no feed starts before its reader can."""

    def __init__(
        self,
        endpoint: str,
        topics: Iterable[bytes] | None,
        access: Access,
        faults: Faults,
        *,
        queued_messages: int,
        most_bytes: int = MOST_MESSAGE_BYTES,
    ) -> None:
        """With `topics` None, it pulls instead of subscribing."""
        self.endpoint = checked_endpoint(endpoint)
        if self.endpoint.startswith("tcp://") and "*" in self.endpoint:
            raise InputError(f"Cannot connect to {self.endpoint}. Name the publisher's host, such as 127.0.0.1.")
        self._topics, self._faults, self._most_bytes = list(topics or ()), faults, most_bytes
        # Unlike SUB, XSUB still delivers what was on its way when we unsubscribed.
        self.socket = _open_socket(zmq.PULL if topics is None else zmq.XSUB, self.endpoint)
        self.socket.rcvhwm = queued_messages
        self.socket.maxmsgsize = _HANG_UP_FACTOR * most_bytes
        self.socket.reconnect_ivl = 25
        self.socket.reconnect_ivl_max = 200
        self.socket.connect_timeout = 3000
        try:
            secure_client(self.socket, access)
        except InputError:
            self.close()
            raise
        self._monitor = self.socket.get_monitor_socket(
            events=zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED | zmq.EVENT_HANDSHAKE_SUCCEEDED
        )
        self.started = False
        self._peeked: list[Any] | None = None
        self._admitted = False
        self._hung_up: tuple[float, bool] | None = None  # when, and whether the handshake had succeeded

    def connect(self) -> None:
        try:
            self.socket.connect(self.endpoint)
        except zmq.ZMQError as error:
            raise InputError(f"Cannot connect to {self.endpoint}: {error.strerror}. Check the endpoint.") from None
        if not self.started:
            for topic in self._topics:
                self.socket.send(b"\x01" + topic)
        self.started = True

    def want(self, topic: bytes, wanted: bool) -> None:
        """Subscribes to one more topic, or no longer. After `unsubscribe` it does nothing."""
        if self._topics and wanted != (topic in self._topics):
            (self._topics.append if wanted else self._topics.remove)(topic)
            self.socket.send(bytes([wanted]) + topic)

    def unsubscribe(self) -> None:
        """Asks for no more. What is on its way still arrives, unless the socket pulls."""
        if self.socket.type == zmq.PULL and self.started:
            self.socket.disconnect(self.endpoint)
        while self._topics:
            self.socket.send(b"\x00" + self._topics.pop())

    def receive(self) -> list[Any] | None:
        """The next message's frames, if one is waiting. They are not copied."""
        frames, self._peeked = self._peeked, None
        if frames is not None:
            return frames
        while True:
            try:
                frames = [self.socket.recv(_LAST, False)]
            except zmq.Again:
                return None
            while frames[-1].more:
                frames.append(self.socket.recv(copy=False))
            if sum(map(len, frames)) <= self._most_bytes:
                return [frame.buffer for frame in frames]
            self._faults.skip(BadMessage(f"it is over {self._most_bytes / MEGABYTE:g} MB", "messages_oversized"))

    def peek(self) -> list[Any] | None:
        """As `receive`, which will then give the same message."""
        self._peeked = self.receive()
        return self._peeked

    def stay_connected(self) -> None:
        """ZeroMQ never retries after a frame over its limit or a refused key, so this does. Call it now and then."""
        while _is_readable(self._monitor):
            event = recv_monitor_message(self._monitor)["event"]
            self._hung_up = (time.monotonic(), self._admitted) if event == zmq.EVENT_DISCONNECTED else None
            self._admitted = event == zmq.EVENT_HANDSHAKE_SUCCEEDED
        if self._hung_up is None or time.monotonic() < self._hung_up[0] + _RETRY_GRACE_S or self.socket.poll(0):
            return
        if self._hung_up[1]:
            self._faults.count("messages_oversized", f"{self.endpoint} sent a frame far too large. Connecting again.")
        else:
            self._faults.count("connections_refused", f"{self.endpoint} refused us. Check the keys on both sides.")
        self._hung_up = None
        with suppress(zmq.ZMQError):
            self.socket.disconnect(self.endpoint)
        self.connect()

    def close(self) -> None:
        self.socket.context.destroy(linger=0)
