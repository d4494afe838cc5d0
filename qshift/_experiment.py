"""One request from end to end: choose the shots, run the jobs, combine the readings."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from ._arrays import repeat_diagonally
from ._budgeting import Budgeter
from ._combining.combine import combine
from ._combining.estimate import Estimate
from ._combining.scaling import check_scale
from ._errors import check_size
from ._planning.requests import FEWER_ENTRIES
from ._planning.shots import FEWEST_SHOTS, LEVELS, ShotBudget, Shots, TargetError, checked_shots
from ._recent import Recent
from ._running.dispatch import Dispatcher
from ._running.fingerprints import setup_digest
from ._running.jobs import Job
from ._running.readings import Cost, Readings, collect
from ._running.readouts import Readout
from ._running.schedule import Batch, schedule


class Experiment:
    """A planned request on a primitive, ready for any points."""

    def __init__(self, readout: Readout, dispatcher: Dispatcher) -> None:
        self.readout, self.dispatcher = readout, dispatcher
        self._schedules = Recent(2)

    def estimate(self, points: np.ndarray, batch: tuple[int, ...], shots: Shots, scale: Any) -> list[Estimate]:
        """Measure the requested tensors. All that can be checked is checked before the first job."""
        shots = checked_shots(shots)
        readout = self.readout_for(shots, len(points))
        check_scale(scale, readout.scheme.request)
        linear_map = readout.scheme.linear_map(points)
        with self.dispatcher.call():
            measure = partial(self.measure, readout, points)
            if not isinstance(shots, TargetError):
                readings = measure(self.allot(readout, linear_map[0], len(points), shots))
            elif len(points) * readout.scheme.evaluations:
                readings = Budgeter(readout, linear_map[0], len(points)).reach(shots, measure)
            else:
                readings = measure(None)
        return combine(readout, linear_map, readings, batch, scale)

    def readout_for(self, shots: Shots, count: int) -> Readout:
        """The readout that suits a form of shots, once it is clear that ``count`` points fit in memory."""
        readout = self.readout.by_basis() if isinstance(shots, ShotBudget | TargetError) else self.readout
        scheme = readout.scheme
        largest = max(scheme.request.size * scheme.width, scheme.weights.nnz, len(scheme.chain.entry) * scheme.width)
        check_size(count * largest, f"this request at {count:,} point(s)", f"Use smaller batches. {FEWER_ENTRIES}")
        return readout

    def allot(
        self, readout: Readout, matrix: sparse.csr_array, count: int, shots: int | ShotBudget | None
    ) -> np.ndarray | int | None:
        """The shots of each (point, run), or of all."""
        if not isinstance(shots, ShotBudget):
            return shots
        return Budgeter(readout, matrix, count).split(shots.total) if count * readout.scheme.evaluations else None

    def cost(self, shots: Shots, count: int = 1) -> Cost:
        """What ``count`` points will cost; under a target, the most that they can."""
        readout, profile = self.readout_for(shots, count), self.dispatcher.profile
        evaluations = count * readout.scheme.evaluations
        if not evaluations:
            return Cost()
        if isinstance(shots, TargetError):
            cap, circuits = self._typical(count).cap(shots), count * int(readout.bases.sum())
            jobs = 2 * len(self.batches(readout, count, cap // circuits))
            return Cost(2 * evaluations, cap, jobs + min(circuits, LEVELS) - 1)
        allotted = self._typical(count).split(shots.total) if isinstance(shots, ShotBudget) else shots
        batches = self.batches(readout, count, allotted)
        spent, asked = profile.spending(), [batch.shots or profile.default_shots for batch in batches]
        total = sum(spent(n) * int(readout.bases[b.run].sum()) for n, b in zip(asked, batches, strict=True) if n)
        return Cost(evaluations, total, len(batches))

    @cached_property
    def budget_gain(self) -> float:
        """How many times fewer shots a budget should need than an even split, for the same error."""
        return self._typical(1).gain if self.readout.scheme.evaluations else 1.0

    def fewest_shots(self, count: int) -> int:
        """The smallest budget for ``count`` points."""
        return self._typical(count).allocator.cost(FEWEST_SHOTS)

    def _typical(self, count: int) -> Budgeter:
        """The budgeter for points that are not yet known."""
        readout = self.readout.by_basis()
        return Budgeter(readout, repeat_diagonally(readout.scheme.typical_map, count), count)

    def batches(self, readout: Readout, count: int, shots: np.ndarray | int | None) -> list[Batch]:
        """The schedule. An optimizer asks for the same one at every step, so it is kept."""
        profile = self.dispatcher.profile
        if isinstance(shots, np.ndarray) or profile.family == "runtime":  # Its limits depend on its options.
            return schedule(readout, count, shots, self.dispatcher.options)
        key = (readout, count, shots, profile.default_shots, profile.trajectories(64))
        return self._schedules.get(key, lambda: schedule(readout, count, shots, self.dispatcher.options))

    def jobs(self, readout: Readout, points: np.ndarray, batches: Sequence[Batch]) -> list[Job]:
        """The batches, bound to points."""
        angles, shifted = readout.binder(points)
        setup = cache(partial(setup_digest, self.dispatcher.profile, readout.compiler.pass_manager))
        jobs = [Job(readout, batch, angles, shifted, setup) for batch in batches]
        if not readout.scheme.shifts_angles and readout.compiler.model.angles.curved:
            for job in jobs[1:]:  # A finite step can leave an angle's domain, in any of the jobs.
                for block in job.batch.blocks:
                    job.table(block)
        return jobs

    def measure(
        self, readout: Readout, points: np.ndarray, shots: np.ndarray | int | None, floor: bool = True
    ) -> Readings:
        """Run every reading at every point. With ``floor``, no sampled reading claims a variance of zero."""
        batches = self.batches(readout, len(points), shots)
        return collect(readout, len(points), batches, self.dispatcher.run(self.jobs(readout, points, batches)), floor)
