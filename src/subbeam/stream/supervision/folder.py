"""The private folder of one `run`, for its stages' sockets and state. It outlasts a cleaning of the temporary files."""

import os
import shutil
import socket
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

import zmq

_LONGEST_SOCKET_PATH = 100


class GaveUp(Exception):
    """The pipeline cannot go on."""


def private_endpoint(folder: Path, name: str) -> str:
    """A socket in a folder that only its owner can enter; or, where there are none, a free port of this host."""
    if os.name == "posix" and zmq.has("ipc") and len(os.fsencode(folder / name)) <= _LONGEST_SOCKET_PATH:
        with socket.socket(socket.AF_UNIX) as probe, suppress(OSError):
            probe.bind(str(folder / name))
            return f"ipc://{folder / name}"
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


class Folder:
    """A stage binds its socket again by itself. Its state we hold open, so that deleting it only takes its name."""

    def __init__(self) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="subbeam-"))
        self._owner = self.path.stat().st_uid
        self._held: dict[str, BinaryIO] = {}

    def keep(self) -> None:
        """Makes the folder again if it has gone."""
        with suppress(OSError):
            self.path.mkdir(0o700, parents=True, exist_ok=True)
            if self.path.lstat().st_uid != self._owner:
                raise GaveUp(f"{self.path} was removed, and another user has taken its name. Start subbeam again.")

    def prepare(self, state: str | None) -> None:
        """Call it just before starting the stage that keeps this state."""
        self.keep()
        if state is None or os.path.exists(state):
            return
        with suppress(OSError):  # the stage says what is wrong with its file
            file = open(state, "x+b")  # noqa: SIM115
            if state in self._held:
                with self._held[state] as earlier:
                    earlier.seek(0)
                    shutil.copyfileobj(earlier, file)
                file.flush()
            self._held[state] = file

    def close(self) -> None:
        for file in self._held.values():
            file.close()
        shutil.rmtree(self.path, ignore_errors=True)
