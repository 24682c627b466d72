from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from receiver_cases import ARRAYS, RING, band_limited, filtered, scored, unequal
from scipy.signal import lfilter
from trials import directions, gaussian, margin, snapshots

import subbeam
from subbeam.batch import pieces
from subbeam.core.blocks import PulseBlock
from subbeam.core.read_options import ReadOptions
from subbeam.core.settings import Settings
from subbeam.frontend import noise
from subbeam.frontend.chain import FrontEnd
from subbeam.reports.table import ReportTable
from subbeam.stages.chain import Chain

LINE = ARRAYS["elan-8l"]


def learned(samples, array, **settings):
    front_end = FrontEnd(array, Settings(**settings))
    batches = front_end.push(PulseBlock(samples=samples.reshape(len(samples), -1, array.channels).astype(np.complex64)))
    return batches[-1].receiver, front_end.findings


@pytest.mark.parametrize("name", ARRAYS)
@pytest.mark.parametrize("pulses", [4, 20, 300])
@pytest.mark.parametrize(("offsets_bw", "phase"), [([0], None), ([0], 0.0), ([0, 0.5], 1.0), ([0, 0.7, 3], None)])
def test_white_noise_is_left_alone_whatever_the_targets(name, pulses, offsets_bw, phase):
    array, rng = ARRAYS[name], np.random.default_rng(0)
    samples = snapshots(rng, array, directions(rng, array, 16, offsets_bw), 15, pulses, phase=phase, errors_db=-20)
    receiver, findings = learned(samples, array, dwell=pulses)
    assert receiver is None
    assert not findings.notes


@pytest.mark.parametrize("share", [0.5, 0.1])
def test_the_redundancy_is_that_of_the_band_and_is_said_once(share):
    receiver, findings = learned(band_limited(np.random.default_rng(1), share, 40_000, 8), LINE, dwell=1000)
    assert 1 <= receiver.redundancy * share <= 1.2
    assert receiver.correlation[:3].real == pytest.approx(np.sinc(share * np.arange(1, 4)), abs=0.05)
    assert findings.status["noise"]["independent_share"] == pytest.approx(share, rel=0.2)
    assert len(findings.notes) == 1


@pytest.mark.parametrize("powers_db", [[-1.5, 0, 1.5, 0.5, -0.5], [0, 0, 12, 0, 0]], ids=str)
def test_each_channels_noise_is_measured_beside_a_source(powers_db):
    rng, powers = np.random.default_rng(2), 10 ** (np.array(powers_db) / 10)
    samples = snapshots(rng, RING, directions(rng, RING, 16, [0]), 10, 1000, noise=np.sqrt(powers))
    assert learned(samples, RING, dwell=1000)[0].noise_powers == pytest.approx(powers / powers.mean(), rel=0.05)


@pytest.mark.parametrize("name", ["elan-21l", "elan-25"])
def test_unequal_noise_is_found_with_fewer_pulses_than_channels(name):
    array, rng = ARRAYS[name], np.random.default_rng(5)
    powers = rng.uniform(0.4, 1.6, array.channels)
    found = learned(snapshots(rng, array, directions(rng, array, 16, [0]), 10, noise=np.sqrt(powers)), array)[0]
    assert np.std(np.log(found.noise_powers / powers)) < 0.12


@pytest.mark.parametrize("snr_db", [-6, -3, 0, 3])
@pytest.mark.parametrize("pulses", [20, 32, 200])
def test_a_faint_neighbour_is_not_taken_for_unequal_noise(snr_db, pulses):
    array, rng = ARRAYS["elan-21l"], np.random.default_rng(6)
    for _ in range(3):
        samples = snapshots(rng, array, directions(rng, array, 32, [0, 0.5]), snr_db, pulses)
        assert learned(samples, array, dwell=pulses)[0] is None


@pytest.mark.slow
@pytest.mark.parametrize("name", ARRAYS)
@pytest.mark.parametrize(("share", "pulses", "trials"), [(0.5, 20, 800), (0.1, 20, 800), (0.1, 1000, 100)])
def test_filtered_noise_keeps_the_error_rates_and_the_error_bars(name, share, pulses, trials):
    assert np.count_nonzero(filtered(ARRAYS[name], share, pulses, None, trials).counts) <= 2
    found = filtered(ARRAYS[name], share, pulses, 10, trials)
    assert found.too_many <= 0.05 + margin(0.05, trials)
    assert found.within_two_sigma == pytest.approx(0.95, abs=0.01 + margin(0.05, trials))


