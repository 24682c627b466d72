"""The beams' response to a target, and its slopes along the target's unknowns.

In the kernels, the unknowns of some targets are a matrix with a row for each: u, v (0 on a line array), and the extra
unknowns of `model/effects.py`. A matrix of vectors has a column for each target's response. Then come each target's
slopes: along each axis, and along each extra unknown.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from subbeam.arrays.sector import Sector
from subbeam.core.beams import Response
from subbeam.core.errors import InputError
from subbeam.model.effect import ALONG_U, ALONG_V, FIRST_EXTRA, PRIOR_COLUMNS, WAVE, Ray
from subbeam.model.effects import Effects, build_ray
from subbeam.simd.algebra import phasor
from subbeam.simd.jit import part
from subbeam.simd.matrices import Matrix, allocate, block, zero_of
from subbeam.simd.vectors import Lanes, add_inner, gather


class Steering(NamedTuple):
    """A `Response`, laid out for the kernels."""

    nodes: np.ndarray  # this and the next as in `Ray`
    transmitters: np.ndarray
    starts: np.ndarray
    indices: np.ndarray
    weights: np.ndarray  # (entries, 3) conjugated: for the response, and for a plane wave's slopes along u and v
    axes: int


def in_plane(values: np.ndarray) -> np.ndarray:
    """(points, 2) from (points, axes)."""
    padded = np.zeros((len(values), 2))
    padded[:, : values.shape[1]] = values
    return padded


def check_response(response: Response, axes: int) -> None:
    """Kernels check no bounds, so a response from another process is checked here."""
    starts, indices = response.starts, response.indices
    if not (
        response.nodes.shape[1:] == (axes,)
        and starts.ndim == indices.ndim == 1
        and len(starts) > 1
        and starts[0] == 0
        and indices.shape == response.weights.shape == (starts[-1],)
        and (np.diff(starts) >= 0).all()
        and ((indices >= 0) & (indices < len(response.nodes))).all()
    ):
        raise InputError("The beams' response does not fit this array. Give every stage the same array and settings.")


def responses(response: Response, points: np.ndarray) -> np.ndarray:
    """(beams, points) for (points, axes)."""
    values = response.dense_weights() @ np.exp(2j * np.pi * response.nodes @ points.T)
    return values.real if response.is_real else values


def transformed(response: Response, matrix: np.ndarray) -> Response:
    """Of the complex beams `matrix` times these."""
    weights = matrix @ response.dense_weights()
    beams, nodes = weights.shape
    starts, indices = np.arange(beams + 1) * nodes, np.tile(np.arange(nodes), beams)
    return replace(response, starts=starts, indices=indices, weights=weights.ravel())


def as_complex(response: Response) -> Response:
    """The same, in a form that holds for any wave: a real part is the mean of a wave and that at the opposite node."""
    if not response.is_real:
        return response
    return Response(
        nodes=np.concatenate([response.nodes, -response.nodes]),
        starts=2 * response.starts,
        indices=np.column_stack([response.indices, response.indices + len(response.nodes)]).ravel(),
        weights=np.column_stack([response.weights, response.weights.conj()]).ravel() / 2,
        is_real=False,
    )


def steering_for(sector: Sector, response: Response, signs_only: bool = False) -> Steering:
    """With `signs_only` the slopes are the cheaper difference beams, which weigh each half of the array alike."""
    array, nodes, indices = sector.array, in_plane(response.nodes), response.indices.astype(np.int64)
    levers = np.sign(nodes.round(9)) if signs_only else 2 * np.pi * nodes
    weights = response.weights[:, None] * np.column_stack([np.ones(len(indices)), 1j * levers[indices]])
    transmitters = np.zeros((0, 2))
    if array.transmitters is not None and len(array.transmitters) == len(nodes):
        # Both legs start from one point, half way to the centre of the virtual array.
        transmitters = array.phase_sign * (array.transmitters - array.positions.mean(axis=0) / 2)
    return Steering(nodes, transmitters, response.starts.astype(np.int64), indices, weights.conj(), sector.axes)


@part
def allocate_ray(scratch: np.ndarray, steering: Steering, extras: int) -> Ray:
    return Ray(
        steering.nodes,
        steering.transmitters,
        allocate(scratch, extras, PRIOR_COLUMNS, 0.0),
        allocate(scratch, 1, 2, 0.0),
        allocate(scratch, 2 + extras, 2, 0.0),
        allocate(scratch, len(steering.nodes), FIRST_EXTRA + extras, 0j),
    )


@part
def load_priors(effects: Effects, first_row: int, ray: Ray) -> None:
    for extra in range(ray.priors.shape[0]):
        for column in range(PRIOR_COLUMNS):
            ray.priors[extra, column] = gather(effects.priors, first_row, PRIOR_COLUMNS * extra + column)


@part
def steer(steering: Steering, unknowns: Matrix, targets: int, waves: Matrix, vectors: Matrix) -> None:
    """Fills `vectors` for plane waves with no extra unknowns. They may be real. `waves` is room for the nodes."""
    nodes, _, starts, indices, weights, axes = steering
    for target in range(targets):
        u, v = unknowns[target, 0], unknowns[target, 1]
        for node in range(len(nodes)):
            waves[node, 0] = phasor(u * nodes[node, 0] + v * nodes[node, 1])
        for beam in range(len(starts) - 1):
            value = along_u = along_v = zero_of(vectors)
            for entry in range(np.uint64(starts[beam]), np.uint64(starts[beam + 1])):
                wave = waves[indices[entry], 0]
                value = add_inner(value, weights[entry, 0], wave)
                along_u = add_inner(along_u, weights[entry, 1], wave)
                along_v = add_inner(along_v, weights[entry, 2], wave)
            # On a line array the second store overwrites the first.
            vectors[beam, targets + target * axes + axes - 1] = along_v
            vectors[beam, target], vectors[beam, targets + target * axes] = value, along_u


@part
def in_beam(steering: Steering, waves: Matrix, column: int, beam: int) -> Lanes:
    """What one beam makes of a column of waves at the nodes."""
    total = zero_of(waves)
    for entry in range(np.uint64(steering.starts[beam]), np.uint64(steering.starts[beam + 1])):
        total = add_inner(total, steering.weights[entry, 0], waves[steering.indices[entry], column])
    return total


@part
def steer_target(
    steering: Steering,
    effects: Effects,
    unknowns: Matrix,
    target: int,
    place: np.ndarray,
    ray: Ray,
    response: Matrix,
    slopes: Matrix,
) -> None:
    """One target with its effects: fills `response` (beams, 1), and as many `slopes` as that has columns."""
    axes, extras = steering.axes, block(unknowns, target, 2, 1, ray.priors.shape[0])
    build_ray(effects, axes, block(unknowns, target, 0, 1, 2), extras, place, ray)
    for beam in range(response.shape[0]):
        response[beam, 0] = in_beam(steering, ray.waves, np.int64(WAVE), beam)
        if not slopes.shape[1]:
            continue
        along_u = along_v = in_beam(steering, ray.waves, np.int64(ALONG_U), beam)
        if axes == 2:
            along_v = in_beam(steering, ray.waves, np.int64(ALONG_V), beam)
        for slope in range(slopes.shape[1]):
            extra = slope - axes
            if extra >= 0 and effects.shapes_wave[extra]:
                slopes[beam, slope] = in_beam(steering, ray.waves, FIRST_EXTRA + extra, beam)
            else:
                unknown = slope if extra < 0 else 2 + extra
                slopes[beam, slope] = along_u * ray.jacobian[unknown, 0] + along_v * ray.jacobian[unknown, 1] * (
                    axes - 1
                )
