"""Runs independent tasks on this machine's cores or on a Dask cluster."""

import logging
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from typing import Any, TypeVar

import subbeam
from subbeam.core.errors import InputError, import_extra
from subbeam.simd.threads import usable_cores

Task = TypeVar("Task")
Result = TypeVar("Result")
_CONNECT_SECONDS = 10
_TASKS_PER_WORKER = 3
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Pool:
    submit: Callable[..., Any]
    wait_for_one: Callable[[list[Any]], None]
    workers: Callable[[], int]


def _start_local_worker() -> None:
    """Leaves Ctrl-C to the parent, and ends when the parent does, even if that is killed."""
    from threadpoolctl import threadpool_limits

    def end_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_parent, daemon=True).start()
    threadpool_limits(1)


@contextmanager
def _local_pool(workers: int) -> Iterator[_Pool]:
    def wait_for_one(running: list[Any]) -> None:
        futures.wait(running, return_when=futures.FIRST_COMPLETED)

    pool = futures.ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _start_local_worker)
    try:
        yield _Pool(pool.submit, wait_for_one, lambda: workers)
    except BrokenProcessPool:
        raise InputError("A worker process died, perhaps for lack of memory. Try again with fewer workers.") from None
    finally:
        pool.shutdown(cancel_futures=True)


def _connect(distributed: Any, scheduler: str) -> Any:
    try:
        return distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"No Dask scheduler answers at {scheduler!r} ({error}). Start one with `dask scheduler`, and give the "
            "address that it prints."
        ) from None


def _check_workers(client: Any) -> None:
    # A local function travels by value, so it runs even where subbeam is missing.
    def installed_version() -> str:
        return __import__("subbeam").__version__

    versions = client.run(installed_version, on_error="return")
    for address, version in versions.items():
        if isinstance(version, ImportError | str) and version != subbeam.__version__:
            has = f"subbeam {version}" if isinstance(version, str) else "no subbeam"
            raise InputError(f"The Dask worker {address} has {has}. Install subbeam {subbeam.__version__} there.")
    if not versions:
        _log.warning("The Dask scheduler has no workers yet. Waiting for `dask worker %s`.", client.scheduler.address)


@contextmanager
def _dask_pool(scheduler: str) -> Iterator[_Pool]:
    distributed = import_extra("distributed", "dask", "--scheduler")
    with _connect(distributed, scheduler) as client, client.as_current():
        try:
            _check_workers(client)
            yield _Pool(
                lambda function, task: client.submit(function, task, pure=False),
                lambda running: distributed.wait(running, return_when="FIRST_COMPLETED"),
                lambda: sum(client.nthreads().values()),
            )
        except (futures.CancelledError, distributed.KilledWorker, distributed.comm.CommClosedError) as error:
            raise InputError(f"The Dask cluster at {scheduler} failed ({error}). Check it and run again.") from None


def map_tasks(
    function: Callable[[Task], Result],
    tasks: Iterable[Task],
    *,
    scheduler: str | None = None,
    workers: int | None = None,
    ordered: bool = False,
) -> Iterator[tuple[int, Result]]:
    """Yields each task's index and result, as they finish or else in order. Only a few tasks are held at a time.

    Args:
        function: At module level, so that a worker can import it. Dask runs a lost worker's tasks again.
        scheduler: The address of a Dask scheduler. Without one, the tasks run on this machine.
        workers: Processes on this machine. Default: one a core. With 1, the tasks run in this process.
    """
    numbered, processes = enumerate(tasks), workers or usable_cores()
    if scheduler is None and processes == 1:
        yield from ((index, function(task)) for index, task in numbered)
        return
    with _local_pool(processes) if scheduler is None else _dask_pool(scheduler) as pool:
        running: dict[int, Any] = {}
        while True:
            room = _TASKS_PER_WORKER * max(1, pool.workers()) - len(running)
            running |= {index: pool.submit(function, task) for index, task in islice(numbered, max(0, room))}
            if not running:
                return
            awaited = [min(running)] if ordered else list(running)
            pool.wait_for_one([running[index] for index in awaited])
            for index in [index for index in awaited if running[index].done()]:
                yield index, running.pop(index).result()
