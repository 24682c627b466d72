"""Where a pipeline's pulses come from: a scene, a recording or a live feed."""

import math
import os
import re
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from typing import Any

from subbeam.arrays.array import Array
from subbeam.arrays.chosen_array import chosen_array
from subbeam.core.blocks import PulseBlock
from subbeam.core.errors import InputError, log
from subbeam.core.limits import SAMPLE_BYTES, USUAL_BLOCK_BYTES
from subbeam.core.read_options import ReadOptions
from subbeam.core.sweep import Sweep
from subbeam.feeds.direct import SourceOrFeed
from subbeam.feeds.feed import check_dwell
from subbeam.feeds.intake import FeedIntake, ReplayIntake, Resume
from subbeam.feeds.schemes import feed_for, names_feed
from subbeam.recordings.opening import open_recording, required_array
from subbeam.scenes.paths import true_paths
from subbeam.scenes.scene_file import DEFAULT_SCENE, blaming, load_scene, shipped_names
from subbeam.scenes.simulator import Simulator
from subbeam.scenes.true_directions import Truth, truth_of_columns, truth_of_paths
from subbeam.stream.faults import Faults
from subbeam.stream.job import Job
from subbeam.stream.links.relay import LinkInlet, PulseInlet
from subbeam.stream.links.runner import Inlet

DEFAULT_ARRAY = "elan-21l"
_PACED_BLOCK_S = 0.02  # a paced block holds one dwell, or as many as last this long
_MOST_TRUE_CELLS = 4096
_PASS_MARK = " #"


@dataclass(frozen=True, kw_only=True)
class Request:
    """What the user asked to be read, in plain values that can be handed to the source's process."""

    source: str | None = None
    scene: str | None = None
    speed: float | None = None  # a multiple of the pulse rate; infinite for flat out
    loop: bool = False
    seed: int | None = None
    dwell: int | None = None  # as the user gave it
    reading: dict[str, Any]
    run_name: str = ""  # tells one run of a scene from the next


class Origin:
    """What a command needs to know of its pulses before the first one."""

    array: Array
    title: str
    description = ""
    endpoint: str | None = None
    settings: dict[str, Any]  # that suit it, where the user gives none
    dwell: int | None = None  # where the origin forms the dwells itself
    sweep: Sweep | None = None  # of raw FMCW chirps
    pulses: int | None = None  # None: without end
    pulse_rate_hz: float | None = None  # of a replay
    pulses_per_s: float | None = None  # None: not paced by us
    truth: Truth | None = None
    may_have_ranges = True
    stated_keys: frozenset[str] | None = None  # as in `Recording`; None: a feed may yet give any

    def __init__(self, request: Request) -> None:
        self.request, self.options = request, ReadOptions.from_mapping(request.reading)
        self.settings, self.notes = {}, list[str]()

    def _array(self, default: str) -> Array:
        array = chosen_array(self.options, default)
        assert array is not None
        return array

    @property
    def is_live(self) -> bool:
        """Whether it is for watching as it goes, rather than a job to be finished."""
        return self.pulses is None or self.pulses_per_s is not None

    def heading(self) -> str:
        return f"{self.title} on {self.array.name}" + (f": {self.description}" if self.description else "")

    def inlet(self, job: Job, faults: Faults) -> Inlet:
        raise NotImplementedError


class _Elsewhere(Origin):
    def __init__(self, request: Request) -> None:
        super().__init__(request)
        scene = load_scene(request.scene)
        self.array, self.title, self.settings = scene.mounted(self._array(scene.array)), "", scene.settings


