"""Pulse compression that checks itself."""

import warnings

import numpy as np
import pytest
from radar_cases import BARKER, Maker, chirp
from sky_cases import line

CHIRP = chirp(np.arange(32))


def cells_and_notes(pulse, replica, start=40.4, turns=0.0, doppler=True, snr_db=40):
    """Of 4 dwells with one echo, whose Doppler makes so many `turns` over the pulse."""
    maker, sent = (
        Maker(4, 16, 128, array=line(8)),
        pulse * np.exp(2j * np.pi * turns * np.arange(len(pulse)) / len(pulse)),
    )
    delayed = np.fft.ifft(np.fft.fft(sent, 128) * np.exp(-2j * np.pi * np.fft.fftfreq(128) * start))
    samples = maker.echo(snr_db, 0.3, 0.2, response=lambda _: delayed) + maker.noise()
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        reports = maker.resolve(samples, replica=replica, doppler=doppler, alpha=1e-3, false_alarm=1e-6).published()
    return [report.cell for report in reports], " ".join(str(note.message) for note in notes)


@pytest.mark.parametrize("doppler", [True, False])
@pytest.mark.parametrize(
    ("pulse", "start", "turns"),
    [(CHIRP, 40.4, 0), (CHIRP, 60.5, 0.3), (BARKER, 40.3, 0), (BARKER, 40, 0.3), (BARKER, 50.4, -0.6)],
)
def test_a_strong_echo_gives_one_report(pulse, start, turns, doppler):
    cells, notes = cells_and_notes(pulse, pulse, start, turns, doppler)
    assert cells == pytest.approx([start] * 4, abs=1.5)
    assert not notes


@pytest.mark.parametrize("doppler", [True, False])
@pytest.mark.parametrize(
    ("pulse", "replica", "cure"),
    [
        (CHIRP, CHIRP[::-1].conj(), "give the transmitted pulse itself"),
        (CHIRP, CHIRP.conj(), "swap its I and Q"),
        (BARKER, BARKER[::-1], "first sample first"),
        (CHIRP, chirp(np.arange(64) / 2), "resample it by about 0.50"),
        (CHIRP, chirp(np.arange(26) * 1.26), "resample it by about 1.26"),
    ],
)
def test_a_wrong_replica_gets_a_note_with_the_cure(pulse, replica, cure, doppler):
    cells, notes = cells_and_notes(pulse, replica, doppler=doppler, snr_db=25)
    assert cure in notes
    assert len(cells) <= 2 * 4
