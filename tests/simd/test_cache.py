"""The kernel cache, under real processes and one small kernel."""

import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow
PROGRAM = """
from subbeam.simd.jit import kernel, part
FACTOR = {factor}
@part
def scaled(x):
    return FACTOR * x
@kernel
def work(x):
    return scaled(x) + 1
{first}
print(work(2), "loaded" if work.stats.cache_hits else "compiled")
"""


def start(folder, factor=3, first=""):
    command = [sys.executable, "-c", PROGRAM.format(factor=factor, first=first)]
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(folder)}
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


def said(*arguments, **options):
    return start(*arguments, **options).communicate()[0]


def test_two_writers_leave_one_whole_file_which_is_replaced_when_damaged_or_out_of_date(tmp_path):
    assert [writer.communicate()[0][0] for writer in [start(tmp_path), start(tmp_path)]] == ["7", "7"]
    (path,) = (tmp_path / "subbeam").iterdir()
    path.write_bytes(path.read_bytes()[:500])
    assert said(tmp_path).endswith("is damaged. Compiling that kernel again.\n7 compiled\n")
    assert said(tmp_path, factor=4) == "9 compiled\n"
    # An installation's own cache is only read, here while nothing else can be written either.
    installed = f"import pathlib, subbeam.simd.cache as c; c._INSTALLED = pathlib.Path({str(path.parent)!r})"
    assert said(path, first=installed) == "7 loaded\n"


@pytest.mark.skipif(os.name != "posix", reason="needs a limit on the size of files")
def test_a_full_disk_costs_a_warning_and_leaves_no_part_of_a_file(tmp_path):
    output = said(tmp_path, first="import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))")
    assert "cannot be written" in output
    assert output.endswith("7 compiled\n")
    assert not list((tmp_path / "subbeam").iterdir())


AHEAD = """
import sys
from subbeam.simd import ahead
import some_kernels
ahead.usable_cores = lambda: 2
{first}
with ahead.compiled_meanwhile(some_kernels.work, 2):
    pass
print(some_kernels.work(2), "loaded" if some_kernels.work.stats.cache_hits else "compiled")
"""


SLOW = "import os; os.environ['DELAY_S'] = '6'"
WATCHED = "from subbeam.stream import lifetime; lifetime.FROZEN_S = 3.0; lifetime.Watchdog(lambda: None)"


@pytest.mark.parametrize(
    ("first", "expected"),
    [
        ("", "7 loaded\n"),
        ("sys.executable = '/nowhere/python'", "7 compiled\n"),
        ("sys.path.pop(0)", "7 compiled\n"),
        (f"{SLOW}; {WATCHED}", "7 loaded\n"),
        (f"{SLOW}; ahead._MOST_WAIT_S = 0.1", "7 compiled\n"),
    ],
    ids=["works", "cannot start", "fails", "the wait is no hang", "takes too long"],
)
def test_a_kernel_is_compiled_by_another_process_or_failing_that_here(tmp_path, first, expected):
    delay = "import os, time; time.sleep(float(os.environ.get('DELAY_S', 0)))"
    (tmp_path / "some_kernels.py").write_text(PROGRAM.format(factor=3, first=delay).rpartition("print")[0])
    (tmp_path / "program.py").write_text(AHEAD.format(first=first))
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    result = subprocess.run([sys.executable, tmp_path / "program.py"], env=environment, capture_output=True, text=True)
    assert result.stdout + result.stderr == expected
