"""Resolves two spectral lines that share one FFT bin, with the code that resolves two targets in one beam.

Time samples take the place of the elements, and consecutive frames take the place of the pulses.
"""

import numpy as np

import subbeam

SAMPLE_RATE_HZ = 8000
FRAME_SAMPLES = 32
FRAMES = 20
LINES_HZ = np.array([1000.0, 1090.0])

time_s = np.arange(FRAMES * FRAME_SAMPLES) / SAMPLE_RATE_HZ
noise = np.random.default_rng(1).standard_normal(2 * len(time_s)).view(complex) / np.sqrt(2)
signal = 2 * np.exp(2j * np.pi * np.outer(time_s, LINES_HZ)).sum(axis=1) + noise

# Sample k of a line at frequency f is exp(+j 2 pi (k / 2) u), with u = 2 f / rate. So u from -1 to 1 spans the band.
frame = subbeam.Array(np.arange(FRAME_SAMPLES) / 2, phase_sign=1)
(report,) = subbeam.resolve(signal.reshape(FRAMES, FRAME_SAMPLES), frame, dwell=FRAMES)

print(f"A frame's FFT bin is {SAMPLE_RATE_HZ / FRAME_SAMPLES:.0f} Hz wide. Lines found: {report.count}")
for line in report.targets:
    print(f"{line.u * SAMPLE_RATE_HZ / 2:.1f} Hz +- {line.sigma_u * SAMPLE_RATE_HZ / 2:.1f}, {line.snr_db:.1f} dB")
