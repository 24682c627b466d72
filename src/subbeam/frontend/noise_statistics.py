"""Measures how the noise is correlated from pulse to pulse, and how it differs between channels.

Echoes are taken out of each row by their eigenvectors, so no direction has to be fitted and no calibration trusted.
"""

import numpy as np
from scipy import special

from subbeam.arrays.calibration.unknown_directions import energies, strongest_echo
from subbeam.frontend.outside_noise import SUSPECT_SIGMAS

_MOST_ECHOES, _USUAL_ECHOES = 4, 2
_MOST_LAGS, _MOST_CHANNELS = 128, 48  # enough to show the colour
# A redundancy under this moves the error rate from 0.042 to 0.05 at most.
_LEAST_REDUNDANCY = 1.06
_WHITE_SIGMAS = 5.0, 2.5  # with one echo out, and with more
# An eigenvector is an echo if noise looks so like a beam with this chance, or if it is this far above the next.
_CHANCE_LIKENESS, _CLEAR_ECHO = 0.002, 20.0
_STEP = 1.05  # the redundancy is rounded up to a power of this, which keeps the thresholds few
# Of the rounding of complex64 samples, as a share of their energy.
_ROUNDING = 1e-11
# Channels count as unequal when equal ones would look so less often than this.
_CHANCE = 1e-5
_FEWEST_PULSES = 32
_QUIETEST, _FAULTY = 0.03, 0.25  # shares of the usual noise power
_ROOM_FOR_ONE_MORE = 8
_USUAL_SPREAD = 1.0  # the prior's, of a channel's noise power over the mean, in one step
_NEARLY_WHITE = 0.05  # the variance of the noise's eigenvalues, over their mean squared
_IMPULSE = 12.0  # times a pulse's upper quartile, which a fluctuating echo passes in 4^-12 of its pulses


def condensed(rows: np.ndarray) -> np.ndarray:
    """(rows, pulses, channels) as no more pulses than channels, with the same sums of z z*."""
    if rows.shape[1] <= rows.shape[2]:
        return rows
    sizes, vectors = np.linalg.eigh((rows.transpose(0, 2, 1) @ rows.conj()).astype(complex))
    return (vectors * np.sqrt(np.maximum(sizes, 0))[:, None]).transpose(0, 2, 1)


