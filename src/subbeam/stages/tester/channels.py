"""Decides which of the channels that looked quiet to the beamformer are dead."""

import numpy as np

from subbeam.core.beams import QUIET_LEVEL, Survey

_CHANCE_BY_LUCK = 1e-7
_SILENT_LEVEL = 0.003
# A live channel may be 12 dB weak, noise and all. Under the second level there is no noise to go by.
_WEAK_MARGIN, _NO_NOISE_LEVEL = 0.12, 1e-9
_NOISE_ONLY = 2.5
# A dead channel leaves about its own share of the echo unexplained. This much of that confirms it.
_CONFIRMING_SHARE = 0.3


def dead_channels(survey: Survey, noise: np.ndarray, unexplained: np.ndarray) -> np.ndarray:
    """(suspects, channels) bool. `noise` and `unexplained` are (suspects,), as in `Fits`.

    Coherent echoes can cancel in a working channel. But they cannot take it below the noise, and the fit explains them.
    """
    pulses, channels = (
        np.maximum(survey.good_pulses[survey.suspects] * survey.weight, 1)[:, None],
        survey.levels.shape[1],
    )
    noise_level = noise[:, None] * pulses * channels
    # The lower tail of a gamma distribution, with Stirling's formula.
    by_luck = (_CHANCE_BY_LUCK * np.sqrt(2 * np.pi * pulses)) ** (1 / pulses) / np.e
    below_noise = survey.levels < _WEAK_MARGIN * by_luck * np.minimum(noise_level, 1) - _NO_NOISE_LEVEL
    without_echo = survey.levels < np.clip(_NOISE_ONLY * noise_level, _SILENT_LEVEL, QUIET_LEVEL)
    return (below_noise | without_echo & (unexplained[:, None] * channels > _CONFIRMING_SHARE)) & (
        survey.levels < QUIET_LEVEL
    )
