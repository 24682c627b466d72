"""Compiles a kernel on another core, while this process compiles the ones that it needs first.

Numba compiles under one lock, so the other core takes a process. That leaves the kernel in the cache. If it fails, the
kernel is compiled here on its first call, as any other is.
"""

import importlib
import logging
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from subbeam.simd.cache import PROGRESS, progress_log
from subbeam.simd.threads import usable_cores

_MOST_WAIT_S = 300.0  # 30 times what the largest kernel takes on the machine of docs/performance.md


def _start(kernel: Any, signature: tuple[Any, ...]) -> "subprocess.Popen[bytes] | None":
    is_python = os.path.basename(sys.executable or "").lower().startswith("python")  # not so inside another program
    if not is_python or usable_cores() < 2 or not kernel._cache.lacks(signature, kernel.targetctx.codegen()):
        return None
    try:
        return subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, kernel.__module__, kernel.__name__],
            env={**os.environ, "PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,  # Linux shares the cores out by session
        )
    except OSError:
        return None


@contextmanager
def compiled_meanwhile(kernel: Any, *arguments: Any) -> Iterator[None]:
    """Has `kernel` compiled for arguments of these types while the body runs, and then waits for that."""
    signature = tuple(map(kernel.typeof_pyval, arguments))
    if (child := _start(kernel, signature)) is None:
        yield
        return
    assert child.stdin is not None
    assert child.stdout is not None
    limit = threading.Timer(_MOST_WAIT_S, child.kill)
    try:
        with suppress(OSError):
            child.stdin.write(pickle.dumps(signature))
            child.stdin.flush()
        yield
        limit.start()
        PROGRESS.is_waiting = True
        while said := os.read(child.stdout.fileno(), 1 << 16):  # only its latest progress is news
            progress_log.info("%s", said.decode(errors="replace").strip().rpartition("\n")[2])
    finally:
        PROGRESS.is_waiting = False
        limit.cancel()
        child.kill()
        with suppress(OSError):
            child.communicate()


def _end_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


def _serve(module: str, name: str) -> None:
    signature = pickle.load(sys.stdin.buffer)  # from the parent, over its own pipe
    threading.Thread(target=_end_with_parent, daemon=True).start()
    progress_log.addHandler(logging.StreamHandler(sys.stdout))
    progress_log.setLevel(logging.INFO)
    getattr(importlib.import_module(module), name).compile(signature)
    os._exit(0)  # an orderly exit takes a second, which the parent would wait for


if __name__ == "__main__":
    _serve(*sys.argv[1:])
