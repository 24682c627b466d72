"""Holds the linear algebra library to one thread, because its rounding depends on how many it uses."""

import os
import threading
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any


class _OneThread(AbstractContextManager):
    """The limit is the whole process's, so it lasts until the last thread that wants it has left."""

    def __init__(self) -> None:
        from threadpoolctl import ThreadpoolController  # a command, which sets the limit at its start, never needs it

        self._libraries = ThreadpoolController().select(user_api="blas")
        self._lock, self._users = threading.Lock(), 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            self._limit = self._limit if self._users else self._libraries.limit(limits=1)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.restore_original_limits()


@cache
def one_thread() -> AbstractContextManager:
    return nullcontext() if os.environ.get("OPENBLAS_NUM_THREADS") == "1" else _OneThread()
