"""Pacing: how many shots each step takes, and when the gradient is small enough to stop."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from .._common.errors import InputError
from .._shots.forms import FEWEST_SHOTS, InformedBudget, Shots, checked_shots
from .measurement import Measurement, StepShots
from .methods.method import OptimizationMethod
from .objective import Objective

ShotsLike: TypeAlias = Shots | Literal["adaptive"] | Sequence[Shots] | Callable[[int], Shots]

# None of these is derived: they were chosen by trial.
_TOLERANCE = 1e-6  # The default, relative to the objective's scale.
_COARSEST = 1e-3  # Relative to that scale, the most rounding under which a gradient of zero still marks a minimum.
_WINDOW = 10  # The gradients that must all be lost in noise for a run to stop.
_CONFIDENCE = 2  # The standard errors by which a slope must be below the tolerance. A run looks at every step.
_STALL = 15  # The steps over which the fall of exact values is judged.
_LEAST_FALL = 1e-4  # Below this part of slope²/scale, a fall is no progress.

# Adaptive.
_FIRST_SHOTS, _GROWTH, _MOST_SHOTS = 4, 1.25, 4096  # For each circuit. The growth is the most in one step.
_PRICED_GROWTH = 1.6  # Where jobs are paid for, fewer steps are worth some shots too many.
_STALE_TURN = 0.5  # The radians after which a dear curvature is measured again.

# Growing.
_SPENT_SHARE = 0.08  # α: a step takes this part of all shots so far.
_PRECISE = 0.02  # With nothing else to end it, the growth stops at this error of a slope, relative to the scale.

# Both.
_OVERHEAD_SHARE = 0.55  # A job's least shots, as a part of its price. A step gains less than in proportion to them.
_FEWEST_STEPS = 10  # Even a small budget is made to last so many.


class Pacing(ABC):
    """Chooses the shots of each step, and watches the gradient."""

    def __init__(self, objective: Objective, tolerance: float | None) -> None:
        self._objective, self._tolerance = objective, tolerance
        self._window: deque[Measurement] = deque(maxlen=_WINDOW)
        self._descent: deque[tuple[float, float]] = deque(maxlen=2 * _STALL)  # Values and their steepest slopes.
        self._defaults = objective.outputs.setup.defaults

    @abstractmethod
    def shots(self, step: int, position: np.ndarray) -> StepShots:
        """The shots of the gradient and of the curvature, for the step that measures this position."""

    @property
    @abstractmethod
    def _is_settled(self) -> bool:
        """Whether later steps will have no more shots than this one."""

    @property
    def tolerance(self) -> float | None:
        """The user's ``tol``."""
        return self._tolerance

    def resume(self, shots: Shots) -> None:  # noqa: B027
        """Go on from another run, whose last step took these shots."""

    def verdict(self, sample: Measurement) -> str | None:
        """Take note of a sample, and give the reason to stop if there is one."""
        if sample.is_partial:  # One batch says little of the rest.
            return None
        confidence = _CONFIDENCE if self._defaults.confirms_minima else 1
        tolerance, size = self._tolerance, np.abs(sample.gradient) + confidence * sample.gradient_error
        # A kink among sampled outputs looks like rounding. Only a loss that never changes is a reason to stop there.
        may_round = self._defaults.stops_at_rounding and (not sample.is_sampled or np.isinf(sample.rounding).any())
        if tolerance != 0 and may_round and (size <= 3 * sample.rounding).all() and size.any():
            return "the gradient is zero to within its rounding"
        if tolerance is None:
            tolerance, size = _TOLERANCE * self._objective.scale, size / self._objective.outputs.gearing
        if size.max() < tolerance:
            return f"the gradient is below the tolerance {tolerance:.3g}"
        self._window.append(sample)
        if tolerance and self._is_settled and self._is_lost_in_noise():
            return "the gradient is within its error bars, the tolerance that these shots allow; more may find a slope"
        return None

    def has_stalled(self, value: float, sample: Measurement) -> bool:
        """Take note of an exact value, and say whether the last ones fell far less than their slopes promised."""
        if sample.is_noisy or self._tolerance == 0:
            self._descent.clear()
            return False
        self._descent.append((value, float(np.abs(sample.gradient / self._objective.outputs.rates).max())))
        if len(self._descent) < 2 * _STALL:
            return False
        values, slopes = np.array(self._descent).T
        fall = values[:_STALL].max() - values[_STALL:].max()
        scale = self._objective.scale
        return bool(fall <= min(_LEAST_FALL * np.median(slopes) ** 2 / scale, _TOLERANCE * scale))

    def doubt_of_slope(self, sample: Measurement) -> str | None:
        """Why a run that gets no lower may not be at a minimum: its gradient is not small."""
        scale, slopes = self._objective.scale, np.abs(sample.gradient) - 3 * np.asarray(sample.rounding)
        if self._tolerance:
            is_small = slopes.max() <= max(self._tolerance, _TOLERANCE * scale)
        else:
            is_small = (slopes / self._objective.outputs.gearing).max() <= _COARSEST * scale
        if is_small:
            return None
        return (
            f"no step lowers the value, though the gradient is {np.abs(sample.gradient).max():.2g}. The loss or an "
            "angle has a kink or an edge here, or the loss is computed only roughly, as by an iterative solver."
        )

    def doubt(self, sample: Measurement) -> str | None:
        """Why a run that has come to rest at a sample may not be at a minimum: rounding hides the gradient."""
        rounding, enough = np.max(sample.rounding), self._tolerance
        if not enough:
            rounding, enough = (
                np.max(sample.rounding / self._objective.outputs.gearing),
                _COARSEST * self._objective.scale,
            )
        if rounding <= enough:
            return None
        if np.isinf(rounding):
            return "the loss does not change when its argument does. Use a smooth loss, not a count such as accuracy."
        return (
            f"rounding makes the gradient uncertain by {rounding:.2g}, and the tolerance is {enough:.2g}. Give "
            "loss_gradient= or a loss in double precision, a longer step for finite differences, or a larger tol."
        )

    def _is_lost_in_noise(self) -> bool:
        """Whether the recent gradients, each and on average, are no larger than noise alone would make them."""
        if len(self._window) < _WINDOW or not all(sample.is_noisy for sample in self._window):
            return False
        gradients = np.array([each.gradient / (np.linalg.norm(each.gradient_error) or 1e-100) for each in self._window])
        return bool((gradients**2).sum() <= 2 * _WINDOW and (gradients.sum(axis=0) ** 2).sum() <= _WINDOW)


