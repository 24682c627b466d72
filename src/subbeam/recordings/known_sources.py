"""Reads recordings for calibration: of one source at a known direction, or of whatever passed by."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from subbeam.arrays.array import Array
from subbeam.arrays.calibration.known_directions import KnownSource
from subbeam.arrays.calibration.unknown_directions import ClearEchoes, file_gains, lone_echoes
from subbeam.arrays.sector import sector_for
from subbeam.core.blocks import PulseBlock
from subbeam.core.errors import InputError
from subbeam.core.settings import Settings
from subbeam.frontend.dwells import DwellCutter
from subbeam.frontend.fmcw.step import echo_blocks
from subbeam.recordings.opening import required_array
from subbeam.recordings.reader import Recording

_STRONGEST_CELLS = 32


def recorded_direction(recording: Recording) -> tuple[float, float] | None:
    """(u, v) from the file's own truth, if that is one fixed direction."""
    u, v = (np.unique(np.nan_to_num(recording.truth.get(key, np.zeros(int(key == "v"))))) for key in "uv")
    return (float(u[0]), float(v[0])) if len(u) == len(v) == 1 and np.hypot(u[0], v[0]) <= 1 else None


def _blocks(recording: Recording, pulses: int | None, cell: int | None) -> Iterator[PulseBlock]:
    """Raw chirps come as their echoes."""
    blocks = recording.blocks(pulses)
    if recording.sweep is not None:
        blocks = echo_blocks(blocks, required_array(recording), recording.dwell or 1, recording.notes)
    for block in blocks:
        if cell is not None and cell >= (cells := block.samples.shape[1]):
            raise InputError(f"{recording.path} has cells 0 to {cells - 1}, so there is no cell {cell}.")
        yield block


def read_echoes(recording: Recording, array: Array, cell: int | None, most: int) -> ClearEchoes | None:
    """At most `most` lone echoes, spread evenly over the recording: from `cell`, or each dwell's strongest cells."""
    settings = Settings(dwell=recording.dwell or Settings().dwell)
    cutter, found = DwellCutter(settings.dwell_pulses, Counter()), []
    every, seen = max(recording.pulses // settings.dwell // (4 * most), 1), 0
    for block in _blocks(recording, recording.block_pulses(settings.dwell), cell):
        for batch in cutter.push(block):
            samples, seen = batch.samples[-seen % every :: every], seen + len(batch.samples)
            rows = samples.transpose(0, 2, 1, 3)
            sizes = np.abs(np.nan_to_num(rows, posinf=0, neginf=0)).sum(axis=(2, 3), dtype=float)
            cells = np.argsort(-sizes)[:, :_STRONGEST_CELLS] if cell is None else np.full((len(rows), 1), cell)
            if len(rows):
                rows = rows[np.arange(len(rows))[:, None], cells].reshape(-1, *rows.shape[2:])
                sector = sector_for(array, settings, block.look)
                found.append(lone_echoes(np.ascontiguousarray(rows), sector, file_gains(array)))
    if not found or not (count := len((echoes := ClearEchoes.joined(*found)).noise)):
        return None
    return echoes.some(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def read_known_source(recording: Recording, u: float, v: float, cell: int | None) -> KnownSource:
    """From `cell`, or else from the strongest cell of each block. Pulses that are not finite are noted and left out."""
    total, pulses, bad, look = np.zeros((recording.channels,) * 2, complex), 0, 0, None
    for block in _blocks(recording, None, cell):
        finite = np.isfinite(block.samples).all(axis=2)
        samples = np.where(finite[..., None], block.samples, 0).astype(complex)
        chosen = int(np.argmax(np.sum(np.abs(samples) ** 2, axis=(0, 2)))) if cell is None else cell
        total += samples[:, chosen].T @ samples[:, chosen].conj()
        pulses, bad = pulses + int(samples[:, chosen].any(axis=1).sum()), bad + int((~finite[:, chosen]).sum())
        look = look or block.look
    if bad:
        recording.notes.append(f"{recording.path}: left out {bad} pulses with a NaN or infinite sample.")
    if not pulses:
        raise InputError(f"{recording.path} holds no echo: every pulse is zero or not finite. Record the source again.")
    return KnownSource(u, v, look or (0.0, 0.0), total / pulses, pulses)
