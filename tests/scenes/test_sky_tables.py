"""Rain, a moving platform, spikes and bursts, against what each should do to the samples."""

import numpy as np
import pytest

import subbeam
from subbeam.scenes.scene import Scene
from subbeam.scenes.simulator import Simulator

LINE = subbeam.Array.named("elan-8l")
L_BAND = {"frequency_hz": 1.49896229e9, "pulse_rate_hz": 1000}  # a wavelength of 0.2 m, so 1 m/s is 10 Hz
BURSTS = {"pulse_rates_hz": [7000, 9000], "burst_pulses": 16, "idle_s": 0.05, "frequency_hz": 3e9}


def simulator(**keys):
    return Simulator(Scene.from_mapping({"noise": False} | keys), LINE)


def pulse_pair(samples):
    return np.vdot(samples[:-1], samples[1:]) / np.vdot(samples[:-1], samples[:-1])


def test_rain_has_its_power_speed_spread_and_cells():
    rain = {"snr_db": 10, "velocity_mps": 15, "spread_hz": 40, "cells": "4-11"}
    samples = simulator(cells=16, rain=rain, **L_BAND).samples(0, 1000)
    assert np.flatnonzero(samples.any(axis=(0, 2))).tolist() == list(range(4, 12))
    assert np.mean(np.abs(samples[:, 4:12]) ** 2) == pytest.approx(10, rel=0.05)
    assert pulse_pair(samples) == pytest.approx(np.exp(-2 * (np.pi * 0.04) ** 2 - 2j * np.pi * 0.15), abs=0.01)


@pytest.mark.parametrize(("track_deg", "cycles"), [(90, 0.3 * 0.6), (0, 0.3 * 0.8)])
def test_the_ground_under_a_platform_has_the_doppler_of_its_direction(track_deg, cycles):
    platform = {"speed_mps": 30, "track_deg": track_deg}
    samples = simulator(cells=16, clutter={"snr_db": 0}, platform=platform, **L_BAND).samples(0, 500)
    beam = samples @ (LINE.steering(0.6).conj() * np.hanning(10)[1:-1])
    assert np.angle(pulse_pair(beam)) / (2 * np.pi) == pytest.approx(cycles, abs=0.01)
    assert np.mean(np.abs(samples) ** 2) == pytest.approx(1, rel=0.15)


def test_spikes_are_lone_samples_from_one_direction():
    samples = simulator(cells=50, spikes={"snr_db": 20, "chance": 0.01, "u": 0.4}).samples(0, 1000)
    hits = samples[samples.any(axis=2)]
    assert len(hits) == pytest.approx(500, abs=4 * 500**0.5)
    assert np.mean(np.abs(hits @ LINE.steering(0.4).conj() / 8) ** 2) == pytest.approx(100, rel=0.2)


def test_each_burst_has_its_rate_its_time_and_the_folded_range():
    target = {"range_m": 50_000, "velocity_mps": -100, "model": "fixed"}
    blocks = list(simulator(cells=110, cell_m=150, targets=[target], **BURSTS).blocks(100, 64))
    starts_s = np.cumsum([0, 16 / 7000 + 0.05, 16 / 9000 + 0.05, 16 / 7000 + 0.05])
    for block, rate_hz, start_s in zip(blocks, [7000, 9000] * 2, starts_s, strict=True):
        assert (len(block.samples), block.pulse_rate_hz) == (16, rate_hz)
        assert block.time_ns - blocks[0].time_ns == pytest.approx(1e9 * start_s, abs=1)
        sizes = np.abs(block.samples[0, :, 0])
        folded_m = (50_000 - 100 * start_s) % (299_792_458 / 2 / rate_hz)
        assert np.average(150 * np.arange(110), weights=sizes) == pytest.approx(folded_m, abs=0.01)
        assert np.angle(pulse_pair(block.samples)) / (2 * np.pi) == pytest.approx(2001.4 / rate_hz, abs=1e-3)


def test_block_cuts_change_no_bit_of_a_sky():
    keys = {"clutter": {}, "platform": {"speed_mps": 50}, "rain": {"doppler_hz": 300}, "spikes": {"chance": 0.1}}
    keys |= BURSTS | {"cells": 40, "scan": {"u": [-0.2, 0.2], "looks": 3, "pulses": 24}}
    assert np.array_equal(simulator(**keys).samples(0, 300)[170:], simulator(**keys).samples(170, 130))


@pytest.mark.parametrize(
    ("keys", "cure"),
    [
        ({"rain": {}}, "needs one of velocity_mps"),
        ({"rain": {"velocity_mps": 5}}, "pulse_rate_hz and frequency_hz"),
        ({"rain": {"doppler_cycles": 0.1, "cells": [3]}}, "Raise the scene's cells"),
        ({"platform": {"speed_mps": 5}} | L_BAND, r"Add a \[clutter\]"),
        ({"spikes": {"u": 0.8, "v": 0.8}}, "visible region"),
        ({"idle_s": 1}, "without pulse_rates_hz"),
        (BURSTS | {"pulse_rate_hz": 1}, "both"),
        (BURSTS | {"cells": 200, "cell_m": 150}, "must end by 16,655 m"),
    ],
)
def test_a_sky_that_lacks_what_it_needs_is_refused(keys, cure):
    with pytest.raises(subbeam.InputError, match=cure):
        simulator(**keys)
