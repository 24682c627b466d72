"""What the compiled fits know of the bank and the sector, and the beams' response to a target.

In the kernels a set of directions is a (targets, 2) matrix, with v = 0 on a line array. Where the directions are
unknowns, unknown `target * axes + axis` is that entry.
"""

from typing import NamedTuple

import numpy as np

from subbeam.arrays.sector import Sector
from subbeam.core.beams import Response
from subbeam.core.errors import InputError
from subbeam.simd.algebra import phasor
from subbeam.simd.jit import part
from subbeam.simd.matrices import Matrix, zero_of
from subbeam.simd.vectors import Lanes, add_inner, any_lane, larger, sqrt

# Grid points in one matrix product.
CHUNK = 8


class Steering(NamedTuple):
    """A `Response`, laid out for `steer`."""

    nodes: np.ndarray  # (nodes, 2)
    starts: np.ndarray
    indices: np.ndarray
    weights: np.ndarray  # (entries, 3) conjugated: for the response, and for its slopes along u and v
    axes: int


class Region(NamedTuple):
    """Where a fit may go, and how distance is measured there."""

    discs: tuple[tuple[float, float, float], tuple[float, float, float]]  # u, v and radius of each
    squares: tuple[float, float, float]  # the weights of du^2, 2 du dv and dv^2 in a squared natural distance


class Model(NamedTuple):
    steering: Steering
    region: Region
    points: np.ndarray  # (points, 2), the grid
    grid: np.ndarray  # (chunks, beams, CHUNK), its responses at unit length; real for a real bank


def in_plane(values: np.ndarray) -> np.ndarray:
    return np.pad(np.asarray(values, float), [(0, 0), (0, 2 - values.shape[1])])


def _check(response: Response, axes: int) -> None:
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


def grid_responses(response: Response, sector: Sector) -> np.ndarray:
    """`responses` for the sector's grid."""
    values = sector.grid_sums(response.dense_weights(), response.nodes.astype(float))
    return values.real if response.is_real else values


def steering_for(response: Response, signs_only: bool = False) -> Steering:
    """With `signs_only` the slopes are the cheaper difference beams, which weigh each half of the array alike."""
    nodes, indices = in_plane(response.nodes), response.indices.astype(np.int64)
    levers = np.sign(nodes.round(9)) if signs_only else 2 * np.pi * nodes
    weights = response.weights[:, None] * np.column_stack([np.ones(len(indices)), 1j * levers[indices]])
    return Steering(nodes, response.starts.astype(np.int64), indices, weights.conj(), response.nodes.shape[1])


def model_for(sector: Sector, response: Response) -> Model:
    _check(response, sector.axes)
    squares = np.pad(sector.metric @ sector.metric, (0, 2 - sector.axes)).tolist()
    look_u, look_v = in_plane(sector.look[None])[0].tolist()
    discs = (look_u, look_v, float(sector.reach)), (0.0, 0.0, float(sector.rim))
    region = Region(discs, (squares[0][0], squares[0][1], squares[1][1]))

    grid = grid_responses(response, sector)
    grid = np.pad(grid / np.maximum(np.linalg.norm(grid, axis=0), 1e-30), [(0, 0), (0, -grid.shape[1] % CHUNK)])
    chunks = np.ascontiguousarray(grid.reshape(len(grid), -1, CHUNK).transpose(1, 0, 2))
    return Model(steering_for(response), region, in_plane(sector.grid), chunks)


@part
def steer(steering: Steering, directions: Matrix, targets: int, waves: Matrix, vectors: Matrix) -> None:
    """Fills the columns of `vectors` with each target's response, and then the slope along each unknown."""
    nodes, starts, indices, weights, axes = steering
    for target in range(targets):
        u, v = directions[target, 0], directions[target, 1]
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
def squared_distance(region: Region, du: Lanes, dv: Lanes) -> Lanes:
    """In natural units."""
    return du * (du * region.squares[0] + dv * (2 * region.squares[1])) + dv * dv * region.squares[2]


@part
def confined(region: Region, u: Lanes, v: Lanes) -> tuple[Lanes, Lanes]:
    """The direction, pulled into the region."""
    for centre_u, centre_v, radius in region.discs:
        du, dv = u - centre_u, v - centre_v
        if any_lane(du * du + dv * dv > radius * radius * (1 - 1e-9)):
            excess = 1.0 - radius / larger(sqrt(du * du + dv * dv), radius)
            u, v = u - du * excess, v - dv * excess
    return u, v
