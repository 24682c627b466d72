"""Runs subbeam from this checkout, and first sets up `.venv` if need be. It needs only Python 3.11 or later.

python3 start.py run          any subbeam command
python3 start.py test         the tests; further arguments go to pytest
python3 start.py benchmark    the speed figures; further arguments go to benchmarks/run.py
python3 start.py docs         the manual as a site, in site/index.html; a broken link fails
"""

import hashlib
import os
import signal
import subprocess
import sys
import venv
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parent
ENVIRONMENT = Path(os.environ.get("SUBBEAM_VENV") or CHECKOUT / ".venv")
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
LOCK = CHECKOUT / "requirements.lock"
FOR_DEVELOPERS = {
    "test": ["-m", "pytest", "-n", "2", "--dist", "worksteal"],
    "benchmark": [str(CHECKOUT / "benchmarks" / "run.py")],
    "docs": ["-m", "sphinx", "--fail-on-warning", "--fresh-env", "--conf-dir", "docs", ".", "site"],
}


def set_up(extras: str) -> None:
    """Installs the locked versions, unless they are there already."""
    wanted = hashlib.sha256(
        bytes(CHECKOUT) + LOCK.read_bytes() + (CHECKOUT / "pyproject.toml").read_bytes()
    ).hexdigest()
    stamps = [ENVIRONMENT / f"installed-{name}" for name in (extras, "dev")]
    if PYTHON.exists() and any(stamp.is_file() and stamp.read_text() == wanted for stamp in stamps):
        return
    print(f"Installing subbeam into {ENVIRONMENT}. This happens once.", file=sys.stderr)
    if not PYTHON.with_name("pip.exe" if os.name == "nt" else "pip").exists():
        venv.create(ENVIRONMENT, with_pip=True, symlinks=os.name != "nt")
    pip = [PYTHON, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "--constraint", LOCK.name]
    if subprocess.call([*pip, "--editable", f".[{extras}]"], cwd=CHECKOUT, stdout=sys.stderr):
        sys.exit("The installation failed, for the reason that pip gave above.")
    stamps[0].write_text(wanted)


def main() -> None:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit(f"subbeam needs Python 3.11 or later, and this is {sys.version.split()[0]}.")
    task, *rest = sys.argv[1:] or ["--help"]
    set_up("dev" if task in FOR_DEVELOPERS else "hdf5,mcap,metrics,parquet,plot")
    command = [str(PYTHON), *FOR_DEVELOPERS.get(task, ["-m", "subbeam", task]), *rest]
    if task in ("test", "docs"):
        os.chdir(CHECKOUT)
    if os.name == "posix":
        os.execv(PYTHON, command)
    signal.signal(signal.SIGINT, lambda *_: None)  # Ctrl-C is the command's to handle
    sys.exit(subprocess.call(command))


if __name__ == "__main__":
    main()
