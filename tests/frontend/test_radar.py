"""`doppler`, `remove_static` and `replica`, from the outside."""

import numpy as np
import pytest
from radar_cases import BARKER, CASES, DOPPLER, LINE, STATIC, Maker, barker, share_right, triangle

import subbeam
from subbeam.core.blocks import PulseBlock
from subbeam.core.settings import Settings
from subbeam.frontend.chain import FrontEnd
from subbeam.stages.chain import Chain

AT_3_GHZ = subbeam.Array(LINE.positions, frequency_hz=2.99792458e9)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.what)
def test_the_count_is_right(case):
    dwells = 200 if case.shape[1] == 1 and case.count != 1 else 40
    assert share_right(case, dwells) >= case.least - 2.5 * np.sqrt(case.least * (1 - case.least) / dwells)


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["flat", "a step in range", "filtered"])
def test_empty_cells_alarm_at_the_stated_rate(noise):
    maker = Maker(60, 16, 100)
    samples = maker.noise()
    if noise == "a step in range":
        samples[:, :, 37:] *= 4
    if noise == "filtered":
        samples += 0.9 * np.roll(samples, 1, axis=1)
    alarms = np.count_nonzero(maker.resolve(samples, doppler=True, false_alarm=0.01).columns["count"])
    assert (20 if noise == "flat" else 5) < alarms < 60 + 4 * 60**0.5


@pytest.mark.parametrize("response", [triangle, np.sinc, lambda cells: np.exp(-(cells**2) / 2)])
def test_an_echo_has_one_report_with_its_range_and_speed(response):
    maker = Maker(4, cells=16, array=AT_3_GHZ)
    places = maker.draw(5, 10)
    samples = maker.echo(15, 0.23, 0.1, places, response) + maker.noise()
    reports = maker.resolve(samples, doppler=True, alpha=1e-4, pulse_rate_hz=1000, range_m=100 + 15 * np.arange(16))
    assert len(reports) == 4 * 16
    for report, place in zip(reports.published(), places.ravel(), strict=True):
        assert (report.count, report.cell, report.flags, report.bad_pulses) == (1, round(place), [], 0)
        assert report.range_m == pytest.approx(100 + 15 * place, abs=1.5)
        assert (report.doppler_hz, report.velocity_mps) == pytest.approx((230, -11.5), rel=0.005)
        assert report.noise_power == pytest.approx(1, rel=0.15)
        assert report.targets[0].snr_db == pytest.approx(15 + 20 * np.log10(response(place - round(place))), abs=0.7)


def test_keys_are_null_without_a_rate_or_a_frequency():
    maker = Maker(1)
    samples = maker.echo(10, -0.3) + maker.noise()
    (plain,), (timed,) = maker.resolve(samples, doppler=True), maker.resolve(samples, doppler=True, pulse_rate_hz=100)
    assert (plain.doppler_hz, plain.velocity_mps, plain.range_m, timed.velocity_mps) == (None,) * 4
    assert timed.doppler_hz == pytest.approx(-30, abs=0.2)


def test_a_matched_filter_adds_the_pulse_up_in_the_cell_where_it_began():
    maker = Maker(2, 8, 40)
    samples = maker.echo(0, 0.1, 0.2, 11, barker) + maker.noise()
    for report in maker.resolve(samples, replica=BARKER, alpha=1e-4).published():
        assert (report.cell, report.count) == (11, 1)
        assert report.targets[0].snr_db == pytest.approx(10 * np.log10(13), abs=1.2)


@pytest.mark.parametrize("suffix", [".npy", ".csv"])
def test_a_replica_is_read_from_a_file(tmp_path, suffix):
    maker, code = Maker(1, 8, 40), BARKER * 1j
    np.save(tmp_path / "echo.npy", (maker.echo(10, 0.1, 0.2, 11, barker) + maker.noise())[0])
    np.save(tmp_path / "pulse.npy", code)
    np.savetxt(
        tmp_path / "pulse.csv", np.column_stack([code.real, code.imag]), delimiter=",", header="I,Q", comments=""
    )
    reports = subbeam.resolve_file(tmp_path / "echo.npy", "elan-21l", replica=tmp_path / f"pulse{suffix}")
    assert [report.cell for report in reports if report.count] == [11]


@pytest.mark.parametrize(
    ("settings", "cure"),
    [
        ({"replica": np.ones(9)}, "replica has 9 samples, and a pulse has only 8"),
        ({"replica": np.ones((2, 2))}, "one row of finite numbers"),
        ({"replica": [0, 0]}, "not all 0"),
        ({"doppler": True, "dwell": 2}, "Set dwell to 4"),
        ({"remove_static": True, "dwell": 1}, "Set dwell to 4"),
        ({"doppler": True, "method": "classic"}, "set method to newton"),
    ],
)
def test_a_setting_that_lacks_what_it_needs_is_refused_at_the_first_pulse(settings, cure):
    with pytest.raises(subbeam.InputError, match=cure):
        subbeam.Resolver(LINE, **settings).push(np.ones((1, 8, 21), complex))


