"""How `run` hands a job to a stage. The stage reads no file of the user's again, so a restart changes nothing."""

from pathlib import Path

import msgpack

from subbeam.arrays.array import Array
from subbeam.core.settings import Settings
from subbeam.stream.access import Access
from subbeam.stream.defaults import Limits
from subbeam.stream.job import Job, Setup
from subbeam.stream.wire import codec


def save_job(job: Job, path: Path) -> None:
    path.write_bytes(msgpack.packb(codec.encode({"job": job})))


def load_job(path: Path) -> Job:
    return codec.decode(msgpack.unpackb(path.read_bytes()), (Job, Setup, Array, Settings, Access, Limits))["job"]
