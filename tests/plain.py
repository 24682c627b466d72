"""The method in plain numpy, written from its formulas. The kernels are checked against it."""

from itertools import combinations

import numpy as np
from scipy.optimize import minimize

from subbeam.arrays.sector import sector_for
from subbeam.core.blocks import PulseBlock
from subbeam.core.settings import Settings
from subbeam.estimate.estimator import Estimator
from subbeam.estimate.evidence import evidence_of
from subbeam.estimate.workspace import Workspace
from subbeam.stages.chain import Chain


def stages(samples, array, timeless=False, **settings):
    """The beams, fits and reports of one dwell, for (pulses, cells, channels)."""
    pipeline = Chain(array, Settings(**{"dwell": len(samples), "tracks": False, **settings}))
    (beams,) = pipeline.beamformer.process(
        PulseBlock(samples=np.ascontiguousarray(samples), end=True, timeless=timeless)
    )
    (fits,) = pipeline.tracker.process(beams)
    return beams, fits, pipeline.tester.process(fits)[0]


def orders(samples, array, **settings):
    """The fits of 1, 2, ... plane waves to one dwell, (pulses, cells, channels), and what the count made of them."""
    block, settings = stages(samples, array, timeless=True, **settings)[0], Settings(dwell=len(samples), **settings)
    workspace = Workspace(sector_for(array, settings), block.response)
    estimator = Estimator(workspace, settings, block.survey, None, len(samples) > 2, None)
    return estimator.counted(evidence_of(block, settings.noise_power), estimator.first_effects)


def responses(array, directions):
    """(channels, targets) for (targets, axes)."""
    return array.steering(*np.asarray(directions).T).T


def remover(vectors):
    return np.eye(len(vectors)) - vectors @ np.linalg.pinv(vectors)


def left(array, pulses, directions):
    """Q, summed over (pulses, channels)."""
    return np.sum(np.abs(pulses @ remover(responses(array, directions)).T) ** 2)


def best_fit(array, pulses, start):
    """The maximum-likelihood directions nearest to `start`."""

    def cost(offsets_bw):
        return left(array, pulses, start + offsets_bw.reshape(start.shape) * array.beamwidth)

    found = minimize(cost, np.zeros(start.size), method="BFGS")
    return start + found.x.reshape(start.shape) * array.beamwidth


def fixed_amplitude_bound(array, pulses, directions):
    """The covariance of the directions for unit noise, with the amplitudes that the pulses show."""
    axes = directions.shape[1]
    vectors, nudges = responses(array, directions), 1e-6 * np.eye(axes)
    slopes = np.stack([responses(array, directions + n) - responses(array, directions - n) for n in nudges], -1) / 2e-6
    slopes, amplitudes = slopes.reshape(len(vectors), -1), np.linalg.pinv(vectors) @ pulses.T
    powers = np.kron(amplitudes @ amplitudes.conj().T, np.ones((axes, axes)))
    return np.linalg.inv(2 * ((slopes.conj().T @ remover(vectors) @ slopes) * powers.T).real)


def gradient(array, pulse, directions, signs_only=False):
    """Of Q, as (targets, axes), and Q."""
    vectors = responses(array, directions)
    amplitudes = np.linalg.solve(vectors.conj().T @ vectors, vectors.conj().T @ pulse)
    residual, positions = pulse - vectors @ amplitudes, array.positions[:, : directions.shape[1]]
    levers = np.sign(positions.round(9)) if signs_only else 2 * np.pi * positions
    differences = vectors.conj().T @ (levers * residual[:, None])
    return 2 * (amplitudes.conj()[:, None] * differences).imag, np.vdot(residual, residual).real


def classic(array, pulses, coarse, start, correction="cut", cut=False, gain=None, signs_only=False):
    """The published tracker at unit noise: three pulses for the gain, and a step for each of the rest."""
    radius, directions = array.beamwidth / 2, coarse + start

    def corrected(pulse):
        slope, energy = gradient(array, pulse, directions, signs_only)
        divisors = {"relative": energy, "damped": 1 + energy**2, "unit": np.linalg.norm(slope)}
        return slope / divisors.get(correction, 1)

    usual = np.mean([np.linalg.norm(corrected(pulse)) for pulse in pulses[:3]])
    for count, pulse in enumerate(pulses[3:], start=3):
        step = corrected(pulse)
        if correction == "cut" or cut:
            step *= min(1, 0.8 * usual / np.linalg.norm(step))
        offsets = directions - (gain or 0.9 * len(coarse)) * radius / usual / count * step - coarse
        offsets *= radius / np.maximum(np.linalg.norm(offsets, axis=1, keepdims=True), radius)
        if array.is_line and len(offsets) == 2:
            gap = 0.02 * array.beamwidth
            offsets += np.array([[-0.5], [0.5]]) * max(offsets[0, 0] + gap - offsets[1, 0], 0)
            offsets[0] = np.clip(offsets[0], -radius, radius - gap)
            offsets[1] = np.clip(offsets[1], offsets[0] + gap, radius)
        directions = coarse + offsets
    return directions


def grid_search(array, pulses, points, targets):
    """The mean over the pulses of each one's best subset of `points`."""
    subsets = [points[list(chosen)] for chosen in combinations(range(len(points)), targets)]
    return np.mean([min(subsets, key=lambda subset: left(array, pulse[None], subset)) for pulse in pulses], axis=0)
