"""Shares the rows of a block among threads. Kernels free the interpreter lock, so the threads run at once."""

import os
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise
from typing import TypeVar

Result = TypeVar("Result")
# Waking a thread costs about as much as this many rows.
_FEWEST_ROWS = 32


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(threads: int, process_id: int) -> ThreadPoolExecutor:
    """A forked child inherits no threads, so each process has its own pool."""
    return ThreadPoolExecutor(threads, "subbeam")


def share_rows(threads: int, rows: int, work: Callable[[slice], Result]) -> list[Result]:
    """`work` on consecutive slices that cover `rows`, in their order."""
    if threads == 1 or rows < 2 * _FEWEST_ROWS:
        return [work(slice(0, rows))]
    # Each thread takes the next slice when it is free, so a slow core or a crowded part holds up nobody.
    edges = [0]
    while (left := rows - edges[-1]) > 0:
        edges.append(edges[-1] + min(left, max(_FEWEST_ROWS, left // (2 * threads))))
    waiting, results = deque(pairwise(edges)), dict[int, Result]()

    def take_slices() -> None:
        while True:
            try:
                start, stop = waiting.popleft()
            except IndexError:
                return
            results[start] = work(slice(start, stop))

    others = [_pool(threads - 1, os.getpid()).submit(take_slices) for _ in range(threads - 1)]
    take_slices()
    for other in others:
        other.result()
    return [results[start] for start in edges[:-1]]
