"""Puts one stage's inlet, work and outlet together."""

from collections.abc import Callable

from subbeam.stream.faults import Faults
from subbeam.stream.job import Job
from subbeam.stream.links.collector import Collector
from subbeam.stream.links.relay import LinkOutlet
from subbeam.stream.links.runner import Inlet, LinkWork, Outlet, Runner
from subbeam.stream.supervision.steps import STEPS, ShardStep, make_stage


def _outlet(job: Job, faults: Faults) -> Outlet:
    is_last = job.stage == "collector" or (job.stage == "tester" and job.setup.shards == 1 and not job.supervised)
    return Collector(job, faults) if is_last else LinkOutlet(job, faults)


def _step(job: Job) -> LinkWork:
    if job.stage not in STEPS:
        return ShardStep(job) if job.stage == "source" else LinkWork()
    stage = make_stage(job)
    stage.warm_up()
    return STEPS[job.stage](job, stage)


def assemble(job: Job, make_inlet: Callable[[Job, Faults], Inlet]) -> Runner:
    """A stage that is bound and has its kernels loaded. Endpoints and keys are checked before the slow part."""
    faults = Faults()
    inlet = make_inlet(job, faults)
    outlet = _outlet(job, faults)
    if isinstance(outlet, Collector):
        outlet.warm_up()
    return Runner(job, inlet, _step(job), outlet, faults)
