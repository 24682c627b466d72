"""Where a scene's targets travel, in the form that the status topic carries."""

from typing import Any

import numpy as np

from subbeam.scenes.simulator import Simulator


def true_paths(simulator: Simulator) -> list[dict[str, Any]]:
    """One map for each target and mirror image.

    In each of `cells`, it goes from `start` [u, v] to `turn` and back for ever, taking `travel_pulses` each way.
    """
    paths = []
    for source in (echo.source for echo in simulator.echoes if not echo.source.is_jammer):
        travel_pulses = source.emitter.travel_pulses or 1
        for ends, _ in source.rays(np.array([0, travel_pulses])):
            start, turn = ends.tolist()
            paths.append({"cells": source.cells.tolist(), "start": start, "turn": turn, "travel_pulses": travel_pulses})
    return paths
