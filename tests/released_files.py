"""Has a release write down its interface and a small file of each kind, for test_promises.py to try on later ones.

python tests/released_files.py tests/released/COMMIT     with that release installed
"""

import dataclasses
import inspect
import json
import re
import socket
import subprocess
import sys
import time
from pathlib import Path
from urllib.request import urlopen

import click
import msgpack
import zmq

import subbeam
from subbeam.cli.main import cli

# What a user would have typed. The release reads each of them below.
TYPED = {
    "scene.toml": """array = "elan-8l"
pulses = 120
pulse_rate_hz = 400
snr_db = 25
seed = 4

[[targets]]
azimuth_deg = -12
count = 2
separation_bw = 0.7
""",
    "tower.toml": """array = "elan-8l"
pulses = 40
snr_db = 40

[[targets]]
azimuth_deg = 25

[receiver]
phase_sigma_deg = 20
""",
    "config.toml": """array = "calibrated.toml"
dwell = 10

[resolve]
json = true
""",
    "study.toml": """scene = "scene.toml"
trials = 10

[sweep]
snr_db = [20, 30]
""",
}
COMMANDS = (
    "simulate scene.toml pair.npz",
    "simulate tower.toml tower.npz",
    "simulate three-planar planar.npz --pulses 40 --snr-db 30",
    "calibrate tower.npz --azimuth-deg 25 -o calibrated.toml",
    "resolve pair.npz -o pair.jsonl",
    "resolve pair.npz -o pair.csv",
    "resolve planar.npz -o planar.jsonl",
    "resolve tower.npz --config config.toml -o tower.jsonl",
    "study study.toml --workers 1",
)


_SIGNS_OF_FLOW = {"report.targets.u", "status.delay_s.median", "status.stages.busy", "subbeam_delay_seconds"}


def _calls(path, function):
    """Each argument by name, with its default, and by position where it can be given so."""
    for place, (name, argument) in enumerate(inspect.signature(function).parameters.items()):
        if argument.kind in (argument.POSITIONAL_ONLY, argument.POSITIONAL_OR_KEYWORD):
            yield f"{path}({name} at {place})"
        if argument.kind not in (argument.VAR_KEYWORD, argument.VAR_POSITIONAL):
            yield f"{path}({name})"
        if argument.default is not argument.empty:
            yield f"{path}({name} left out)"


def interface():
    """One line for each name, argument and flag that a program can use."""
    lines = set()
    for module in (subbeam, subbeam.theory):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            lines.add(path)
            if callable(thing) and thing is not subbeam.InputError:
                lines.update(_calls(path, thing))
            if dataclasses.is_dataclass(thing):
                for member in (member for member in dir(thing) if member[0] != "_"):
                    lines.add(f"{path}.{member}")
                    if callable(getattr(thing, member)):
                        lines.update(_calls(f"{path}.{member}", getattr(thing, member)))
    context = click.Context(cli)
    for name in cli.list_commands(context):
        for option in cli.get_command(context, name).params:
            lines.update(f"subbeam {name} {flag}" for flag in option.opts + option.secondary_opts if flag[0] == "-")
    return lines


def _key_paths(value, path):
    if isinstance(value, list):
        return {line for item in value for line in _key_paths(item, path)}
    if not isinstance(value, dict) or path.endswith(("counters", "counts", "flags")):
        return {path}
    return {path, *(line for key, item in value.items() for line in _key_paths(item, f"{path}.{key}"))}


def _free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def _start(*arguments, folder):
    return subprocess.Popen([sys.executable, "-m", "subbeam", *arguments], cwd=folder, stdout=subprocess.DEVNULL)


def messages(folder):
    """One line for each key and metric that a running pipeline sends to a plain subscriber."""
    endpoint, metrics = f"tcp://127.0.0.1:{_free_port()}", f"127.0.0.1:{_free_port()}"
    flags = ("--loop", "--speed", "1", "--quiet", "--reports", endpoint, "--metrics", metrics)
    lines, deadline_s = set(), time.monotonic() + 200
    with zmq.Context() as context, context.socket(zmq.SUB) as subscriber:
        subscriber.rcvtimeo = 200_000
        subscriber.subscribe(b"")
        subscriber.connect(endpoint)
        with _start("run", "pair.npz", *flags, folder=folder) as pipeline:
            try:
                # The metrics may be a status behind the subscriber, and a second with no report has no delay.
                while not lines >= _SIGNS_OF_FLOW and time.monotonic() < deadline_s:
                    topic, packed = subscriber.recv_multipart()[:2]
                    if topic in (b"report", b"status"):
                        lines |= _key_paths(msgpack.unpackb(packed, strict_map_key=False), topic.decode())
                    if topic == b"status":
                        with urlopen(f"http://{metrics}/metrics") as answer:
                            lines |= set(re.findall(r"# TYPE (subbeam_\w+)", answer.read().decode()))
                return lines
            finally:
                pipeline.terminate()


def main(folder):
    folder.mkdir(parents=True)
    for name, text in TYPED.items():
        (folder / name).write_text(text)
    for command in COMMANDS:
        assert _start(*command.split(), folder=folder).wait() == 0, command
    endpoint = f"tcp://127.0.0.1:{_free_port()}"
    with _start("source", "pair.npz", "--bind", endpoint, "--state", "source.state", folder=folder):
        assert _start("record", endpoint, "recorded", "--array", "elan-8l", folder=folder).wait() == 0
    for plot in folder.glob("*/*.png"):
        plot.unlink()
    (folder / "schema.json").write_text(json.dumps(subbeam.report_schema()) + "\n")
    for name, lines in (("interface.txt", interface()), ("messages.txt", messages(folder))):
        (folder / name).write_text("\n".join(sorted(lines)) + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
