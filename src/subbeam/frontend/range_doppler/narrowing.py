"""Gives back what a notch holds beyond the interference, since the window that measured the spectrum widened it.

Slow targets lie there. It is done only for interference from all sides, whose remains show beside an echo's beam.
"""

import numpy as np
from scipy.special import gammainccinv

from subbeam.frontend.range_doppler.beams import Beams, adjoint, energies, raised
from subbeam.frontend.range_doppler.nulls import covariances, jammer_cells, noise_edge
from subbeam.frontend.range_doppler.pulses import NOISE_BINS, Clear
from subbeam.frontend.range_doppler.search import Echo

_HOTTEST_CELLS, _MOST_TARGETS, _SKIRT_BINS = 16, 8, 5
_FEWEST_CHANNELS = 6  # with fewer, too little lies beside a beam to measure what is left
_LEAST_EDGE = 1.2


def narrowed(
    wide: Clear, samples: np.ndarray, powers: np.ndarray, levels: np.ndarray, noise: np.ndarray, beams: Beams
) -> Clear:
    """With those waveforms of the notch in which (pulses, cells, channels) show only `noise`.

    Args:
        powers: The spectrum of the notch. Only its skirts about zero Doppler are steep enough to gain by this.
        levels: (cells,) by which the cells with the most interference are chosen.
    """
    notch, channels = wide.notch, samples.shape[2]
    if notch is None or channels < _FEWEST_CHANNELS:
        return wide
    others, steps = powers.copy(), np.arange(min(_SKIRT_BINS, len(powers) // 2) + 1)
    for side in (1, -1):
        skirt = powers[side * steps]
        others[side * steps[np.logical_and.accumulate(np.append([True, True], skirt[2:] < skirt[1:-1] / 2))]] = 0
    if others.any():
        rest = Clear(wide.train, wide.pulse_shares == 0, others).reduce(notch)
        shares, axes = np.linalg.eigh(adjoint(rest) @ rest)
        if not (notch := notch @ axes[:, shares > 0.9]).size:
            return wide
    cells = np.union1d(jammer_cells(len(levels))[::2], np.argsort(-levels, kind="stable")[:_HOTTEST_CELLS])
    # (cells, channels, waveforms)
    held = (samples[:, cells] / np.sqrt(noise[cells, None])).transpose(1, 2, 0).astype(complex) @ notch.conj()
    series = len(cells) * channels - min(len(cells), _MOST_TARGETS) * beams.target_dimensions

    def spectrum(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.linalg.eigh(covariances(values.reshape(-1, notch.shape[1])) / series)

    # A target must not widen the notch. Its cell stands out in the weak waveforms, and there its beam is left out.
    sizes, axes = spectrum(held)
    weak = (held @ (axes.conj() / np.sqrt(np.maximum(sizes, 1)))).swapaxes(1, 2)
    rows = np.argsort(-energies(weak, 2), kind="stable")[:_MOST_TARGETS]
    span = np.linalg.qr(beams.span(beams.pointed(weak[rows])[1]))[0]
    held[rows] -= span @ (adjoint(span) @ held[rows])
    sizes, axes = spectrum(held)
    is_free = sizes < max(float(noise_edge(len(sizes), series)), _LEAST_EDGE)
    return wide.with_more(notch @ axes[:, is_free]) if is_free.any() else wide


def is_no_remnant(echo: Echo, wide: Clear, samples: np.ndarray, threshold: float) -> bool:
    """Whether an echo of the narrowed notch is more than what that lets through. Its noise is raised to suit.

    Args:
        samples: (pulses, channels) of its cell, before any notch.
    """
    if echo.half_width >= 0.5 or wide.share(echo.doppler) > 1.4 / NOISE_BINS:
        return True
    strongest = echo.snapshots[energies(echo.snapshots).argmax()][None] / echo.noise_power**0.5
    (power,), steering = echo.beams.pointed(strongest[None])
    (energy,), (spare,) = echo.beams.outside(strongest, steering)
    held = samples - wide.notched(samples)
    along = float(energies(held @ echo.beams.response(steering)[0].conj()))
    if along > max(30 * power * echo.noise_power, 0.7 * energies(held, 2)):
        return False  # the skirt of a strong, slow echo from the same direction
    level = max(energy - 0.03 * power, 0) / spare
    if level * spare < gammainccinv(spare, 0.05):
        return bool(echo.is_faint or power > threshold * max(level, 1))
    echo.noise_power *= level
    return bool(power > raised(threshold, spare) * level)
