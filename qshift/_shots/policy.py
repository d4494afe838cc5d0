"""From a form of ``shots=`` to the shots of each run, and to their cost."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from .._common.arrays import repeat_diagonally
from .._common.cost import Cost
from .._common.errors import check_size
from .._error_bars.readings import Readings
from .._jobs.schedule import Allotment, Scheduler
from .._measurement.observables import PartsReadout
from .._measurement.readout import Readout
from .._rules.requests import FEWER_ENTRIES
from .budget import Budgeter
from .forms import FEWEST_SHOTS, InformedBudget, ShotBudget, Shots, TargetError
from .importance_sampling import ImportanceSampling
from .target_error import Measure, cap_of, highest_cost, reach

_WORTH_MORE_JOBS = 1.5  # The gain in shots from which a budget's uneven split pays for its extra jobs.


def check_fits(readout: Readout, count: int) -> None:
    """Refuse more points than fit in memory."""
    largest = readout.scheme.largest_table
    check_size(count * largest, f"this request at {count:,} point(s)", f"Use smaller batches. {FEWER_ENTRIES}")


class ShotPolicy:
    """Decides the shots of one planned request, at ``count`` points.

    Its results are a ``matrix`` times the readings of the readout that ``readout_for`` gives.
    """

    def __init__(self, readout: Readout, scheduler: Scheduler) -> None:
        self._readout, self._scheduler = readout, scheduler

    def readout_for(self, shots: Shots, count: int, may_draw: bool = True) -> Readout:
        """The readout that suits a form of shots, once it is clear that the points fit in memory."""
        readout = self._readout
        if isinstance(shots, ShotBudget | TargetError):
            readout = self._by_basis(shots, count, may_draw)
        check_fits(readout, count)
        return readout

    def readout_of_one(self, shots: Shots, count: int) -> Readout:
        """One whose scheme is that of a single point, by which the size of a request is judged."""
        return self.readout_for(shots, count)

    def spend(
        self,
        shots: Shots,
        matrix: sparse.csr_array,
        count: int,
        measure: Measure,
        importance: np.ndarray | None = None,
        stream: Callable[[], np.random.Generator] = np.random.default_rng,
    ) -> Readings:
        """Measure with the shots allotted; under a target, after a pilot.

        ``importance`` weighs the rows of ``matrix`` in the summed squared error: those of one point, or of all.
        ``stream`` gives the random numbers, if circuits have to be drawn.
        """
        if not isinstance(shots, ShotBudget | TargetError):
            return measure(shots)
        if self._is_empty(count):
            return measure(None)
        readout = self._by_basis(shots, count)
        readout.compiler.device.billing.warn_of_uncounted()
        if isinstance(shots, TargetError):
            return reach(self._budgeter(readout, count, matrix, importance), shots, measure)
        budget = shots if isinstance(shots, InformedBudget) else InformedBudget(shots.total)
        importance = importance if budget.importance is None else budget.importance
        budgeter = self._budgeter(readout, count, matrix, importance)
        noise = budgeter.informed_by(budget.experience)
        if budgeter.draws(budget.total):
            sampling = ImportanceSampling.of(budgeter, budget.total, noise)
            drawn = sampling.draw(stream())
            return sampling.weighted(measure(drawn), drawn)
        allotted = budgeter.split(budget.total, noise)
        readings = measure(allotted)
        if budget.experience is not None and readings.variances is not None:
            budgeter.learn(budget.experience, readings, allotted)
        return readings

    def foresee(self, shots: int | ShotBudget, matrix: sparse.csr_array, measure: Measure) -> Readings:
        """Readings of one point with the variances that ``spend`` has on average, if ``measure`` gives exact ones."""
        if isinstance(shots, ShotBudget) and self.draws(shots, 1):
            budgeter = self._budgeter(self._readout.by_basis(), 1, matrix)
            sampling = ImportanceSampling.of(budgeter, shots.total, budgeter.expected)
            return sampling.foreseen(measure(sampling.shots))
        return measure(self.allot(shots, matrix, 1))

    def draws(self, shots: Shots, count: int) -> bool:
        """Whether the shots are a budget that is spent on a random draw of the circuits."""
        if not isinstance(shots, ShotBudget) or self._is_empty(count):
            return False
        return self._budgeter(self._readout.by_basis(), count).draws(shots.total)

    def allot(self, shots: int | ShotBudget | None, matrix: sparse.csr_array, count: int) -> Allotment:
        """The shots of each (point, run), or of all, for the readout that may not draw."""
        if not isinstance(shots, ShotBudget):
            return shots
        if self._is_empty(count):
            return None
        budgeter = self._budgeter(self._by_basis(shots, count, may_draw=False), count, matrix)
        return budgeter.split(shots.total, budgeter.expected)

    def cost(self, shots: Shots, count: int = 1) -> Cost:
        """What the points will cost; under a target or a draw, the most that they can."""
        readout = self.readout_for(shots, count)
        if self._is_empty(count):
            return Cost()
        if not isinstance(shots, ShotBudget | TargetError):
            return self._scheduler.cost(readout, count, shots)
        budgeter = self._budgeter(readout, count)
        if isinstance(shots, TargetError):
            return highest_cost(budgeter, shots)
        if budgeter.draws(shots.total):
            return ImportanceSampling.of(budgeter, shots.total, budgeter.expected).highest_cost(shots.total)
        return budgeter.cost(budgeter.split(shots.total, budgeter.expected))

    def reserve(self, shots: Shots, count: int) -> int:
        """The shots that a run must have left for this request. A target can be held to its least."""
        if isinstance(shots, TargetError):
            return 4 * self.fewest(count)  # Two rounds, from as little as half a step's cap.
        return shots.total if isinstance(shots, ShotBudget) else self.cost(shots, count).shots

    def best_form(self, shots: Shots, count: int) -> Shots:
        """A budget of the same cost in place of a number of shots, where that pays."""
        if not isinstance(shots, int) or self._budget_gain <= _WORTH_MORE_JOBS:
            return shots
        total = self.reserve(shots, count)
        return ShotBudget(total) if total >= self.fewest(count) else shots

    def fewest(self, count: int, times: int = 1) -> int:
        """The least budget that runs every circuit ``times`` as often as it must be, and gives ample shots."""
        readout = self._readout.by_basis()
        ample = self._budgeter(readout, count).ample if readout.ample_shots.any() else 0
        return max(times * self._least(readout, count), ample)

    @property
    def ample(self) -> int:
        """The most shots that any run should get whatever its weight."""
        return int(self._readout.ample_shots.max(initial=0))

    @cached_property
    def _budget_gain(self) -> float:
        if self._is_empty(1):
            return 1.0
        return self._budgeter(self._readout.by_basis(), 1).gain_over(self._budgeter(self._unpooled, 1))

    @property
    def _unpooled(self) -> Readout:
        """The bases that a plain number of shots measures, with a run for each."""
        whole = self._readout
        return whole.by_fewest_bases if isinstance(whole, PartsReadout) and whole.by_basis() is not whole else whole

    def _is_empty(self, count: int) -> bool:
        return not count * self._readout.scheme.evaluations

    def _least(self, readout: Readout, count: int) -> int:
        return self._scheduler.cost(readout, count, FEWEST_SHOTS).shots

    def _by_basis(self, shots: ShotBudget | TargetError, count: int, may_draw: bool = True) -> Readout:
        """Pooled bases; or the fewest, if every circuit has to run and the total pays only for those."""
        pooled = self._readout.by_basis()
        if may_draw and isinstance(shots, ShotBudget):
            return pooled
        total = shots.total if isinstance(shots, ShotBudget) else cap_of(shots, pooled) // 2
        is_too_dear = total < self._least(pooled, count)
        return self._unpooled if is_too_dear and total >= self._least(self._unpooled, count) else pooled

    def _budgeter(
        self,
        readout: Readout,
        count: int,
        matrix: sparse.csr_array | None = None,
        importance: np.ndarray | None = None,
    ) -> Budgeter:
        """Without a matrix, the budgeter for points that are not yet known."""
        scheme = readout.scheme
        if matrix is None:
            matrix = repeat_diagonally(scheme.typical_map, count)
        if importance is None:
            importance = np.repeat(scheme.request.multiplicity, scheme.width)
        return Budgeter(readout, self._scheduler, matrix, count, np.resize(importance, matrix.shape[0]))
