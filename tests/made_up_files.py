"""Samples with known directions, and files made of them without the product's own writers."""

import json

import numpy as np
from click.testing import CliRunner
from trials import gaussian

from subbeam.cli.main import cli
from subbeam.core.read_options import ReadOptions
from subbeam.recordings.opening import open_recording

LIGHT_MPS = 299_792_458.0
LINE = (np.arange(8) - 3.5) / 2
TI_HZ = LIGHT_MPS / 3.8e-3
PAIR_U = (0.1, 0.25)


def pair(pulses=40, positions=LINE, seed=0):
    """(pulses, channels) of whole numbers, so that every sample type from 8 bits up holds them exactly."""
    rng = np.random.default_rng(seed)
    echoes = gaussian(rng, pulses, 2) @ np.exp(-2j * np.pi * np.outer(PAIR_U, positions))
    return np.round(20 * echoes + gaussian(rng, pulses, len(positions))).astype(np.complex64)


def as_pairs(samples, dtype):
    return np.stack([samples.real, samples.imag], axis=-1).astype(dtype)


def read(path, **options):
    """All that a file holds, (pulses, cells, channels), read in small blocks."""
    return np.concatenate([block.samples for block in open_recording(path, ReadOptions(**options)).blocks(7)])


def command(*arguments):
    return CliRunner().invoke(cli, list(map(str, arguments)), catch_exceptions=False)


def printed_reports(*arguments):
    result = command("resolve", *arguments, "--json")
    assert result.exit_code == 0, result.stderr
    return [json.loads(line) for line in result.stdout.splitlines()]


def write_sigmf(stem, words, datatype, channels, captures=({"core:sample_start": 0},), **header):
    header = {key.replace("__", ":"): value for key, value in header.items()}
    header |= {"core:datatype": datatype, "core:version": "1.2.0", "core:num_channels": channels}
    meta = stem.with_suffix(".sigmf-meta")
    meta.write_text(json.dumps({"global": header, "captures": list(captures), "annotations": []}))
    stem.with_name(header.get("core:dataset", stem.name + ".sigmf-data")).write_bytes(np.asarray(words).tobytes())
    return meta


def spatial_line(frequency_hz, positions=LINE):
    """SigMF's y points left."""
    return [{"point": [0, -x * LIGHT_MPS / frequency_hz, 0]} for x in positions]


def ti_cfg(path, *, masks=(1, 4), loops=64, samples=64, swap=0, interleaved=False, adc="2 1", receivers=15, more=""):
    """A chirp every 100 us, range bins of 0.1 m, and a sweep about the frequency where 1.9 mm is half a wavelength."""
    slope_mhz_per_us = LIGHT_MPS / (2 * 0.1) / (samples / 5) / 1e6
    lines = [
        f"channelCfg {receivers} 7 0",
        f"adcCfg {adc}",
        f"adcbufCfg -1 0 {swap} {int(not interleaved)} 1",
        f"profileCfg 0 {(TI_HZ - LIGHT_MPS / 0.4) / 1e9} 40 0 60 0 0 {slope_mhz_per_us} 1 {samples} 5000 0 0 30",
        *(f"chirpCfg {index} {index} 0 0 0 0 0 {mask}" for index, mask in enumerate(masks)),
        f"frameCfg 0 {len(masks) - 1} {loops} 0 50 1 0",
        more,
    ]
    path.write_text("\n".join(lines))
    return path


def chirps(echoes, *, frames=1, loops=64, samples=64, noise=3.0, positions=-LINE, seed=0):
    """(frames, loops, slots, 4, samples). An echo is range bin, Doppler bin, degrees (or u and v), and amplitude."""
    positions = np.reshape(positions, (len(positions), -1))
    slots = len(positions) // 4
    cube = noise * gaussian(np.random.default_rng(seed), frames, loops, slots, 4, samples)
    turns = (np.arange(loops)[:, None] + np.arange(slots) / slots) / loops
    for range_bin, doppler_bin, direction, amplitude in echoes:
        cosines = direction if isinstance(direction, tuple) else [np.sin(np.radians(direction))]
        across = np.exp(-2j * np.pi * positions @ cosines).reshape(slots, 4, 1)
        fast = np.exp(2j * np.pi * range_bin * np.arange(samples) / samples)
        cube += amplitude * np.exp(2j * np.pi * doppler_bin * turns)[..., None, None] * across * fast
    return cube


def ti_words(cube, layout="dca1000-2lane", swap=False):
    first, second = (cube.imag, cube.real) if swap else (cube.real, cube.imag)
    if layout == "dca1000-2lane":
        words = np.hstack([first.reshape(-1, 2), second.reshape(-1, 2)])
    elif layout == "dca1000-reordered":
        words = np.stack([first, second], axis=-1)
    else:
        words = np.stack([first.swapaxes(-1, -2), second.swapaxes(-1, -2)], axis=-1 if layout == "chip-memory" else -2)
    return np.round(words).astype("<i2").ravel()
