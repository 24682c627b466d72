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
