import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).resolve().parents[1]


def test_the_checks_run_the_oldest_and_the_newest_python_that_we_declare():
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]
    declared = re.findall(r"Python :: (3\.\d+)", " ".join(project["classifiers"]))
    assert f"OLDEST={declared[0]} NEWEST={declared[-1]} " in (CHECKOUT / ".ci" / "run").read_text()
    assert project["requires-python"] == f">={declared[0]}"


@pytest.mark.slow
def test_a_skip_that_is_not_expected_fails(tmp_path, monkeypatch):
    shutil.copy(CHECKOUT / "tests" / "conftest.py", tmp_path)
    (tmp_path / "test_module.py").write_text("import pytest; pytest.importorskip('no_such_module')")
    skips = (
        "import pytest\ndef test_a(): pytest.skip('no tool')\ndef test_b(): pytest.skip('GNU Radio is not installed')"
    )
    (tmp_path / "test_each.py").write_text(skips)
    monkeypatch.setenv("SUBBEAM_NO_SKIPS", "1")
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")
    command = [sys.executable, "-m", "pytest", "--continue-on-collection-errors"]
    assert (
        "1 failed, 1 skipped, 1 error" in subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    )
