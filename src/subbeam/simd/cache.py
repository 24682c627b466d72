"""Keeps compiled kernels on disk, each under a digest of all that was compiled into it.

Numba's own cache notices a change in a kernel's file only, not in the functions and constants that the kernel takes
from other files, and one damaged file stops it. This one names no path, so that it can be built once and copied.
"""

import gc
import hashlib
import os
import pickle
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import event
from numba.core.compiler import CompileResult
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from subbeam.core.errors import log

_HERE = Path(__file__).resolve().parent
_CHECKSUM_BYTES = 32
# What an installation brings along, as the image does. It is only read.
_INSTALLED = Path(sys.prefix, "cache", "subbeam")
_PROGRESS_S = 3.0
_MAKE_NO_CODE = ("ahead", "cache", "threads")
# Compiling makes millions of objects, and collecting every 700 of them, as Python does, takes a tenth of its time.
_OBJECTS_BETWEEN_COLLECTIONS = 100_000
progress_log = log.getChild("compiling")


def _own_folders() -> list[Path]:
    """Kernels are saved in the first that can be written."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen) / "subbeam"]
    home = Path(os.path.expanduser("~"))
    usual = {"darwin": home / "Library" / "Caches", "win32": Path(os.environ.get("LOCALAPPDATA", home))}
    users = Path(os.environ.get("XDG_CACHE_HOME") or usual.get(sys.platform, home / ".cache"))
    return [users / "subbeam", _HERE / "__pycache__" / "kernels"]


@cache
def _toolchain() -> bytes:
    """What turns Python into machine code: numba, and the code generators of this package."""
    sources = [path.read_bytes() for path in sorted(_HERE.glob("*.py")) if path.stem not in _MAKE_NO_CODE]
    return b"".join([f"{sys.version} {numba.__version__} {llvmlite.__version__} {np.__version__}".encode(), *sources])


def _code_words(code: CodeType, namespace: dict[str, Any], seen: set[int]) -> Iterator[str]:
    yield f"{code.co_name} {code.co_code.hex()} {code.co_names}"
    for constant in code.co_consts:
        yield from _code_words(constant, namespace, seen) if isinstance(constant, CodeType) else _words(constant, seen)
    for name in code.co_names:
        if isinstance(value := namespace.get(name), ModuleType) and value.__name__.startswith("subbeam"):
            yield from _words([getattr(value, member, None) for member in code.co_names], seen)
        else:
            yield from _words(value, seen)


def _words(value: Any, seen: set[int]) -> Iterator[str]:
    """Spells out a value that a kernel uses, and for a compiled function all that it uses in turn."""
    if function := getattr(value, "py_func", None):
        yield function.__qualname__
        if id(function) not in seen:
            seen.add(id(function))
            yield from _code_words(function.__code__, function.__globals__, seen)
            yield from _words(
                [function.__defaults__, [cell.cell_contents for cell in function.__closure__ or ()]], seen
            )
    elif isinstance(value, tuple | list | frozenset):
        for item in sorted(value, key=repr) if isinstance(value, frozenset) else value:
            yield from _words(item, seen)
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype} {value.shape} {value.tobytes().hex()}"
    elif isinstance(value, type):
        yield f"{value.__module__} {value.__name__}"
        yield from (repr(getattr(value, part, "")) for part in ("_fields", "_field_defaults", "__members__"))
    else:
        yield getattr(value, "__name__", None) or repr(value)


def _type_words(kind: Any) -> str:
    """A numba type with the names of its tuples' fields, which its own text leaves out."""
    members = [_type_words(member) for member in getattr(kind, "types", ())]
    return f"{kind} {getattr(kind, 'instance_class', '')} {getattr(kind, 'fields', '')} {members}"


