"""`--config`: a TOML file that can give any flag of a command. A flag on the command line wins."""

import os
from pathlib import Path
from typing import Any

import click

from subbeam.cli.options import Command
from subbeam.core.errors import InputError, unknown_name

CONFIG_VERSION = 1
_SHARED_TABLES = ("settings", "reading")


def _options_by_key(command: click.Command) -> dict[str, click.Option]:
    options = [option for option in command.params if isinstance(option, click.Option) and option.expose_value]
    return {flag[2:].replace("-", "_"): option for option in options for flag in option.opts if flag.startswith("--")}


def _all_commands(ctx: click.Context) -> dict[str, click.Command]:
    root = ctx.find_root()
    if not isinstance(root.command, click.Group):
        return {}
    found = {name: root.command.get_command(root, name) for name in root.command.list_commands(root)}
    return {name: command for name, command in found.items() if command is not None}


def _flattened(table: dict[str, Any], ctx: click.Context) -> dict[str, Any]:
    """The keys at the top and in the shared tables, and over them those in the table named after this command."""
    values = {key: value for key, value in table.items() if not isinstance(value, dict)}
    own_tables = (*_SHARED_TABLES, ctx.info_name or "")
    for name, value in table.items():
        if isinstance(value, dict) and name not in own_tables and name not in _all_commands(ctx):
            raise unknown_name("table", name, [*_SHARED_TABLES, *_all_commands(ctx)])
    for name in own_tables:
        if isinstance(table.get(name), dict):
            values |= table[name]
    return values


def _as_typed(key: str, value: Any, option: click.Option, folder: Path) -> Any:
    """The value as it would be typed after the flag, with a file looked for beside the configuration first."""
    if option.is_flag and not isinstance(value, bool):
        raise InputError(f"{key} must be true or false, not {value!r}.")
    if option.is_flag:
        return value
    if option.multiple or option.nargs > 1:
        return [str(item) for item in (value if isinstance(value, list) else [value])]
    text = ",".join(map(str, value)) if isinstance(value, list) else str(value)
    names_a_file = isinstance(option.type, click.Path) or any(
        word in (option.metavar or "") for word in ("FILE", "DIR")
    )
    beside = (folder / name for name in (text, text.rpartition(":")[0]) if name)
    return str(folder / text) if names_a_file and any(map(os.path.exists, beside)) else text


def _defaults(path: Path, ctx: click.Context, including: tuple[Path, ...] = ()) -> dict[str, Any]:
    """By option name: the values of the files that this one includes, and over them its own."""
    from subbeam.core.limits import check_version
    from subbeam.storage.text import read_toml

    table, options, defaults = read_toml(path), _options_by_key(ctx.command), dict[str, Any]()
    if path.resolve() in including:
        raise InputError(f"{path} includes itself. Take out one include.")
    check_version(table.pop("version", CONFIG_VERSION), CONFIG_VERSION, path)
    included = table.pop("include", [])
    for name in included if isinstance(included, list) else [included]:
        defaults |= _defaults(path.parent / os.path.expanduser(str(name)), ctx, (*including, path.resolve()))
    try:
        for key, value in _flattened(table, ctx).items():
            if key in options:
                defaults[options[key].name or key] = _as_typed(key, value, options[key], path.parent)
            # One file may serve several commands, so a key that another one takes is no mistake.
            elif not any(key in _options_by_key(command) for command in _all_commands(ctx).values()):
                raise unknown_name("setting", key, options)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return defaults


def _load(ctx: click.Context, _: click.Parameter, path: str | None) -> None:
    if path is not None and path.lower().endswith(".cfg") and "cfg" in _options_by_key(ctx.command):
        raise InputError(f"--config takes subbeam's own flags, in a .toml file. For a TI radar's, give --cfg {path}")
    if path is not None:
        ctx.default_map = {**(ctx.default_map or {}), **_defaults(Path(os.path.expanduser(path)), ctx)}


def config_option(command: Command) -> Command:
    """Adds `--config`. The file's values arrive as if they were flags, so the command never sees the file."""
    meaning = "A TOML file that gives any of these flags, as in: max_targets = 2"
    return click.option("--config", metavar="FILE", is_eager=True, expose_value=False, callback=_load, help=meaning)(
        command
    )
