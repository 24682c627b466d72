"""The whole test for the number of targets in plain numpy, as docs/method.md gives it, for all rows at once."""

import numpy as np

from subbeam.detection import glrt as kernel
from subbeam.detection.glrt import ALONG, CANCELLATION, CLOSEST, EXPLAINED, IS_NEAR, LEAST_SEEN, RESIDUAL
from subbeam.detection.thresholds import EMPTY, FAR, NEAR

CONSTANTS = {name[1:].lower(): value for name, value in vars(kernel).items() if name[1:].isupper() and name[0] == "_"}


def noise_and_mismatch(orders, test, targets):
    """`targets` is a number, or one for each row."""
    rows, spare = np.arange(len(orders)), test.dimensions - targets
    left, along = orders[rows, targets, RESIDUAL], orders[rows, targets, ALONG]
    others = test.pulses - test.along_noise
    measured = np.where(others > 0, np.maximum(left - along, 0) / (spare * np.maximum(others, 1e-300)), 0)
    noise = np.where(test.known_noise > 0, test.known_noise, measured)
    echoes, followed = 1 - left - targets * test.pulses * noise, orders[:, 0, ALONG] - along
    seen = np.maximum(along / spare - noise * test.along_noise, 0)
    return noise, seen * np.maximum(echoes / np.maximum(followed, kernel.FAINTEST), 1)


@np.errstate(all="ignore")
def step(orders, test, targets, count, c=CONSTANTS):
    """What the last of `targets` removes in each row, and what it must exceed when `count` have passed."""
    before, after, rows = orders[:, targets - 1], orders[:, targets], np.arange(len(orders))
    spare, pulses, direct = test.dimensions - targets, test.pulses, count == targets - 1
    place = np.where(count == 0, EMPTY, np.where(direct & (after[:, IS_NEAR] > 0), NEAR, FAR))
    of_dwell, of_pulse = test.limits[test.kinds, :, targets - 1].transpose(1, 0, 2)
    for_dwell, for_pulse = of_dwell[rows, place], of_pulse[rows, place]
    gain, following = before[:, RESIDUAL] - after[:, RESIDUAL], np.maximum(before[:, ALONG] - after[:, ALONG], 0)
    noise, mismatch = noise_and_mismatch(orders, test, targets)
    stated = c["stated_margin"] * test.accuracy / test.dimensions

    # Noise.
    unit = np.where(test.known_noise > 0, noise * pulses, np.maximum(after[:, RESIDUAL], kernel.LEAST_RESIDUAL) / spare)
    for_noise = for_dwell * unit * np.where(after[:, LEAST_SEEN] < test.nulled, *test.leakage[::-1])

    # The array's errors.
    sure = np.maximum(mismatch - noise / np.sqrt(spare), 0)
    sloping = (after[:, CLOSEST] < c["crowded"]) | (after[:, CANCELLATION] > c["cancelling"])
    factor = np.where(sloping, of_pulse[:, FAR], np.minimum(for_pulse * c["smooth_errors"], of_pulse[:, FAR]))
    lent = np.where(noise > 0, factor, for_pulse) * sure
    gathered = np.minimum(lent * spare / c["independent_errors"], c["strongest_spur"] * (1 - after[:, RESIDUAL]))
    rounding = np.minimum(lent * c["rounding_factor"], c["rounding_spur"]) * (sure > c["rounding_factor"] * noise)
    lent = np.where(sure > 0, np.minimum(np.max([lent, gathered, rounding], axis=0), stated), 0)
    others = np.maximum(1 - before[:, RESIDUAL] - orders[:, 0, ALONG] + before[:, ALONG], 0)
    most = 2 * following + (targets > 2) * (c["worst_errors"] * others + after[:, ALONG])
    lent = np.where(pulses > 2, np.minimum(lent, most + (of_dwell[:, FAR] - for_dwell) * noise * pulses), lent)
    hidden = c["hidden_margin"] * (np.where(direct, of_pulse[:, NEAR], of_pulse[:, FAR]) - c["ample_threshold"])
    hidden = np.minimum(np.minimum(np.minimum(hidden, c["most_hidden"]) * noise, following - 2 * noise), stated)
    lent = np.where((noise > 0) & np.isfinite(for_pulse), np.maximum(lent, hidden), lent)
    lent = np.maximum(lent, np.minimum(test.learned_errors * (1 - after[:, RESIDUAL]), following))
    own_noise = np.where(noise > 0, for_dwell * noise * pulses, 0)
    needed = np.where(lent > 0, np.maximum(for_noise, lent + own_noise), for_noise)

    # Motion and nearness.
    plain = np.maximum(for_noise, own_noise + np.where(sure > 0, of_pulse[:, NEAR] * sure, 0))
    needed = np.maximum(needed, before[:, EXPLAINED] + np.minimum(needed, plain))

    # Small arrays.
    mimics = np.isinf(for_pulse)
    errors = noise_and_mismatch(orders, test, count)[1] * (test.dimensions - count)
    errors = np.where(mimics, errors, np.minimum(errors, c["unexplainable"] * mismatch))
    floor = np.minimum(np.minimum(errors, c["small_array_floor"]), stated)
    crowds = (2 + test.axes) * targets > test.dimensions
    needed = np.where(crowds & (~direct | mimics), np.maximum(needed, floor), needed)
    symmetric = ~direct & (2 * targets >= test.dimensions - 1)
    needed = np.maximum(needed, symmetric * c["rounding_factor"] * c["rounding_spur"])
    gain = gain - following * (mimics & np.isinf(test.accuracy) & (count > 0))
    return gain, np.maximum(np.where(count == 0, for_noise, needed), kernel.FAINTEST)


def counts(orders, test, fitted, c=CONSTANTS):
    count = np.zeros(len(orders), int)
    for targets in range(1, orders.shape[1]):
        gain, needed = step(orders, test, targets, count, c)
        count = np.where((targets <= fitted) & (gain > needed), targets, count)
    return count
