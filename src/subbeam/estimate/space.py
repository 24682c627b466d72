"""Where a fit may go: the sector's edge, its measure of distance, and the grid from which fits start."""

from typing import NamedTuple

import numpy as np

from subbeam.arrays.sector import Sector
from subbeam.core.beams import Response
from subbeam.model.response import in_plane
from subbeam.simd.jit import part
from subbeam.simd.vectors import Lanes, any_lane, larger, sqrt

# Grid points in one matrix product.
CHUNK = 8


class Region(NamedTuple):
    discs: tuple[tuple[float, float, float], tuple[float, float, float]]  # u, v and radius of each; a fit is in both
    squares: tuple[float, float, float]  # the weights of du^2, 2 du dv and dv^2 in a squared natural distance


class Grid(NamedTuple):
    points: np.ndarray  # (points, 2)
    beams: np.ndarray  # (chunks, beams, CHUNK), the points' responses at unit length; real for a real bank


def region_of(sector: Sector) -> Region:
    squares = sector.metric @ sector.metric
    look_u, look_v = in_plane(sector.look[None])[0].tolist()
    discs = (look_u, look_v, float(sector.reach)), (0.0, 0.0, float(sector.rim))
    planar = (float(squares[0, 1]), float(squares[1, 1])) if sector.axes == 2 else (0.0, 0.0)
    return Region(discs, (float(squares[0, 0]), *planar))


def grid_of(sector: Sector, response: Response) -> Grid:
    values = sector.grid_sums(response.dense_weights(), response.nodes.astype(float))
    values = values.real if response.is_real else values
    padded = np.zeros((len(values), -(-values.shape[1] // CHUNK) * CHUNK), values.dtype)
    padded[:, : values.shape[1]] = values / np.maximum(np.linalg.norm(values, axis=0), 1e-30)
    return Grid(in_plane(sector.grid), np.ascontiguousarray(padded.reshape(len(values), -1, CHUNK).transpose(1, 0, 2)))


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
