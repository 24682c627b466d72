"""What `subbeam run` starts: `python -m subbeam.cli.child STAGE`, with the job on its standard input."""

import gc
import signal
import sys

from subbeam.core.errors import BAD_INPUT_STATUS, InputError
from subbeam.feeds.origins import inlet_for
from subbeam.stream.lifetime import StopRequest, Watchdog, end_with_parent, tell_parent
from subbeam.stream.logs import start_logging
from subbeam.stream.supervision.serving import assemble
from subbeam.stream.supervision.standby import STANDBY, stand_by
from subbeam.stream.supervision.steps import import_stages
from subbeam.stream.supervision.supervisor import read_job


def main(name: str) -> None:
    if name == STANDBY:
        gc.disable()
        import_stages()
        stand_by()
        gc.enable()
    (job, folder), stop = read_job(), StopRequest()
    end_with_parent(stop.end_stream, folder)
    start_logging(job.name, "json")
    watchdog = Watchdog(tell_parent)
    try:
        runner = assemble(job, inlet_for)
        signal.signal(signal.SIGTERM, stop.set)
        runner.run(stop, watchdog)
    except InputError as error:
        print("Error:", " ".join(str(error).splitlines()), file=sys.stderr)
        sys.exit(BAD_INPUT_STATUS)


if __name__ == "__main__":
    main(sys.argv[1])
