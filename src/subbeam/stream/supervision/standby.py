"""A process that has imported all that a stage needs, and forks one on request: in milliseconds, not in a second.

Each is forked twice, so that `run` adopts it and can wait for it as for any child. Only Linux allows that. Elsewhere,
or should the standby fail, a stage is started as a new program. This module imports little, so that the standby can
begin its imports while `run` does its own.
"""

import ctypes
import gc
import os
import signal
import socket
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

STANDBY = "standing-by"  # no shorter than any stage's name, which takes its place in the command line
_SET_CHILD_SUBREAPER = 36  # of prctl(2)
_IMPORT_S, _FORK_S = 60.0, 3.0


def python_command(module: str, *arguments: object) -> list[str]:
    # -P: a file in the user's folder must not stand in for a module of the same name.
    return [sys.executable, "-P", "-m", module, *map(str, arguments)]


def spawn(command: Sequence[str], stdin: Any = subprocess.PIPE, stdout: Any = subprocess.PIPE) -> Any:
    """In a group of its own, so that Ctrl-C reaches us alone and we can stop the stages in order."""
    inherited = {name: value for name, value in os.environ.items() if name != "NOTIFY_SOCKET"}
    return subprocess.Popen(
        command,
        stdin=stdin,
        stdout=stdout,
        stderr=subprocess.STDOUT,
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        env={**inherited, "PYTHONIOENCODING": "utf-8"},
    )


class _Adopted:
    """A forked stage, with as much of `subprocess.Popen` as the supervisor uses."""

    def __init__(self, pid: int, stdin: int, stdout: int) -> None:
        self.pid, self.stdin, self.stdout = pid, os.fdopen(stdin, "wb"), os.fdopen(stdout, "rb")
        self.returncode: int | None = None

    def poll(self, options: int = getattr(os, "WNOHANG", 0)) -> int | None:
        if self.returncode is None:
            try:
                pid, status = os.waitpid(self.pid, options)
                self.returncode = os.waitstatus_to_exitcode(status) if pid else None
            except ChildProcessError:  # we were started with SIGCHLD ignored
                self.returncode = 0
        return self.returncode

    def wait(self) -> None:
        self.poll(0)

    def kill(self) -> None:
        if self.poll() is None:
            os.kill(self.pid, signal.SIGKILL)


class Standby:
    """Starts `python -m MODULE NAME`. The module's own `main` must hand the name STANDBY to `stand_by`."""

    def __init__(self, module: str) -> None:
        self._module = module
        self._line: socket.socket | None = None
        if sys.platform == "linux" and ctypes.CDLL(None).prctl(_SET_CHILD_SUBREAPER, 1, 0, 0, 0) == 0:
            self._stand_by()

    def _stand_by(self) -> None:
        self._line, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        self._line.settimeout(_IMPORT_S)
        with theirs:
            self._process = spawn(python_command(self._module, STANDBY), theirs, subprocess.DEVNULL)

    def keep_alive(self) -> None:
        """Replaces a standby that was killed. One that failed by itself would only fail again."""
        if self._line is not None and (status := self._process.poll()) is not None:
            self.close()
            if status < 0:
                self._stand_by()

    def start(self, name: str) -> Any:
        """A process with pipes to its standard input and from its output."""
        self.keep_alive()
        if self._line is not None:
            (their_input, our_input), (our_output, their_output) = os.pipe(), os.pipe()
            try:
                socket.send_fds(self._line, [name.encode()], [their_input, their_output])
                pid = int(self._line.recv(32))
                self._line.settimeout(_FORK_S)
                return _Adopted(pid, our_input, our_output)
            except (OSError, ValueError):
                self._process.kill()
                self._process.wait()
                os.close(our_input)
                os.close(our_output)
            finally:
                os.close(their_input)
                os.close(their_output)
        return spawn(python_command(self._module, name))

    def close(self) -> None:
        if self._line is not None:
            self._line.close()
            self._line = None
            self._process.kill()
            self._process.wait()


def _rename(name: bytes) -> None:
    """Puts `name` in the command line, where `ps` and `pgrep` look. Field 49 of `stat` says where that ends."""
    with suppress(OSError, IndexError, ValueError), open("/proc/self/mem", "r+b", buffering=0) as memory:
        end = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[49 - 3])
        if os.pread(memory.fileno(), len(STANDBY), start := end - len(STANDBY) - 1) == STANDBY.encode():
            os.pwrite(memory.fileno(), name.ljust(len(STANDBY), b"\0")[: len(STANDBY)], start)


def stand_by() -> None:
    """Returns only in a forked process, whose standard streams are then its own."""
    gc.freeze()  # or each child's first collection would copy every page that it shares with us
    with socket.socket(fileno=os.dup(0)) as line:
        while True:
            name, pipes, _, _ = socket.recv_fds(line, 64, 2)
            if not name:
                os._exit(0)
            answer, tell = os.pipe()
            if (go_between := os.fork()) == 0:
                if pid := os.fork():
                    os.write(tell, b"%d" % pid)
                    os._exit(0)
                for number, pipe in enumerate((*pipes, pipes[1])):
                    os.dup2(pipe, number)
            else:
                os.waitpid(go_between, 0)  # only now is the stage `run`'s child
            for descriptor in (*pipes, tell):
                os.close(descriptor)
            with os.fdopen(answer, "rb", buffering=0) as reader:
                if not go_between:
                    os.setsid()
                    return _rename(name)
                line.send(reader.read(32) or b"none")
