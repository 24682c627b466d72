"""Measures how the noise is correlated from pulse to pulse, and how it differs between channels.

Echoes are taken out of each row by their eigenvectors, so no direction has to be fitted and no calibration trusted.
"""

import numpy as np
from scipy import special

from subbeam.arrays.self_calibration import energies, strongest_echo

_MOST_ECHOES, _USUAL_ECHOES = 4, 2
_MOST_LAGS = 128
# A redundancy under this moves the error rate from 0.042 to 0.05 at most.
_LEAST_REDUNDANCY = 1.06
# Taking an echo out of coloured noise takes some of its strongest part too: a tenth, measured for 20 pulses.
_TAKEN_WITH_ECHO = 0.35
_STEP = 1.05  # the redundancy is rounded up to a power of this, which keeps the thresholds few
# Of the rounding of complex64 samples, as a share of their energy.
_ROUNDING = 1e-11
# Channels count as unequal when equal ones would look so less often than this.
_CHANCE = 1e-5
# A channel with less noise than this share is faulty, and must not be given more weight for it.
_QUIETEST = 0.03
_ROOM_FOR_ONE_MORE = 8
_USUAL_SPREAD = 1.0  # the prior's, of a channel's noise power over the mean, in one step
_NEARLY_WHITE = 0.05  # the variance of the noise's eigenvalues, over their mean squared
_IMPULSE = 12.0  # times a pulse's upper quartile, which a fluctuating echo passes in 4^-12 of its pulses


def covariances(rows: np.ndarray) -> np.ndarray:
    """(rows, channels, channels), the sums of z z* over (rows, pulses, channels)."""
    return (rows.transpose(0, 2, 1) @ rows.conj()).astype(complex)


