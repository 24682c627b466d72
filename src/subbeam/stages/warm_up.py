"""One made-up row, on which the later stages compile their kernels without waiting for the beamformer's."""

import numpy as np

from subbeam.arrays.bank import fixed_bank, shaped_bank
from subbeam.arrays.sector import Sector
from subbeam.core.beams import BeamBlock, Survey
from subbeam.core.blocks import NO_TIME, Dwells
from subbeam.core.settings import Settings

_FEW_PULSES = 20


def sample_beams(sector: Sector, settings: Settings) -> BeamBlock:
    """A strong, steady target at the sector's centre, in a bank of the kind that the beamformer will send."""
    narrow, channels = not settings.needs_every_channel, sector.array.channels
    whitened = settings.interference is not None or settings.interference_cells is not None
    bank = shaped_bank(sector, narrow, None) if whitened else fixed_bank(sector, narrow)
    pulses = min(settings.dwell, settings.pulses_set_aside + _FEW_PULSES)
    beams = np.tile(bank.response(sector.look[None]).T, (1, 1 + pulses, 1)).astype(np.complex64)
    beams[:, 0] *= np.sqrt(pulses)
    first = np.zeros(1, np.int64)
    dwells = Dwells(
        stream="",
        look=None,
        end=True,
        pulse_rate_hz=None,
        total_cells=1,
        cells=first,
        cell_labels={},
        first_pulse=first,
        pulses=first + pulses,
        time_ns=first + NO_TIME,
        flags=np.zeros(1, np.uint32),
    )
    survey = Survey(
        snapshots=pulses,
        good_pulses=dwells.pulses,
        energy=np.full(1, pulses * channels * 100.0 * (settings.noise_power or 1)),
        peak=np.ones(1),
        occupied=first,
        suspects=first[:0],
        levels=np.zeros((0, channels), np.float32),
        clipping=np.zeros((0, channels), bool),
    )
    return BeamBlock(dwells=dwells, survey=survey, response=bank.described(), beams=beams, outside=np.zeros((1, 2)))
