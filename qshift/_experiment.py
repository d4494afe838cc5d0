"""One request from end to end: choose the shots, run the jobs, combine the readings."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from ._arrays import repeat_diagonally
from ._combining.combine import combine, noise_of
from ._combining.estimate import Estimate
from ._combining.scaling import check_scale
from ._errors import check_size, warn
from ._planning.requests import FEWER_ENTRIES
from ._planning.shots import (
    DEFAULT_CAPS,
    FEWEST_SHOTS,
    LEVELS,
    Allocator,
    ShotBudget,
    Shots,
    TargetError,
    checked_shots,
)
from ._running.dispatch import Dispatcher
from ._running.fingerprints import setup_digest
from ._running.jobs import Job
from ._running.readings import Cost, Readings, collect
from ._running.readouts import Readout
from ._running.schedule import Batch, schedule

_PILOT_SHOTS = (16, 200)


class Experiment:
    """A planned request on a primitive, ready for any points."""

    def __init__(self, readout: Readout, dispatcher: Dispatcher) -> None:
        self.readout, self.dispatcher = readout, dispatcher
        self._last: tuple[Any, list[Batch]] = (None, [])

    def estimate(self, points: np.ndarray, batch: tuple[int, ...], shots: Shots, scale: Any) -> list[Estimate]:
        """Measure the requested tensors. All that can be checked is checked before the first job."""
        shots = checked_shots(shots)
        readout = self.readout_for(shots, len(points))
        check_scale(scale, readout.scheme.request)
        linear_map = readout.scheme.linear_map(points)
        with self.dispatcher.call():
            if isinstance(shots, TargetError):
                readings = self._reach_target(readout, points, linear_map[0], shots)
            else:
                readings = self.measure(readout, points, self.allot(readout, linear_map[0], len(points), shots))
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
        if not count * len(readout.scheme.run):
            return None
        return self._allocator(readout, count).within(shots.total, _expected_noise(readout, matrix, count))

    def cost(self, shots: Shots, count: int = 1) -> Cost:
        """What ``count`` points will cost; under a target, the most that they can."""
        readout, profile = self.readout_for(shots, count), self.dispatcher.profile
        evaluations = count * readout.scheme.evaluations
        if not evaluations:
            return Cost()
        if isinstance(shots, TargetError):
            allocator, cap = self._allocator(readout, count), self._cap(shots)
            allocator.require(cap, "max_shots", rounds=2)
            jobs = 2 * len(self.batches(readout, count, cap // int(allocator.bases.sum())))
            return Cost(2 * evaluations, cap, jobs + min(allocator.bases.size, LEVELS) - 1)
        if isinstance(shots, ShotBudget):
            matrix = repeat_diagonally(readout.scheme.typical_map, count)
            batches = self.batches(readout, count, self.allot(readout, matrix, count, shots))
        else:
            batches = self.batches(readout, count, shots)
        spent, asked = profile.spending(), [batch.shots or profile.default_shots for batch in batches]
        total = sum(spent(n) * int(readout.bases[b.run].sum()) for n, b in zip(asked, batches, strict=True) if n)
        return Cost(evaluations, total, len(batches))

    @cached_property
    def budget_gain(self) -> float:
        """How many times fewer shots a budget should need than an even split, for the same error."""
        readout = self.readout.by_basis()
        if not len(readout.scheme.run):
            return 1.0
        noise = _expected_noise(readout, readout.scheme.typical_map, 1)[0]
        return float(noise.sum() * readout.bases.sum() / (np.sqrt(noise * readout.bases).sum() ** 2 or np.inf))

    def fewest_shots(self, count: int, target: bool) -> int:
        """The smallest budget for ``count`` points, or the smallest cap of a target."""
        return (1 + target) * self._allocator(self.readout.by_basis(), count).cost(FEWEST_SHOTS)

    def _cap(self, target: TargetError) -> int:
        return target.max_shots or DEFAULT_CAPS[self.dispatcher.profile.has_backend]

    def batches(self, readout: Readout, count: int, shots: np.ndarray | int | None) -> list[Batch]:
        """The schedule. An optimizer asks for the same one at every step, so the last is kept."""
        profile = self.dispatcher.profile
        if isinstance(shots, np.ndarray) or profile.family == "runtime":  # Its limits depend on its options.
            return schedule(readout, count, shots, self.dispatcher.options)
        key = (readout, count, shots, profile.default_shots, profile.trajectories(64))
        if self._last[0] != key:
            self._last = key, schedule(readout, count, shots, self.dispatcher.options)
        return self._last[1]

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

    def _allocator(self, readout: Readout, count: int) -> Allocator:
        return Allocator(np.tile(readout.bases, (count, 1)), self.dispatcher.profile.spending())

    def _reach_target(
        self, readout: Readout, points: np.ndarray, matrix: sparse.csr_array, target: TargetError
    ) -> Readings:
        count, cap = len(points), self._cap(target)
        if not count * len(readout.scheme.run):
            return self.measure(readout, points, None)
        allocator, expected = self._allocator(readout, count), _expected_noise(readout, matrix, count)
        allocator.require(cap, "max_shots", rounds=2)
        weights = _importance(readout, count)
        is_noisy = abs(matrix).sum(axis=1) > 0
        errors = target.rms**2 * np.maximum((weights * is_noisy).reshape(count, -1).sum(axis=1), 1)

        likely = np.sqrt(expected * allocator.bases).sum(axis=1) ** 2 @ (1 / errors) / allocator.bases.sum()
        size = int(np.clip(likely / 20, *_PILOT_SHOTS))
        while size > FEWEST_SHOTS and allocator.cost(size) > cap / 4:
            size = max(size // 2, FEWEST_SHOTS)
        pilot, size = self.measure(readout, points, size), allocator.spent(size)
        if pilot.variances is None:
            return pilot
        output, run, amount, _ = noise_of(readout, matrix, pilot, count).shares()
        seen = np.maximum(np.bincount(run, amount * weights[output], expected.size), 0).reshape(expected.shape)
        # A few shots can miss a rare outcome, so the expected variance counts for two more of them.
        noise = (size * size * seen + 2 * expected) / (size + 2)

        left = cap - pilot.cost.shots
        if (shots := allocator.reaching(errors, noise, left)) is None:
            shots = allocator.within(left, noise)
            reached = target.rms * np.sqrt((allocator.errors(noise, shots) / errors).max())
            warn(
                f"TargetError({target.rms:g}) needs about {cap * (reached / target.rms) ** 2:.2g} shots, more than "
                f"its cap of {cap:,}, so the error will be about {reached:.2g}. Raise max_shots= to reach it."
            )
        readings = self.measure(readout, points, shots)
        return replace(readings, cost=readings.cost + pilot.cost)


def _importance(readout: Readout, count: int) -> np.ndarray:
    """How many places of the result each (point, entry, output) fills."""
    return np.tile(np.repeat(readout.scheme.request.multiplicity, readout.scheme.width), count)


def _expected_noise(readout: Readout, matrix: sparse.csr_array, count: int) -> np.ndarray:
    """What one shot of each (point, run) should add to the summed squared error."""
    scheme = readout.scheme
    each = (_importance(readout, count) @ matrix.power(2)) * np.tile(readout.spread, count)
    return np.bincount(scheme.runs_of(count), each, count * len(scheme.evaluation)).reshape(count, -1)
