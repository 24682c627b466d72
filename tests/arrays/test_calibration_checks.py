"""A calibration says when its own recordings cannot be trusted."""

import numpy as np
import pytest
from made_up_files import command
from made_up_ring import RING
from trials import gaussian

import subbeam
from subbeam.arrays.calibration.known_directions import KnownSource
from subbeam.recordings.source_checks import odd_source, reflection_in

LINE = subbeam.Array.named("elan-8l")


def direction(array, azimuth_deg):
    return np.sin(np.radians(azimuth_deg)), np.cos(np.radians(azimuth_deg)) * (not array.is_line)


def recording(rng, array, gains, azimuth_deg, reflection=0.0, reflected_deg=0.0):
    """100 pulses at 30 dB. The reflection has the source's own waveform."""
    response = array.steering(*direction(array, azimuth_deg))
    response += reflection * np.exp(2j * np.pi * rng.random()) * array.steering(*direction(array, reflected_deg))
    return 30 * gaussian(rng, 100, 1) * response * gains + gaussian(rng, 100, array.channels)


def source(rng, array, gains, azimuth_deg, *reflection):
    samples = recording(rng, array, gains, azimuth_deg, *reflection)
    return KnownSource(*direction(array, azimuth_deg), (0, 0), samples.T @ samples.conj() / 100, 100)


def errors(rng, array, power_db):
    return 1 + 10 ** (power_db / 20) * gaussian(rng, array.channels)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["elan-8l", "elan-21l"])
def test_one_recording_shows_a_reflection_above_the_arrays_errors(name):
    rng, array = np.random.default_rng(0), subbeam.Array.named(name)
    found = [reflection_in(array, source(rng, array, errors(rng, array, -26), 10, 0.3, -40)) for _ in range(20)]
    np.testing.assert_allclose([each.direction[0] for each in found], np.sin(np.radians(-40)), atol=0.03)
    clean = [reflection_in(array, source(rng, array, errors(rng, array, -15), 10)) for _ in range(60)]
    assert sum(each is not None for each in clean) <= 2


@pytest.mark.slow
@pytest.mark.parametrize("array", [LINE, RING], ids=["line", "ring"])
def test_the_odd_recording_is_found_whatever_the_arrays_errors(array):
    rng = np.random.default_rng(1)
    for _ in range(10):
        gains, angles_deg = np.exp(2j * np.pi * rng.random(array.channels)), [-60, -20, 15, 55]
        sources = [source(rng, array, gains, angle_deg) for angle_deg in angles_deg]
        assert odd_source(array, sources, True) is None
        sources[1] = source(rng, array, gains, -20, 0.2, 70)
        assert odd_source(array, sources, True)[0] == 1


def calibrate(folder, gains, sources):
    rng, files = np.random.default_rng(2), [folder / f"{index}.npy" for index in range(len(sources))]
    for file, each in zip(files, sources, strict=True):
        np.save(file, recording(rng, LINE, gains, *each))
    angles = ",".join(str(each[0]) for each in sources)
    result = command("calibrate", *files, "--array=elan-8l", f"--azimuth-deg={angles}", "-o", folder / "a.toml")
    assert result.exit_code == 0
    return subbeam.load_array(folder / "a.toml"), result.stderr


def test_the_odd_recording_does_not_bend_the_calibration(tmp_path):
    gains = errors(np.random.default_rng(0), LINE, -10)
    array, told = calibrate(tmp_path, gains, [(-30,), (0, 0.3, 50), (30,)])
    assert "1.npy is left out" in told
    assert np.std(array.gains / gains / np.mean(array.gains / gains)) < 0.01


@pytest.mark.parametrize(
    ("errors_db", "sources", "words"),
    [
        (-30, [(10, 0.3, -40)], "a reflection from u = -0.6"),
        (-8, [(-20, 0.3, 50), (20,)], "agree with each other only to"),
        (-8, [(-30, 0.2, 50), (0, 0.2, 50), (30, 0.2, -50)], "agree with each other only to"),
        (-8, [(-30,), (0,), (30,)], None),
    ],
)
def test_the_warnings(tmp_path, errors_db, sources, words):
    told = calibrate(tmp_path, errors(np.random.default_rng(0), LINE, errors_db), sources)[1]
    assert words in told if words else "Warning" not in told