class Schedule(NamedTuple):
    """The user's shots as a function of the step number, and the step from which they stay the same."""

    at: Callable[[int], Shots]
    last_change: float

    @classmethod
    def checked(cls, shots: Any) -> Schedule:
        """The schedule that one form of shots, a list of them or a function describes."""
        if isinstance(shots, str):
            raise InputError(f"The only name that shots takes is 'adaptive', not {shots!r}.")
        if callable(shots):
            return cls(shots, math.inf)
        steps = [checked_shots(item) for item in (shots if np.ndim(shots) else [shots])]
        if not steps:
            raise InputError("The schedule of shots is empty. Give at least one entry; the last one repeats.")
        return cls(lambda step: steps[min(step, len(steps) - 1)], len(steps) - 1)


class Scheduled(Pacing):
    """The shots that the user gave: one form for all steps, or one for each."""

    def __init__(self, objective: Objective, tolerance: float | None, schedule: Schedule) -> None:
        super().__init__(objective, tolerance)
        self._schedule, self._step = schedule, 0

    def shots(self, step: int, position: np.ndarray) -> StepShots:
        """The schedule's entry, for the gradient and the curvature alike."""
        self._step = step
        return StepShots(checked_shots(self._schedule.at(step)))

    @property
    def _is_settled(self) -> bool:
        return self._step >= self._schedule.last_change


class Adaptive(Pacing):
    """Few shots at first, and more whenever the gradient's noise is larger than its signal.

    With no budget to end the run, the shots stop growing at 4,096. A curvature need not be precise. One that takes more
    evaluations than the gradient gets only the same total of shots, and is measured again only after a long move, or
    once the gradient's shots have quadrupled. Where jobs have a price, no step is much cheaper than its jobs.
    """

    def __init__(
        self, objective: Objective, tolerance: float | None, method: OptimizationMethod, budget: int | None
    ) -> None:
        super().__init__(objective, tolerance)
        with_it, without = (
            objective.evaluations(StepShots(_FIRST_SHOTS, with_curvature=on)) if objective.curvature else 0
            for on in (True, False)
        )
        self._ratio = with_it / without - 1 if without else 0.0  # The curvature's evaluations for each other one.
        self._shots, self._growth = float(_FIRST_SHOTS), _GROWTH
        self._most = _MOST_SHOTS if budget is None else math.inf
        if (overhead := objective.outputs.setup.job_overhead) and self._defaults.prices_steps:
            circuits = method.price(StepShots(_MOST_SHOTS, with_curvature=self._ratio <= 1)) / _MOST_SHOTS
            worthwhile = _least_worth_a_job(overhead * method.requests, budget) / max(circuits, 1)
            self._shots, self._growth = float(np.clip(worthwhile, _FIRST_SHOTS, self._most)), _PRICED_GROWTH
        self._shots = max(self._shots, objective.ample_shots)
        self._most = max(self._most, self._shots)
        self._signal: float | None = None
        self._curvature_at: tuple[np.ndarray, float] | None = None

    def shots(self, step: int, position: np.ndarray) -> StepShots:
        """The present shots, and those of the curvature if it is due."""
        shots = round(self._shots)
        if self._ratio <= 1:
            return StepShots(shots)
        if self._curvature_at is not None:
            then, shots_then = self._curvature_at
            if shots < 4 * shots_then and self._objective.outputs.turn(then, position - then) < _STALE_TURN:
                return StepShots(shots, with_curvature=False)
        self._curvature_at = position, shots
        return StepShots(shots, curvature=max(FEWEST_SHOTS, round(shots / self._ratio)))

    def resume(self, shots: Shots) -> None:
        """Begin with no fewer shots than the other run had reached."""
        if isinstance(shots, int):
            self._shots = min(self._most, max(self._shots, shots))

    def verdict(self, sample: Measurement) -> str | None:
        """Raise the shots if the noise has caught up with the signal; then as for any pacing."""
        noise = float(sample.gradient_error @ sample.gradient_error)
        signal = float(sample.gradient @ sample.gradient) - noise
        self._signal = signal if self._signal is None else min((signal + self._signal) / 2, signal + 2 * noise)
        if noise and self._signal < noise:
            self._shots = min(self._most, self._shots * noise / max(self._signal, noise / self._growth))
        return super().verdict(sample)

    @property
    def _is_settled(self) -> bool:
        return self._shots >= self._most


