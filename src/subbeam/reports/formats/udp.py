"""Sends each write as one UDP datagram, to a host or to a multicast group."""

import ipaddress
import socket
from collections import Counter
from dataclasses import dataclass
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from subbeam.core.errors import InputError, unknown_name

_EXAMPLE = "udp://127.0.0.1:8600"
_BUFFER_BYTES = 4 << 20


@dataclass(frozen=True)
class Destination:
    url: str
    family: int
    address: Any
    options: tuple[tuple[int, int, int | bytes], ...]  # for setsockopt

    @classmethod
    def parse(cls, url: str) -> "Destination":
        """`udp://HOST:PORT`. A multicast group may have `?interface=ADDRESS` (in IPv6 a name) and `ttl=N`."""
        try:
            parts = urlsplit(url if "://" in url else f"udp://{url}")
            if parts.scheme != "udp" or not parts.hostname or not parts.port or parts.path.strip("/"):
                raise ValueError
            found = socket.getaddrinfo(parts.hostname, parts.port, type=socket.SOCK_DGRAM)
        except ValueError:
            raise InputError(f"--asterix takes udp://HOST:PORT, such as {_EXAMPLE}, not {url!r}.") from None
        except OSError as error:
            raise InputError(f"Cannot find the host of {url!r}: {error.strerror}. Check its name.") from None
        # UDP cannot tell whether anyone listens, and a display that listens on one family does so on IPv4.
        family, _, _, _, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        query = dict(parse_qsl(parts.query, keep_blank_values=True))
        if query and not ipaddress.ip_address(address[0]).is_multicast:
            raise InputError(f"{url!r} is no multicast group, so it takes nothing after the port.")
        return cls(url, family, address, tuple(_option(family, *pair) for pair in query.items()))


def _option(family: int, name: str, value: str) -> tuple[int, int, int | bytes]:
    is_v4 = family == socket.AF_INET
    level = socket.IPPROTO_IP if is_v4 else socket.IPPROTO_IPV6
    if name == "ttl":
        if not (value.isdecimal() and len(value) < 4 and int(value) < 256):
            raise InputError(f"ttl must be a whole number from 0 to 255, not {value!r}.")
        return level, socket.IP_MULTICAST_TTL if is_v4 else socket.IPV6_MULTICAST_HOPS, int(value)
    if name != "interface":
        raise unknown_name("option of a multicast group", name, ("interface", "ttl"))
    try:
        if is_v4:
            return level, socket.IP_MULTICAST_IF, ipaddress.IPv4Address(value).packed
        return level, socket.IPV6_MULTICAST_IF, socket.if_nametoindex(value)
    except (OSError, ValueError):
        raise InputError(f"interface must be one of this host's {'addresses' if is_v4 else 'interfaces'}.") from None


class DatagramSender:
    """Takes the place of a file. It never waits: what the system will not take is counted in `lost`."""

    def __init__(self, destination: Destination) -> None:
        self.lost: Counter[str] = Counter()
        self._address = destination.address
        self._socket = socket.socket(destination.family, socket.SOCK_DGRAM)
        self._socket.setblocking(False)
        try:
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _BUFFER_BYTES)
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
            for option in destination.options:
                self._socket.setsockopt(*option)
        except OSError as error:
            self.close()
            raise InputError(f"Cannot send to {destination.url}: {error.strerror}. Check the interface.") from None

    def write(self, data: bytes) -> None:
        try:
            self._socket.sendto(data, self._address)
        except OSError as error:
            self.lost[f"datagrams that could not be sent ({error.strerror})"] += 1

    def flush(self) -> None:
        pass

    def close(self) -> None:
        self._socket.close()
