"""The deployment files: valid for their tools, and their commands run as plain processes."""

import os
import re
import shutil
import subprocess
import sys
from contextlib import ExitStack
from functools import cache

import pytest
import yaml
from running import CHECKOUT, Listener, Process, free_port, wait_for

from subbeam.cli.main import cli
from subbeam.stream.access import Access, write_keys

MANIFESTS = sorted((CHECKOUT / "deploy" / "kubernetes").glob("*.yaml"))
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs signals")


def on_this_host(folder, arguments, port_for):
    """The arguments with every host made this one, every port a free one, and every path moved into `folder`."""

    def moved(argument):
        argument = re.sub(r"(?<=[=/])[\w.{}-]+:(\d{4})", lambda found: f"127.0.0.1:{port_for(found[1])}", argument)
        argument = re.sub(r"(?<=--port=)\d+", lambda found: str(port_for(found[0])), argument)
        return re.sub(r"=(/var/lib/subbeam|/keys)", lambda _: f"={folder}", argument.replace("0.0.0.0", "127.0.0.1"))

    return [moved(argument) for argument in arguments]


@pytest.mark.slow
@posix_only
def test_the_compose_commands_start_in_any_order_and_rejoin_after_a_restart(tmp_path):
    services, port_for = (
        yaml.safe_load((CHECKOUT / "docker-compose.yml").read_text())["services"],
        cache(lambda _: free_port()),
    )
    with ExitStack() as stack:

        def start(name):
            return stack.enter_context(
                Process(*on_this_host(tmp_path, services[name]["command"], port_for), cwd=CHECKOUT)
            )

        def is_healthy(name):
            _, program, *arguments = on_this_host(tmp_path, services[name]["healthcheck"]["test"], port_for)
            with Process(*arguments, program=["-m", "subbeam"] if program == "subbeam" else []) as check:
                return check.wait() == 0

        listener = stack.enter_context(Listener(f"tcp://127.0.0.1:{port_for('5599')}"))
        running = {name: start(name) for name in ("tracker", "viewer", "source", "tester", "beamformer")}
        listener.until(lambda: len(listener.reports) > 5)
        for name in services:
            wait_for(lambda: is_healthy(name))  # noqa: B023
        for name in ("tester", "source"):
            running[name].popen.terminate()
            assert running[name].wait() == 0
            listener.read()
            running[name], before = start(name), len(listener.reports)
            listener.until(lambda: len(listener.reports) > before + 30)  # noqa: B023
    assert listener.reports[0]["first_pulse"] == 0
    assert len({report["stream"] for report in listener.reports}) == 1
    first_pulses = [report["first_pulse"] for report in listener.reports]
    assert first_pulses == sorted(set(first_pulses))
    assert listener.status["totals"]["pulses_lost"] == 0


def containers():
    documents = [document for path in MANIFESTS for document in yaml.safe_load_all(path.read_text())]
    pods = [document["spec"]["template"]["spec"] for document in documents if "template" in document.get("spec", {})]
    return {container["name"]: container for pod in pods for container in pod["containers"]}


@pytest.mark.slow
def test_the_kubernetes_commands_run_two_shards_behind_keys(tmp_path):
    public, secret = map(str, write_keys(tmp_path, "pipeline"))
    port_for = cache(lambda _: free_port())
    testers = [f"--input=tcp://127.0.0.1:{port_for(f'5599 in {shard}')}" for shard in "01"]
    # Each pod has a network of its own. Here they share one, so the links inside a pod need ports of their own.
    inside = {
        "beamformer": ["--bind=tcp://pod:5597", "--state=/var/lib/subbeam/beamformer-$(SHARD)"],
        "tracker": ["--input=tcp://pod:5597", "--bind=tcp://pod:5598"],
        "tester": ["--input=tcp://pod:5598", "--state=/var/lib/subbeam/tester-$(SHARD)"],
    }
    with ExitStack() as stack:
        for name, container in containers().items():
            for shard in "01" if name in inside else [None]:
                given = [each for each in container["args"] if "{shard}" not in each] + inside.get(name, [])
                given = [each.replace("$(SHARDS)", "2").replace("$(SHARD)", shard or "") for each in given]
                ports = lambda port: port_for(port if port == "5596" or not shard else f"{port} in {shard}")  # noqa: B023, E731
                more = testers if name == "collector" else []
                stack.enter_context(Process(*on_this_host(tmp_path, given, ports), *more, cwd=CHECKOUT))
        access = Access(secret_key=secret, server_key=public)
        listener = stack.enter_context(Listener(f"tcp://127.0.0.1:{port_for('5599')}", access))
        listener.until(lambda: len(listener.reports) > 5 and listener.status.get("healthy"))
    assert len(listener.status["stages"]) == 8


def test_the_kubernetes_manifests_are_valid():
    validation = pytest.importorskip("kubernetes_validate")
    for path in MANIFESTS:
        for document in yaml.safe_load_all(path.read_text()):
            assert validation.validate(document, "1.32", strict=True)
    for container in containers().values():
        _, name, *arguments = container["livenessProbe"]["exec"]["command"]
        assert cli.get_command(None, name).make_context(name, arguments).params["alive"]


def test_every_state_is_on_a_claim_that_outlasts_its_pod():
    documents = [document for path in MANIFESTS for document in yaml.safe_load_all(path.read_text())]
    claims = {document["metadata"]["name"] for document in documents if document["kind"] == "PersistentVolumeClaim"}
    for spec in (document["spec"] for document in documents if "template" in document.get("spec", {})):
        volumes = spec["template"]["spec"]["volumes"]
        lasting = [each["name"] for each in volumes if each.get("persistentVolumeClaim", {}).get("claimName") in claims]
        lasting += [each["metadata"]["name"] for each in spec.get("volumeClaimTemplates", ())]
        for container in spec["template"]["spec"]["containers"]:
            mounts = {mount["mountPath"]: mount["name"] for mount in container["volumeMounts"]}
            assert mounts["/var/lib/subbeam"] in lasting


@pytest.mark.skipif(not shutil.which("docker-compose"), reason="needs docker-compose")
def test_the_compose_file_is_valid():
    assert subprocess.run(["docker-compose", "config", "--quiet"], cwd=CHECKOUT).returncode == 0


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd")
def test_the_systemd_units_are_valid(tmp_path):
    for unit in (CHECKOUT / "deploy" / "systemd").iterdir():
        (tmp_path / unit.name).write_text(unit.read_text().replace("/opt/subbeam/bin/subbeam", sys.executable))
    units = [tmp_path / name for name in ("subbeam.target", "subbeam@tracker.service", "subbeam-viewer.service")]
    result = subprocess.run(["systemd-analyze", "verify", *units], capture_output=True, text=True)
    assert (result.returncode, [line for line in result.stderr.splitlines() if "subbeam" in line]) == (0, [])