@pytest.mark.parametrize("name", ["elan-21l", "ring-5"])
@pytest.mark.parametrize("taps", [([1], [1, -0.9j]), ([1, 1, 1, 1], [1])], ids=["one pole", "boxcar"])
def test_noise_with_a_peak_in_its_spectrum_keeps_the_error_rates(name, taps):
    array, rng = ARRAYS[name], np.random.default_rng(7)
    noises = lfilter(*taps, gaussian(rng, 20_000, array.channels), axis=0).reshape(1000, 20, -1)
    truth = directions(rng, array, 1000, [0])
    echoes = snapshots(rng, array, truth, 10, noise=0).transpose(1, 0, 2)
    assert np.count_nonzero(scored(noises, truth, array, 20).counts) <= 3
    assert scored(noises / noises.std() + echoes, truth, array, 20).too_many <= 0.05 + margin(0.05, 1000)


@pytest.mark.slow
@pytest.mark.parametrize("name", ARRAYS)
@pytest.mark.parametrize(("pulses", "trials"), [(20, 800), (500, 200)])
def test_unequal_noise_splits_no_source(name, pulses, trials):
    assert unequal(ARRAYS[name], 3, pulses, trials).too_many <= 0.05 + margin(0.05, trials)


def _changing_stream(rng, cells):
    """Filtered, unequal noise whose band changes halfway, and a target."""
    samples = np.concatenate([band_limited(rng, share, 3000, cells, 8) for share in (0.3, 0.6)])
    samples = samples * np.linspace(0.7, 1.3, 8) + 3 * gaussian(rng, 6000, cells, 1) * LINE.steering(0.2)
    return samples.astype(np.complex64)


@pytest.mark.parametrize("seed", range(3))
def test_what_is_learned_does_not_depend_on_the_block_cuts(seed, monkeypatch):
    monkeypatch.setattr(noise, "_ROWS_APART", 100)
    rng = np.random.default_rng(seed)
    samples, found = _changing_stream(rng, 1 + 2 * seed), []
    for edges in ([0, 6000], [0, *np.sort(rng.integers(1, 6000, 30)), 6000]):
        chain = Chain(LINE, Settings(self_calibrate=seed == 2))
        blocks = (PulseBlock(samples=samples[a:b], first_pulse=int(a)) for a, b in pairwise(edges))
        found.append(list(ReportTable.concatenate(list(chain.run(blocks)))))
    assert found[0] == found[1]
    assert chain.findings.status["noise"]["independent_share"] == pytest.approx(0.58, abs=0.1)


def test_pieces_of_a_file_learn_what_one_pass_does(tmp_path, monkeypatch):
    monkeypatch.setattr(noise, "_ROWS_APART", 64)
    monkeypatch.setattr(pieces, "PIECE_BYTES", 50_000)
    np.save(tmp_path / "noisy.npy", _changing_stream(np.random.default_rng(3), 1)[:, 0])
    source, settings = pieces.RecordingSpec(str(tmp_path / "noisy.npy"), ReadOptions(array="elan-8l"), 20), Settings()
    whole = [report for table in pieces.resolve_here(source.open(), settings, lambda _: None) for report in table]
    edges, chain = pieces.cuts(source.open(), settings), Chain(LINE, settings)
    fits = [
        block
        for start, stop in pairwise(edges)
        for block in pieces.fit_piece(pieces.Piece(source, "run", LINE, settings, start, stop))[0]
    ]
    assert len(edges) > 6
    assert [replace(report, stream="") for table in chain.report(fits) for report in table] == [
        replace(report, stream="") for report in whole
    ]


@pytest.mark.parametrize(("gain_db", "is_dead"), [(-7, False), (-11, False), (-80, True)])
@pytest.mark.parametrize("snr_db", [-np.inf, 0, 10, 30])
@pytest.mark.filterwarnings("ignore:The channels' noise")
def test_a_weak_channel_is_not_dead(gain_db, is_dead, snr_db):
    rng, gains = np.random.default_rng(4), np.where(np.arange(8) == 3, 10 ** (gain_db / 20), 1)
    samples = snapshots(rng, LINE, directions(rng, LINE, 100, [0]), snr_db, 100) * gains
    flagged = np.mean(["dead_channel" in report.flags for report in subbeam.resolve(samples, LINE, dwell=100)])
    assert flagged == pytest.approx(float(is_dead), abs=0.03)
