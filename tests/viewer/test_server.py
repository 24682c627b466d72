import json
import threading
from http.client import HTTPConnection

import pytest
from click.testing import CliRunner

from subbeam.cli.main import cli
from subbeam.core.errors import InputError
from subbeam.viewer.server import PageServer


@pytest.fixture(scope="module")
def server():
    with PageServer(vars, "127.0.0.1", 0, ["radar.example"]) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def get(server, path, **headers):
    connection = HTTPConnection(*server.server_address)
    connection.request("GET", path, headers=headers)
    answer = connection.getresponse()
    body = answer.read()
    connection.close()
    return answer, body


def test_the_page_may_load_nothing_from_elsewhere(server):
    answer, body = get(server, "/")
    assert b"<canvas" in body
    assert "default-src 'none'" in answer.getheader("Content-Security-Policy")


def test_a_frame_follows_the_query(server):
    chosen = json.loads(get(server, "/frame?cell=3&pulse=40&other=1")[1])
    assert chosen == {
        "cell": 3,
        "track": None,
        "pulse": 40,
        "stop_pulse": None,
        "span_dwells": None,
        "run": None,
        "step": None,
    }


@pytest.mark.parametrize(
    ("path", "host", "code"),
    [
        ("/health", "localhost", 200),
        ("/frame", "Radar.example:80", 200),
        ("/frame", "other.example", 403),
        ("/../server.py", "localhost", 404),
        ("/frame?cell=x", "localhost", 400),
        ("/frame?span_dwells=-1", "localhost", 400),
    ],
)
def test_requests_are_checked(server, path, host, code):
    assert get(server, path, Host=host)[0].status == code


def test_a_port_in_use_is_named(server):
    with pytest.raises(InputError, match="--port"):
        PageServer(vars, *server.server_address)


def test_other_hosts_are_served_only_when_asked_for():
    result = CliRunner().invoke(cli, ["view", "missing.jsonl", "--host", "0.0.0.0"])
    assert result.exit_code == 2
    assert "--open" in result.stderr
