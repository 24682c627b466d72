"""What `subbeam run` starts: `python -m subbeam.cli.child STAGE JOB`."""

import signal
import sys
from pathlib import Path

from subbeam.core.errors import InputError
from subbeam.stream.lifetime import StopRequest, end_with_parent, show_life
from subbeam.stream.logs import start_logging


def _serve(job_path: Path) -> None:
    stop = StopRequest()
    end_with_parent(stop.end_stream, str(job_path.parent))
    show_life()
    from subbeam.feeds.origins import inlet_for
    from subbeam.stream.supervision.job_file import load_job
    from subbeam.stream.supervision.serving import assemble

    job = load_job(job_path)
    start_logging(job.name, "json")
    runner = assemble(job, inlet_for)
    signal.signal(signal.SIGTERM, stop.set)
    runner.run(stop)


def main(arguments: list[str]) -> None:
    try:
        _serve(Path(arguments[1]))
    except InputError as error:
        print("Error:", " ".join(str(error).splitlines()), file=sys.stderr)
        sys.exit(2)


if __name__ == "__main__":
    main(sys.argv[1:])
