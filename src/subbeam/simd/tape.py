"""Records which kernels a piece of work calls, so that it can be done again with none of the Python between them."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple


class Call(NamedTuple):
    kernel: Any
    arguments: tuple[Any, ...]

    def find(self, kind: type) -> Any:
        """The first argument of that class."""
        return next(each for each in self.arguments if isinstance(each, kind))

    def bound(self) -> Callable[[], Any]:
        """The same call, straight to the machine code for these arguments' types."""
        return partial(self.kernel.compile(tuple(map(self.kernel.typeof_pyval, self.arguments))), *self.arguments)


Calls = dict[Any, list[Call]]


class _Tape(threading.local):
    calls: Calls | None = None


_TAPE = _Tape()


def call(kernel: Any, *arguments: Any) -> Any:
    """`kernel(*arguments)`, which goes on this thread's tape if there is one."""
    if _TAPE.calls is not None:
        _TAPE.calls.setdefault(kernel, []).append(Call(kernel, arguments))
    return kernel(*arguments)


@contextmanager
def recording() -> Iterator[Calls]:
    """Gives each kernel's calls, with the kernels in the order of their first."""
    _TAPE.calls = {}
    try:
        yield _TAPE.calls
    finally:
        _TAPE.calls = None
