"""What a dwell adds to the evidence of each track in it.

The tester works this out, and it travels with the targets as the column `pooled`, because tracks with a range are
formed only after the shards have joined. Targets close to each other are one group with one set of beams,
since a formation is counted as one in some dwells and as two in others.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from subbeam.arrays.array import Array
from subbeam.arrays.sector import BEAMWIDTH_NATURAL
from subbeam.core.beams import FitBlock, Response
from subbeam.core.blocks import for_kernel
from subbeam.core.settings import MOST_TARGETS
from subbeam.simd.jit import kernel, part
from subbeam.simd.matrices import SCRATCH, Matrix, allocate, block, has_room
from subbeam.simd.vectors import LANES, complex_lanes, lanes, real, with_lane
from subbeam.tracks.pooled.local_beams import (
    BEAMS,
    SparseResponse,
    basis_for,
    differentiate,
    energy_of,
    into_bank,
    orthonormalise,
    turn_nodes,
)

COLUMN = "pooled"
VISIT = np.dtype(
    [
        ("beams", np.complex128, BEAMS),  # of its group; all 0 where there are none
        ("centre", np.float64, 2),  # u and v of those beams
        ("scale", np.float64),  # the frequency over the array's own
        ("spare", np.float64),  # the energy in each of the dimensions that no beam and no other target has
        ("foreign", np.float64),  # the energy of the targets outside the group
        ("distortion", np.float64),  # by whitening and those targets: 0 if the beams are as the array's own
        ("row", np.float64),  # among the occupied ones; -1 once the beams are worked out
        ("place", np.float64),  # of the target in its report
        ("count", np.float64),  # of its report
        ("group", np.float64),  # the place of the group's first target
        ("members", np.float64),
        ("width", np.float64),  # from the group's first target to its farthest, in natural units
        ("width_variance", np.float64),
        ("scatter", np.float64),  # the mean square distance of its targets' power from its centre, likewise
        ("pulse_rate_hz", np.float64),  # this and the next are 0 if not known
        ("frequency_hz", np.float64),
    ]
)
WIDTH = VISIT.itemsize // 8
# The least share of the sum beam's energy that is taken to be the echo's.
_LEAST_ECHO = 0.25
# Two targets that stand for a wide formation lie up to this far apart, and six beams still hold both.
_GROUP_GAP = 1.4 * BEAMWIDTH_NATURAL
_EVERY_ROW = -2
_NO_RANGES = np.zeros(0)


class _Found(NamedTuple):
    counts: np.ndarray  # (rows,), like the next two
    whitening: np.ndarray
    range_m: np.ndarray  # or empty
    occupied: np.ndarray  # (occupied,), like the next three
    leading: np.ndarray
    noise: np.ndarray
    pulses: np.ndarray
    u: np.ndarray  # (targets,), like the rest
    v: np.ndarray
    sigma_u: np.ndarray
    snr_db: np.ndarray


class _About(NamedTuple):
    whitener: int  # of the rows to take
    scale: float
    rate_hz: float
    frequency_hz: float
    multipath: bool
    is_line: bool
    tilt_rad: float
    array_height_m: float  # 0 if not known


@part
def _distance(basis: Any, scale: float, u: float, v: float) -> float:
    natural = basis.to_natural
    v *= basis.axes - 1
    return scale * math.sqrt(
        (natural[0, 0] * u + natural[0, 1] * v) ** 2 + (natural[1, 0] * u + natural[1, 1] * v) ** 2
    )


@part
def _form_groups(found: _Found, first: int, count: int, basis: Any, visits: np.ndarray) -> None:
    """Joins a report's targets that are close, and puts each group's centre at its centre of power."""
    u, v, scale = found.u, found.v, visits[first].scale
    for one in range(first, first + count):
        for other in range(first, one):
            if _distance(basis, scale, u[one] - u[other], v[one] - v[other]) < _GROUP_GAP:
                kept, lost = min(visits[one].group, visits[other].group), max(visits[one].group, visits[other].group)
                for each in range(first, one + 1):
                    if visits[each].group == lost:
                        visits[each].group = kept
    for one in range(first, first + count):
        visit, total = visits[one], 0.0
        if visit.group == visit.place:
            visit.centre[0] = visit.centre[1] = 0.0
            for other in range(one, first + count):
                if visits[other].group == visit.group:
                    power = math.exp(found.snr_db[other] * (math.log(10) / 10)) if count > 1 else 1.0
                    total, visit.members = total + power, visit.members + 1
                    off = _distance(basis, scale, u[other] - visit.centre[0], v[other] - visit.centre[1])
                    visit.scatter = (1 - power / total) * (visit.scatter + power / total * off * off)
                    visit.centre[0] += power / total * (u[other] - visit.centre[0])
                    visit.centre[1] += power / total * (v[other] * (basis.axes - 1) - visit.centre[1])
                    visit.width = max(visit.width, _distance(basis, scale, u[one] - u[other], v[one] - v[other]))
                    visit.width_variance += 2 * _distance(basis, scale, found.sigma_u[other], 0.0) ** 2


@part
def _load(
    found: _Found, visits: np.ndarray, chosen: Any, about: Any, response: Any, waves: Matrix, vectors: Matrix
) -> int:
    """Starts each lane on the group at `visits[chosen[lane]]`. Returns the most other rays that a lane has.

    `waves` gets those, of the other targets and their images, and then the group's centre. The column of `vectors`
    after the beams gets the data.
    """
    others, used, rays = 0, len(chosen), 2 if about.multipath else 1
    for lane in range(used):
        others = max(others, rays * int(visits[chosen[lane]].count - visits[chosen[lane]].members))
    for column in range(others + 1):
        u = v = size = lanes(0.0)
        for lane in range(used):
            visit, skipped = visits[chosen[lane]], 0
            if column == others:
                u, v = with_lane(u, lane, visit.centre[0]), with_lane(v, lane, visit.centre[1])
                size = with_lane(size, lane, 1.0)
                continue
            first = chosen[lane] - int(visit.place)
            for other in range(first, first + int(visit.count)):
                if visits[other].group != visit.group:
                    if skipped == column // rays:
                        own_u, own_v, horizon = found.u[other], found.v[other], visits[other].centre
                        if column % rays:
                            own_u, own_v = (
                                (2 * horizon[0] - own_u, 0.0) if about.is_line else (own_u, 2 * horizon[1] - own_v)
                            )
                        u, v = with_lane(u, lane, own_u), with_lane(v, lane, own_v)
                        size = with_lane(size, lane, 1.0)
                    skipped += 1
        turn_nodes(response, u, v, size, waves, column)
    for beam in range(vectors.shape[0]):
        in_phase = quadrature = lanes(0.0)
        for lane in range(used):
            value = found.leading[int(visits[chosen[lane]].row), beam]
            in_phase, quadrature = with_lane(in_phase, lane, value.real), with_lane(quadrature, lane, value.imag)
        vectors[beam, others + BEAMS] = complex_lanes(in_phase, quadrature)
    return others


@part
def _entry(factor: Matrix, row: int, column: int, lane: int) -> complex:
    """Conjugated."""
    return complex(real(factor[row, column])[lane], real(factor[row, column] * 1j)[lane])


@part
def _store(found: _Found, factor: Matrix, others: int, dimensions: int, lane: int, visit: Any) -> None:
    row, last = int(visit.row), others + BEAMS
    size, visit.row = 1 / math.sqrt(found.noise[row]), -1.0
    gain = real(factor[others, others])[lane]
    if not (size < math.inf and gain > 0):
        return
    for column in range(last):
        value = _entry(factor, last, column, lane) * size
        dimensions -= real(factor[column, column])[lane] > 0
        if column < others:
            visit.foreign += value.real**2 + value.imag**2
        else:
            visit.beams[column - others] = value
    # The waveform was taken from the sum beam, so that beam holds the noise of all the pulses as well as the echo.
    visit.beams[0] *= max(1 - (found.pulses[row] - 1) / max(energy_of(visit.beams), 1.0), _LEAST_ECHO)
    visit.spare = (real(factor[last, last])[lane] * size) ** 2 / dimensions if dimensions > 0 else math.nan
    lean, slope = _entry(factor, others + 1, others, lane), real(factor[others + 1, others + 1])[lane]
    visit.distortion = math.sqrt((slope - gain) ** 2 + lean.real**2 + lean.imag**2) / gain


@part
def _aim_at_the_horizon(about: Any, range_m: float, visit: Any) -> None:
    """Puts the beams between a target and its image. It need not be exact, since the visit says where they are."""
    sine = -min(about.array_height_m / range_m, 0.5) if range_m > 0 else 0.0
    if about.is_line:
        visit.centre[0] = sine
    else:
        visit.centre[1] = upward_cosine(sine, visit.centre[0], about.tilt_rad)


@part
def upward_cosine(sine: float, u: float, tilt_rad: float) -> float:
    """The v of a direction with that sine of elevation and that u, on a plane that leans back."""
    return sine * math.cos(tilt_rad) - math.sqrt(max(1 - u * u - sine * sine, 0.0)) * math.sin(tilt_rad)


@kernel
def _describe(
    scratch: np.ndarray, of_rows: Any, of_response: Any, of_block: Any, basis: np.ndarray, numbers: np.ndarray
) -> None:
    """Fills `numbers`, for the rows of one whitener. The tuples are plain, since numba is slow to type a named one."""
    found, response, about = _Found(*of_rows), SparseResponse(*of_response), _About(*of_block)
    visits, columns, beams = numbers.view(VISIT), 2 * MOST_TARGETS + BEAMS, found.leading.shape[1]
    waves, vectors = allocate(scratch, len(response.nodes), columns, 1j), allocate(scratch, beams, columns, 1j)
    room, chosen = allocate(scratch, columns, columns, 1j), scratch[scratch[0] :]
    scratch[0] += LANES
    if not has_room(scratch):
        return
    first = used = 0
    for place_of_row, row in enumerate(found.occupied):
        count = found.counts[row]
        if count and (about.whitener == _EVERY_ROW or found.whitening[row] == about.whitener):
            for place in range(count):
                visit = visits[first + place]
                visit.row, visit.place, visit.count, visit.group = place_of_row, place, count, place
                visit.scale, visit.pulse_rate_hz, visit.frequency_hz = about.scale, about.rate_hz, about.frequency_hz
            _form_groups(found, first, count, basis[0], visits)
            for place in range(count if about.multipath else 0):
                _aim_at_the_horizon(about, found.range_m[row] if len(found.range_m) else 0.0, visits[first + place])
        first += count
    for target in range(len(visits)):
        if visits[target].members and visits[target].row >= 0 and not (about.multipath and visits[target].members > 1):
            chosen[used], used = target, used + 1
        if used == LANES or (used and target == len(visits) - 1):
            others = _load(found, visits, chosen[:used], about, response, waves, vectors)
            differentiate(response, basis, about.scale, block(waves, 0, others, waves.shape[0], BEAMS))
            into_bank(response, block(waves, 0, 0, waves.shape[0], others + BEAMS), vectors)
            factor = orthonormalise(block(vectors, 0, 0, beams, others + BEAMS + 1), room)
            for lane in range(used):
                _store(found, factor, others, beams, lane, visits[chosen[lane]])
            used = 0


def _whitened(response: Response, whitener: np.ndarray) -> tuple[Any, ...]:
    weights = whitener.astype(complex) @ response.dense_weights()
    beams, nodes = weights.shape
    return response.nodes, np.arange(beams + 1) * nodes, np.tile(np.arange(nodes), beams), weights.ravel(), False


class VisitMaker:
    """Gives the tester the column `pooled` for the targets of a block."""

    def __init__(self, array: Array, multipath: bool) -> None:
        self._array, self._basis = array, basis_for(array, multipath)
        self._place = multipath, array.is_line, math.radians(array.tilt_deg), array.height_m or 0.0

    def __call__(
        self, block: FitBlock, noise: np.ndarray, columns: Mapping[str, np.ndarray], targets: Mapping[str, np.ndarray]
    ) -> np.ndarray:
        """(targets, `WIDTH`) float64, each row a `VISIT`.

        Args:
            block: The fits, with their `leading` and `response`.
            noise: (occupied,) the noise power in one element of `leading`.
            columns: Of the block's reports, one for every row.
            targets: The columns of their targets.
        """
        u, survey, response, own_hz = targets["u"], block.survey, block.response, self._array.frequency_hz
        numbers = np.zeros((len(u), WIDTH))
        if not len(u):
            return numbers
        frequency_hz = block.dwells.tuned_hz or own_hz or 0.0
        about = frequency_hz / own_hz if own_hz else 1.0, block.dwells.pulse_rate_hz or 0.0, frequency_hz
        counts, range_m = columns["count"], columns.get("range_m", _NO_RANGES) if self._place[0] else _NO_RANGES
        of_rows = (
            *(counts, counts if survey.whitening is None else survey.whitening, range_m, survey.occupied),
            *(for_kernel(block.leading, np.complex64), noise, block.pulses),
            *(u, targets.get("v", u), targets["sigma_u"], targets["snr_db"]),
        )
        plain = response.nodes, response.starts, response.indices, response.weights, response.is_real
        responses = {_EVERY_ROW: plain}
        if survey.whiteners is not None and survey.whitening is not None:
            used = np.unique(survey.whitening[counts > 0]).tolist()
            responses = {kind: plain if kind < 0 else _whitened(response, survey.whiteners[kind]) for kind in used}
        for whitener, of_response in responses.items():
            of_block = (whitener, *map(float, about), *self._place)
            SCRATCH.run(_describe, of_rows, of_response, of_block, self._basis, numbers.reshape(-1))
        return numbers
