import json

import pytest
from click.testing import CliRunner

from subbeam.cli.main import cli


def predict(flags):
    return CliRunner().invoke(cli, ["predict", *flags.split()], catch_exceptions=False)


def predicted(flags):
    return json.loads(predict(f"{flags} --json").stdout)


def test_classic_gives_the_reference_figures():
    found = predicted("--array elan-21l --separation-bw 0.55 --snr-db 5 --method classic")
    assert found["right_count"] == pytest.approx(0.835, abs=0.01)


def test_the_default_is_newton_on_twenty_pulses():
    found = predicted("--separation-bw 0.25 --snr-db -3")
    assert (found["method"], found["dwell"]) == ("newton", 20)
    assert found["bound_bw"] == pytest.approx(0.3160, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("find", "key"), [("snr", "snr_db"), ("dwell", "dwell"), ("separation", "separation_bw")])
def test_an_answer_put_back_in_reaches_the_goal(find, key):
    answer = predicted(f"--snr-db -6 --find {find} --right-count 0.8")[key]
    assert 0.8 <= predicted(f"--snr-db -6 --{key.replace('_', '-')} {answer}")["right_count"] < 0.82
    assert "Needed" in predict(f"--find {find}").stdout


def test_the_weaker_target_has_the_larger_bound():
    found = predicted("--array elan-25 --direction 0,0 --direction 0.05,0.03 --relative-db 0,-10")
    strong, weak = found["target_bounds_bw"]
    assert weak == pytest.approx([10**0.5 * sigma for sigma in strong], rel=0.1)


@pytest.mark.parametrize(
    ("flags", "named"),
    [
        ("--array elan-2l", "targets"),
        ("--separation-bw 0", "separation_bw"),
        ("--snr-db loud", "snr_db"),
        ("--direction 0.1 --targets 3", "--targets"),
        ("--right-count 0.9", "--find"),
        ("--mu 1e-9", "mu must be above"),
        ("--coherent --model 4", "steady"),
        ("--model 3", "study"),
    ],
)
def test_bad_input_is_named(flags, named):
    result = predict(flags)
    assert (result.exit_code, result.stdout) == (2, "")
    assert named in result.stderr


LOW = "--array-height-m 20 --frequency-hz 3GHz --height-m"


def test_a_height_far_above_the_image_has_the_bound_of_one_target():
    (row,) = predicted(f"{LOW} 400 --range-m 1000 --reflection 1e-9")["ranges"]
    alone = predicted("--targets 1 --model fixed")
    assert row["bound_m"] == pytest.approx(1000 * alone["bound_bw"] * alone["beamwidth"], rel=0.02)
    assert row["beam_error_m"] == pytest.approx(0, abs=0.2)


def test_a_low_target_fades_in_each_lobe_and_misleads_an_ordinary_beam():
    first, second = predicted(f"{LOW} 30 --range-m 1000,1090")["ranges"]  # paths 12 and 11 wavelengths apart
    between = predicted(f"{LOW} 30 --range-m 1040")["ranges"][0]
    assert between["two_ray_gain_db"] > max(first["two_ray_gain_db"], second["two_ray_gain_db"])
    assert between["lobe_m"] == pytest.approx(0.1 * 1040 / 40, rel=0.01)
    assert between["beam_error_m"] < -20
    assert between["bound_tied_m"] < between["bound_m"] / 10
    assert len(predict(f"{LOW} 30").stdout.splitlines()) == 14


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--height-m 30", "--array-height-m"),
        ("--height-m 30 --array-height-m 20", "--frequency-hz"),
        (f"{LOW} 30 --range-m 90000", "not in sight"),
        (f"{LOW} 30 --targets 2", "leave out --targets"),
        ("--reflection 0.5", "--height-m"),
    ],
)
def test_a_height_that_cannot_be_predicted_names_the_cure(flags, words):
    result = predict(flags)
    assert result.exit_code != 0
    assert words in result.output
