"""What is worked out once for a sector and a bank, so that a block of any size is the same two kernel calls."""

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from subbeam.arrays.sector import Sector
from subbeam.core.beams import Fits, Response
from subbeam.core.blocks import for_kernel
from subbeam.estimate.count import Requests, count_rows
from subbeam.estimate.evidence import Evidence, Layout
from subbeam.estimate.fit import Model
from subbeam.estimate.ladder import fit_rows
from subbeam.estimate.limits import Thresholds
from subbeam.estimate.orders import Orders
from subbeam.estimate.plane.plan import plane_scan
from subbeam.estimate.space import Grid, grid_of, region_of
from subbeam.model.effect import Situation, Terms
from subbeam.model.effects import Effects, laid_out, terms_for
from subbeam.model.errors import error_modes
from subbeam.model.response import as_complex, check_response, steering_for
from subbeam.simd.ahead import compiled_meanwhile
from subbeam.simd.jit import Entry
from subbeam.simd.matrices import SCRATCH
from subbeam.simd.threads import share_rows

NO_RANGE = np.full(1, np.nan)
# By whether the bank is real, and whether a `PlaneScan` searches it. Each of those has its own types.
_FIT_ROWS = {(is_real, is_wide): Entry(fit_rows) for is_real in (False, True) for is_wide in (False, True)}
_COUNT_ROWS = Entry(count_rows)


class Counted(NamedTuple):
    fits: Fits
    orders: Orders
    requests: Requests


class Possible(NamedTuple):
    """The effects that can apply to some rows."""

    terms: dict[int, Terms]
    certain: list[int]  # those that every row has
    first_effects: Effects  # with those freed
    has_more: np.ndarray | None  # (rows,) bool, if some rows have another for certain


class Workspace:
    def __init__(self, sector: Sector, response: Response) -> None:
        check_response(response, sector.axes)
        self.sector, self.response, self.region = sector, response, region_of(sector)
        self.grid, self.plane = grid_of(sector, response), plane_scan(sector, response)
        whole = as_complex(response)
        self.steering = steering_for(sector, response)
        self._complex_steering = steering_for(sector, whole) if response.is_real else self.steering
        self._errors = error_modes(sector.array, whole.nodes)
        self._possible_anywhere = lru_cache(maxsize=4)(self._possible)

    @cached_property
    def _complex_grid(self) -> Grid:
        return Grid(self.grid.points, self.grid.beams.astype(complex))

    def _possible(
        self, band: float | None, is_timed: bool, multipath: bool, range_m: np.ndarray = NO_RANGE
    ) -> Possible:
        terms = terms_for(Situation(self.sector, range_m, band, is_timed, multipath))
        certain = [effect for effect, own in terms.items() if np.all(own.is_certain)]
        mixed = [own.is_certain for effect, own in terms.items() if effect not in certain and np.any(own.is_certain)]
        return Possible(terms, certain, laid_out(terms, len(range_m), certain), np.asarray(mixed[0]) if mixed else None)

    def possible(self, band: float | None, is_timed: bool, multipath: bool, range_m: np.ndarray | None) -> Possible:
        if range_m is None:
            return self._possible_anywhere(band, is_timed, multipath)
        return self._possible(band, is_timed, multipath, range_m)

    def counted(
        self,
        evidence: Evidence,
        layout: Layout,
        effects: Effects,
        limits: Thresholds,
        threads: int,
        strongest: np.ndarray | None = None,
    ) -> Counted:
        """Fits and counts. `strongest` is as in `BeamBlock`, and saves a wide plane its first search."""
        (rows, observations, beams), depth = evidence.beams.shape, limits.table.shape[2]
        is_real = self.response.is_real and not effects.freed
        # The plane's search takes the known targets to stand still, and an effect is too rare to compile it again for.
        plane = self.plane if len(layout.places) == 1 and is_real == self.response.is_real else None
        model = Model(self._complex_steering, effects, self.region)
        fit_model = Model(self.steering, effects, self.region) if is_real else model
        grid, fit = (
            self.grid if is_real == self.response.is_real else self._complex_grid,
            _FIT_ROWS[is_real, bool(plane)],
        )
        orders = Orders.make(rows, depth, self.sector.axes, effects.freed)
        fits = Fits.make(rows, depth, self.sector.axes, beams)
        requests = Requests(np.zeros((rows, len(effects.first))), np.zeros(rows, bool), np.zeros(rows, np.int64))
        inputs = evidence.floats, for_kernel(evidence.outside, float), layout, limits, orders

        def fit_some(start: int, stop: int) -> None:
            search = (grid, None) if plane is None else (None, plane.workspace(observations, depth - 1, strongest))
            SCRATCH.run(fit, fit_model, *inputs, start, stop, grid.beams, *search)

        def work(some: slice) -> None:
            fit_some(some.start, some.stop)
            SCRATCH.run(_COUNT_ROWS, model, self._errors, *inputs, some.start, some.stop, fits, requests)

        if not count_rows.overloads:  # the count takes about as long to compile as the fit
            with compiled_meanwhile(count_rows, SCRATCH.memory, model, self._errors, *inputs, 0, 0, fits, requests):
                fit_some(0, 0)
        share_rows(threads, rows, work)
        return Counted(fits, orders, requests)
