"""The flags that many commands share: the settings and the reading options, made from their declarations, and keys."""

from collections.abc import Callable, MutableMapping
from dataclasses import fields
from typing import TYPE_CHECKING, Any, TypeVar

import click

from subbeam.core.checks import SWITCH
from subbeam.core.read_options import OPTION_NAMES, ReadOptions, flag
from subbeam.core.settings import Settings

if TYPE_CHECKING:
    from subbeam.stream.access import Access

Command = TypeVar("Command", bound=Callable[..., Any])
SETTING_NAMES = tuple(declared.name for declared in fields(Settings))
# Names that are both a setting and a reading option. One flag gives both.
_SHARED_NAMES = frozenset(SETTING_NAMES) & frozenset(OPTION_NAMES)


def _has_flag(command: Any, name: str) -> bool:
    return any(parameter.name == name for parameter in getattr(command, "__click_params__", ()))


def _taken(values: MutableMapping[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    return {name: values[name] if name in _SHARED_NAMES else values.pop(name) for name in names if name in values}


def with_options(command: Command, *options: Any) -> Command:
    """Adds click options, which the help then lists in the order given."""
    for option in reversed(options):
        command = option(command)
    return command


def settings_options(command: Command) -> Command:
    """Adds a flag for each setting. A flag that is not given arrives as None; `Settings` checks the values."""
    for declared in reversed(fields(Settings)):
        name, rule, meaning = declared.name, declared.metadata["rule"], declared.metadata["meaning"]
        if _has_flag(command, name):
            continue
        if rule is SWITCH:
            default = "on" if declared.default else "off"
            option = click.option(
                f"{flag(name)}/{flag('no_' + name)}", default=None, help=f"{meaning} Default: {default}."
            )
        else:
            shown = f"{declared.default:.3g}" if isinstance(declared.default, float) else declared.default
            default = "" if shown is None else f" Default: {shown}."
            option = click.option(flag(name), metavar=rule.metavar, help=meaning + default)
        command = option(command)
    return command


def take_settings(values: MutableMapping[str, Any]) -> Settings:
    """Takes the processing flags out of a command's arguments. `interference` is still the name of a file."""
    return Settings(**_taken(values, SETTING_NAMES))


def _reading(*groups: str) -> Callable[[Command], Command]:
    """The options of these groups, and those of these names."""

    def decorate(command: Command) -> Command:
        for declared in reversed(fields(ReadOptions)):
            about, name = declared.metadata, declared.name
            if (about["group"] not in groups and name not in groups) or _has_flag(command, name):
                continue
            if about["rule"] is SWITCH:
                option = click.option(f"{flag(name)}/{flag('no_' + name)}", default=None, help=about["meaning"])
            else:
                flags = map(flag, (name, *about["aliases"]))
                option = click.option(*flags, name, metavar=about["rule"].metavar, help=about["meaning"])
            command = option(command)
        return command

    return decorate


array_options = _reading("array")
reading_options = _reading("array", "file", "ti")
feed_options = _reading("feed")
record_options = _reading("array", "feed", "ti", "dtype", "channels", "cells", "iq_order", "pulse_rate_hz")


def take_read_options(values: MutableMapping[str, Any]) -> ReadOptions:
    """Takes the reading flags out of a command's arguments."""
    return ReadOptions(**_taken(values, OPTION_NAMES))


def client_options(command: Command) -> Command:
    """For a command that connects."""
    return with_options(
        command,
        click.option("--secret-key", metavar="FILE", help="This program's own secret key, from `subbeam keys`."),
        click.option("--server-key", metavar="FILE", help="The public key of the publisher that it connects to."),
    )


def server_options(command: Command) -> Command:
    """For a command that both connects and binds."""
    return with_options(
        command,
        client_options,
        click.option("--allow", metavar="DIR", help="Admit only the clients whose public keys are in this folder."),
        click.option("--open", is_flag=True, help="Allow binding beyond this host without keys."),
    )


def take_access(values: MutableMapping[str, Any]) -> "Access":
    """Takes the keys and `--open` out of a command's arguments."""
    from subbeam.stream.access import Access

    return Access(
        **{name: values.pop(name) for name in ("secret_key", "server_key", "allow", "open") if name in values}
    )
