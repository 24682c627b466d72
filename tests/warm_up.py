"""Compiles the kernels that the tests use most, for one named array: python tests/warm_up.py elan-21l"""

import sys

import subbeam
from subbeam.core.settings import Settings
from subbeam.stages.chain import Chain

if __name__ == "__main__":
    pipeline = Chain(subbeam.Array.named(sys.argv[1]), Settings(method="classic"))
    for stage in (pipeline.beamformer, pipeline.tester, pipeline.tracker):
        stage.warm_up()
