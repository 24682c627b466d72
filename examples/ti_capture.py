"""Makes up a DCA1000 capture of an uncalibrated AWR1843BOOST, for the manual: python examples/ti_capture.py

It writes walk.bin and walk.cfg. Two people walk through a room with three posts, two of which share a range.
"""

from pathlib import Path

import numpy as np

FRAMES, LOOPS, SAMPLES = 60, 32, 128
Path("walk.cfg").write_text(
    f"""channelCfg 15 5 0
adcCfg 2 1
adcbufCfg -1 0 0 1 1
profileCfg 0 77 100 6 60 0 0 50 1 {SAMPLES} 3200 0 0 30
chirpCfg 0 0 0 0 0 0 0 1
chirpCfg 1 1 0 0 0 0 0 4
frameCfg 0 1 {LOOPS} {FRAMES} 100 1 0
"""
)
# Where each starts, to the right and forward in metres; its velocity; and its amplitude.
REFLECTORS = [
    (-2 + 1.5j, 0.6 + 0.5j, 100),
    (3 + 7j, -0.3 - 0.8j, 80),
    (-2.5 + 5j, 0, 150),
    (8j, 0, 150),
    (8j * np.exp(-0.17j), 0, 40j),
]

rng = np.random.default_rng(1)
gains = np.exp(0.1 * rng.normal(size=(2, 4, 1)) + 0.25j * rng.normal(size=(2, 4, 1)))
antennas_m = -1.9e-3 * (np.arange(8).reshape(2, 4, 1) - 3.5)
sweep_hz = 77e9 + 50e12 * (6e-6 + np.arange(SAMPLES) / 3.2e6)
chirps_s = 160e-6 * np.arange(2 * LOOPS).reshape(LOOPS, 2, 1, 1)
with Path("walk.bin").open("wb") as file:
    for frame in range(FRAMES):
        beat = 20 * rng.normal(size=(LOOPS, 2, 4, SAMPLES, 2)) @ [1, 1j]
        for start, velocity, amplitude in REFLECTORS:
            place = start + velocity * (0.1 * frame + chirps_s)
            path_m = np.abs(place) + np.abs(place - antennas_m)
            beat += amplitude * gains * np.exp(2j * np.pi * sweep_hz * path_m / 299_792_458)
        # Two lanes carry the samples in twos: I0 I1 Q0 Q1.
        file.write(np.hstack([beat.real.reshape(-1, 2), beat.imag.reshape(-1, 2)]).round().astype("<i2").tobytes())