@pytest.mark.parametrize("settings", [STATIC, STATIC | DOPPLER], ids=["alone", "doppler"])
@pytest.mark.parametrize("fault", ["nan", "gap", "offset", "long dwell"])
def test_clutter_stays_out_whatever_else_is_wrong(settings, fault):
    maker = Maker(3, 300 if fault == "long dwell" else 32, 3)
    samples = (maker.echo(5, 0.3, 0.2, 1) + maker.noise() + maker.clutter(35, 40)).reshape(-1, 3, 21).astype("c8")
    samples += 3000 * (fault == "offset")
    samples[40, 1, 4] = np.nan if fault == "nan" else samples[40, 1, 4]
    spans = [(0, 40), (43 if fault == "gap" else 40, len(samples))]
    blocks = [PulseBlock(samples=samples[start:stop], first_pulse=start) for start, stop in spans]
    tables = Chain(LINE, Settings(dwell=maker.pulses, alpha=1e-3, **settings)).run(blocks)
    first, second, third = (report for table in tables for report in table.published())
    assert [(report.cell, report.count) for report in (first, second, third)] == [(1, 1)] * 3
    assert second.targets[0].snr_db == pytest.approx(5, abs=1.5)
    expected = {"nan": (32, 1, ["bad_samples"]), "gap": (29, 0, ["gap"])}.get(fault, (maker.pulses, 0, []))
    assert (second.pulses, second.bad_pulses, second.flags) == expected


def test_a_first_dwell_of_zeros_or_with_a_bad_pulse_is_no_trouble():
    maker = Maker(1)
    samples = maker.clutter() + maker.noise()
    samples[:, 15] = np.nan
    assert maker.counts(samples, **STATIC) == maker.counts(np.zeros_like(samples), **STATIC, **DOPPLER) == 0


def test_each_look_learns_its_own_clutter():
    maker, front_end = Maker(8), FrontEnd(LINE, Settings(dwell=32, remove_static=True))
    kinds = [(maker.noise() + maker.clutter(40, 40, spread)).astype("c8") for spread in (0.0, 0.02)]
    blocks = [PulseBlock(samples=kinds[n % 2][n], first_pulse=32 * n, look=(n % 2 / 4, 0.0)) for n in range(8)]
    left = [front_end.push(block)[0].samples for block in blocks]
    assert min(each.shape[1] for each in left[::2]) >= 28 > 23 >= max(each.shape[1] for each in left[1::2])
    assert np.mean([np.mean(np.abs(each) ** 2) for each in left]) == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("how", ["interference", "interference_cells"])
def test_doppler_sees_past_a_jammer(how):
    maker = Maker(6, cells=6)
    jammed = maker.noise() + 30 * maker.normal(6, 32, 6, 1) * LINE.steering(-0.4)
    samples = jammed + maker.echo(-5, 0.2, 0.2, 5)
    told = jammed[:, :, :3].reshape(-1, 21) if how == "interference" else "0-2"
    reports = maker.resolve(samples, doppler=True, alpha=1e-3, **{how: told}).published()
    assert [(report.cell, report.count) for report in reports] == [(5, 1)] * 6


def test_an_impulse_does_not_hide_a_faint_echo():
    maker = Maker(10)
    noise = maker.noise()
    noise[:, 7] *= 100
    assert (maker.counts(maker.echo(-8) + noise, doppler=True, alpha=1e-3) == 1).all()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", range(6))
def test_block_cuts_change_nothing_and_odd_data_gives_no_nan(seed):
    rng = np.random.default_rng(seed)
    maker = Maker(4, int(rng.integers(4, 20)), int(rng.integers(1, 20)), seed)
    samples = maker.echo(rng.uniform(0, 80), None, None, maker.draw(0, maker.cells), np.sinc) + maker.clutter()
    samples = (samples + maker.noise() * (seed % 3 > 0)).reshape(-1, maker.cells, 21)[: -seed - 1]
    samples[rng.random(samples.shape[:2]) < 0.03] = [0, np.nan, 1e30][seed % 3]
    settings = {"dwell": maker.pulses, "doppler": seed != 4, "remove_static": seed % 2 == 0, "pulse_rate_hz": 1e3}
    settings |= {"range_m": np.arange(maker.cells) * 15.0, "replica": [1] if seed > 3 else None}
    whole, resolver = subbeam.resolve(samples, AT_3_GHZ, **settings), subbeam.Resolver(AT_3_GHZ, **settings)
    parts = [resolver.push(part) for part in np.split(samples, np.sort(rng.integers(len(samples), size=5)))]
    assert [report for part in (*parts, resolver.finish()) for report in part] == list(whole)
    assert all(np.isfinite(whole.columns[key]).all() for key in ("noise_power", "misfit_db", "range_m"))
    assert all(np.isfinite(whole.target_columns[key]).all() for key in ("u", "sigma_u", "snr_db", "x_m"))
