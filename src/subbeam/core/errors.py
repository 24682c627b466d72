"""The one error that a user can mend, and help in wording it."""

import difflib
import logging
from collections.abc import Iterable
from importlib import import_module
from types import ModuleType

BAD_INPUT_STATUS = 2
log = logging.getLogger("subbeam")


class InputError(ValueError):
    """Bad input. The message names the cause and the cure; a command prints it and exits with 2."""


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one as a hint."""
    choices = list(known)
    nearest = difflib.get_close_matches(str(name), choices, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return InputError(f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(choices)}.")


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Imports an optional dependency, or says in one line how to get it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {module.split('.')[0]}. Install subbeam again with the '{extra}' extra: in a checkout, "
            f"pip install '.[{extra}]'."
        ) from error


def printable(text: object) -> str:
    """Text from a file or a feed, with nothing in it that a terminal would obey."""
    return "".join(character if character.isprintable() else ascii(character)[1:-1] for character in str(text))