def looks_plain(rows: np.ndarray, shapes: np.ndarray) -> bool:
    """Whether (rows, pulses, channels) is clearly echoes in white, even noise.

    It takes a tenth of a full analysis. `shapes` are those of `outside_shapes`.
    """
    count, pulses, channels = rows.shape
    rest, kept, echoes = rows, np.ones((count, channels)), min(_USUAL_ECHOES, min(pulses, channels) // 4)
    taken = []
    for _ in range(echoes):
        vectors, amplitudes = strongest_echo(rest, 1)
        taken.append(vectors)
        rest, kept = rest - amplitudes * vectors, kept - np.abs(vectors[:, 0]) ** 2
    if (
        not echoes or (kept := kept.mean(axis=0)).min() < 0.6 * kept.mean()
    ):  # a noisy channel may have been taken for an echo
        return False
    rest = rest / np.sqrt(np.maximum(energies(rest), 1e-30), dtype=np.float32)[:, None, None]
    series = rest.transpose(1, 0, 2).reshape(pulses, -1)
    powers, samples = rest.real**2 + rest.imag**2, count * (pulses - echoes)
    colour_seen = abs(np.vdot(series[:-1], series[1:])) ** 2 + abs(np.vdot(series[:-2], series[2:])) ** 2
    unevenness = np.var(powers.sum(axis=1).mean(axis=0) / kept * (channels - echoes))
    return bool(
        colour_seen / count**2 < max(_LEAST_REDUNDANCY - 1, 40 / (samples * channels)) / 4
        and unevenness * samples < 1 + 3 * np.sqrt(2 / channels)
        and powers.sum(axis=2).max() < _IMPULSE / (pulses + _IMPULSE)
        and (sizes := (np.abs(rows) ** 2).sum(axis=2)).max(axis=1, initial=0) @ (1 / sizes.sum(axis=1)) < 0.5 * count
        and not any(_shared_sigmas(rest, np.hstack(taken), shape) > SUSPECT_SIGMAS for shape in shapes)
    )


def _shared_sigmas(rest: np.ndarray, taken: np.ndarray, shape: np.ndarray) -> float:
    """How far rows of unit energy lean toward a covariance `shape`, with (rows, echoes, channels) `taken` out."""
    (_, pulses, channels), echoes = rest.shape, taken.shape[1]
    shape = shape.astype(np.complex64)
    along = np.vdot(rest, rest.reshape(-1, channels) @ shape.T).real
    through = taken @ shape.T
    inner = through @ taken.conj().transpose(0, 2, 1)
    # The mean and the mean square of the shape's eigenvalues, in the dimensions that are left.
    mean = (channels - np.trace(inner, axis1=1, axis2=2).real) / (channels - echoes)
    square = (np.vdot(shape, shape).real - 2 * energies(through) + energies(inner)) / (channels - echoes)
    variance = np.maximum(square - mean**2, 1e-6).sum() / ((channels - echoes) * (pulses - echoes))
    return float((along - mean.sum()) / np.sqrt(variance))


def calmed(rows: np.ndarray) -> tuple[np.ndarray, int, float]:
    """(rows, pulses, channels) with the impulses turned down, their number, and how many pulses are then worth one."""
    loud = np.zeros(rows.shape[:2], bool)
    for echoes in range(2):
        vectors, amplitudes = strongest_echo(rows.astype(np.complex64), 3)
        left = (np.abs(rows - echoes * amplitudes * vectors) ** 2).sum(axis=2)
        usual = np.sort(left, axis=1)[:, 3 * (left.shape[1] - 1) // 4, None]
        over = (left > _IMPULSE * usual) & (usual > 0) & (left > _ROUNDING * (np.abs(rows) ** 2).sum(axis=2))
        if over.any():
            rows, left = (
                rows * np.sqrt(np.where(over, usual / np.maximum(left, 1e-30), 1))[..., None],
                np.where(over, usual, left),
            )
            loud |= over
    uneven = np.mean(left.astype(float) ** 2, axis=1) / np.maximum(left.mean(axis=1, dtype=float) ** 2, 1e-300)
    return rows, int(loud.sum()), max(float(uneven.mean()) / (1 + 1 / (rows.shape[2] - 1)), 1.0)


def _correlation(spectrum: np.ndarray, lags: int) -> np.ndarray:
    """(lags,) from lag 1, given the periodogram of pulses that were padded to twice their number."""
    measured = np.fft.ifft(spectrum)
    return measured[1 : 1 + lags] / measured[0].real / (1 - np.arange(1, 1 + lags) / (len(spectrum) / 2))


def _redundancy(correlation: np.ndarray, snapshots: int) -> float:
    return float(1 + 2 * (1 - np.arange(1, 1 + len(correlation)) / snapshots) @ np.abs(correlation) ** 2)


def _tail_factor(correlation: np.ndarray, snapshots: int) -> float:
    """One waveform that stands out of the noise lengthens its tail. The third moment shows by how much."""
    if snapshots > 1 + len(correlation):  # in a long dwell none does
        return 1.0
    apart = np.subtract.outer(*[np.arange(snapshots)] * 2)
    sizes = np.maximum(np.linalg.eigvalsh(np.concatenate([[1], correlation, correlation[::-1].conj()])[apart]), 0)
    return float(np.sqrt((sizes**3).sum() * sizes.sum()) / (sizes**2).sum())


def _plane_waves(vectors: np.ndarray, powers: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """(rows,) how many of the eigenvectors (rows, modes, channels) are echoes, by their likeness to `grid`'s beams."""
    channels, first = vectors.shape[2], vectors[:, : min(_MOST_ECHOES, max(vectors.shape[1] - 2, 1))]
    shares = np.abs(first @ grid.conj().T) ** 2 / np.maximum(energies(grid), 1e-300)
    likeness = (shares / np.maximum(1 - np.cumsum(shares, axis=1) + shares, 1e-3)).max(axis=2)
    by_chance = 1 - (_CHANCE_LIKENESS / len(grid)) ** (1 / (channels - 1 - np.arange(first.shape[1])))
    echoes = ((likeness > by_chance) * np.arange(1, first.shape[1] + 1)).max(axis=1)
    return np.maximum(echoes, powers[:, 0] > _CLEAR_ECHO * powers[:, 1])


def rounded_up(redundancy: float) -> float:
    return float(_STEP ** np.ceil(np.log(redundancy) / np.log(_STEP) - 1e-9))


def colour(rows: np.ndarray, snapshots: int, grid: np.ndarray) -> tuple[np.ndarray | None, float]:
    """The noise's correlation and redundancy in a dwell of `snapshots`, from (rows, pulses, channels).

    The noise is white if taking out some eigenvectors makes it so. If not, its own strongest waveforms pass for
    echoes, so only those go that look like plane waves. `grid` is (points, channels) of steering vectors.
    """
    some, pulses = slice(None, None, 1 + rows.shape[2] // _MOST_CHANNELS), rows.shape[1]
    waves, sizes, vectors = np.linalg.svd(rows[..., some], full_matrices=False)
    modes, powers = np.arange(waves.shape[2]), sizes.astype(float) ** 2
    spectra, lags = np.abs(np.fft.fft(waves.transpose(0, 2, 1), 2 * pulses)) ** 2, np.arange(1, min(pulses, _MOST_LAGS))

    def without(echoes: np.ndarray) -> tuple[np.ndarray, float, float]:
        """The correlation, the redundancy and its standard deviation in white noise."""
        left = powers * (is_noise := modes >= echoes[:, None])
        if not (usable := left.sum(axis=1) > _ROUNDING * powers[:, 0]).any():
            return np.zeros(len(lags)), 1.0, 0.0
        left = left[usable] / left[usable].sum(axis=1, keepdims=True)
        # The echoes' waveforms stay in at the level of the noise, or a steady one would leave a notch.
        weights = np.where(is_noise[usable], left, 1 / (pulses - echoes[usable, None]))
        correlation = _correlation(np.einsum("rm,rmf->f", weights, spectra[usable]), len(lags))
        chances = 2 * (1 - lags / snapshots) * (left**2).sum() / (len(left) ** 2 * (pulses - lags))
        unbiased = np.array([_redundancy(correlation, snapshots), np.linalg.norm(chances)]) / (1 + chances.sum())
        return correlation, unbiased[0], unbiased[1]

    best, least = np.zeros(0), np.inf
    for echoes in range(1, min(_MOST_ECHOES, max(len(modes) - 2, 1)) + 1):
        correlation, redundancy, sigma = without(np.full(len(rows), echoes))
        if redundancy < _LEAST_REDUNDANCY + min(_WHITE_SIGMAS[echoes > 1] * sigma, (least - 1) / 4):
            return None, 1.0
        if redundancy < least and (echoes == 1 or 3 * echoes * redundancy <= pulses):
            best, least = correlation, redundancy
    correlation, redundancy, _ = without(_plane_waves(vectors, powers, grid[:, some]))
    if redundancy > least:
        best, least = correlation, redundancy
    scatter = np.sqrt(least / (len(rows) * pulses * max(len(modes) - 1, 1)))
    least *= _tail_factor(best, snapshots) * (1 + 2 * scatter)
    return best, rounded_up(least)


def channel_powers(rows: np.ndarray, worth: float) -> np.ndarray | None:
    """Each channel's noise power over their mean, if they differ. This is factor analysis, with shared variances.

    `rows` is (rows, pulses, channels), or anything with the same covariances. Each is worth `worth` pulses.
    """
    channels, rows = rows.shape[2], condensed(rows.astype(complex))
    if worth < 2 * _MOST_ECHOES or len(rows) * worth < _FEWEST_PULSES:  # too few to tell echoes from noise
        return None
    # Eigenvalues of white noise reach Marchenko and Pastur's edge. Unequal channels may reach twice as far.
    edge, powers = 2 * (1 + np.sqrt(channels / worth)) ** 2, np.ones(channels)
    most = int(min(channels, worth, rows.shape[1]) / 2)
    for number in range(6):
        even = rows / np.sqrt(powers)
        sizes, waves = (each[..., ::-1] for each in np.linalg.eigh(even @ even.conj().transpose(0, 2, 1)))
        vectors = waves[..., : most + 1].conj().transpose(0, 2, 1) @ even
        vectors /= np.maximum(np.linalg.norm(vectors, axis=2, keepdims=True), 1e-300)
        under = (sizes.sum(axis=1, keepdims=True) - np.cumsum(sizes, axis=1))[:, :most] / (
            channels - 1 - np.arange(most)
        )
        standing = ((sizes[:, :most] > edge * under) * np.arange(1, most + 1)).max(axis=1, keepdims=True)
        # A faint neighbour's remains are strongest at the ends of the array, so where there is room one more goes.
        is_echo = np.arange(most + 1) < standing + (channels >= _ROOM_FOR_ONE_MORE)
        # An echo reaches every channel alike, and a noisy channel's eigenvector does not.
        is_echo &= (np.abs(vectors) ** 2).max(axis=2) < (1 + 1 / channels) / 2
        is_echo &= sizes[:, : most + 1] > _ROUNDING * sizes[:, :1]  # the others' vectors are rounding errors
        vectors, echoes, taken = vectors * is_echo[..., None], is_echo.sum(axis=1), sizes[:, : most + 1] * is_echo
        left = (np.abs(even - even @ vectors.conj().transpose(0, 2, 1) @ vectors) ** 2).sum(axis=1)
        level = left.sum(axis=1) / (channels - echoes)
        if not (usable := level > _ROUNDING * sizes[:, 0]).any():
            return None
        # What is left in a channel is a sum over every channel's noise, through the projection.
        vectors = vectors[usable, : is_echo.any(axis=0).nonzero()[0].max(initial=0) + 1]
        kept = 1 - (np.abs(vectors) ** 2).sum(axis=1)
        pairs = (vectors[:, :, None] * vectors[:, None].conj()).reshape(-1, channels)
        mixing = np.diag((2 * kept - 1).sum(axis=0)) + (pairs.T @ pairs.conj()).real
        surpluses = left[usable] / level[usable, None] - kept
        surplus = surpluses.sum(axis=0)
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
    sizes[:, : most + 1] -= taken
    spread = (sizes**2).sum(axis=1)[usable] / (spare * level[usable] ** 2) - 1
    if (
        np.median(spread / (2 * spare / max(worth - echoes[usable].mean(), 1) + _NEARLY_WHITE)) > 1
        or usable.mean() < 0.5
    ):
        return None
    # A channel with far less noise than the rest has lost its echo too, and must not be given more weight for that.
    powers = np.where(powers < _FAULTY * np.median(powers), np.median(powers), powers)
    powers /= powers.mean()
    # Unequal noise harms the test once it is a sixth of the scatter of a dwell's noise.
    return powers if powers.std() * np.sqrt(worth) > 1 / 6 else None
