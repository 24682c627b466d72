"""The beams that a track keeps of each visit, against a QR decomposition of the steering vector's derivatives."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from subbeam import Array
from subbeam.arrays.bank import fixed_bank
from subbeam.arrays.sector import sector_for
from subbeam.core.settings import Settings
from subbeam.tracks.pooled.local_beams import basis_for
from subbeam.tracks.pooled.visits import VISIT, VisitMaker

LINE, PLANE = Array.named("elan-21l"), Array.named("elan-25")


def gaussian(rng, *shape):
    return rng.standard_normal((*shape, 2)) @ [1, 1j] / 2**0.5


def visits_of(array, snapshots, rows, whitener=None):
    """`rows` holds the (u, v) of each row's targets, and `snapshots` one for each row."""
    bank, every = fixed_bank(sector_for(array, Settings()), False), np.arange(len(rows))
    leading, whitened = bank.form(snapshots), whitener is not None
    block = SimpleNamespace(
        survey=SimpleNamespace(
            occupied=every, whiteners=whitener[None] if whitened else None, whitening=0 * every if whitened else None
        ),
        dwells=SimpleNamespace(tuned_hz=None, pulse_rate_hz=None),
        response=bank.described(),
        leading=(leading @ whitener.T if whitened else leading).astype(np.complex64),
        pulses=np.ones(len(rows)),
    )
    u, v = np.concatenate(rows).T.copy()
    targets = {"u": u, "v": v, "sigma_u": 0 * u + 0.01, "snr_db": 0 * u}
    counts = {"count": np.array([len(row) for row in rows])}
    return VisitMaker(array, False)(block, np.full(len(rows), 4.0), counts, targets).view(VISIT)[:, 0]


def plain_beams(array, snapshot, centre, others, whitener):
    basis = basis_for(array, False)[0]
    phases = -2j * np.pi * array.positions @ basis["to_cosines"]
    derivatives = [array.steering(*centre) * np.prod(phases**order, axis=1) for order in basis["orders"]]
    vectors, sizes = np.linalg.qr(whitener @ np.transpose([array.steering(*other) for other in others] + derivatives))
    return ((vectors * np.sign(sizes.diagonal())).conj().T @ whitener @ snapshot / 2)[len(others) :]


@pytest.mark.parametrize("is_whitened", [False, True])
@pytest.mark.parametrize("array", [LINE, PLANE], ids=["line", "plane"])
def test_each_group_has_the_orthonormal_derivatives_clear_of_the_other_targets(array, is_whitened):
    rng, axes = np.random.default_rng(0), [1, not array.is_line]
    array = replace(array, gains=1 + 0.1 * gaussian(rng, array.channels)) if is_whitened else array
    whitener = np.eye(array.channels) + 0.05 * is_whitened * gaussian(rng, array.channels, array.channels)
    places = np.array([[-0.4, 0.1], [0.0, -0.2], [0.45, 0.3]])
    rows = [(places[: 1 + row % 3] + rng.uniform(-0.05, 0.05, 2)) * axes for row in range(11)]
    snapshots = 30 * gaussian(rng, len(rows), array.channels)
    visits = iter(visits_of(array, snapshots, rows, whitener if is_whitened else None))
    for row, snapshot in zip(rows, snapshots, strict=True):
        for place, centre in enumerate(row):
            beams, expected = (
                next(visits)["beams"],
                plain_beams(array, snapshot, centre, np.delete(row, place, 0), whitener),
            )
            assert beams * np.exp(-1j * np.angle(np.vdot(expected, beams))) == pytest.approx(expected, abs=1e-3)


def test_close_targets_share_the_beams_at_their_centre():
    row = np.array([[0.1, 0], [0.14, 0], [0.5, 0]])
    first, second, far = visits_of(LINE, 100 * LINE.steering([0.121]), [row])
    assert [visit["group"] for visit in (first, second, far)] == [0, 0, 2]
    assert (first["members"], first["centre"][0]) == pytest.approx((2, 0.12))
    assert first["beams"][1] / first["beams"][0] == pytest.approx(0.001 * 1.69 / LINE.beamwidth, rel=0.02)


def test_a_small_array_has_no_more_beams_than_channels():
    array = Array.named("elan-4l")
    snapshot = gaussian(np.random.default_rng(1), 1, 4)
    (visit,) = visits_of(array, snapshot, [[[0.2, 0.0]]])
    assert np.linalg.norm(visit["beams"][:4]) == pytest.approx(np.linalg.norm(snapshot) / 2, rel=1e-5)
    assert not visit["beams"][4:].any()
