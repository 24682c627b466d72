import json

import pytest
from click.testing import CliRunner

from subbeam.cli.main import cli


def describe(*arguments):
    return CliRunner().invoke(cli, ["array", *map(str, arguments)], catch_exceptions=False)


def test_a_line_states_its_beamwidth_and_that_front_and_back_look_the_same():
    text = describe("elan-21l", "--max-targets", 1).stdout
    assert "0.0887" in text
    assert "Front and back" in text


@pytest.mark.slow
def test_an_array_file_gives_json_and_a_plot(tmp_path):
    pytest.importorskip("matplotlib")
    (tmp_path / "square.toml").write_text(
        "units = 'wavelengths'\npositions = [[0, 0], [0, 1.25], [1.25, 0], [1.25, 1.25]]"
    )
    found = json.loads(describe("--array", tmp_path / "square.toml", "--json", "--plot", tmp_path / "a.png").stdout)
    lobes = {(round(lobe["u"], 2), round(lobe["v"], 2)) for lobe in found["grating_lobes"] if lobe["level_db"] > -0.01}
    assert lobes == {(0.8, 0), (-0.8, 0), (0, 0.8), (0, -0.8)}
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "named"),
    [("", "elan-21l"), ("elan-26", "elan-25"), ("elra --look 30", "--look"), ("elra --plot a.doc", "--plot")],
)
def test_bad_input_is_named(arguments, named):
    result = describe(*arguments.split())
    assert (result.exit_code, result.stdout) == (2, "")
    assert named in result.stderr