def looks_plain(rows: np.ndarray) -> bool:
    """Whether (rows, pulses, channels) is clearly echoes in white, even noise. It takes a tenth of a full analysis."""
    count, pulses, channels = rows.shape
    rest, kept, echoes = rows, np.ones((count, channels)), min(_USUAL_ECHOES, min(pulses, channels) // 4)
    for _ in range(echoes):
        vectors, amplitudes = strongest_echo(rest, 1)
        rest, kept = rest - amplitudes * vectors, kept - np.abs(vectors[:, 0]) ** 2
    if not echoes or kept.min() < 0.5:  # a noisy channel may have been taken for an echo
        return False
    rest = rest / np.sqrt(np.maximum(energies(rest), 1e-30), dtype=np.float32)[:, None, None]
    series = rest.transpose(1, 0, 2).reshape(pulses, -1)
    powers, samples = rest.real**2 + rest.imag**2, count * (pulses - echoes)
    colour_seen = abs(np.vdot(series[:-1], series[1:])) ** 2 + abs(np.vdot(series[:-2], series[2:])) ** 2
    unevenness = np.var((powers.sum(axis=1) / kept).mean(axis=0) * (channels - echoes))
    return bool(
        colour_seen / count**2 < max(_LEAST_REDUNDANCY - 1, 40 / (samples * channels)) / 4
        and unevenness * samples < 1 + 3 * np.sqrt(2 / channels)
        and powers.sum(axis=2).max() < _IMPULSE / (pulses + _IMPULSE)
        and (sizes := (np.abs(rows) ** 2).sum(axis=2)).max(axis=1, initial=0) @ (1 / sizes.sum(axis=1)) < 0.5 * count
    )


def calmed(rows: np.ndarray) -> tuple[np.ndarray, int, float]:
    """(rows, pulses, channels) with the impulses turned down, their number, and how many pulses are then worth one."""
    loud = np.zeros(rows.shape[:2], bool)
    for echoes in range(2):
        vectors = np.linalg.eigh(covariances(rows))[1][..., :-1] if echoes else None
        left = (np.abs(rows if vectors is None else rows @ vectors.conj()) ** 2).sum(axis=2)
        usual = np.quantile(left, 0.75, axis=1, keepdims=True)
        over = (left > _IMPULSE * usual) & (usual > 0) & (left > _ROUNDING * (np.abs(rows) ** 2).sum(axis=2))
        if over.any():
            rows, left = (
                rows * np.sqrt(np.where(over, usual / np.maximum(left, 1e-30), 1))[..., None],
                np.where(over, usual, left),
            )
            loud |= over
    uneven = np.mean(left.astype(float) ** 2, axis=1) / np.maximum(left.mean(axis=1, dtype=float) ** 2, 1e-300)
    return rows, int(loud.sum()), max(float(uneven.mean()) / (1 + 1 / (rows.shape[2] - 1)), 1.0)


def colour(rows: np.ndarray, snapshots: int) -> tuple[np.ndarray | None, float]:
    """The noise's correlation and redundancy in a dwell of `snapshots`, from (rows, pulses, channels)."""
    pulses = rows.shape[1]
    waves, sizes, _ = np.linalg.svd(rows, full_matrices=False)
    modes, powers = waves.shape[2], sizes.astype(float) ** 2
    spectra = np.abs(np.fft.fft(waves.transpose(0, 2, 1), 2 * pulses)) ** 2
    lags = np.arange(1, min(pulses, _MOST_LAGS))
    overlaps, best = 1 - lags / pulses, (None, np.inf)
    for echoes in range(1, min(_MOST_ECHOES, modes - 1) + 1):
        left = powers[:, echoes:].sum(axis=1)
        if not (usable := left > _ROUNDING * powers[:, 0]).any():
            return None, 1.0
        # The echoes' waveforms stay in at the level of the noise, or a steady one would leave a notch.
        weights = np.where(np.arange(modes) < echoes, 1 / (pulses - echoes), powers / np.maximum(left, 1e-300)[:, None])
        measured = np.fft.ifft(np.einsum("rm,rmf->f", weights[usable], spectra[usable]))
        correlation = measured[lags] / measured[0].real / overlaps
        series = usable.sum() ** 2 / (weights[usable, echoes:] ** 2).sum()  # how many independent ones are left
        terms = 2 * (1 - lags / snapshots) * np.abs(correlation) ** 2
        chances = 2 * (1 - lags / snapshots) / (series * pulses * overlaps)
        redundancy = (1 + terms.sum()) / (1 + chances.sum())
        if redundancy < _LEAST_REDUNDANCY + min(5 * np.linalg.norm(chances) / (1 + chances.sum()), (best[1] - 1) / 4):
            return None, 1.0
        # Noise of few independent pulses has few eigenvectors itself, and they cannot be told from echoes.
        if (echoes == 1 or 3 * echoes * redundancy <= pulses) and redundancy < best[1]:
            best = correlation * overlaps, redundancy
            margin = 1 + _TAKEN_WITH_ECHO * echoes * redundancy / pulses + 1 / np.sqrt(series * pulses / redundancy)
    if best[0] is None:
        return None, 1.0
    return best[0], float(_STEP ** np.ceil(np.log(best[1] * margin) / np.log(_STEP)))


def channel_powers(covariances: np.ndarray, worth: float) -> np.ndarray | None:
    """Each channel's noise power over their mean, if they differ. This is factor analysis, with shared variances.

    `covariances` is (rows, channels, channels), each from `worth` independent pulses.
    """
    channels = covariances.shape[1]
    if worth < 2 * _MOST_ECHOES:  # too few to tell echoes from noise, and to be harmed by unequal noise
        return None
    # Eigenvalues of white noise reach Marchenko and Pastur's edge. Unequal channels may reach twice as far.
    edge, powers = 2 * (1 + np.sqrt(channels / worth)) ** 2, np.ones(channels)
    may_be_echo = np.arange(channels, 0, -1) <= min(channels, worth) / 2
    for number in range(6):
        sizes, vectors = np.linalg.eigh(covariances / np.sqrt(np.outer(powers, powers)))
        under = np.cumsum(sizes, axis=1)[:, :-1] / np.arange(1, channels)
        stands_out = np.maximum.accumulate(np.pad(sizes[:, 1:] > edge * under, [(0, 0), (1, 0)]) & may_be_echo, axis=1)
        if channels >= _ROOM_FOR_ONE_MORE:  # a faint neighbour's remains are strongest at the ends of the array
            stands_out = np.pad(stands_out[:, 1:], [(0, 0), (0, 1)], constant_values=True)
        # An echo reaches every channel alike, and a noisy channel's eigenvector does not.
        is_echo = stands_out & ((np.abs(vectors) ** 2).max(axis=1) < (1 + 1 / channels) / 2)
        noise, echoes = vectors * ~is_echo[:, None], is_echo.sum(axis=1)
        left = (np.abs(noise) ** 2 * sizes[:, None]).sum(axis=2)
        level = left.sum(axis=1) / (channels - echoes)
        if not (usable := level > _ROUNDING * sizes[:, -1]).any():
            return None
        # What is left in a channel is a sum over every channel's noise, through the projection.
        mixings = (np.abs(noise @ noise.conj().transpose(0, 2, 1)) ** 2)[usable]
        surpluses = left[usable] / level[usable, None] - mixings.sum(axis=2)
        mixing, surplus = mixings.sum(axis=0), surpluses.sum(axis=0)
        # Echoes too faint to stand out make the rows disagree by more than their noise does.
        scatter = max(1 / worth, surpluses.var(axis=0).sum() * len(surpluses) / np.trace(mixing))
        change = np.linalg.solve(mixing + np.eye(channels) * scatter / _USUAL_SPREAD**2, surplus)
        chi_square = surplus @ change / scatter
        if number == 0 and special.chdtrc(channels - 1, chi_square) > _CHANCE:
            return None
        powers = powers * np.clip(1 + change, 0.25, 4)
        powers = np.maximum(powers / powers.mean(), _QUIETEST)
        if chi_square < channels / 4:
            break
    # Echoes that were taken for noise would leave it far from white, whatever the channels' powers.
    spare = (channels - echoes)[usable]
    spread = (np.where(is_echo, 0, sizes) ** 2).sum(axis=1)[usable] / (spare * level[usable] ** 2) - 1
    if (
        np.median(spread / (2 * spare / max(worth - echoes[usable].mean(), 1) + _NEARLY_WHITE)) > 1
        or usable.mean() < 0.5
    ):
        return None
    # Unequal noise harms the test once it is a sixth of the scatter of a dwell's noise.
    return powers if powers.std() * np.sqrt(worth) > 1 / 6 else None
