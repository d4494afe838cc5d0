"""Expectation values and their derivatives."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qiskit.circuit import QuantumCircuit
from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2
from qiskit.transpiler import PassManager

from ._circuit.model import Model, snapshot
from ._circuit.parameters import PointLike, WrtLike
from ._common.errors import InputError
from ._estimate import Estimate
from ._jobs.options import JobOptions
from ._measurement.grouping import Grouping, checked_grouping
from ._mitigation.quantity import MitigationName, checked_mitigation
from ._pipeline.setup import Connection, Measurable
from ._plan import Plan
from ._quantities.expectation import ExpectationSetup
from ._quantities.function import FunctionSetup
from ._quantities.joined import JoinedSetup, sampler_in_place_of
from ._quantities.observables import ObservableList
from ._rules.parameter_shift import DEFAULT_RULE, ParameterShift, Rule, split_rule
from ._rules.reconstruction import Reconstruction
from ._shots.forms import Shots
from ._simulator.estimator import LocalEstimator


class Expectation(Measurable[FunctionSetup]):
    """The function f(x) = ⟨0|U(x)† M U(x)|0⟩, with derivatives of any order.

    It takes a snapshot: later changes to the circuit or the observable do not affect it. Methods share these
    arguments:

    - ``x``: values in the order of ``parameters``; a mapping from parameters, vectors or names; or a batch of
      shape ``(..., len(parameters))``, whose points are measured independently.
    - ``rule``: ``ParameterShift``, ``CentralDifference``, ``ForwardDifference`` or ``Scaled``.
    - ``shots``: ``None`` for the primitive's default, an int for each evaluation and measurement basis, a
      ``ShotBudget`` or a ``TargetError``.

    A result's axes are those of the batch, then those of a list of observables, then ``(m,) * order`` for the m
    parameters in ``wrt``. None is ever squeezed.

    Args:
        circuit: The parameterized circuit. Final measurements are ignored.
        observable: Whatever an Estimator takes, a Hermitian ``Operator``, a ``Projector``, a ``CVaR``, or a list of
            those. The coefficients of a ``SparsePauliOp`` may hold parameters.
        estimator: A V2 Estimator. By default the embedded simulator, which is exact unless given shots.
        sampler: A V2 Sampler, in place of an estimator. Its bits give true errors and the full covariance on any
            device, but it forgoes the Estimator's error mitigation. A ``Projector`` or a ``CVaR`` needs one there.
        grouping: Which terms may be measured together. ``"commuting"`` takes fewer circuits and shots than
            ``"qubit-wise"``, but ends each circuit with a Clifford circuit of its own, which has two-qubit gates.
        pass_manager: Transpiles each circuit, once. Observables follow its layout.
        wrt: The parameters to differentiate by, as objects, vectors or names. By default all.
        light_cones: Whether to skip entries that are exactly zero and to shift distant gates in one evaluation,
            which assumes that device noise is local. ``False`` shifts one entry at a time, as the paper does.
        jobs: How jobs are split, retried and recorded.
        mitigation: ``"clifford"`` corrects most of a device's bias. Each request also runs the same circuit at angles
            whose ideal results are known, and each term is divided by the damping that those show. The points of a
            batch share that calibration. Its shots and its noise are in ``cost`` and ``std_error``. It takes no
            ``Projector`` or ``CVaR``.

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
        sampler: BaseSamplerV2 | None = None,
        grouping: Grouping = "qubit-wise",
        pass_manager: PassManager | None = None,
        wrt: WrtLike = None,
        light_cones: bool = True,
        jobs: JobOptions | None = None,
        mitigation: MitigationName = None,
    ) -> None:
        if estimator is not None and sampler is not None:
            raise InputError("Give estimator= or sampler=, not both: each measures the observable on its own.")
        circuit, grouping, mitigation = snapshot(circuit), checked_grouping(grouping), checked_mitigation(mitigation)
        observables = ObservableList.of(observable, circuit)
        model, terms = Model(circuit, wrt, observables.parameters), observables.terms
        if mitigation and terms is None:
            raise InputError(
                f"mitigation={mitigation!r} corrects Pauli terms, and has no way to correct a Projector or a CVaR. "
                "Give those an Expectation of their own."
            )
        if sampler is None and terms is not None:
            estimator = LocalEstimator() if estimator is None else estimator
            connection = Connection.to(estimator, "estimator", model, pass_manager, jobs)
        else:
            sampler = sampler_in_place_of(estimator) if sampler is None else sampler
            connection = Connection.to(sampler, "sampler", model, pass_manager, jobs)
        if terms is None:
            self._setup = JoinedSetup(model, connection, light_cones, observables, grouping)
        else:
            self._setup = ExpectationSetup(model, connection, light_cones, terms, grouping, mitigation=mitigation)

    def __call__(self, x: PointLike, *, rule: Rule = DEFAULT_RULE, shots: Shots = None) -> Any:
        """The bare value, for SciPy: a float, or an array for a batch or a list of observables."""
        value = self.value(x, rule=rule, shots=shots).value
        return np.array(value) if value.ndim else float(value)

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
        return self._setup.measure(x, self._setup.request(2, diagonal=diagonal), rule, shots)[0]

    def hessian_product(
        self, x: PointLike, v: ArrayLike, *, rule: Rule = DEFAULT_RULE, shots: Shots = None
    ) -> Estimate:
        """The Hessian times a vector, with a last axis of length m. It fits SciPy's ``hessp=``.

        ``v`` has shape ``(m,)``, or batch axes that broadcast with those of ``x``. Exact on the embedded simulator,
        it takes the time of a few gradients. Elsewhere it measures the Hessian's columns where ``v`` is not zero.

        Example:
            >>> f.hessian_product([0.3], [2.0]).value  # f = cos t
            array([-1.91067298])
        """
        points, batch = self._setup.model.parameters.points(x)
        vectors = self._setup.model.parameters.directions(v)
        try:
            both = batch if batch == vectors.shape[:-1] else np.broadcast_shapes(batch, vectors.shape[:-1])
        except ValueError as error:
            raise InputError(f"The batches of x and v, {batch} and {vectors.shape[:-1]}, do not broadcast.") from error
        points, vectors = (_spread(rows, both) for rows in (points.reshape(*batch, points.shape[1]), vectors))
        return self._setup.hessian_product(points, vectors, both, rule, shots)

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
        return self._setup.measure(x, self._setup.request(order, indices=indices), rule, shots)[0]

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
        return tuple(self._setup.measure(x, self._setup.request(order, up_to=True, diagonal=diagonal), rule, shots))

    def reconstruct(self, x: PointLike, *, rule: Rule = DEFAULT_RULE, shots: Shots = None) -> Reconstruction:
        """The whole function of the parameters in ``wrt``, from 3ⁿ evaluations, for n gate angles that they turn.

        It is exact if the evaluations are. The rule must be a ``ParameterShift``, and n at most 13.

        Example:
            >>> f.reconstruct([0.3]).hessian([1.0])  # f = cos t
            array([[-0.54030231]])
        """
        if not isinstance(rule := rule or DEFAULT_RULE, ParameterShift):
            raise InputError(f"reconstruct is exact, and needs rule=ParameterShift(...), not {rule!r}.")
        return self._setup.reconstruct(self._setup.model.parameters.point(x), rule, shots)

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
        request = self._setup.request(order, up_to=up_to, diagonal=diagonal, indices=indices)
        return Plan(self._setup.derivatives(request, base), shots, scale, up_to)


def _spread(rows: np.ndarray, batch: tuple[int, ...]) -> np.ndarray:
    """One row for each point of a batch."""
    spread = rows if rows.shape[:-1] == batch else np.broadcast_to(rows, (*batch, rows.shape[-1]))
    return spread.reshape(math.prod(batch), rows.shape[-1])
