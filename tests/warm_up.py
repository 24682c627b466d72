"""Compiles the kernels that the tests use most, for one named array: python tests/warm_up.py elan-21l"""

import sys
from dataclasses import replace

import numpy as np

import subbeam
from subbeam.core.settings import Settings
from subbeam.stages.chain import Chain

if __name__ == "__main__":
    array = subbeam.Array.named(sys.argv[1])
    # Two of these run at once, so each compiles a different share of the kernels that both arrays use.
    settings = Settings(memory=100, tracks=False) if array.is_line else Settings(method="classic")
    for each in (array, replace(array, gains=np.ones(array.channels))):
        pipeline = Chain(each, settings)
        for stage in (pipeline.beamformer, pipeline.tracker, *([] if array.is_line else [pipeline.tester])):
            stage.warm_up()
