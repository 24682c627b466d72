"""Where a scene's targets travel, in the form that the status topic carries."""

from typing import Any

import numpy as np

from subbeam.scenes.simulator import Simulator
from subbeam.scenes.surface import LowFlight


def true_paths(simulator: Simulator) -> list[dict[str, Any]]:
    """One map for each target and mirror image.

    In each of `cells`, it goes from `start` [u, v] to `turn` and back for ever, taking `travel_pulses` each way.
    One that flies has no `cells`, but a `flight`: its `start_m` and `step_m` as in `Flight`, the range of cell 0, the
    size of a cell, and how many there are. One with a height also has `low`: the further fields of `LowFlight`.
    """
    paths = []
    for source in (echo.source for echo in simulator.echoes if not echo.source.is_jammer):
        travel_pulses = source.emitter.travel_pulses or 1
        for ends, _ in source.rays(np.array([0, travel_pulses])):
            start, turn = ends.tolist()
            if (flight := source.flight) is not None and source.gates is not None and not source.travel.any():
                told = [flight.start_m.tolist(), flight.step_m.tolist(), *source.gates, simulator.scene.cells]
                paths.append({"cells": [], "start": start, "turn": turn, "travel_pulses": 1, "flight": told})
                if isinstance(flight, LowFlight):
                    paths[-1]["low"] = [flight.height_m, flight.climb_m, flight.array_height_m, flight.tilt_rad]
                break
            paths.append(
                {"cells": source.cells_at(0).tolist(), "start": start, "turn": turn, "travel_pulses": travel_pulses}
            )
    return paths