class Growing(Pacing):
    """The budgets of ``"auto"``. Each is a fixed part of all that came before, so no stage is dwelt on or rushed.

    Its methods weigh every measurement by its noise, so a step need not be precise on its own, and the budgets need
    not follow the gradient as ``Adaptive``'s do. With Sₖ shots spent before step k, that step gets

        Nₖ = max(Nₖ₋₁, α·Sₖ).

    So about 1/α steps take N₀ each, and from then on Sₖ₊₁ = (1 + α)·Sₖ. A total of B lasts about
    1/α + ln(αB/N₀)/ln(1 + α) steps: at α = 0.08, nine more for each doubling. Whatever total a problem turns out to
    need, the step that reaches it overshoots by at most N₀ or the part α. Once the gradient is measured below a
    tolerance, and only its error bars are not, each step takes 1.6 times the one before.

    N₀ is the largest of three: twice the fewest shots that run every circuit, up to B/20; the least that the method
    can use; and 0.55 of a job's price in shots, up to B/10. The rule is this project's own. Its constants were chosen
    by trial, on other problems than the ones in docs/benchmarks.md.

    Args:
        budget: B.
        is_open: Whether the user gave neither a budget nor a tolerance. Then a precise gradient ends the growth.
    """

    def __init__(
        self, objective: Objective, tolerance: float | None, method: OptimizationMethod, budget: int, is_open: bool
    ) -> None:
        super().__init__(objective, tolerance)
        self._budget, self._is_open, self._least = budget, is_open, method.least()
        # From twice the fewest shots, a split is free enough to be efficient. A small budget draws its circuits.
        first = max(min(2.0 * method.fewest(), budget / _FEWEST_STEPS / 2), self._least)
        self._total = max(_least_worth_a_job(objective.outputs.setup.job_overhead, budget), first)
        self._first, self._is_precise = self._total, False

    def shots(self, step: int, position: np.ndarray) -> StepShots:
        """The step's budget. The last step and the final value share what is left."""
        spent = self._objective.outputs.spent.shots
        if not self._is_precise:
            self._total = max(self._total, _SPENT_SHARE * spent)
        left, total = self._budget - spent, round(self._total)
        if self._tolerance and self._defaults.confirms_minima:  # That faster growth must not strand the budget.
            total = min(total, max(left // 3, round(_SPENT_SHARE * spent), round(self._first)))
        if left < 3 * total and (left >= 2 * total or not step):
            total = max(left // 2, self._least)
        return StepShots(InformedBudget(total))

    def verdict(self, sample: Measurement) -> str | None:
        """Note whether the gradient is precise enough to stop growing; then as for any pacing."""
        error = np.sqrt(np.mean((sample.gradient_error / self._objective.outputs.rates) ** 2))
        is_near = self._tolerance and np.abs(sample.gradient).max() < self._tolerance
        if is_near and self._defaults.confirms_minima:  # Only its error bars keep the run from its end.
            self._total *= _PRICED_GROWTH
        self._is_precise = self._is_open and bool(error <= _PRECISE * self._objective.scale)
        return super().verdict(sample)

    @property
    def _is_settled(self) -> bool:
        return self._is_precise


def _least_worth_a_job(overhead: int, budget: int | None) -> float:
    """The fewest shots to spend on a step whose jobs have that price."""
    return min(_OVERHEAD_SHARE * overhead, (budget or math.inf) / _FEWEST_STEPS)
