"""Starts and stops subbeam in each way, against a server that dies of a broken pipe as Heimdall's does.

python benchmarks/kraken_stops.py [TIMES]
"""

import itertools
import random
import signal
import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from made_up_kraken import FragileRadio, frame, header
from running import Process, wait_for

PULSES = 20_000
RUN = ["run", "--reports=tcp://127.0.0.1:*", "--quiet"]


def sessions(times, channels, arguments, ending):
    payload = frame(0, pulses=PULSES)[1024:][: 8 * channels * PULSES]
    frames = (header(index=index, pulses=PULSES, channels=channels) + payload for index in itertools.count())
    with FragileRadio(frames) as radio:
        for _ in range(times):
            before = radio.sessions
            with Process(arguments[0], radio.address, *arguments[1:]) as process:
                wait_for(lambda before=before: radio.sessions > before or radio.death)
                time.sleep(random.random() / 10)
                if ending:
                    process.popen.send_signal(ending)
                process.wait()
            if radio.death:
                break
        wait_for(lambda: radio.goodbyes >= radio.sessions or radio.death, patience_s=20)
    return f"{radio.sessions} sessions, {radio.goodbyes} goodbyes, {f'died: {radio.death}' if radio.death else 'alive'}"


def main(times):
    with tempfile.TemporaryDirectory() as folder:
        (in_wavelengths := Path(folder, "ring.toml")).write_text("ring = 5\nradius = 0.35")
        ring = "--ring-radius=20cm"
        ways = {
            "Ctrl-C": (5, [*RUN, ring], signal.SIGINT),
            "SIGTERM": (5, [*RUN, ring], signal.SIGTERM),
            "--dwells": (5, [*RUN, ring, "--dwells=3"], None),
            "a refusal after the probe": (5, [*RUN, "--array", in_wavelengths, "--max-targets=5"], None),
            "a refusal of the frames": (4, ["record", Path(folder, "a"), ring], None),
            "kill -9": (5, [*RUN, ring], signal.SIGKILL),
        }
        for name, way in ways.items():
            print(f"{name}: {sessions(times, *way)}", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 100)
