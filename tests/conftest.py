import os
from pathlib import Path

import pytest

_NO_RECORDINGS = "the real recordings are not here"
# With SUBBEAM_NO_SKIPS, which .ci/run sets, any other skip fails. GNU Radio would add minutes to each run.
EXPECTED_SKIPS = (_NO_RECORDINGS, "GNU Radio is not installed")


@pytest.fixture(scope="session")
def real_data():
    """The folder of recordings made by others. It is not part of the project, so tests skip without it."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip(_NO_RECORDINGS)
    return folder


def _failed_if_skipped(report):
    if report.skipped and os.environ.get("SUBBEAM_NO_SKIPS") and not hasattr(report, "wasxfail"):
        reason = report.longrepr[2].removeprefix("Skipped: ")
        if reason not in EXPECTED_SKIPS:
            report.outcome, report.longrepr = "failed", f"This was not expected to skip: {reason}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _failed_if_skipped((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _failed_if_skipped((yield))
