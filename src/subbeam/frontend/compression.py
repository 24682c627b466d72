"""Pulse compression: the matched filter along fast time."""

from dataclasses import replace

import numpy as np
import scipy  # which loads its slow parts only on use

from subbeam.arrays.array import Array
from subbeam.core.blocks import PulseBlock
from subbeam.core.echoes import Echoes
from subbeam.core.errors import InputError
from subbeam.core.settings import Settings
from subbeam.frontend.step import Findings, Step


def unit_replica(values: object) -> np.ndarray:
    """(samples,) of unit energy, so that the filter leaves the noise's power as it is."""
    try:
        replica = np.atleast_1d(np.array(values, complex).squeeze())
    except (TypeError, ValueError):
        replica = np.zeros(0)
    if replica.ndim != 1 or not np.isfinite(replica).all() or not replica.any():
        raise InputError("replica must be one row of finite numbers, not all 0: the transmitted pulse's samples.")
    replica /= np.abs(replica).max()
    return replica / np.linalg.norm(replica)


class PulseCompressor(Step):
    """Cell n then holds the echo that began at sample n. The last cells see only the start of theirs."""

    needs_every_cell = True

    def __init__(self, array: Array, settings: Settings, findings: Findings) -> None:
        super().__init__(array, settings, findings)
        self._replica = unit_replica(settings.replica)

    @classmethod
    def is_wanted(cls, settings: Settings) -> bool:
        return settings.replica is not None

    def check(self, block: PulseBlock) -> None:
        if len(self._replica) > (cells := block.samples.shape[1]):
            raise InputError(
                f"replica has {len(self._replica)} samples, and a pulse has only {cells}. Give only the transmitted "
                "pulse, at the receiver's sample rate, and snapshots as (pulses, fast-time samples, channels)."
            )

    def __call__(self, batch: Echoes) -> list[Echoes]:
        if batch.detected:
            return [batch]
        cells = batch.samples.shape[2]
        length = scipy.fft.next_fast_len(cells + len(self._replica) - 1)
        matched = scipy.fft.fft(self._replica, length).conj().astype(np.complex64)[:, None]
        compressed = np.empty_like(batch.samples)
        with np.errstate(over="ignore", invalid="ignore"):  # a bad sample spoils its whole pulse
            for samples, out in zip(batch.samples, compressed, strict=True):
                spectra = scipy.fft.fft(samples, length, axis=1)
                spectra *= matched
                out[:] = scipy.fft.ifft(spectra, axis=1, overwrite_x=True)[:, :cells]
        return [replace(batch, samples=compressed)]
