"""Shedding, checkpoints and restarts, without sockets."""

import sys
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from running import pair, wait_for

from subbeam import Array, InputError
from subbeam.core.blocks import PulseBlock
from subbeam.core.settings import Settings
from subbeam.feeds.sequencer import Sequencer
from subbeam.frontend.step import Step
from subbeam.stream.checkpoint import Checkpoint
from subbeam.stream.faults import Faults
from subbeam.stream.job import Job, Setup
from subbeam.stream.links.backlog import Backlog
from subbeam.stream.links.runner import Item
from subbeam.stream.supervision import supervisor
from subbeam.stream.supervision.metrics import samples
from subbeam.stream.supervision.standby import spawn
from subbeam.stream.supervision.steps import BeamformerStep, make_stage
from subbeam.stream.supervision.supervisor import Child, GaveUp
from subbeam.stream.wire.messages import Progress


def numbered(start, stop):
    return PulseBlock(samples=np.arange(start, stop, dtype=np.complex64).reshape(-1, 1, 1), first_pulse=start)


@pytest.mark.parametrize(("pulses", "blocks", "taken"), [(20, 3, [60]), (20, 9, [180]), (5, 3, [15])])
def test_waiting_blocks_are_joined(pulses, blocks, taken):
    sequencer, backlog = Sequencer(lambda _: 20, Faults()), Backlog(lambda _: 20)
    for start in range(0, pulses * blocks, pulses):
        backlog.put(*sequencer.push(numbered(start, start + pulses)))
    assert [len(block.samples) for block, _ in iter(backlog.take, None)] == taken


