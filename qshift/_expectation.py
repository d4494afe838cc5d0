"""Expectation values and their derivatives."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2
from qiskit.transpiler import PassManager
from scipy import sparse

from ._analysis.observables import analyse_observables
from ._analysis.parameters import PointLike, WrtLike
from ._analysis.reach import angle_reach
from ._circuits.cones import Cones, light_cones, term_probes
from ._combining.estimate import Estimate
from ._combining.reconstruction import Reconstruction
from ._errors import InputError
from ._experiment import Experiment
from ._measurable import Measurable
from ._plan import Plan
from ._planning.derivatives import expectation_scheme, grid_scheme
from ._planning.requests import Request
from ._planning.rules import DEFAULT_RULE, BaseRule, ParameterShift, Rule, split_rule
from ._planning.scheme import Scheme
from ._planning.shots import Shots
from ._planning.variables import Variables
from ._running.estimator_readout import EstimatorReadout
from ._running.options import JobOptions
from ._running.primitives import Profile
from ._simulator.estimator import ExpectedEstimator, LocalEstimator


class Expectation(Measurable):
    """The function f(x) = ⟨0|U(x)† M U(x)|0⟩, with derivatives of any order.

    It takes a snapshot: later changes to the circuit or the observable do not affect it. Methods share these
    arguments:

    - ``x``: values in ``circuit.parameters`` order; a mapping from parameters, vectors or names; or a batch of
      shape ``(..., len(circuit.parameters))``, whose points are measured independently.
    - ``rule``: ``ParameterShift``, ``CentralDifference``, ``ForwardDifference`` or ``Scaled``.
    - ``shots``: ``None`` for the estimator's default, an int for each evaluation and measurement basis, a
      ``ShotBudget`` or a ``TargetError``.

    A result's axes are those of the batch, then those of a list of observables, then ``(m,) * order`` for the m
    parameters in ``wrt``. None is ever squeezed.

    Args:
        circuit: The parameterized circuit. Final measurements are ignored.
        observable: Whatever an Estimator takes, a Hermitian ``Operator``, or a list of those.
        estimator: A V2 Estimator. By default the embedded simulator, which is exact unless given shots.
        pass_manager: Transpiles the circuit, once. Observables follow its layout.
        wrt: The parameters to differentiate by, as objects, vectors or names. By default all.
        light_cones: Whether to skip entries that are exactly zero and to shift distant gates in one evaluation,
            which assumes that device noise is local. ``False`` shifts one entry at a time, as the paper does.
        jobs: How jobs are split, retried and recorded.

    Raises:
        QShiftError: For bad input, here or in a method, before any job is sent. It is a ``JobError`` if a job
            fails for good.

    Example:
        >>> from qiskit.circuit import Parameter, QuantumCircuit
        >>> circuit = QuantumCircuit(1)
        >>> _ = circuit.ry(Parameter("t"), 0)
        >>> f = qshift.Expectation(circuit, "Z")  # cos t
        >>> round(f([0.3]), 6), f.gradient([0.3]).value
        (0.955336, array([-0.29552021]))
    """

    def __init__(
        self,
        circuit: QuantumCircuit,
        observable: Any,
        *,
        estimator: BaseEstimatorV2 | None = None,
        pass_manager: PassManager | None = None,
        wrt: WrtLike = None,
        light_cones: bool = True,
        jobs: JobOptions | None = None,
    ) -> None:
        profile = Profile(LocalEstimator() if estimator is None else estimator, "estimator")
        super().__init__(circuit, profile, pass_manager, wrt, light_cones, jobs)
        self._terms = analyse_observables(observable, self._model.circuit)

    def __call__(self, x: PointLike, *, rule: Rule = DEFAULT_RULE, shots: Shots = None) -> Any:
        """The bare value, for SciPy: a float, or an array for a batch or a list of observables."""
        value = self.value(x, rule=rule, shots=shots).value
        return np.array(value) if np.ndim(value) else float(value)

    def value(self, x: PointLike, *, rule: Rule = DEFAULT_RULE, shots: Shots = None) -> Estimate:
        """The expectation value, from one evaluation.

        Example:
            >>> f.value([[0.0], [np.pi]]).value  # f = cos t
            array([ 1., -1.])
        """
        return self.derivative(x, 0, rule=rule, shots=shots)

    def gradient(self, x: PointLike, *, rule: Rule = DEFAULT_RULE, shots: Shots = None) -> Estimate:
        """The gradient, with a last axis of length m. For m plain rotations it takes at most 2m evaluations.

        Example:
            >>> f.gradient({"t": 0.3}).value  # f = cos t
            array([-0.29552021])
        """
        return self.derivative(x, 1, rule=rule, shots=shots)

    def hessian(
        self, x: PointLike, *, diagonal: bool = False, rule: Rule = DEFAULT_RULE, shots: Shots = None
    ) -> Estimate:
        """The Hessian, with last axes ``(m, m)``, or ``(m,)`` for its diagonal alone.

        For m plain rotations it takes at most 2m² − m + 1 evaluations, and its diagonal m + 1.

        Example:
            >>> f.hessian([0.3]).value  # f = cos t
            array([[-0.95533649]])
        """
        return self._measure(x, self._request(2, diagonal=diagonal), rule, shots)[0]

    def derivative(
        self,
        x: PointLike,
        order: int | None = None,
        *,
        indices: Iterable[Sequence[int]] | None = None,
        rule: Rule = DEFAULT_RULE,
        shots: Shots = None,
    ) -> Estimate:
        """The symmetric tensor of an order (by default 1), or chosen entries of any orders.

        Each of the ``indices`` is a tuple of positions in ``wrt``, and they form one last axis.

        Example:
            >>> f.derivative([0.3], order=3).value  # f = cos t
            array([[[0.29552021]]])
            >>> f.derivative([0.3], indices=[(0,), (0, 0)]).value
            array([-0.29552021, -0.95533649])
        """
        return self._measure(x, self._request(order, indices=indices), rule, shots)[0]

    def derivatives_up_to(
        self, x: PointLike, order: int = 2, *, diagonal: bool = False, rule: Rule = DEFAULT_RULE, shots: Shots = None
    ) -> tuple[Estimate, ...]:
        """The value and every derivative up to an order, from one shared batch.

        With ``diagonal``, each order above the first has one last axis of length m.

        Example:
            >>> value, gradient, hessian = f.derivatives_up_to([0.3], order=2)
            >>> hessian.cost.evaluations
            3
        """
        return tuple(self._measure(x, self._request(order, up_to=True, diagonal=diagonal), rule, shots))

    def reconstruct(self, x: PointLike, *, rule: Rule = DEFAULT_RULE, shots: Shots = None) -> Reconstruction:
        """The whole function of the parameters in ``wrt``, from 3ⁿ evaluations around one point, for n slots.

        It is exact if the evaluations are. The rule must be a ``ParameterShift``, and n at most 13.

        Example:
            >>> f.reconstruct([0.3]).hessian([1.0])  # f = cos t
            array([[-0.54030231]])
        """
        if not isinstance(rule := rule or DEFAULT_RULE, ParameterShift):
            raise InputError(f"reconstruct is exact, and needs rule=ParameterShift(...), not {rule!r}.")
        model, terms, point = self._model, self._terms, self._model.parameters.point(x)
        variables, slots = Variables(model, rule), np.flatnonzero(model.is_slot & self._reach.any(axis=1))
        experiment = self._planned(("grid", rule), lambda: self._readout(*grid_scheme(variables, terms, slots)))
        (measured,) = experiment.estimate(point[None], (), shots, None)
        grid = np.repeat(terms.constants[:, None], 3 ** len(slots), axis=1)
        grid[np.diff(terms.weights.indptr) > 0] += measured.value
        return Reconstruction(
            model, point, slots, variables.steps()[slots], grid.reshape(*terms.shape, -1), measured.cost
        )

    def plan(
        self,
        order: int | None = None,
        *,
        diagonal: bool = False,
        indices: Iterable[Sequence[int]] | None = None,
        up_to: bool = False,
        rule: Rule = DEFAULT_RULE,
        shots: Shots = None,
    ) -> Plan:
        """The plan of a derivative, or with ``up_to`` of ``derivatives_up_to``. It runs nothing.

        Example:
            >>> f.plan(order=2, up_to=True, shots=1000).cost
            Cost(evaluations=3, shots=3000, jobs=1)
        """
        base, scale = split_rule(rule)
        request = self._request(order, up_to=up_to, diagonal=diagonal, indices=indices)
        return Plan(self._experiment(request, base), shots, scale, up_to)

    @cached_property
    def _ideal(self) -> Expectation:
        """The same function, with exact values and exact variances, on the embedded simulator."""
        twin = Expectation.__new__(Expectation)
        profile = Profile(ExpectedEstimator(), "estimator")
        Measurable.__init__(twin, self._model.circuit, profile, None, self.wrt, self._light_cones, None)
        twin._terms = self._terms
        return twin

    @cached_property
    def _cones(self) -> Cones | None:
        gates = self._model.gates
        if not self._light_cones:
            return None
        return light_cones(gates, self._model.num_qubits, term_probes(self._terms.letters, len(gates)))

    @cached_property
    def _reach(self) -> np.ndarray:
        return angle_reach(self._model, self._cones, len(self._terms.letters))

    def _request(self, order: int | None, **options: Any) -> Request:
        return Request.checked(len(self._model.axes), order, **options)

    def _readout(self, scheme: Scheme, parts: sparse.csr_array) -> EstimatorReadout:
        origins = None if self._cones is None else self._cones.qubits
        return EstimatorReadout(self._compiler, scheme, parts, self._terms.letters, origins)

    def _experiment(self, request: Request, rule: BaseRule) -> Experiment:
        def plan() -> EstimatorReadout:
            return self._readout(*expectation_scheme(request, Variables(self._model, rule), self._terms, self._reach))

        return self._planned((request, rule), plan)

    def _measure(self, x: PointLike, request: Request, rule: Rule, shots: Shots) -> list[Estimate]:
        base, scale = split_rule(rule)
        points, batch = self._model.parameters.points(x)
        return self._experiment(request, base).estimate(points, batch, shots, scale)
