"""Flags for reading recordings, feeds and arrays, made from their declaration."""

from collections.abc import Callable, MutableMapping
from dataclasses import fields
from typing import Any

import click

from subbeam.cli.settings_options import Command
from subbeam.core.checks import SWITCH
from subbeam.core.read_options import OPTION_NAMES, ReadOptions, flag


def _options(*groups: str) -> Callable[[Command], Command]:
    """The options of these groups, and those of these names."""

    def decorate(command: Command) -> Command:
        for declared in reversed(fields(ReadOptions)):
            about, name = declared.metadata, declared.name
            if about["group"] not in groups and name not in groups:
                continue
            if about["rule"] is SWITCH:
                option = click.option(f"{flag(name)}/{flag('no_' + name)}", default=None, help=about["meaning"])
            else:
                flags = map(flag, (name, *about["aliases"]))
                option = click.option(*flags, name, metavar=about["rule"].metavar, help=about["meaning"])
            command = option(command)
        return command

    return decorate


array_options = _options("array")
reading_options = _options("array", "file", "ti")
feed_options = _options("feed")
record_options = _options("array", "feed", "ti", "dtype", "channels", "cells", "iq_order", "pulse_rate_hz")


def take_read_options(values: MutableMapping[str, Any]) -> ReadOptions:
    """Takes the flags of this module out of a command's arguments."""
    return ReadOptions(**{name: values.pop(name) for name in OPTION_NAMES if name in values})
