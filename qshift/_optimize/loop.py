"""The one loop behind every method: measure, decide, step."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from .._common.cost import difference
from .._common.errors import InputError, warn
from .._pipeline.replay import SAME_ANGLE
from .._shots.forms import ShotBudget, Shots, TargetError
from .confirmation import Confirmation
from .loss import OutsideDomain
from .measurement import Measurement, StepShots
from .methods.method import OptimizationMethod
from .objective import Objective
from .pacing import Pacing
from .progress import Progress, Status
from .stored_calls import SLACK, Diverged
from .stored_steps import Followed, Step, StoredSteps

Ending = tuple[Status, str]

_TRIES = 40  # For a point within the loss's domain, each half as far as the one before.


class Run:
    """A minimization in progress. ``stored`` takes its steps, if there is a journal that keeps them."""

    def __init__(
        self,
        objective: Objective,
        method: OptimizationMethod,
        pacing: Pacing,
        max_steps: int,
        max_shots: int | None,
        progress: Progress,
        stored: StoredSteps | None,
    ) -> None:
        self.objective, self.method, self.pacing = objective, method, pacing
        self.max_steps, self.max_shots, self.progress, self.stored = max_steps, max_shots, progress, stored
        self._defaults, self._confirmation = objective.outputs.setup.defaults, Confirmation(objective)
        self._step_cost = 0  # The shots that the latest measurement spent.
        self._sample: Measurement | None = None  # The latest measurement.
        self._current: Measurement | None = None  # The one to step from: the latest, unless its step was taken back.
        self._shots: Shots = None  # Those of the latest gradient, which the final value takes too.
        self._passed: Step | None = None  # A stored ending that this call has gone past, until it measures a step.

    def until_done(self, bar: Any, followed: Followed) -> Ending:
        """Take steps until there is a reason to stop. They follow on from those that were stored."""
        progress, self._passed = self.progress, followed.passed
        if followed.is_stopped:
            return self._end(progress.current.position, Status.CALLBACK, "Stopped by the callback.")
        bar.update(progress.steps)
        outcome = self.objective.start if self._sample is None else self._move_on(bar)
        while not isinstance(outcome, tuple):
            outcome = self._visit(outcome) or self._move_on(bar)
        return outcome

    def retrace(self, followed: Followed) -> None:
        """Give the method its memory of some stored steps, by taking them again on their stored results.

        Raises:
            Diverged: If it would have taken other steps.
        """
        outputs = self.objective.outputs
        position: np.ndarray | Ending = self.objective.start
        for step, spent in zip(followed.steps, followed.spent_before, strict=True):
            if self._sample is not None:
                outputs.tape.play(step.receipts)
                position = self._decide()
            if isinstance(position, tuple) or not self._is_same(position, step.row.position):
                raise Diverged
            outputs.spent = spent
            self._shots = self.pacing.shots(step.number, step.row.position).gradient
            current = self._measure(step.row.position, step.shots)
            if not outputs.tape.is_played_out or not np.array_equal(current.position, step.current.position):
                raise Diverged
        self.progress.current = current

    def begin_after(self, followed: Followed) -> None:
        """Go on from the end of steps that this method cannot retrace. Its first step measures that point again."""
        self._current, self._shots = self.progress.current, followed.steps[-1].shots.gradient
        self.pacing.resume(self._shots)
        self.progress.steps += not followed.is_stopped

    def _visit(self, position: np.ndarray) -> Ending | None:
        """Measure a point, unless a limit or the callback ends the run. Outside the loss's domain, try half as far."""
        progress = self.progress
        if progress.steps >= self.max_steps:
            return self._end_on_steps(position)
        planned, is_fresh = self.pacing.shots(progress.steps, position), self._sample is None
        for tries_left in reversed(range(_TRIES)):
            if not self._can_afford(planned):
                message = f"Stopped on the shot budget: another step would pass {self.max_shots:,} shots."
                return self._end(position, Status.SHOTS, message)
            self._shots = planned.gradient
            shots = replace(planned, gradient=self._capped(planned.gradient, reserve=True))
            try:
                progress.current, self._passed = self._measure(position, shots), None
                break
            except OutsideDomain as error:
                if is_fresh or not tries_left:
                    raise error.__cause__ or error from None
                self.method.redirect(is_cut_short=True)
                position = self.objective.domain.shortened(
                    progress.current.position, (progress.current.position + position) / 2
                )
        assert self._sample is not None
        progress.record(position, self._sample.value, self._sample.value_error)
        if self.stored:
            self.stored.add(progress, self.max_shots, shots=shots, is_fresh=is_fresh)
        if progress.steps and progress.callback_stops():
            return self._end(progress.current.position, Status.CALLBACK, "Stopped by the callback.")
        return None

    def _measure(self, position: np.ndarray, shots: StepShots) -> Measurement:
        """Returns the measurement to step from."""
        before = self.objective.outputs.spent.shots
        sample = self.method.measure(position, shots)
        self._step_cost = self.objective.outputs.spent.shots - before
        if sample.curvature is None and self._current is not None:
            sample = replace(sample, curvature=self._current.curvature)
        self._sample, self._current = sample, self.method.accept(sample)
        return self._current

    def _decide(self) -> np.ndarray | Ending:
        """The next position, or why the run rests here."""
        sample, current, box = self._sample, self._current, self.objective.box
        assert sample is not None
        assert current is not None
        if not (is_kept := current.position is sample.position):
            self.objective.follow(current.position)
        reason = self.pacing.verdict(box.projected(sample)) if is_kept else None
        step = self.method.escape(current) if reason else self.method.step(current)
        measured = sample if is_kept else current  # A method can drop the slopes from what it steps from.
        watches = self._defaults.confirms_minima and self.method.descends and not reason
        has_stalled = watches and self.pacing.has_stalled(current.value, box.projected(measured))
        if step is not None and not self.method.is_stuck and not has_stalled:
            return self._after(step)
        doubt = self.pacing.doubt(current)
        if self._defaults.confirms_minima and not doubt:
            doubt = None if reason else self.pacing.doubt_of_slope(box.projected(measured))
            if not doubt and (outcome := self._second_look(measured)) is not None:
                return outcome
        if doubt:
            return Status.ROUNDING, f"Stopped, but not at a known minimum: {doubt}"
        return Status.CONVERGED, f"Converged: {reason or 'no step lowers the value, to the tolerance of rounding'}."

    def _second_look(self, measured: Measurement) -> np.ndarray | Ending | None:
        """Where to go on from a resting point that is not confirmed as a minimum."""
        current, confirmation = self._current, self._confirmation
        assert current is not None
        if measured.is_partial:
            return None
        if measured.is_noisy or self._step_cost:
            if (fresh := self._fresh_measurement(current.position)) is None:
                return self._after(self.method.step(current))
            way_down = confirmation.way_down_under_noise(fresh)
            if way_down is None and confirmation.contradicts(fresh, measured, self.pacing.tolerance):
                return self._after(self.method.step(current))
        else:
            way_down = confirmation.way_down(current, self.method.explored(current))
        if way_down is None:
            return None
        if not self.method.leaves_saddles:
            return Status.ROUNDING, (
                "Stopped at a saddle or a maximum, which steps with a given learning rate do not leave. Start "
                "elsewhere, or leave out learning_rate."
            )
        self.method.redirect(is_cut_short=False)
        return self._after(way_down)

    def _fresh_measurement(self, position: np.ndarray) -> Measurement | None:
        """The noisy gradient again; ``None`` if the budget does not cover it, or it is outside the loss's domain."""
        shots = self._confirmation.shots(self._step_cost)
        price = shots.gradient.total if isinstance(shots.gradient, ShotBudget) else 0
        if self._has_left(price + self._last_value_price()):
            with suppress(OutsideDomain):
                return self._confirmation.measure(position, shots)
        return None

    def _after(self, step: np.ndarray) -> np.ndarray:
        """The end of a step from the current position, within the bounds and the angles' domain."""
        assert self._current is not None
        position, objective = self._current.position, self.objective
        if not self._defaults.keeps_to_domains:
            return objective.box.clip(position + step)
        asked = objective.box.snapped(position, step)
        if (end := objective.domain.shortened(position, asked)) is not asked:
            self.method.redirect(is_cut_short=True)
        return end

    def _move_on(self, bar: Any) -> np.ndarray | Ending:
        position, current = self._decide(), self.progress.current
        if isinstance(position, tuple):
            return self._end(current.position, *position)
        self.progress.steps += 1
        bar.set_postfix_str("" if math.isnan(current.value) else f"f = {current.value:.6g}", refresh=False)
        bar.update(1)
        return position

    def _end_on_steps(self, position: np.ndarray) -> Ending:
        if not self.progress.steps:
            self._shots = self.pacing.shots(0, position).gradient
            self._can_afford(StepShots(self._shots, with_curvature=False))
        message = f"Stopped after the maximum number of steps, max_steps={self.max_steps}."
        return self._end(position, Status.STEPS, message)

    def _end(self, position: np.ndarray, status: Status, message: str) -> Ending:
        progress, passed, before = self.progress, self._passed, self.objective.outputs.spent
        if passed and (status is Status.SHOTS or self._is_same(position, passed.row.position)):
            progress.put(passed.row)  # Its final value is paid for, and the budget may not cover another.
            progress.current, progress.steps = passed.current, passed.number
        else:
            self._finish_at(position)
        if self.stored:
            spent = self.objective.outputs.spent
            final_cost = None if spent is before else difference(spent, before)
            self.stored.add(progress, self.max_shots, ending=(status, message), final_cost=final_cost)
        return status, message

    def _finish_at(self, position: np.ndarray) -> None:
        """Make sure that the last point has a value. It is the result, unless a trust region cannot vouch for it."""
        current = self._current
        is_new = current is None or position is not current.position
        # The run has kept and ended on its noisy values by how they came out, so none of them is unbiased.
        is_biased = self._defaults.confirms_minima and current is not None and _has_noisy_value(current)
        is_biased |= current is not None and self.objective.outputs.mitigates
        if current is not None and not is_new and self.method.has_final_value(current) and not is_biased:
            return
        try:
            value, error = self._last_value(position)
        except OutsideDomain as outside:
            if current is None:
                raise outside.__cause__ or outside from None
            self._fall_back(current, is_biased)
            return
        self.progress.record(position, value, error, replaces_last=not is_new)
        if current is None or self.method.would_keep(current, value, error) or (is_biased and not is_new):
            last = Measurement.blank(position) if current is None or is_new or current.is_partial else current
            self.progress.current = replace(last, value=value, value_error=error)
        elif is_biased and self._has_left(self.objective.value_price(self._shots)):
            self._fall_back(current, is_biased)
        elif is_biased:
            self.progress.current = replace(Measurement.blank(position), value=value, value_error=error)

    def _fall_back(self, current: Measurement, is_biased: bool) -> None:
        """End on the point that was last stepped from, with a value of its own if the step's will not do."""
        if not is_biased and not current.is_partial:
            return
        if self._has_left(self.objective.value_price(self._shots)):
            with suppress(OutsideDomain):
                value, error = self._last_value(current.position)
                last = Measurement.blank(current.position) if current.is_partial else current
                self.progress.current = replace(last, value=value, value_error=error)
                return
        warn(
            "The loss has no value at the outputs that were measured last, so fun is that of a step, and may be "
            "biased. Sampled values can lie at the very ends of their range, so clip what goes into a logarithm."
        )

    def _last_value(self, position: np.ndarray) -> tuple[float, float]:
        return self.objective.value(position, self._capped(self._shots, reserve=False), is_final=True)

    def _last_value_price(self) -> int:
        """A target's price is known only from the last step."""
        return max(self.objective.value_price(self._shots), self._step_cost * isinstance(self._shots, TargetError))

    def _has_left(self, shots: int) -> bool:
        return self.max_shots is None or self.objective.outputs.spent.shots + shots <= self.max_shots

    def _is_same(self, position: np.ndarray, stored: np.ndarray) -> bool:
        """Whether two positions differ by no more than rounding can explain."""
        outputs = self.objective.outputs
        point = outputs.x(stored).reshape(outputs.count(), -1)[:1]
        units = outputs.setup.replay.units(point)[0, outputs.setup.model.parameters.wrt]
        return bool((np.abs(position - stored) <= SLACK * SAME_ANGLE * units).all())

    def _can_afford(self, shots: StepShots) -> bool:
        """Whether the budget covers a step, and a last value after it."""
        if self.max_shots is None:
            return True
        needed, steps = self.method.price(shots) + self.objective.value_price(shots.gradient), self.progress.steps
        if not steps and needed > self.max_shots:
            raise InputError(
                f"A total of {self.max_shots} shots is too small: the minimum, for one step, is {needed}. Raise it, "
                "or use fewer shots in a step."
            )
        outputs = self.objective.outputs
        if isinstance(shots.gradient, TargetError) and steps and outputs.setup.defaults.reserves_for_targets:
            # A target's price is known only from the steps so far, and the last value costs about one more.
            needed = max(needed, 2 * outputs.spent.shots // steps)
        return outputs.spent.shots + needed <= self.max_shots

    def _capped(self, shots: Shots, reserve: bool) -> Shots:
        """A target error, held to what is left of the budget, less a reserve for the last value."""
        if self.max_shots is None or not isinstance(shots, TargetError):
            return shots
        left = self.max_shots - self.objective.outputs.spent.shots - reserve * self.objective.value_price(shots)
        return replace(shots, max_shots=min(left, shots.max_shots or left))


def _has_noisy_value(sample: Measurement) -> bool:
    return sample.is_sampled or sample.value_error > 0
