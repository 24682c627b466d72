"""Flags for the processing settings, made from their declaration."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any, TypeVar

import click

from subbeam.core.checks import SWITCH
from subbeam.core.settings import Settings

Command = TypeVar("Command", bound=Callable[..., Any])
SETTING_NAMES = tuple(declared.name for declared in fields(Settings))


def settings_options(command: Command) -> Command:
    """Adds a flag for each setting. A flag that is not given arrives as None; `Settings` checks the values."""
    for declared in reversed(fields(Settings)):
        flag, rule, meaning = declared.name.replace("_", "-"), declared.metadata["rule"], declared.metadata["meaning"]
        if rule is SWITCH:
            default = "on" if declared.default else "off"
            option = click.option(f"--{flag}/--no-{flag}", default=None, help=f"{meaning} Default: {default}.")
        else:
            shown = f"{declared.default:.3g}" if isinstance(declared.default, float) else declared.default
            default = "" if shown is None else f" Default: {shown}."
            option = click.option(f"--{flag}", metavar=rule.metavar, help=meaning + default)
        command = option(command)
    return command
