"""How kernels are compiled, and where they are cached."""

import hashlib
import os
import sys
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

_PACKAGE = Path(__file__).resolve().parents[1]
# Without its runtime numba cannot allocate, and so counts no references, which would cost more than the arithmetic.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
_PART_OPTIONS: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True}
_KERNEL_MARK = b"from subbeam.compiled"


def _cache_roots() -> list[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen)]
    home = Path(os.path.expanduser("~"))
    usual = {"darwin": home / "Library" / "Caches", "win32": Path(os.environ.get("LOCALAPPDATA", home))}
    return [
        Path(os.environ.get("XDG_CACHE_HOME") or usual.get(sys.platform, home / ".cache")),
        _PACKAGE / "__pycache__",
    ]


@cache
def cache_folder() -> Path | None:
    """Where compiled kernels are kept, or None if nowhere can be written.

    Numba notices a change in a kernel's own file only, and not in the files of what it calls. So the folder is named
    after all the sources that hold compiled code.
    """
    digest = hashlib.sha256(f"{_PACKAGE} {sys.version}".encode())
    for path in sorted(_PACKAGE.rglob("*.py")):
        if _KERNEL_MARK in (source := path.read_bytes()) or path.parent.name == "compiled":
            digest.update(source)
    for root in _cache_roots():
        folder = root / "subbeam" / digest.hexdigest()[:16]
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return None


def cache_is_warm() -> bool:
    """Whether the slowest kernel has been compiled before. Another kind of array or method may still need its own."""
    folder = cache_folder()
    return folder is not None and any(folder.glob("*/newton.*.nbi"))


def kernel(function: Callable[..., Any]) -> Any:
    """Compiles a function that Python calls. It is cached and frees the interpreter lock.

    Compiled code checks no bounds and allocates nothing.
    """
    import numba

    folder = cache_folder()
    # Numba reads its cache folder as it decorates, so other users of numba in this process keep theirs.
    theirs, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder or "")  # type: ignore[attr-defined]
    try:
        return numba.njit(function, cache=folder is not None, nogil=True, **_OPTIONS)
    finally:
        numba.config.CACHE_DIR = theirs  # type: ignore[attr-defined]


def part(function: Callable[..., Any]) -> Any:
    """Compiles a function that only kernels call."""
    import numba

    return numba.njit(function, **_PART_OPTIONS)
