"""What the search of a wide planar grid works out once, and each thread's room to do it in."""

import threading
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from subbeam.arrays.sector import BEAMWIDTH_NATURAL, Sector
from subbeam.core.beams import Response
from subbeam.core.blocks import for_kernel
from subbeam.estimate.plane.transform import Sums, Transform, size_for, transform_for
from subbeam.simd.panels import PANEL, RUN, aligned_zeros, padded
from subbeam.simd.vectors import WIDE

# What a baseline and a bin of the transform cost, in steerings of one beam to one point for a dwell of 20 pulses. As
# the tracker transforms once for each target, it must be several times cheaper. Measured on thinned arrays of 6 to 192.
_BASELINE_COST, _BIN_COST, _LEAST_SAVING = 3.0, 0.7, 3.0
# The transform's error would swamp a beam with less than this of the best gain, such as one in a jammer's null.
_LEAST_GAIN = 0.05
# How many of the points that it ranks best are steered to: enough for the nearest to a peak, and its six neighbours.
BEST = 8


class Plane(NamedTuple):
    """Complex numbers in float32 arrays are I and Q by turns. A row has `columns`: its pulses, then known targets."""

    transform: Transform
    cells: np.ndarray  # int32, shaped as the transform's result: the point in each, or -1
    scales: np.ndarray  # the same shape: 1 / gain, or 0 where there is no point or the transform is not to be trusted
    places: np.ndarray  # (points, 2) int64, each point's row and column there
    nulled: np.ndarray  # int64, the points where it is not to be trusted
    to_cells: np.ndarray  # (3, 2): a direction's row and column are (u, v, 1) times this
    reach: float  # how many rows or columns a target's neighbourhood may span, each way
    points: np.ndarray  # (points, 2) float64
    metric: np.ndarray
    responses: np.ndarray  # (points, floats), at unit length
    # The response's weights in compressed columns, by node, with the phases of the lattice's origin.
    starts: np.ndarray
    indices: np.ndarray
    weights: np.ndarray
    strongest: np.ndarray  # (rows,) int64, each occupied row's best point: the beamformer finds it for the tracker
    # The rest is working memory.
    known: np.ndarray  # (depth, beams) complex128, the responses of the targets to remove
    directions: np.ndarray  # (depth, 2) float64, theirs
    listed: np.ndarray  # int64, points
    gains: np.ndarray  # float64, of those listed
    by_beam: np.ndarray  # panels, beams to columns
    by_column: np.ndarray  # panels, columns to nodes
    at_nodes: np.ndarray  # (nodes, floats of the columns)
    covariance: np.ndarray  # (panels, nodes, PANEL)
    lattice: Sums
    rows: np.ndarray  # (RUN or depth, floats), responses
    sums: np.ndarray  # the same rows, floats of the columns
    is_pulse: np.ndarray  # (floats of the columns,) 1 or 0


@lru_cache(maxsize=4)
def _lattice(sector: Sector) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A middle point, the two steps, and each point's whole steps from there; on the rim, those of the nearest."""
    grid, steps = sector.grid, sector.step * np.array([[1, 0], [0.5, np.sqrt(0.75)]])
    origin = grid[np.linalg.norm((grid - grid.mean(axis=0)) @ sector.metric, axis=1).argmin()]
    natural = (grid - origin) @ sector.metric
    corners = np.floor(natural @ np.linalg.inv(steps))[:, None] + [[0, 0], [0, 1], [1, 0], [1, 1]]
    nearest = np.linalg.norm(corners @ steps - natural[:, None], axis=2).argmin(axis=1)
    return origin, steps @ np.linalg.inv(sector.metric), corners[np.arange(len(grid)), nearest].astype(int)


@lru_cache(maxsize=4)
def _transform(sector: Sector, nodes: bytes) -> Transform:
    _, steps, coordinates = _lattice(sector)
    return transform_for(np.frombuffer(nodes).reshape(-1, 2) @ steps.T, coordinates)