class _Live(Origin):
    def __init__(self, request: Request, array: Array | None) -> None:
        super().__init__(request)
        if request.speed is not None or request.loop:
            raise InputError("A live feed sets its own pace. Leave out --speed and --loop.")
        self._feed = feed = feed_for(request.source or "", self.options, request.dwell)
        if array is None:
            feed.probe()
            if feed.array is None:
                feed.notes.append(f"A feed does not say where its antennas are. Taking {DEFAULT_ARRAY}; see --array.")
        self.array = feed.array = array or feed.array or self._array(DEFAULT_ARRAY)
        self.title = self.endpoint = feed.address
        self.sweep = feed.sweep
        self.settings, self.notes, feed.notes[:] = feed.settings, feed.notes[:], []

    def inlet(self, job: Job, faults: Faults) -> Inlet:
        self._feed.open(job.access, job.limits, faults)
        return FeedIntake(job, faults, self._feed)


class _Replay(Origin):
    cells: int
    _pass_pulses: int | None  # of one pass
    true_paths: list[dict[str, Any]] | None = None  # as the status tells them

    def _set_pace(self, pulse_rate_hz: float | None, usual_speed: float) -> None:
        self.pulse_rate_hz = pulse_rate_hz
        speed = self.request.speed or (usual_speed if pulse_rate_hz else math.inf)
        if math.isfinite(speed):
            if not pulse_rate_hz:
                raise InputError(f"{self.title} has no pulse rate for --speed to multiply. Give --pulse-rate-hz.")
            self.pulses_per_s = speed * pulse_rate_hz

    def _one_pass(self, stream_suffix: str, resume: Resume, block_pulses: int) -> Iterator[PulseBlock]:
        raise NotImplementedError

    def _blocks(self, dwell: int, resume: Resume) -> Iterator[PulseBlock]:
        """Each pass of a loop is a stream of its own, so that no dwell joins the end to the start."""
        pulses = max(1, USUAL_BLOCK_BYTES // (self.cells * self.array.channels * SAMPLE_BYTES))
        pulses -= pulses % dwell if pulses > dwell else 0
        if self.pulses_per_s:
            pulses = min(pulses, dwell * math.ceil(self.pulses_per_s * _PACED_BLOCK_S / dwell))
        resumed = re.fullmatch(rf"(.*){_PASS_MARK}(\d+)", resume[0], re.DOTALL) if resume else None
        first_pass = int(resumed[2]) if resumed and self.request.loop else 1
        for number in count(first_pass) if self.request.loop else [1]:
            for block in self._one_pass(f"{_PASS_MARK}{number}" * (number > 1), resume, pulses):
                yield replace(block, end=False) if self.request.loop and block.end else block
            resume = None

    def inlet(self, job: Job, faults: Faults) -> Inlet:
        dwell = job.setup.dwell_pulses(self.pulse_rate_hz)
        check_dwell(min(dwell, self._pass_pulses or dwell), self.cells, self.array.channels)
        return ReplayIntake(job, faults, lambda resume: self._blocks(dwell, resume), self.pulses_per_s, self.true_paths)


class _Scene(_Replay):
    def __init__(self, request: Request, array: Array | None) -> None:
        super().__init__(request)
        scene, name = load_scene(request.scene), request.scene or DEFAULT_SCENE
        seed = scene.seed if request.seed is None else request.seed
        scene = replace(scene, seed=seed, pulse_rate_hz=self.options.pulse_rate_hz or scene.pulse_rate_hz)
        array = array or self._array(scene.array)
        with blaming(name):
            self._simulator = Simulator(scene, array)
        self.array, self.title, self.description = self._simulator.array, Path(name).stem, scene.description
        self.settings, self.cells, self.pulses = scene.settings, scene.cells, None if request.loop else scene.pulses
        self._pass_pulses, self.may_have_ranges = scene.pulses, scene.cell_ranges_m is not None
        self.stated_keys = frozenset({"range_m"} if self.may_have_ranges else ())
        self._set_pace(scene.pulse_rate_hz, usual_speed=1.0)
        self.true_paths = true_paths(self._simulator)
        self.truth = truth_of_paths(self.true_paths)

    def _one_pass(self, stream_suffix: str, resume: Resume, block_pulses: int) -> Iterator[PulseBlock]:
        stream, first_pulse = f"{self.title[:200]}-{self.request.run_name}{stream_suffix}", 0
        if resume is not None and resume[0].startswith(f"{self.title[:200]}-"):
            stream, first_pulse = resume
        in_real_time = self.pulses_per_s and self.pulses_per_s == self._simulator.scene.pulse_rate_hz
        started_ns, offset_ns = time.time_ns(), None
        for block in self._simulator.blocks(block_pulses, stream=stream, first_pulse=first_pulse):
            if block.time_ns is not None:  # bursts, which have their own times
                offset_ns = started_ns - block.time_ns if offset_ns is None else offset_ns
                block = replace(block, time_ns=block.time_ns + offset_ns)
            elif in_real_time and block.pulse_rate_hz:
                elapsed_s = (block.first_pulse - first_pulse) / block.pulse_rate_hz
                block = replace(block, time_ns=started_ns + round(1e9 * elapsed_s))
            yield block


class _File(_Replay):
    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self._recording = open_recording(request.source or "", self.options, request.dwell)
        recording = self._recording
        self.array, self.title, self.cells = required_array(recording), recording.path.name, recording.cells
        self.dwell, self.pulses = recording.dwell, None if request.loop else recording.pulses
        self.settings = {"dwell_s": recording.dwell_s}
        self.notes, recording.notes[:] = recording.notes[:], []
        self._pass_pulses, self.sweep = recording.pulses, recording.sweep
        self.stated_keys = recording.stated_keys
        self._set_pace(recording.pulse_rate_hz, usual_speed=math.inf)
        self.truth = truth = truth_of_columns(recording.truth)
        if truth is not None and "path_u" not in recording.truth:
            cells = range(min(self.cells, _MOST_TRUE_CELLS))
            steady = [(cell, direction) for cell in cells for direction in truth(0, cell)][:_MOST_TRUE_CELLS]
            self.true_paths = [{"cells": [cell], "start": at, "turn": at, "travel_pulses": 1} for cell, at in steady]

    def _stored_index(self, stream: str, pulse: int) -> int:
        for segment in self._recording.segments:
            name = self.title if segment.stream is None else segment.stream
            if name == stream and 0 <= pulse - segment.first_pulse <= segment.pulses:
                return segment.start + pulse - segment.first_pulse
        return 0

    def _one_pass(self, stream_suffix: str, resume: Resume, block_pulses: int) -> Iterator[PulseBlock]:
        start = self._stored_index(resume[0].removesuffix(stream_suffix), resume[1]) if resume else 0
        for block in self._recording.blocks(block_pulses, start):
            while self._recording.notes:
                log.warning("%s", self._recording.notes.pop(0))
            yield replace(block, stream=block.stream + stream_suffix) if stream_suffix else block


def _refuse_scene_as_source(source: str) -> None:
    if source in shipped_names() and not os.path.exists(source) and not any(Path().glob(f"{source}.sigmf*")):
        raise InputError(f"There is no file {source}. For the scene of that name, give --scene {source}")


def open_origin(request: Request, array: Array | None = None, reads: bool = True) -> Origin:
    """Checks the request and what it names. A stage that `reads` no pulses itself gets only an array and settings."""
    if not reads:
        return _Elsewhere(request)
    if request.source is None:
        return _Scene(request, array)
    if request.scene is not None:
        raise InputError("--source and --scene both say where the pulses come from. Give one.")
    _refuse_scene_as_source(request.source)
    return _Live(request, array) if names_feed(request.source) else _File(request)


def inlet_for(job: Job, faults: Faults) -> Inlet:
    """The inlet of any stage."""
    if job.stage == "source":
        return open_origin(Request(**job.source), job.setup.array).inlet(job, faults)
    if job.stage != "beamformer":
        return LinkInlet(job, faults)
    return PulseInlet(job, faults) if job.supervised or job.setup.shards > 1 else SourceOrFeed(job, faults)
