from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def real_data():
    """The folder of recordings made by others. It is not part of the project, so tests skip without it."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real recordings are not here")
    return folder
