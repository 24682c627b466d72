"""Begins and ends a session with Heimdall's data server, from a process of its own.

The server dies of SIGPIPE if its client goes while a frame is on its way, and one always is. So this process shares
the socket, and says goodbye when its standard input closes, which happens however the reader ends, even by a kill.
It runs as a script and imports only the standard library, so that it starts in milliseconds.
"""

import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

CONNECT_S, _ANSWER_S = 3.0, 2.0
# The radio sends dummy frames while it calibrates, so this much silence beyond a frame's length is a dead link.
PATIENCE_S = 10.0
# The goodbye takes the rest of one frame, which lasts 0.44 s by default. A longer one goes on after the reader ends.
GOODBYE_S, _LONGEST_GOODBYE_S = 5.0, 60.0
_FIRST_REQUEST, _GOODBYE = b"streaming", b"q"
_BEGUN = "begun"


@contextmanager
def heimdall_session(host: str, port: int) -> Iterator[socket.socket]:
    """A socket on which the first frame has been asked for. Raises OSError."""
    failure = "it has no address"
    for family, _, _, _, address in socket.getaddrinfo(host, port, type=socket.SOCK_STREAM):
        with socket.socket(family) as link:
            keeper = _start_keeper(link, str(address[0]), port)
            assert keeper.stdin is not None
            assert keeper.stdout is not None
            try:
                if (failure := keeper.stdout.readline().decode(errors="replace").strip()) == _BEGUN:
                    yield link
                    return
            finally:
                keeper.stdin.close()
                keeper.stdout.close()
                with suppress(subprocess.TimeoutExpired):
                    keeper.wait(GOODBYE_S)
    raise ConnectionError(failure)


def _start_keeper(link: socket.socket, host: str, port: int) -> "subprocess.Popen[bytes]":
    """In a group of its own, out of reach of Ctrl-C. It holds our standard error, so a supervisor waits for it too."""
    command = [sys.executable, "-I", "-S", __file__, str(link.fileno()), host, str(port)]
    if sys.platform == "win32":
        link.set_inheritable(True)
        return subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            startupinfo=subprocess.STARTUPINFO(lpAttributeList={"handle_list": [link.fileno()]}),
            creationflags=subprocess.CREATE_NEW_PROCESS_GROUP,
        )
    return subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, pass_fds=[link.fileno()], start_new_session=True
    )


def _tell(text: object) -> None:
    with suppress(OSError):
        os.write(1, f"{text}\n".encode(errors="replace"))


def _keep(link: socket.socket, host: str, port: int) -> None:
    is_heimdall = True
    try:
        link.settimeout(CONNECT_S)
        link.connect((host, port))
        link.sendall(_FIRST_REQUEST)
        # The server matches whole reads, so it must have read this request before a goodbye follows.
        link.settimeout(_ANSWER_S)
        with suppress(TimeoutError):
            is_heimdall = link.recv(1, socket.MSG_PEEK) != b"M"  # Suite V2 never stops sending, and needs no goodbye
        _tell(_BEGUN)
    except OSError as error:
        _tell(error.strerror or error)
    os.read(0, 1)
    with suppress(OSError):
        link.settimeout(_LONGEST_GOODBYE_S)
        link.sendall(_GOODBYE)
        rest, deadline_s = bytearray(1 << 20), time.monotonic() + _LONGEST_GOODBYE_S
        while is_heimdall and link.recv_into(rest) and time.monotonic() < deadline_s:
            pass


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.SIG_IGN)  # a service manager sends it to every process at once
    _keep(socket.socket(fileno=int(sys.argv[1])), sys.argv[2], int(sys.argv[3]))