@pytest.mark.parametrize("seed", range(40))
def test_a_backlog_passes_on_or_sheds_each_dwell_whole(seed):
    rng = np.random.default_rng(seed)
    dwell = int(rng.integers(1, 30))
    sequencer, backlog, sent, taken = Sequencer(lambda _: dwell, Faults()), Backlog(lambda _: dwell), 0, []
    for _ in range(200):
        block = numbered(sent, sent := sent + int(rng.integers(1, 50)))
        backlog.put(*sequencer.push(block))
        backlog.shed_to(5000, 1000)
        assert backlog.bytes <= 5000
        if rng.random() < 0.15:
            taken += filter(None, [backlog.take()])
    taken += iter(backlog.take, None)
    pulses = np.concatenate([block.samples.real.ravel() for block, _ in taken]).astype(int)
    assert 0 < backlog.shed == sent - len(pulses)
    assert (np.diff(pulses) > 0).all()
    assert all(size == min(dwell, sent - slot * dwell) for slot, size in Counter((pulses // dwell).tolist()).items())


@pytest.mark.parametrize("block_pulses", [1, 7, 20, 500])
def test_a_limit_on_dwells_cuts_the_stream_at_the_same_pulse(block_pulses):
    sequencer = Sequencer(lambda _: 20, Faults(), dwells=3)
    blocks = [
        block for at in range(5, 600, block_pulses) for block, _ in sequencer.push(numbered(at, at + block_pulses))
    ]
    assert (sum(len(block.samples) for block in blocks), blocks[-1].end) == (60, True)


@pytest.mark.parametrize(
    ("starts", "streams", "missing", "wild"),
    [
        ([0, 2**62, 10, 20], [""] * 3, 0, 1),
        ([0, 2**62, 20, 30], [""] * 3, 10, 1),  # the wild block was the second
        ([0, 10**6, 10**6 + 10], [""] * 3, 10**6 - 10, 0),
        ([0, 10**6, 2 * 10**6], [""] * 3, 2 * 10**6 - 20, 0),
        ([0, 10, 2**50], [""] * 2, 0, 1),
        ([0, 2**50, 2**50 + 10], ["", "~2", "~2"], 0, 0),
    ],
)
def test_a_long_gap_is_believed_unless_the_next_block_goes_back(starts, streams, missing, wild):
    sequencer = Sequencer(lambda _: 10, faults := Faults())
    passed = [each for at in starts for each in sequencer.push(replace(numbered(0, 10), first_pulse=at))]
    passed += sequencer.close(ended=True)
    assert [block.stream for block, _ in passed if len(block.samples)] == streams
    assert (passed[-1][1].missing, faults.counters["messages_wild"]) == (missing, wild)


def test_a_stream_that_is_played_again_gets_another_name_even_from_another_process():
    saved, names = None, []
    for _ in range(3):
        sequencer = Sequencer(lambda _: 10, Faults(), saved=saved)
        names += [block.stream for block, _ in sequencer.push(replace(numbered(0, 10), stream="a", end=True))]
        saved = sequencer.to_save()
    assert names == ["a", "a~2", "a~3"]


def test_what_the_front_end_learned_reaches_the_metrics_and_the_next_process(tmp_path, monkeypatch):
    class Learner(Step):
        dwells = 0
        is_wanted = classmethod(lambda *_: True)

        def __call__(self, batch):
            self.dwells += len(batch.samples)
            self.findings.status["calibration"] = {"state": "learning", "gains_db": [0.0, self.dwells]}
            return [batch]

        def to_save(self):
            return self.dwells

        def restore(self, saved):
            self.dwells = saved

    monkeypatch.setattr("subbeam.frontend.chain._STEPS", (Learner,))
    for settings, dwells in [(Settings(), 5), (Settings(), 10), (Settings(alpha=0.01), 5)]:
        setup = Setup(array=Array.named("elan-21l"), settings=settings)
        job = Job(stage="beamformer", setup=setup, output="", state=str(tmp_path / "state"))
        step = BeamformerStep(job, make_stage(job))
        step(Item(PulseBlock(samples=pair(100)), Progress()))
        told = [(name, labels, value) for _, name, _, labels, value in samples(step.beat())]
        assert ("receiver_calibration_gains_db", {"channel": "1"}, dwells) in told
        assert ("receiver_calibration_state", {"state": "learning"}, 1) in told


def test_a_checkpoint_spoilt_in_writing_falls_back_to_the_one_before(tmp_path):
    path = tmp_path / "state"
    checkpoint = Checkpoint(str(path))
    for word in ("earlier", "later"):
        checkpoint.save({"word": word})
    assert Checkpoint(str(path)).saved == {"word": "later"}
    with path.open("r+b") as file:
        file.seek(path.read_bytes().index(b"later"))
        file.write(b"X")
    assert Checkpoint(str(path)).saved == {"word": "earlier"}


@pytest.mark.parametrize(("content", "cause"), [(b"my notes", "not a subbeam"), (b"subbeam state 2\n", "later")])
def test_a_checkpoint_leaves_another_file_as_it_is(tmp_path, content, cause):
    (path := tmp_path / "state").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        Checkpoint(str(path))
    assert path.read_bytes() == content


def test_a_stage_that_keeps_crashing_is_given_up_on_with_its_last_words(monkeypatch, caplog):
    monkeypatch.setattr(supervisor, "BACK_OFF_S", (0.0, 0.01))
    child = Child("tracker", lambda: spawn([sys.executable, "-c", "raise MemoryError('no room')"]))
    with pytest.raises(GaveUp, match=r"tracker exited with status 1 \(MemoryError: no room\).*3 times"):
        wait_for(child.keep_alive)
    assert child.restarts == caplog.text.count("Starting it again") == 2


def test_a_stage_that_shows_no_life_is_started_again(monkeypatch, caplog):
    monkeypatch.setattr(supervisor, "FROZEN_S", 0.05)
    child = Child("tracker", lambda: spawn([sys.executable, "-c", "input()"]))
    wait_for(lambda: child.kill_if_frozen() or child.keep_alive() or child.restarts)
    child.end()
    assert "tracker has shown no sign of life" in caplog.text


def test_a_folder_too_deep_for_a_socket_gives_a_port_of_this_host(tmp_path):
    assert supervisor.private_endpoint(tmp_path / ("x" * 120), "tracker").startswith("tcp://127.0.0.1:")
