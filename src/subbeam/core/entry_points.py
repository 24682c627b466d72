"""Finds the classes that packages offer under a group of entry points."""

from collections.abc import Mapping
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any

from subbeam.core.errors import InputError


@cache
def _installed(group: str) -> list[EntryPoint]:
    return sorted(entry_points(group=group), key=lambda entry: entry.name)


def offered(group: str, own: Mapping[str, str]) -> dict[str, EntryPoint]:
    """By name: those of other packages, and then `own`, which none of them can replace.

    `own` repeats what pyproject.toml declares, so that a copy of the source works without being installed.
    """
    others = {entry.name.lower(): entry for entry in _installed(group) if entry.name.lower() not in own}
    return others | {name: EntryPoint(name, value, group) for name, value in own.items()}


def loaded(entry: EntryPoint, base: type) -> Any:
    """The subclass of `base` that an entry point names."""
    try:
        found = entry.load()
        if not (isinstance(found, type) and issubclass(found, base)):
            raise TypeError(f"it is not a subclass of subbeam.plugins.{base.__name__}")
    except Exception as error:  # another package's import may fail in any way
        package = entry.dist.name if entry.dist else "subbeam"
        raise InputError(
            f"{entry.name!r} of the package {package} cannot be loaded from {entry.value}: {error}. "
            "Upgrade or remove that package."
        ) from error
    return found
