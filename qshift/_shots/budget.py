"""Splitting a ``ShotBudget``: from a scheme's weights to the shots of each run. ``allocation`` has the formula."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._common.cost import Cost
from .._common.defaults import Defaults
from .._common.errors import InputError
from .._error_bars.few_shots import FEW_SHOTS
from .._error_bars.propagation import noise_of
from .._error_bars.readings import Readings
from .._jobs.schedule import Allotment, Scheduler
from .._measurement.readout import Readout
from .allocation import TARGET_FLOOR, Allocator, Repeater
from .forms import FEWEST_SHOTS, Experience

_REFINEMENTS = 10
_LIFTS = 16  # Each halves the logarithm of what is missing.
_MOST_CHARGED_REPEATS = 2


@dataclass(frozen=True)
class Budgeter:
    """Shares shots among the runs of ``count`` points, whose results are ``matrix`` times their readings.

    Attributes:
        importance: The weight of each of those results in the summed squared error.
    """

    readout: Readout
    scheduler: Scheduler
    matrix: sparse.csr_array
    count: int
    importance: np.ndarray

    @property
    def defaults(self) -> Defaults:
        """The choices to plan by."""
        return self.readout.compiler.defaults

    @cached_property
    def allocator(self) -> Allocator:
        """One job where jobs have a price. Where they are free, a job for each level saves repeating the bindings."""
        repeater = self.repeater
        if repeater.overhead and self.defaults.repeats_bindings:
            return repeater
        refinements = _REFINEMENTS * self.defaults.refines_levels
        return Allocator(repeater.bases, repeater.spent, refinements, repeater.shortest, repeater.target_floor)

    @cached_property
    def repeater(self) -> Repeater:
        """The allocator that makes one job."""
        readout, device = self.readout, self.readout.compiler.device
        bases, billing, defaults = np.tile(readout.bases, (self.count, 1)), device.billing, self.defaults
        is_charged = defaults.limits_repeats and device.capabilities.has_backend and billing.charges_by_circuit
        return Repeater(
            bases,
            self.scheduler.spending(readout),
            refinements=0,
            shortest=billing.shortest_binding if defaults.keeps_bindings_long else lambda total: 0,
            target_floor=_target_floor(bases) if defaults.bounds_few_shots else TARGET_FLOOR,
            price=self.cost,
            overhead=self.scheduler.overhead(readout),
            calibration=billing.calibration,
            most_repeats=_MOST_CHARGED_REPEATS if is_charged else math.inf,
        )

    @cached_property
    def expected(self) -> np.ndarray:
        """What one shot of each (point, run) should add to the summed squared error."""
        slopes = self.readout.scheme.typical_slopes(self.matrix)
        each = (self.importance @ abs(slopes).power(2)) * np.tile(self.readout.spread, self.count)
        return self._by_run(self.readout.scheme.runs_of(self.count), each)

    def gain_over(self, even: Budgeter) -> float:
        """How many times fewer shots the best split should need than an even split of other runs, for equal error."""
        least = np.sqrt(self.expected * self.allocator.bases).sum() ** 2
        return float(even.expected.sum() * even.allocator.bases.sum() / (least or np.inf))

    def cost(self, shots: Allotment) -> Cost:
        """What an allotment will cost."""
        return self.scheduler.cost(self.readout, self.count, shots)

    @cached_property
    def least(self) -> int:
        """The least total that runs every circuit."""
        return self.cost(FEWEST_SHOTS).shots

    @property
    def ample(self) -> int:
        """The least total that gives runs their ample shots. If there are other runs, half of it is left for those."""
        shots = self.readout.ample_shots
        return self.count * int(shots.sum()) * (1 if shots.all() else 2)

    def require(self, total: int, name: str, rounds: int = 1) -> None:
        """Refuse a total that cannot give every circuit the fewest shots in each round."""
        if total < rounds * self.least:
            raise InputError(
                f"A total of {total} shots is too small: this request runs {rounds * int(self.allocator.bases.sum())} "
                f"circuits, so the minimum is {rounds * self.least}. Raise {name}, or ask for fewer entries."
            )

    def draws(self, total: int) -> bool:
        """Whether a budget is spent on a random draw. Products of readings would not come out unbiased."""
        is_linear = self.readout.scheme.products is None
        return total < self.least and is_linear

    def split(self, total: int, noise: np.ndarray, allocator: Allocator | None = None) -> Allotment:
        """The shots of each (point, run) under a budget, if one shot of each adds ``noise`` to the error."""
        self.require(total, "the budget")
        allocator, allowance = allocator or self.allocator, total
        noise = self.with_ample_shots(noise, lambda each: total / np.sqrt(each * allocator.bases).sum(), total)
        # Calibration, and the rounding of shots that exceed a job, are known only once the jobs are cut.
        while allowance >= allocator.cost(FEWEST_SHOTS):
            shots = allocator.within(allowance, noise)
            if not self.defaults.counts_calibration or (spent := self.cost(shots).shots) <= total:
                return shots
            allowance = int((allocator.bases * allocator.taken(shots)).sum()) * total // spent
        return np.full(noise.shape, FEWEST_SHOTS)

    def with_ample_shots(self, noise: np.ndarray, effort: Callable[[np.ndarray], Any], total: int) -> np.ndarray:
        """The noise, raised for runs that would get fewer than their ample shots, as far as a total pays for those.

        A run gets ``effort(noise)`` · √(noise / bases) shots.
        """
        if not (ample := self.readout.ample_shots).any():
            return noise
        wanted = ample * min(1, total / self.ample)
        # What such a run passes on to the others comes in rare, large steps, which earlier shots can have missed. So
        # it keeps the share that it was expected to have beside them.
        seen, expected = ((each * (ample == 0)).sum(axis=1, keepdims=True) for each in (noise, self.expected))
        multiple = np.divide(seen, expected, np.zeros(seen.shape), where=expected > 0)
        noise = np.maximum(noise, (ample > 0) * np.maximum(multiple, np.finfo(float).eps) * self.expected)
        for _ in range(_LIFTS):
            shots = effort(noise) * np.sqrt(noise / self.allocator.bases)
            noise = noise * np.divide(wanted, shots, np.ones(noise.shape), where=(shots > 0) & (shots < wanted))
        return noise

    def seen(self, readings: Readings) -> np.ndarray:
        """What each (point, run) of some noisy readings adds to the summed squared error."""
        output, run, amount, _ = noise_of(self.readout, self.matrix, readings, self.count).shares()
        return np.asarray(np.maximum(self._by_run(run, amount * self.importance[output]), 0))

    def learn(self, experience: Experience, readings: Readings, shots: Allotment) -> None:
        """Record the variances in the readings that an allotment gave."""
        taken, expected = self.allocator.taken(shots), self.expected
        multiple = np.divide(taken * self.seen(readings), expected, np.zeros(expected.shape), where=expected > 0)
        experience.record(multiple, taken * (expected > 0))

    def informed_by(self, experience: Experience | None) -> np.ndarray:
        """The expected noise of each (point, run), corrected by what has been seen."""
        if experience is None:
            return self.expected
        basis = self.readout.scheme.basis
        kin = np.broadcast_to(0 if basis is None else basis, self.expected.shape)
        return np.asarray(self.expected * experience.multiples(kin))

    def _by_run(self, run: np.ndarray, amount: np.ndarray) -> np.ndarray:
        return np.bincount(run, amount, self.allocator.bases.size).reshape(self.count, -1)


def _target_floor(bases: np.ndarray) -> int:
    """Where circuits are few, even a loose target gives each enough shots to show its own variance."""
    return int(np.clip(1000 // max(int(bases[0].sum()), 1), TARGET_FLOOR, FEW_SHOTS + 2))
