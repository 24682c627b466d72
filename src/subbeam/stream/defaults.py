"""Default endpoints and limits. This module imports nothing heavy, so that `--help` can show them."""

from dataclasses import dataclass

MOST_SHARDS = 64
REPORT_ENDPOINT = "tcp://127.0.0.1:5599"
_PORTS = {"source": 5596, "beamformer": 5597, "tracker": 5598, "tester": 5599, "collector": 5599}
_FIRST_SHARD_PORTS = {"beamformer": 5610, "tracker": 5611, "tester": 5612}


def default_endpoint(stage: str, shard: int = 0, shards: int = 1) -> str:
    """Where a stage binds when it is started by itself."""
    sharded = shards > 1 and stage in _FIRST_SHARD_PORTS
    return f"tcp://127.0.0.1:{_FIRST_SHARD_PORTS[stage] + 3 * shard if sharded else _PORTS[stage]}"


@dataclass(frozen=True, kw_only=True)
class Limits:
    queue_mb: float = 128.0
    max_delay_s: float = 5.0
    max_message_mb: float = 256.0
    silence_s: float = 5.0
