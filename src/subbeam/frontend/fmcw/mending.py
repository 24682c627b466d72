"""Fills in the loops of a frame that were lost, from those around them.

At one range the loops hold a few tones, so each follows from its neighbours by weights that the whole loops show. The
weights are the same for every channel, so that no echo's direction is changed.
"""

import numpy as np

# As many echoes at one range as can be filled in exactly.
_MOST_NEIGHBOURS = 6
_MOST_EXAMPLES = 12
MOST_LOST_SHARE = 0.25
# Keeps the weights finite where one tone alone fills the neighbours, in single precision.
_LOADING = 1e-6


def _pattern(known: np.ndarray, whole: np.ndarray, loop: int) -> np.ndarray | None:
    """(1 + examples, 1 + neighbours): the loop and its neighbours, and then the same pattern among whole loops."""
    nearest = np.flatnonzero(known)[np.argsort(np.abs(np.flatnonzero(known) - loop), kind="stable")]
    for count in range(min(_MOST_NEIGHBOURS, len(nearest)), 0, -1):
        own = np.r_[loop, nearest[:count]]
        shifted = own + np.arange(-own.min(), len(known) - own.max())[:, None]
        examples = shifted[whole[shifted].all(axis=1)]
        if len(examples) >= count:
            # Neighbours in time, since a fast echo drifts through the range bins.
            return np.vstack([own, examples[np.argsort(np.abs(examples[:, 0] - loop), kind="stable")[:_MOST_EXAMPLES]]])
    return None


def mend(spectra: np.ndarray, lost: np.ndarray) -> bool:
    """Overwrites the `lost` (loops,) of (loops, range bins, channels). False if too little is left to do so."""
    known, bins = ~lost, spectra.shape[1]
    if lost.mean() > MOST_LOST_SHARE:
        return False
    for loop in np.flatnonzero(lost).tolist():
        if (pattern := _pattern(known, ~lost, loop)) is None:
            return False
        examples = spectra[pattern[1:].T].transpose(2, 0, 1, 3).reshape(bins, pattern.shape[1], -1)
        products = (examples[:, 1:].conj() @ examples.transpose(0, 2, 1)).astype(complex)
        among, wanted = products[..., 1:], products[..., :1]
        loading = _LOADING * np.einsum("bii->b", among).real + 1e-30
        weights = np.linalg.solve(among + loading[:, None, None] * np.eye(among.shape[1]), wanted)[..., 0]
        spectra[loop] = (spectra[pattern[0, 1:]] * weights.T[..., None].astype(spectra.dtype)).sum(axis=0)
        known[loop] = True
    return True
