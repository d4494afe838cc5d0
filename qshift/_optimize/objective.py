"""The objective: what one step of each method measures, and what that costs."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Final, Literal, TypeAlias

import numpy as np

from .._common.errors import InputError
from .._estimate import Estimate
from .._pipeline.experiment import Experiment
from .._quantities.state import StateSetup
from .._rules.requests import Contraction
from .._shots.forms import ShotBudget, Shots, share_of
from .domain import Domain
from .loss import BySlopes, Expansion, OutsideDomain
from .measurement import Box, Curvature, Measurement, StepShots
from .outputs import Outputs
from .resampling import NoisyOutputs
from .training import Training

PRODUCT_TURN = 1e-4  # Radians: the step over which gradients are differenced, short beside 1 and long beside rounding.
_FINAL_ROUNDS = 4  # Times the fewest shots that run a calibration: enough to tell most factors from zero.
_MOST_CORRELATED = 1024  # Up to so many outputs, the error of a loss takes in their covariance.


@dataclass(frozen=True)
class Metric:
    """The source of a natural gradient's curvature."""

    state: StateSetup
    approximation: str | None


CurvatureKind: TypeAlias = Literal["hessian", "diagonal"] | Metric | None


class Objective:
    """The function to minimize: the outputs, or a loss of them, within a box.

    Attributes:
        start: The first position.
        domain: Where the angles exist.
        scale: The size of a typical derivative, against which default tolerances are set.
        curvature: The curvature that a step can measure.
        wants_value: Whether a step measures the value even where its gradient does not need it.
        splits_shots: Whether to turn a number of shots into a budget of the same cost, where that pays.
    """

    def __init__(
        self,
        outputs: Outputs,
        training: Training,
        box: Box,
        start: np.ndarray,
        *,
        curvature: CurvatureKind,
        wants_value: bool,
        splits_shots: bool,
    ) -> None:
        self.outputs, self.training, self.box, self.start = outputs, training, box, start
        self.curvature: Final = curvature
        self.wants_value: Final = wants_value
        self.splits_shots: Final = splits_shots
        self.scale, self._first_steepness = outputs.scale, 0.0
        self._outputs_scale = outputs.scale
        self.domain = Domain(outputs)

    def follow(self, position: np.ndarray) -> None:
        """Keep the ``scale`` in step with that of the outputs at a position."""
        self.outputs.follow(position)
        self.scale *= self.outputs.scale / self._outputs_scale
        self._outputs_scale = self.outputs.scale

    def with_curvature(self, curvature: CurvatureKind) -> Objective:
        """The same function, for steps that measure the value and another curvature."""
        return Objective(
            self.outputs, self.training, self.box, self.start, curvature=curvature, wants_value=True, splits_shots=False
        )

    @property
    def count(self) -> int:
        """The number of points in one step."""
        return self.outputs.count(self.training.batch_size)

    def evaluations(self, shots: StepShots) -> int:
        """The evaluations that a step sends to the primitive for each point."""
        requests = self._requests(shots)
        return sum(e.scheme.evaluations for e, share in requests if not e.is_exact(share))

    def price(self, shots: StepShots) -> int:
        """The most shots that ``sample`` will spend. A target can be held to its least."""
        return sum(reserve(experiment, share, self.count) for experiment, share in self._requests(shots))

    def fewest(self) -> int:
        """The least budget that runs every circuit of a step."""
        return sum(experiment.shots.fewest(self.count) for experiment, _ in self._requests(StepShots(2)))

    @property
    def ample_shots(self) -> int:
        """The most that any run needs so as to have no bias, as a CVaR's does to fill its tail."""
        return self.derivatives((0,)).shots.ample

    def can_draw(self, total: int) -> bool:
        """Whether a budget pays for a random draw of a step's circuits, and for one of the last value's."""
        experiments = [self.derivatives((0,)), *(experiment for experiment, _ in self._requests(StepShots(2)))]
        try:
            for experiment in experiments:
                experiment.shots.cost(ShotBudget(total), self.count)
        except InputError:
            return False
        return True

    def value_price(self, shots: Shots) -> int:
        """The most shots that the final ``value`` will spend."""
        return reserve(*self._value_request(shots, is_final=True), self.outputs.count())

    def _value_request(self, shots: Shots, is_final: bool) -> tuple[Experiment, Shots]:
        """A step's budget is raised, if need be, to cover the calibration of the final value."""
        if not (is_final and self.outputs.mitigates):
            return self.derivatives((0,)), shots
        experiment = self.outputs.experiment(self.outputs.setup.request(0), is_final)
        if isinstance(shots, ShotBudget):
            shots = ShotBudget(max(shots.total, _FINAL_ROUNDS * experiment.shots.fewest(self.outputs.count())))
        return experiment, shots

    def value(self, position: np.ndarray, shots: Shots, is_final: bool = False) -> tuple[float, float]:
        """The value alone, over all rows, and its error."""
        experiment, shots = self._value_request(shots, is_final)
        (estimate,) = self._run(experiment, self.outputs.x(position), shots, is_step=False)
        y, error = self._flat(estimate, 0)
        loss = self.training.loss()
        if loss is None or not error.any():
            return float(y[0]) if loss is None else loss(y), float(error[0])
        if self.training.is_resampled(error):
            is_correlated = self.outputs.outcomes is None and len(y) <= _MOST_CORRELATED
            covariance = _covariance(estimate, error) if is_correlated else None
            return loss(y), NoisyOutputs(y, error, self.outputs.outcomes, covariance).error_of(loss)
        expansion = self.training.expansion(y)
        return expansion.value, _error_of(expansion, error)

    def sample(self, position: np.ndarray, shots: StepShots, is_step: bool = True) -> Measurement:
        """Measure the gradient, and the curvature if the step has shots for it. ``is_step`` is as for a ``Call``."""
        self.follow(position)
        rows = self.training.next_rows()
        x, requests = self.outputs.x(position, rows), self._requests(shots)
        tensors: dict[int, Estimate] = {}
        metric = None
        for number, (experiment, share) in enumerate(requests):
            if number and isinstance(self.curvature, Metric):
                values, errors = self._flat(self._run(experiment, x, share, is_scaled=False)[0], 2)
                metric = Curvature(values.mean(axis=0), np.linalg.norm(errors, axis=0) / len(errors))
            else:
                estimates = self._run(experiment, x, share, is_step=is_step)
                orders = (2,) if number else self._orders(shots)
                tensors |= zip(orders, estimates, strict=True)
        sample = self._chained(position, rows, tensors, is_step)
        if metric is None and rows is None:
            return sample
        return replace(sample, curvature=metric or sample.curvature, is_partial=rows is not None)

    def hessian_product(self, sample: Measurement, direction: np.ndarray) -> np.ndarray:
        """The difference of two exact gradients along a direction; zero if it leaves the domain both ways."""
        turn = max(PRODUCT_TURN, np.sqrt(min(np.max(sample.rounding) / self.scale, 0.01)))
        length = turn / np.abs(direction * self.outputs.rates).max()
        for way in (length, -length):
            if self.domain.contains(position := sample.position + way * direction):
                with suppress(OutsideDomain):
                    moved = self.sample(position, StepShots(None, with_curvature=False))
                    return np.asarray((moved.gradient - sample.gradient) / way)
        return np.zeros(len(direction))

    def derivatives(self, orders: tuple[int, ...]) -> Experiment:
        """The experiment that measures tensors of these orders."""
        return self.outputs.derivatives(orders, diagonal=self.curvature == "diagonal")

    def _chained(
        self, position: np.ndarray, rows: np.ndarray | None, tensors: dict[int, Estimate], is_step: bool
    ) -> Measurement:
        """The chain rule through the loss: ∇L = L′·J and ∇²L = L′·H + JᵀL″J."""
        y, y_error = self._flat(tensors[0], 0) if 0 in tensors else (np.full(1, np.nan),) * 2
        is_sampled = self.training.is_resampled(y_error)
        loss = self.training.expansion(y, rows, is_sampled)
        rounding = loss.steepness * self.outputs.rounding(position)
        if self.outputs.sizes.is_relative and 0 in tensors and not y_error.any():
            # An overlap's slopes shrink with it, and its rounding with its amplitude.
            size = float(np.abs(y).max())
            self._first_steepness = max(self._first_steepness, loss.steepness * size)
            self.scale, rounding = min(self._first_steepness, 1.0) or self.scale, rounding * np.sqrt(size)
        elif self.training.has_loss:
            # A loss's slopes vanish at a perfect fit, and can be huge far from it. Neither is typical.
            self._first_steepness = self._first_steepness or loss.steepness or 1.0
            self.scale = self.outputs.scale * min(self._first_steepness, max(loss.steepness, 1.0))
        if 1 not in tensors:
            gradient = self._pulled_back(position, rows, loss)
            return Measurement(position, loss.value, 0.0, gradient, np.zeros(len(gradient)), None, rounding)

        jacobian, jacobian_error = self._flat(tensors[1], 1)
        gradient, variance, curvature = loss.along(jacobian), loss.variance(jacobian_error), None
        value_error = _error_of(loss, y_error)
        if is_sampled:
            noisy = NoisyOutputs(y, y_error, self.outputs.outcomes)
            of_value, of_gradient = self.training.scatter(noisy, rows, jacobian, gradient, is_step)
            value_error, variance = max(value_error, of_value), variance + of_gradient**2
        elif self.training.has_loss and y_error.any():
            variance = variance + loss.variance_from_outputs(jacobian, y_error)
        if 2 in tensors:
            is_diagonal = self.curvature == "diagonal"
            hessian, error = self._flat(tensors[2], 2 - is_diagonal)
            matrix, error = (
                loss.along(hessian) + loss.gauss_newton(jacobian, is_diagonal),
                np.sqrt(loss.variance(error)),
            )
            curvature = Curvature(np.diag(matrix), np.diag(error)) if is_diagonal else Curvature(matrix, error)
        rounding = rounding + loss.rounding(jacobian)
        value, errors = (loss.value, value_error), np.sqrt(variance)
        return Measurement(position, *value, gradient, errors, curvature, rounding, is_sampled=is_sampled)

    def _pulled_back(self, position: np.ndarray, rows: np.ndarray | None, loss: Expansion) -> np.ndarray:
        """L′·J as the gradient of one weighted sum of the outputs, with no need of J."""
        assert isinstance(loss, BySlopes)
        x = self.outputs.x(position, rows)
        weights = Contraction(loss.slopes.reshape(self.count, -1))
        (each,) = self.outputs.measure(self.derivatives((1,)), x, None, weights)
        return np.asarray(self._flat(each, 1)[0].sum(axis=0))

    def _orders(self, shots: StepShots) -> tuple[int, ...]:
        """The tensors of a step's first request."""
        has_hessian = self.curvature in ("hessian", "diagonal") and shots.with_curvature
        if has_hessian and shots.curvature is None:
            return (0, 1, 2)
        can_sum = self.training.has_gradient and not has_hessian and math.prod(self.outputs.axes) > 1
        if can_sum and self.derivatives((1,)).is_exact(shots.gradient):
            return (0,)  # The gradient follows, once the loss's slopes are known.
        return (0, 1) if self.wants_value or self.training.has_loss else (1,)

    def _requests(self, shots: StepShots) -> list[tuple[Experiment, Shots]]:
        """The requests of one step, each with its shots. Two requests share a step's total evenly."""
        orders = self._orders(shots)
        first = self.derivatives(orders)
        if not shots.with_curvature or self.curvature is None or 2 in orders:
            return [(first, shots.gradient)]
        half = divided(shots.gradient, 2)
        its_shots = half if shots.curvature is None else shots.curvature
        if isinstance(self.curvature, Metric):
            second = self.curvature.state.metric(self.curvature.approximation, self.outputs.rule, shots=its_shots)
        else:
            second = self.derivatives((2,))
        return [(first, half), (second.checked(), its_shots)]

    def _run(
        self, experiment: Experiment, x: np.ndarray, shots: Shots, is_scaled: bool = True, is_step: bool = True
    ) -> list[Estimate]:
        if self.splits_shots:
            shots = experiment.shots.best_form(shots, x.size // x.shape[-1])
        return self.outputs.measure(experiment, x, shots, is_scaled=is_scaled, is_step=is_step)

    def _flat(self, estimate: Estimate, axes: int) -> tuple[np.ndarray, np.ndarray]:
        shape = (-1,) + (len(self.start),) * axes
        return np.asarray(estimate.value).reshape(shape), np.asarray(estimate.std_error).reshape(shape)


def reserve(experiment: Experiment, shots: Shots, count: int) -> int:
    """The shots that a request needs at so many points. One that is answered from states is not planned for this."""
    return 0 if experiment.is_exact(shots) else experiment.shots.reserve(shots, count)


def divided(shots: Shots, requests: int) -> Shots:
    """The shots of each of several requests that make up one step."""
    return share_of(shots, lambda total: total // requests, getattr(shots, "max_shots", None))


def _covariance(estimate: Estimate, errors: np.ndarray) -> np.ndarray:
    """The covariance of the flat outputs. What widened errors add to it is taken to be independent."""
    covariance = estimate.covariance().reshape(len(errors), -1)
    return np.asarray(covariance + np.diag(np.maximum(errors**2 - covariance.diagonal(), 0)))


def _error_of(loss: Expansion, errors: np.ndarray) -> float:
    """The standard error of the loss, given those of the outputs."""
    if isinstance(loss, BySlopes):
        return float(np.linalg.norm(loss.slopes * errors))
    return float(np.sqrt(loss.variance(errors)))
