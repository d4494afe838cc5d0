"""The ``Quantity``: something that can be measured. The rest of the pipeline is the same for all of them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._adjoint.outputs import ExactOutputs
from .._common.cost import Cost
from .._jobs.schedule import Scheduler
from .._measurement.readout import Readout
from .._rules.parameter_shift import BaseRule, ParameterShift
from .._rules.requests import Contraction, Request
from .._rules.variables import Variables
from .._shots.policy import ShotPolicy


class Quantity(ABC):
    """One request for an expectation value, a distribution, a metric or the like. Equal quantities share one plan."""

    @property
    @abstractmethod
    def topic(self) -> Topic:
        """The words by which a journal knows it."""

    @abstractmethod
    def readout(self) -> Readout:
        """The circuits that measure it, and the linear map from their results."""

    def shot_policy(self, readout: Readout, scheduler: Scheduler) -> ShotPolicy:
        """How the shots of that readout are decided."""
        return ShotPolicy(readout, scheduler)

    def from_states(self) -> FromStates | None:
        """How to compute it exactly with no circuits, if that can be done."""
        return None

    def from_noisy_states(self) -> FromStates | None:
        """The same under the noise of the embedded simulator."""
        return None

    def heeding_noise(self) -> Quantity | None:
        """Itself with a plan that is exact under that noise, if its own is a device's, which knows nothing of noise."""
        return None


@dataclass(frozen=True)
class Topic:
    """A quantity as the user asked for it, with nothing that a planner chose.

    Attributes:
        words: The quantity and its options, as plain data.
        rule: The rule, if it takes one.
        request: The derivatives, if it takes orders.
        coefficients: Further numbers, which may differ by rounding.
        points: How many points of the circuit make one of its own.
    """

    words: tuple[Any, ...]
    rule: BaseRule | None = None
    request: Request | None = None
    coefficients: Sequence[float] | np.ndarray = ()
    points: int = 1


@dataclass(frozen=True)
class FromStates:
    """A way to compute a quantity from exact states, with no plan and no job.

    Attributes:
        request: The tensors wanted.
        axes: The shape of the function's output.
        tensors: From P points to each tensor that the contraction leaves, in any shape that flattens to
            (point, output, derivative axes); or ``None`` where pubs are the better way.
        evaluations: Counts what a primitive would have run for one point, however large its plan would be.
        angles: Counts the numbers that each of those would have bound.
        contracts: Whether ``tensors`` answers a contraction with several vectors.
    """

    request: Request
    axes: tuple[int, ...]
    tensors: Callable[[np.ndarray, Contraction], list[np.ndarray] | None]
    evaluations: Callable[[], int]
    angles: Callable[[], int]
    contracts: Callable[[], bool] = lambda: False


@dataclass(frozen=True)
class ExactCost:
    """What a primitive would have run for some points, had the result not come from states.

    A result keeps this until its cost is read, so it should not hold on to the simulation.
    """

    evaluations: Callable[[], int]
    angles: Callable[[], int]
    outputs: int
    max_numbers: int
    max_evaluations: int | None

    def __call__(self, points: int) -> Cost:
        evaluations, numbers = self._of_one_point
        fitting = max(1, self.max_numbers // numbers)
        most = min(fitting, self.max_evaluations or fitting)
        return Cost(points * evaluations, 0, -(-points * evaluations // most))

    @cached_property
    def _of_one_point(self) -> tuple[int, int]:
        return self.evaluations(), self.angles() + self.outputs


def derivatives_from_states(
    exact: ExactOutputs, request: Request, axes: tuple[int, ...], variables: Variables, evaluations: Callable[[], int]
) -> FromStates | None:
    """Derivatives of expectation values or of probabilities by the adjoint method, which stands for the exact rule."""
    order = request.orders[-1]
    if not isinstance(variables.rule, ParameterShift):
        return None
    if order <= 2 and not exact.serves_products:
        exact.check_shifts(request, evaluations)
        return None
    if np.ndim(variables.rule.shift):
        variables.steps()  # The shifts change no result, but a wrong number of them is still an error.
    serves_whole = exact.serves(request)

    def tensors(points: np.ndarray, contraction: Contraction) -> list[np.ndarray] | None:
        weights, vectors = contraction.weights, contraction.vectors
        if order > 2:
            return None if vectors is None else [exact.contracted(points, vectors, weights)]
        if vectors is not None and weights is not None:
            return [exact.weighted_hessian_product(points, weights, vectors)]
        if vectors is not None:
            return [exact.hessian_product(points, vectors)]
        if weights is not None:
            return [exact.weighted_gradient(points, weights)] if request.orders == (1,) else None
        return exact.tensors(points, request) if serves_whole else None

    contracts = partial(exact.serves_contracted, order)
    return FromStates(request, axes, tensors, evaluations, lambda: len(variables.model.angles), contracts)