class PlaneScan:
    """For one sector and one bank."""

    def __init__(self, sector: Sector, response: Response) -> None:
        nodes, weights, shared = response.nodes.astype(float), response.dense_weights(), sector.centred or sector
        if response.is_real:  # the real part of a wave is the mean of it and that at the opposite node
            nodes, weights = np.concatenate([nodes, -nodes]), np.hstack([weights, weights.conj()]) / 2
        values, points = sector.grid_sums(weights, nodes).T, len(sector.grid)
        gains = np.maximum(np.linalg.norm(values, axis=1) ** 2, 1e-60)
        responses = aligned_zeros(points, padded(2 * len(weights)))
        responses.view(np.complex64)[:, : len(weights)] = values / np.sqrt(gains)[:, None]
        origin, steps, coordinates = _lattice(shared)
        origin = origin + sector.look - shared.look
        # A point on the rim is off the lattice, and is credited with what a peak there would lose on it.
        off = np.linalg.norm((origin + coordinates @ steps - sector.grid) @ sector.metric, axis=1)
        transform, nulled = _transform(shared, nodes.tobytes()), gains < _LEAST_GAIN * gains.max()
        middle, to_cells = len(transform.kept) // 2, np.linalg.inv(steps)[:, ::-1]
        places = np.ascontiguousarray(coordinates[:, ::-1] + middle)
        cells, scales = np.full(transform.factors.shape, -1, np.int32), np.zeros_like(transform.factors)
        cells[tuple(places.T)] = np.arange(points)
        scales[tuple(places.T)] = np.where(nulled, 0, gains.max() / gains / (1 - off**2))
        weights = (weights * np.exp(2j * np.pi * nodes @ origin) / np.sqrt(gains.max())).T
        by_node, indices = np.nonzero(weights)
        starts = np.searchsorted(by_node, np.arange(len(nodes) + 1))
        self._plan: tuple[Any, ...] = (
            *(transform, cells, scales, places, np.flatnonzero(nulled)),
            np.vstack([to_cells, middle - origin @ to_cells]).copy(),
            (BEAMWIDTH_NATURAL / sector.step + 0.5) / float(np.sqrt(0.75)),
            *(np.ascontiguousarray(sector.grid), sector.metric, responses),
            *(starts, indices.copy(), weights[by_node, indices].astype(np.complex64)),
        )
        self._sizes = points, *weights.shape

    def workspace(self, pulses: int, depth: int, strongest: np.ndarray | None = None) -> Plane:
        """For this thread, to search rows of `pulses` with up to `depth` targets removed."""
        transform = self._plan[0]
        form = *self._sizes, pulses, depth, len(transform.twiddles), len(transform.kept)
        strongest = np.zeros(0, np.int64) if strongest is None else for_kernel(strongest, np.int64)
        return Plane._make((*self._plan, strongest, *_MEMORY.suiting(form, transform)))


class _Memory(threading.local):
    """Shared by the plans of one size, of which a scanning radar has hundreds."""

    def __init__(self) -> None:
        self._kept: dict[tuple[int, ...], tuple[Any, ...]] = {}

    def suiting(self, form: tuple[int, ...], transform: Transform) -> tuple[Any, ...]:
        if form not in self._kept:
            if len(self._kept) > 3:  # the beamformer's, and the tracker's for a dwell and for a memory
                del self._kept[next(iter(self._kept))]
            points, nodes, beams, pulses, depth = form[:5]
            floats, rows = padded(2 * (pulses + depth)), max(RUN, depth)
            self._kept[form] = (
                *(np.zeros((depth, beams), complex), np.zeros((depth, 2))),
                *(np.zeros(BEST + points, np.int64), np.zeros(BEST + points)),
                aligned_zeros(floats // PANEL, beams, 2, PANEL),
                aligned_zeros(-(-nodes // WIDE), pulses + depth, 2, PANEL),
                *(aligned_zeros(nodes, floats), aligned_zeros(-(-nodes // WIDE), nodes, PANEL)),
                Sums.make(transform),
                *(aligned_zeros(rows, padded(2 * beams)), aligned_zeros(rows, floats)),
                (np.arange(floats) < 2 * pulses).astype(np.float32),
            )
        return self._kept[form]


_MEMORY = _Memory()


def plane_scan(sector: Sector, response: Response) -> PlaneScan | None:
    """None where steering to every point of the grid is about as quick."""
    if sector.axes == 1:
        return None
    nodes, beams = len(response.nodes) * (1 + response.is_real), len(response.starts) - 1
    cost = _BASELINE_COST * nodes**2 / 2 + _BIN_COST * size_for(_lattice(sector.centred or sector)[2]) ** 2
    is_wide = len(sector.grid) * beams / (1 + response.is_real) > _LEAST_SAVING * cost
    return PlaneScan(sector, response) if is_wide else None