class _Progress(event.Listener):
    """Says how many of a kernel's functions are compiled, once that has taken a while. It also spaces collections."""

    def __init__(self) -> None:
        self.is_waiting = False  # for another process that compiles
        self.depth = 0  # of functions within functions; 0 when none is being compiled

    def on_start(self, started: Any) -> None:
        if not self.depth:
            kernel, self._left = started.data["dispatcher"], set[int]()
            self._name = kernel.py_func.__module__.removeprefix("subbeam.").removeprefix("stages.")
            self._thresholds = gc.get_threshold()
            if isinstance(kernel._cache, KernelCache):  # the caller's own numba functions are not our business
                gc.set_threshold(self._thresholds[0] and _OBJECTS_BETWEEN_COLLECTIONS, 2, 2)
                list(_words(kernel, self._left))
            self._functions, self._due_s = len(self._left), time.monotonic() + _PROGRESS_S / 3
        self.depth += 1

    def on_end(self, ended: Any) -> None:
        self.depth -= 1
        if not self.depth:
            gc.set_threshold(*self._thresholds)
        self._left.discard(id(ended.data["dispatcher"].py_func))
        if self._left and time.monotonic() > self._due_s:
            self._due_s, done = time.monotonic() + _PROGRESS_S, self._functions - len(self._left)
            progress_log.info("Compiling %s, once only: %d of %d functions.", self._name, done, self._functions)


PROGRESS = _Progress()
event.register("numba:compile", PROGRESS)


def prepare_loading() -> None:
    """All that a cached kernel needs. Numba's own cache prepares the whole compiler, which takes far longer."""
    rtsys.initialize(cpu_target.target_context)


class KernelCache:
    """Stands in for numba's `FunctionCache`: one file for each kernel, argument types and processor."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.py_func = function
        self.cache_path = None

    @cached_property
    def _digest(self) -> bytes:
        return hashlib.sha256(_toolchain() + "\n".join(_words(self, set())).encode()).digest()

    def _file_name(self, signature: Any, codegen: Any) -> str:
        kinds = [_type_words(kind) for kind in getattr(signature, "args", signature)]
        digest = hashlib.sha256(self._digest + f"{kinds} {codegen.magic_tuple()}".encode()).hexdigest()[:24]
        return f"{self.py_func.__module__.rpartition('.')[2]}.{self.py_func.__name__}-{digest}"

    def lacks(self, signature: Any, codegen: Any) -> bool:
        name = self._file_name(signature, codegen)
        return not any(os.path.exists(folder / name) for folder in (*_own_folders(), _INSTALLED))

    def load_overload(self, signature: Any, context: Any) -> Any:
        prepare_loading()
        name = self._file_name(signature, context.codegen())
        for folder in (*_own_folders(), _INSTALLED):
            try:
                content = (folder / name).read_bytes()
            except OSError:
                continue
            if hashlib.sha256(content[_CHECKSUM_BYTES:]).digest() == content[:_CHECKSUM_BYTES]:
                return CompileResult._rebuild(context, *pickle.loads(content[_CHECKSUM_BYTES:]))
            log.warning("The kernel cache's file %s is damaged. Compiling that kernel again.", folder / name)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        name, payload = self._file_name(signature, result.codegen), dumps(result._reduce())
        if not any(_write(folder / name, hashlib.sha256(payload).digest() + payload) for folder in _own_folders()):
            _say_unsaved()

    def flush(self) -> None:
        """Nothing is ever stale, since a changed kernel has another name."""


def _write(path: Path, content: bytes) -> bool:
    """Whole or not at all, so that neither a full disk nor a second writer leaves half a file."""
    temporary = None
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, prefix=".", delete=False) as file:
            temporary = Path(file.name)
            file.write(content)
        temporary.chmod(0o644)
        temporary.replace(path)
    except OSError:
        with suppress(OSError):
            if temporary is not None:
                temporary.unlink()
        return False
    return True


@cache
def _say_unsaved() -> None:
    log.warning(
        "The kernel cache %s cannot be written, so each start compiles. Free some room, or set NUMBA_CACHE_DIR.",
        _own_folders()[0],
    )
