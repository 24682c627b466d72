"""The targets that a prediction is about."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from subbeam.arrays.array import Array
from subbeam.core.checks import DECIBELS, DEGREES, DIRECTION, POSITIVE, Check, between, checked_value, whole
from subbeam.core.errors import InputError
from subbeam.core.settings import MOST_TARGETS
from subbeam.scenes.scene import MODEL

_DERIVATIVE_STEP_BW = 1e-5


def _one_each(name: str, rule: Check, values: Any, count: int) -> np.ndarray:
    listed = [0.0] * count if values is None else np.atleast_1d(values).tolist()
    if len(listed) != count:
        raise InputError(f"{name} needs one value for each of the {count} targets, not {len(listed)}.")
    return np.array([checked_value(name, rule, value) for value in listed])


@dataclass(frozen=True, eq=False)
class Case:
    """Point targets in white noise, seen by an array that matches its description.

    Attributes:
        array: An `Array`, or the name of one. Subarrays are steered to the targets' centre.
        directions: (targets,) of u, or (targets, 2) of u and v.
        snr_db: The power of all targets together over the noise, in one channel and one pulse.
        relative_db: (targets,) their powers against each other. Default: equal.
        model: "swerling2", or "fixed" for amplitudes that do not change.
        phases_deg: (targets,) the phases of fixed amplitudes at the array's origin. Default: all 0.
    """

    array: Any
    directions: Any
    snr_db: float
    _: KW_ONLY
    relative_db: Any = None
    model: str = "swerling2"
    phases_deg: Any = None

    def __post_init__(self) -> None:
        array = self.array if isinstance(self.array, Array) else Array.named(str(self.array))
        listed = self.directions if np.iterable(self.directions) else [self.directions]
        directions = np.array([checked_value("Each of directions", DIRECTION, item) for item in listed])
        count, most = len(directions), min(MOST_TARGETS, array.channels - len(array.dead_channels) - 1)
        if not 1 <= count <= most:
            raise InputError(f"The array {array.name!r} allows from 1 to {most} targets, not {count}.")
        if len(np.unique(directions[:, : 1 if array.is_line else 2].round(12), axis=0)) < count:
            raise InputError(
                "Two of the directions are the same to this array"
                + (", which is a line and sees u only." if array.is_line else ". Move them apart.")
            )
        vars(self).update(
            array=array,
            directions=directions,
            snr_db=checked_value("snr_db", between(-100, 120), self.snr_db),
            relative_db=_one_each("relative_db", DECIBELS, self.relative_db, count),
            model=checked_value("model", MODEL, self.model),
            phases_deg=_one_each("phases_deg", DEGREES, self.phases_deg, count),
        )
        if self.model not in ("swerling2", "fixed"):
            raise InputError(f"The theory covers the models swerling2 and fixed. For {self.model}, run a study.")

    @classmethod
    def row(
        cls,
        array: Array | str,
        separation_bw: float,
        snr_db: float,
        *,
        count: int = 2,
        centre: ArrayLike = (0.0, 0.0),
        axis_deg: float = 0.0,
        **others: Any,
    ) -> "Case":
        """`count` targets `separation_bw` beamwidths apart, on a line at `axis_deg` from the u axis towards v."""
        array = array if isinstance(array, Array) else Array.named(array)
        count = checked_value("The number of targets", whole(1, MOST_TARGETS), count)
        axis_rad = np.radians(checked_value("axis_deg", DEGREES, axis_deg))
        step = checked_value("separation_bw", POSITIVE, separation_bw) * array.beamwidth
        offsets = np.outer(np.arange(count) - (count - 1) / 2, [step * np.cos(axis_rad), step * np.sin(axis_rad)])
        directions = offsets + checked_value("centre", DIRECTION, centre)
        if np.hypot(*directions.T).max() > 1:
            raise InputError("separation_bw and centre put a target outside the visible region u^2 + v^2 <= 1.")
        return cls(array, directions, snr_db, **others)


def axes(case: Case) -> int:
    return 1 if case.array.is_line else 2


def dimensions(case: Case) -> int:
    return case.array.channels - len(case.array.dead_channels)


def separation_bw(case: Case) -> float:
    """Between the closest two targets."""
    seen = case.directions[:, : axes(case)]
    distances = np.linalg.norm(seen[:, None] - seen, axis=-1)
    return float(distances[np.triu_indices(len(seen), 1)].min() / case.array.beamwidth)


def spread_to(case: Case, wanted_bw: float) -> Case:
    """The same targets, drawn together or apart about their centre."""
    centre = case.directions.mean(axis=0)
    return replace(case, directions=centre + (case.directions - centre) * wanted_bw / separation_bw(case))


def steering(case: Case, directions: np.ndarray) -> np.ndarray:
    """(live channels, targets) for (targets, 1 or 2) directions, scaled so that each channel has unit noise."""
    array, centre = case.array, case.directions.mean(axis=0)
    response = array.steering(directions[:, 0], directions[:, 1] if directions.shape[1] == 2 else 0.0, look=centre)
    if array.noise_powers is not None:
        response = response / np.sqrt(array.noise_powers)
    return np.delete(response, array.dead_channels, axis=1).T


def derivatives(case: Case) -> np.ndarray:
    """(live channels, targets * axes): each target's steering vector by u, and on a planar array then by v."""
    step = _DERIVATIVE_STEP_BW * case.array.beamwidth
    slopes = [
        (steering(case, case.directions + shift) - steering(case, case.directions - shift)) / (2 * step)
        for shift in step * np.eye(2)[: axes(case)]
    ]
    return np.stack(slopes, axis=-1).reshape(dimensions(case), -1)


def amplitude_factor(case: Case) -> np.ndarray:
    """F, (targets, rank), such that F F* is the amplitudes' mean outer product at unit noise."""
    weights = 10 ** (case.relative_db / 10)
    sizes = np.sqrt(10 ** (case.snr_db / 10) * weights / weights.sum())
    return (sizes * np.exp(1j * np.radians(case.phases_deg)))[:, None] if case.model == "fixed" else np.diag(sizes + 0j)


def remove_span(vectors: np.ndarray, of: np.ndarray) -> np.ndarray:
    """What is left of the columns `vectors` outside the span of the columns `of`."""
    basis = np.linalg.qr(of)[0]
    return vectors - basis @ (basis.conj().T @ vectors)
