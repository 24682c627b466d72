"""Made-up rows, on which the later stages compile their kernels without waiting for the beamformer's."""

import numpy as np

from subbeam.arrays.bank import fixed_bank, shaped_bank
from subbeam.arrays.sector import Sector
from subbeam.core.beams import BeamBlock, Survey
from subbeam.core.blocks import NO_TIME, Dwells
from subbeam.core.settings import Settings

_FEW_PULSES = 20


def sample_beams(sector: Sector, settings: Settings) -> list[BeamBlock]:
    """A strong target at the sector's centre, in a bank of the kind that the beamformer will send.

    It stands still in one block and moves in the other, which calls for the fit with its effects.
    """
    narrow, channels = not settings.needs_every_channel, sector.array.channels
    is_whitened = settings.interference is not None or settings.interference_cells is not None or settings.doppler
    bank = shaped_bank(sector, narrow, None) if is_whitened else fixed_bank(sector, narrow)
    pulses = max(
        min(settings.dwell, settings.pulses_set_aside + _FEW_PULSES), _FEW_PULSES * (settings.method == "newton")
    )
    path = np.linspace(-0.1, 0.1, pulses)[:, None] * sector.beamwidth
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
    each = (bank.response(sector.look + share * path).T[None].astype(np.complex64, order="C") for share in (0, 1))
    return [
        BeamBlock(dwells=dwells, survey=survey, response=bank.described(), beams=beams, outside=np.zeros(1))
        for beams in each
    ]
