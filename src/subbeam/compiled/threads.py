"""Shares the rows of a block among threads. Kernels free the interpreter lock, so the threads run at once."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

Result = TypeVar("Result")
# Waking a thread costs about as much as this many rows.
_FEWEST_ROWS = 32


@cache
def _pool(threads: int, process_id: int) -> ThreadPoolExecutor:
    """A forked child inherits no threads, so each process has its own pool."""
    return ThreadPoolExecutor(threads, "subbeam")


def share_rows(threads: int, rows: int, work: Callable[[slice], Result]) -> list[Result]:
    """`work` on consecutive slices that cover `rows`, in their order."""
    pieces = max(1, min(threads, rows // _FEWEST_ROWS))
    first, *others = (slice(rows * piece // pieces, rows * (piece + 1) // pieces) for piece in range(pieces))
    waiting = [_pool(threads - 1, os.getpid()).submit(work, other) for other in others]
    return [work(first), *(future.result() for future in waiting)]
