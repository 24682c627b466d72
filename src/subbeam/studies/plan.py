"""A checked study: its cases, and the points at which each is measured."""

import hashlib
import json
from dataclasses import dataclass, fields, is_dataclass
from functools import cached_property
from typing import Any

import numpy as np

import subbeam
from subbeam.arrays.array import Array
from subbeam.core.settings import Settings
from subbeam.scenes.scene import Scene

# The columns for which a study may state figures from elsewhere, to be shown beside ours.
MEASURES = ("right_count", "too_many", "too_few", "error_bw", "bias_bw")


def _as_json(value: Any) -> Any:
    if is_dataclass(value):
        return {declared.name: getattr(value, declared.name) for declared in fields(value)}
    if isinstance(value, np.ndarray):
        return hashlib.sha256(value.tobytes()).hexdigest()
    return repr(value)


@dataclass(frozen=True, eq=False, kw_only=True)
class Experiment:
    """All that decides the outcome of a numbered draw."""

    scene: Scene
    array: Array
    settings: Settings
    seed: int
    jitter_bw: float
    interference_pulses: int

    @cached_property
    def fingerprint(self) -> str:
        """Changes whenever the outcome may, so that stale results are never resumed."""
        text = json.dumps([subbeam.__version__, self], default=_as_json)
        return hashlib.sha256(text.encode()).hexdigest()[:24]


@dataclass(frozen=True, eq=False, kw_only=True)
class Point:
    swept: dict[str, Any]  # this point's value of each swept key
    experiment: Experiment
    trials: int
    trials_per_draw: int
    published: dict[str, float]


@dataclass(frozen=True, eq=False, kw_only=True)
class StudyCase:
    name: str
    title: str
    goal: float | None  # the chance of the right count whose crossing is reported
    points: list[Point]
