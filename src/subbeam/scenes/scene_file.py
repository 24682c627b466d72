"""Reads scenes: those that ship with the package, by name, and a user's own TOML files."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from subbeam import scenes
from subbeam.core.errors import InputError, unknown_name
from subbeam.scenes.scene import Scene
from subbeam.storage.containers import container_format, only_variable, small_values
from subbeam.storage.files import split_variable
from subbeam.storage.tables import read_table
from subbeam.storage.text import read_toml

DEFAULT_SCENE = "close-pair"
SHIPPED_SCENES = Path(scenes.__file__).parent / "shipped"


def shipped_names(folder: Path = SHIPPED_SCENES) -> list[str]:
    return sorted(path.stem for path in folder.glob("*.toml"))


def find_file(name_or_path: str | Path, folder: Path, kind: str, base: Path = Path()) -> Path:
    """A user's file, looked for from `base`, or else the file of that name that ships in `folder`."""
    path = base / Path(name_or_path).expanduser()
    name = str(name_or_path).strip().lower().replace("_", "-").replace(" ", "-")
    if name in shipped_names(folder) and not path.is_file():
        return folder / f"{name}.toml"
    if path.exists() or path.suffix or len(Path(name_or_path).parts) > 1:
        return path
    raise InputError(f"{unknown_name(kind, str(name_or_path), shipped_names(folder))} Or give a TOML file.")


@contextmanager
def blaming(what: object) -> Iterator[None]:
    """Puts the file's name before the message of any refusal."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{what}: {error}") from None


def array_beside(name_or_path: Any, folder: Path) -> Any:
    """An array file named in another file is looked for beside that file."""
    if isinstance(name_or_path, str) and (folder / name_or_path.strip()).is_file():
        return str((folder / name_or_path.strip()).resolve())
    return name_or_path


def _read_impedances(file: Path) -> np.ndarray:
    path, name = split_variable(file)
    if container_format(path) is None:
        table = read_table(path)
        return np.column_stack([table.numbers(column) for column in range(table.width)])
    square = only_variable(
        path, name, lambda variable: variable.shape[:1] == variable.shape[1:] > (1,), "square matrix"
    )
    return small_values(square, path)


def with_files_found(values: dict[str, Any], folder: Path) -> dict[str, Any]:
    """A scene's keys, with the files that they name looked for from `folder`."""
    values = dict(values)
    if "array" in values:
        values["array"] = array_beside(values["array"], folder)
    if isinstance(settings := values.get("settings"), dict) and "replica" in settings:
        values["settings"] = {**settings, "replica": array_beside(settings["replica"], folder)}
    receiver = values.get("receiver")
    if isinstance(receiver, dict) and isinstance(name := receiver.get("impedance_ohm"), str):
        with blaming("receiver.impedance_ohm"):
            values["receiver"] = {**receiver, "impedance_ohm": _read_impedances(folder / name)}
    return values


def load_scene(name_or_path: str | Path | None = None) -> Scene:
    """A checked scene. Whether it fits an array is checked when a `Simulator` is made."""
    path = find_file(name_or_path or DEFAULT_SCENE, SHIPPED_SCENES, "scene")
    values = read_toml(path)
    with blaming(path):
        if not values:
            raise InputError("The scene file is empty. Add a [[targets]] table, or `version = 1` for noise alone.")
        return Scene.from_mapping(with_files_found(values, path.parent))
