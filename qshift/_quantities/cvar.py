"""The conditional value at risk of a diagonal cost. ``_measurement.tails`` has the method."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from .._adjoint.outputs import ExactOutputs
from .._circuit.coefficients import with_expressions
from .._circuit.model import Model
from .._common.errors import InputError, InputTypeError, UnsupportedCircuitError
from .._journal.subjects import Description
from .._measurement.sampler import SamplerReadout
from .._measurement.tails import MOST_EXACT_BITS, Tail, TailReadout
from .._operators.observables import StandsAlone, Terms, analyse_observables, check_width
from .._operators.paulis import pauli_sum
from .._pipeline.quantity import FromStates, Quantity, Topic
from .._pipeline.setup import Connection, Sizes
from .._rules.parameter_shift import BaseRule, ParameterShift
from .._rules.requests import Contraction, Request
from .._simulator.threads import in_turn
from .state import Distribution, StateSetup

_CHANCES_AT_ONCE = 2**22


class CVaR(StandsAlone):
    """The conditional value at risk: the mean of the lowest share ``alpha`` of a cost's measured values.

    It goes wherever an observable does, alone or in a list, and has a value and a gradient. It is found from a
    Sampler's bit strings at any width, and with no shots exactly, on up to 22 qubits. The point itself needs about
    ``10 / alpha`` shots or more, and a result from fewer comes with a warning.

    Args:
        cost: One observable of I and Z alone, with numbers as coefficients, in any form that ``Expectation`` takes.
        alpha: The share, above 0 and at most 1. With 1 it is the plain mean.

    Raises:
        QShiftError: If the cost is not diagonal, or ``alpha`` is out of range.

    Example:
        >>> best_half = qshift.Expectation(circuit, qshift.CVaR("Z", 0.5))  # RY(t) gives −1 with the chance sin²(t/2).
        >>> round(best_half([np.pi / 3]), 6), best_half.gradient([np.pi / 3]).value.round(3)
        (0.0, array([-1.732]))
    """

    def __init__(self, cost: Any, alpha: float) -> None:
        if isinstance(alpha, bool) or not isinstance(alpha, Real):
            raise InputTypeError(f"alpha must be a number, not {alpha!r}.")
        if not 0 < float(alpha) <= 1:
            raise InputError(f"alpha is the share of the outcomes to keep, above 0 and at most 1, not {alpha!r}.")
        if with_expressions(cost) is not None:
            raise InputError("The cost of a CVaR holds a parameter. Bind it with cost.assign_parameters(...).")
        self._cost: Terms = analyse_observables(cost, None)
        self._alpha: float = float(alpha)
        if self._cost.shape:
            raise InputError("A CVaR takes one cost, not a list. Add them up, or give Expectation a list of CVaRs.")
        if (self._cost.letters > 1).any():
            raise InputError(
                "The cost of a CVaR must be diagonal, but a term holds X or Y. Each shot must give one value of it, so "
                "write it with I and Z, and put any turn of the basis in the circuit."
            )

    def __repr__(self) -> str:
        terms, qubits = self._cost.letters.shape
        return f"<CVaR of {terms} term(s) on {qubits} qubit(s), alpha={self._alpha:g}>"


def plain_mean(cvar: CVaR) -> Any:
    """The cost itself, if its mean is the CVaR, since that has light cones and all orders. Otherwise the CVaR."""
    cost = cvar._cost
    if cvar._alpha < 1 and len(cost.letters):
        return cvar
    return pauli_sum(np.pad(cost.letters, ((0, 1), (0, 0))), np.append(cost.weights.toarray(), cost.constants))


class TailSetup(StateSetup):
    """A circuit and one CVaR, on a Sampler."""

    def __init__(self, model: Model, connection: Connection, light_cones: bool, cvar: CVaR) -> None:
        super().__init__(model, connection, light_cones)
        check_width(cvar._cost.letters.shape[1], model.circuit)
        self._cost, self.qubits = cvar._cost, tuple(np.flatnonzero(cvar._cost.letters.any(axis=0)).tolist())
        self.tail = Tail.of(self._cost, self.qubits, cvar._alpha)
        if self.dispatcher.journal and not self.dispatcher.journal.format.keeps_requests:
            raise InputError("A journal from qshift 1.0 or 1.1 has no place for a CVaR's samples. Use a new file.")

    def _describe(self, description: Description) -> None:
        description.add("cvar")
        description.add_observables(self._cost.letters, self._cost.weights, self._cost.constants)
        description.add_amplitudes(np.array([self.tail.alpha]))

    def quantity(self, request: Request, rule: BaseRule) -> Quantity:
        """Its value, its gradient, or both."""
        if request.orders[-1] > 1:
            raise UnsupportedCircuitError(
                "A CVaR has a value and a gradient, but no higher derivative: its slope jumps whenever its quantile "
                "moves to another cost. To minimize it, use method='auto'."
            )
        return TailMean(self, request, self.qubits, rule)

    def sizes(self, point: np.ndarray) -> Sizes:
        """Those of the cost, with the variance that one shot has of its tail."""
        cost = Sizes.of(self._cost)
        return cost._replace(mean=cost.mean + self.tail.gaussian_mean, variance=self.tail.gaussian_variance)

    @cached_property
    def is_periodic(self) -> np.ndarray:
        """A CVaR has kinks, so no finite Fourier series."""
        return np.zeros(len(self.model.axes), dtype=bool)


@dataclass(frozen=True)
class TailMean(Distribution):
    """The value or the gradient of a CVaR."""

    setup: TailSetup

    @property
    def topic(self) -> Topic:
        return Topic(("cvar",), self.rule, self.request)

    def readout(self) -> SamplerReadout:
        compiler, scheme = self.setup.compiler, self.scheme(())
        if not scheme.evaluations:  # No slope needs a quantile.
            return SamplerReadout(compiler, scheme, [])
        return TailReadout(compiler, scheme, self.wires, self.setup.tail)

    def from_states(self) -> FromStates | None:
        return super().from_states() if len(self.wires) <= MOST_EXACT_BITS else None

    def from_noisy_states(self) -> FromStates | None:
        return super().from_noisy_states() if len(self.wires) <= MOST_EXACT_BITS else None

    def evaluations(self) -> int:
        """Those of the slopes, and the point itself."""
        count, has_value = super().evaluations(), (self.request.entries < 0).all(axis=1).any()
        return count + int(count > 0 and not has_value)

    def _by_sweeps(self, exact: ExactOutputs) -> FromStates | None:
        request, step = self.request, max(1, _CHANCES_AT_ONCE >> len(self.wires))
        if not isinstance(self.rule, ParameterShift) or not exact.serves_products:
            return None
        self._variables.steps()  # The shifts change no result, but a wrong number of them is still an error.

        def tensors(points: np.ndarray, contraction: Contraction) -> list[np.ndarray]:
            chunks = [points[start : start + step] for start in range(0, len(points), step)]
            table = np.vstack(in_turn(lambda chunk: self._value_and_slopes(exact, chunk), chunks))
            table = table if contraction.weights is None else table * contraction.weights
            return [table[:, 1 + request.entries.max(axis=1, initial=-1)[places]] for places in request.places]

        return FromStates(request, (), tensors, self.evaluations, lambda: len(self.setup.model.angles))

    def _value_and_slopes(self, exact: ExactOutputs, points: np.ndarray) -> np.ndarray:
        tail, (levels, level_of) = self.setup.tail, self.setup.tail.levels
        chances = tail.by_level(exact.tensors(points, Request(self.request.m, (0,)))[0])
        quantiles = np.array([tail.quantile(levels, row, tail.alpha) for row in chances])
        shortfalls = tail.shortfall(levels, quantiles[:, None])
        values = quantiles - (chances * shortfalls).sum(axis=1)
        if not self.request.orders[-1]:
            return values[:, None]
        return np.column_stack([values, exact.weighted_gradient(points, -shortfalls[:, level_of])])
