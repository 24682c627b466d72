"""Flags for CURVE keys, and for binding beyond this host."""

from collections.abc import MutableMapping
from typing import TYPE_CHECKING, Any

import click

from subbeam.cli.settings_options import Command

if TYPE_CHECKING:
    from subbeam.stream.access import Access


def with_options(command: Command, *options: Any) -> Command:
    """Adds click options, which the help then lists in the order given."""
    for option in reversed(options):
        command = option(command)
    return command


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
    """Takes the flags of this module out of a command's arguments."""
    from subbeam.stream.access import Access

    return Access(
        **{name: values.pop(name) for name in ("secret_key", "server_key", "allow", "open") if name in values}
    )
