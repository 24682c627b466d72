"""`subbeam simulate`: a recording of a scene, with its truth."""

import shutil
from collections.abc import Iterator
from dataclasses import replace
from itertools import starmap
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from subbeam.cli.options import array_options, take_read_options
from subbeam.cli.output import note, progress_bar
from subbeam.core.errors import InputError, printable

if TYPE_CHECKING:
    from subbeam.core.blocks import PulseBlock
    from subbeam.scenes.simulator import Simulator

USUAL_PULSES = 2000


def _list_scenes() -> None:
    from subbeam.scenes.scene_file import load_scene, shipped_names

    for name in shipped_names():
        scene = load_scene(name)
        click.echo(f"{name:20} {scene.array:9} {scene.description}")


def _scene_and_output(files: tuple[str, ...], scene: str | None, output: str | None) -> tuple[str | None, Path]:
    """People write `simulate OUT --scene SCENE`, `simulate SCENE OUT` and `simulate SCENE -o OUT`."""
    names = list(files)
    output = names.pop() if output is None and names else output
    scene = names.pop() if scene is None and names else scene
    if names or output is None or Path(output).suffix.lower() != ".npz":
        raise InputError(
            "Name one scene at most, and one .npz file to write, as in: subbeam simulate close-pair pair.npz"
        )
    return scene, Path(output).expanduser()


def _as_flag(name: str, value: Any) -> str:
    flag = name.replace("_", "-")
    if isinstance(value, bool):
        return f"--{flag}" if value else f"--no-{flag}"
    return f"--{flag} {','.join(map(str, value)) if isinstance(value, list) else value}"


def _write(path: Path, simulator: "Simulator", pulses: int) -> None:
    from subbeam.core.limits import SAMPLE_BYTES, USUAL_BLOCK_BYTES
    from subbeam.recordings.npz_writer import save_recording
    from subbeam.scenes.truth import truth_columns

    pulse_bytes = simulator.scene.cells * simulator.array.channels * SAMPLE_BYTES
    if path.parent.is_dir() and pulses * pulse_bytes > (free := shutil.disk_usage(path.parent).free):
        raise InputError(f"{path} would take {pulses * pulse_bytes:,} bytes, and {free:,} are free. Lower --pulses.")

    def blocks() -> Iterator["PulseBlock"]:
        with progress_bar("Simulating", pulses) as advance:
            for block in simulator.blocks(max(1, USUAL_BLOCK_BYTES // pulse_bytes), pulses):
                yield block
                advance(len(block.samples))

    save_recording(path, blocks(), pulses, simulator.array, truth_columns(simulator, pulses))


@click.command("simulate")
@click.argument("files", metavar="[SCENE] FILE.npz", nargs=-1)
@click.option("--scene", metavar="NAME-or-FILE", help="The scene. Default: close-pair.")
@click.option("-o", "--output", metavar="FILE.npz", help="The recording to write.")
@click.option("--pulses", type=click.IntRange(min=1), help=f"Default: as the scene says, or {USUAL_PULSES}.")
@click.option("--seed", type=click.IntRange(0, 2**63 - 1), help="In place of the scene's seed.")
@click.option("--snr-db", metavar="X", help="In place of the scene's snr_db.")
@click.option("--no-targets", is_flag=True, help="Noise and jammers alone, for use as --interference.")
@click.option("--overwrite", is_flag=True, help="Replace the file if it exists.")
@click.option("--list", "list_scenes", is_flag=True, help="List the scenes that ship with subbeam.")
@array_options
def command(files: tuple[str, ...], pulses: int | None, seed: int | None, snr_db: str | None, **values: Any) -> None:
    """Write a recording of a simulated scene, with its array and its truth."""
    if values["list_scenes"]:
        return _list_scenes()
    from subbeam.arrays.chosen_array import chosen_array
    from subbeam.core.checks import DECIBELS, checked_value
    from subbeam.scenes.scene_file import DEFAULT_SCENE, blaming, load_scene
    from subbeam.scenes.simulator import Simulator
    from subbeam.storage.files import refuse_existing

    name, path = _scene_and_output(files, values["scene"], values["output"])
    scene = load_scene(name)
    if seed is not None:
        scene = replace(scene, seed=seed)
    if snr_db is not None:
        if all(target.snr_db is not None for target in scene.targets):
            raise InputError("--snr-db would change nothing: no target shares the scene's snr_db. Edit the scene.")
        scene = replace(scene, snr_db=checked_value("--snr-db", DECIBELS, snr_db))
    array = chosen_array(take_read_options(values), scene.array)
    assert array is not None
    with blaming(name or DEFAULT_SCENE):
        simulator = Simulator(scene, array, targets=not values["no_targets"])
    if not values["overwrite"]:
        refuse_existing(path)
    pulses = pulses or scene.pulses or USUAL_PULSES
    _write(path, simulator, pulses)
    cells = f"{scene.cells:,} cells x " if scene.cells > 1 else ""
    shape = f"{pulses:,} pulses x {cells}{array.channels} channels"
    click.echo(printable(f"Wrote {path}: {shape} of {array.name}."), err=True)
    if scene.settings and not values["no_targets"]:
        note(f"This scene is meant to be resolved with {' '.join(starmap(_as_flag, scene.settings.items()))}")
    return None
