"""Gradients, a QGT and an optimizer for qiskit-algorithms.

The gradients and the QGT take the arguments of the classes that they replace, and by default the embedded simulator.
They also take the keywords ``pass_manager``, ``light_cones`` and ``jobs`` of ``Expectation``, and ``rule`` and
``shots`` of its methods. A precision replaces ``shots``. Errors come out of the job's ``result()``.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2
from qiskit.transpiler import PassManager

from .._common.errors import InputTypeError, require_extra, warn
from .._expectation import Expectation
from .._jobs.options import JobOptions
from .._optimize.minimize import minimize
from .._optimize.progress import Status
from .._pipeline.setup import setup_of
from .._rules.parameter_shift import DEFAULT_RULE, Rule
from .._shots.forms import Shots, checked_shots
from ._drop_in import (
    DropInSettings,
    as_precisions,
    chosen_transpiler,
    for_each,
    for_stock_code,
    part_of,
    shaped_like,
    shots_and_precision,
)
from ._outcomes import as_algorithms
from ._qgt import SharedQGT
from ._regrouping import RunCall
from ._vqe import VQECallback, refuse_excited_states

require_extra("qiskit_algorithms", "qiskit-algorithms", "algorithms")

from qiskit_algorithms import gradients  # noqa: E402
from qiskit_algorithms.gradients import DerivativeType  # noqa: E402
from qiskit_algorithms.optimizers import OptimizerResult  # noqa: E402

__all__ = ["QGT", "EstimatorGradient", "Optimizer", "SamplerGradient"]


class EstimatorGradient(gradients.BaseEstimatorGradient):
    """Takes the place of ``ParamShiftEstimatorGradient`` and ``LinCombEstimatorGradient``.

    Each gradient has shape ``(m,)``. ``derivative_type`` chooses a part of 2⟨ψ|M|∂ψ⟩, by default the real one. The
    imaginary part is measured through ``sampler``, if one is given, and otherwise as ``QGT`` does with an Estimator.

    Example:
        >>> from qiskit.quantum_info import Pauli
        >>> EstimatorGradient().run([circuit], [Pauli("Z")], [[0.3]]).result().gradients  # RY(t)
        [array([-0.29552021])]
    """

    SUPPORTED_GATES: ClassVar[list[str]] = list(gradients.ParamShiftEstimatorGradient.SUPPORTED_GATES)

    def __init__(
        self,
        estimator: BaseEstimatorV2 | None = None,
        precision: float | None = None,
        derivative_type: DerivativeType | None = None,
        *,
        transpiler: Any = None,
        transpiler_options: Mapping[str, Any] | None = None,
        sampler: BaseSamplerV2 | None = None,
        pass_manager: PassManager | None = None,
        rule: Rule = DEFAULT_RULE,
        shots: Shots = None,
        light_cones: bool = True,
        jobs: JobOptions | None = None,
    ) -> None:
        pass_manager = chosen_transpiler(pass_manager, transpiler, transpiler_options)
        self._settings = DropInSettings(estimator, "estimator", pass_manager, rule, shots, light_cones, jobs, sampler)
        super().__init__(for_stock_code(self._settings), precision)
        self.derivative_type = derivative_type or DerivativeType.REAL

    @property
    def derivative_type(self) -> DerivativeType:
        """The part that is given. It can be set."""
        return self._derivative_type

    @derivative_type.setter
    def derivative_type(self, derivative_type: DerivativeType) -> None:
        self._derivative_type = DerivativeType[part_of(derivative_type)]

    def _run(self, circuits: Any, observables: Any, values: Any, parameters: Any, *, precision: Any) -> Any:
        settings, kind = self._settings, self.derivative_type
        shots, precision = shots_and_precision(settings, precision, len(circuits))

        def hadamard_test() -> Any:
            stock = gradients.LinCombEstimatorGradient(self._estimator, None, kind, transpiler=settings.pass_manager)
            return stock.run(circuits, observables, values, parameters, precision=as_precisions(shots))

        found = settings.gradients(RunCall(circuits, values, parameters, shots, observables), kind, hadamard_test)
        return gradients.EstimatorGradientResult(found, [{"parameters": wrt} for wrt in parameters], precision)


class SamplerGradient(gradients.BaseSamplerGradient):
    """Takes the place of ``ParamShiftSamplerGradient``. Each gradient has one dictionary for each parameter.

    Its outcomes are those of the first register that is measured into.

    Example:
        >>> job = SamplerGradient().run([circuit.measure_all(inplace=False)], [[0.3]])  # RY(t)
        >>> round(job.result().gradients[0][0][1], 6)
        0.14776
    """

    SUPPORTED_GATES: ClassVar[list[str]] = list(gradients.ParamShiftSamplerGradient.SUPPORTED_GATES)

    def __init__(
        self,
        sampler: BaseSamplerV2 | None = None,
        shots: Shots = None,
        *,
        transpiler: Any = None,
        transpiler_options: Mapping[str, Any] | None = None,
        pass_manager: PassManager | None = None,
        rule: Rule = DEFAULT_RULE,
        light_cones: bool = True,
        jobs: JobOptions | None = None,
    ) -> None:
        pass_manager = chosen_transpiler(pass_manager, transpiler, transpiler_options)
        self._settings = DropInSettings(sampler, "sampler", pass_manager, rule, shots, light_cones, jobs)
        super().__init__(self._settings.primitive, self._settings.shots)

    def _run(self, circuits: Any, values: Any, parameters: Any, *, shots: Any) -> Any:
        settings = self._settings
        asked = [checked_shots(each or self.shots) for each in for_each(shots, len(circuits), "shots")]
        call = RunCall(circuits, values, parameters, asked)
        found = settings.regrouper.distribution_gradients(settings.primitive, call, as_algorithms)
        used = shaped_like(shots, [each or settings.device.billing.default_shots or None for each in asked])
        return gradients.SamplerGradientResult(found, [{"parameters": wrt} for wrt in parameters], used)


class QGT(SharedQGT, gradients.BaseQGT):
    """Takes the place of ``LinCombQGT``. Each tensor has shape ``(m, m)``.

    The first argument is a Sampler or an Estimator. A Sampler needs no ancilla and takes the fewest circuits. For a
    noiseless Estimator (the embedded one, or Qiskit's ``StatevectorEstimator``) the embedded Sampler stands in. Through
    any other Estimator it runs the stock Hadamard test.

    ``derivative_type`` is by default complex with an Estimator, as for ``LinCombQGT``, and otherwise real. As there,
    global phases are dropped, which matters only without ``phase_fix``: a ``p`` gate counts as an ``rz``.

    Example:
        >>> QGT().run([circuit], [[0.3]]).result().qgts  # RY(t)
        [array([[0.25]])]
        >>> QGT(qshift.LocalEstimator()).run([circuit], [[0.3]]).result().qgts
        [array([[0.25+0.j]])]
    """

    SUPPORTED_GATES: ClassVar[list[str]] = list(gradients.LinCombQGT.SUPPORTED_GATES)
    _result_type = gradients.QGTResult

    def __init__(
        self,
        sampler: BaseSamplerV2 | BaseEstimatorV2 | None = None,
        phase_fix: bool = True,
        derivative_type: DerivativeType | None = None,
        precision: float | None = None,
        *,
        estimator: BaseEstimatorV2 | None = None,
        transpiler: Any = None,
        transpiler_options: Mapping[str, Any] | None = None,
        pass_manager: PassManager | None = None,
        rule: Rule = DEFAULT_RULE,
        shots: Shots = None,
        light_cones: bool = True,
        jobs: JobOptions | None = None,
    ) -> None:
        options = chosen_transpiler(pass_manager, transpiler, transpiler_options), rule, shots, light_cones, jobs
        default = (
            DerivativeType.COMPLEX if self._choose_primitive(sampler, estimator, *options) else DerivativeType.REAL
        )
        super().__init__(self._settings.primitive, phase_fix, precision=precision)
        self.derivative_type = derivative_type or default

    @property
    def derivative_type(self) -> DerivativeType:
        """The part that is given. It can be set."""
        return self._derivative_type

    @derivative_type.setter
    def derivative_type(self, derivative_type: DerivativeType) -> None:
        part_of(derivative_type)
        self._derivative_type = derivative_type

    def _hadamard_test(self, part: str) -> Any:
        arguments = for_stock_code(self._settings), self._phase_fix, DerivativeType[part]
        return gradients.LinCombQGT(*arguments, transpiler=self._settings.pass_manager)


class Optimizer:
    """``qshift.minimize`` as the ``optimizer`` of a ``VQE``.

    VQE hands an optimizer only values and gradients, so this one takes the function itself, for its curvature.
    VQE's own function is called once, at the end, for the value to report. VQE's callback gets that value, and
    before it the value of ``f`` at each step that measures one.

    Args:
        f: The expectation value that VQE is asked to minimize.
        **options: For ``qshift.minimize``. Unless they hold ``bounds``, those of the ansatz are passed on.

    Attributes:
        result: The full result of the last run, with its history.

    Raises:
        QShiftError: As ``minimize`` does, and for the excited states of ``VQD``. It warns if VQE's function is not
            ``f``, or the result is out of bounds.

    Example:
        >>> from qiskit.quantum_info import Pauli
        >>> from qiskit_algorithms import VQE
        >>> optimizer = Optimizer(qshift.Expectation(circuit, "Z"), method="newton")
        >>> vqe = VQE(qshift.LocalEstimator(), circuit, optimizer, initial_point=[2.0])
        >>> round(float(vqe.compute_minimum_eigenvalue(Pauli("Z")).eigenvalue), 6)
        -1.0
    """

    def __init__(self, f: Expectation, **options: Any) -> None:
        if not isinstance(f, Expectation):
            raise InputTypeError(f"f must be qshift.Expectation(ansatz, operator), not {type(f).__name__}.")
        self._f, self._options = f, options
        self.result: Any = None

    def __call__(
        self,
        fun: Callable[[np.ndarray], float],
        x0: np.ndarray,
        jac: Callable[[np.ndarray], np.ndarray] | None = None,
        bounds: Sequence[tuple[float | None, float | None]] | None = None,
    ) -> Any:
        """Minimize from ``x0`` within ``bounds``, a pair for each parameter, and return an ``OptimizerResult``."""
        refuse_excited_states(fun, Optimizer)
        setup, callback = setup_of(self._f), VQECallback(fun)
        options = {**self._options, "callback": callback.before(self._options.get("callback"))}
        if bounds is not None and len(bounds) == len(self._f.parameters) and setup.defaults.passes_bounds:
            options = {"bounds": [bounds[column] for column in setup.model.parameters.wrt], **options}
        self.result = found = minimize(self._f, x0, **options)
        if found.status == Status.INTERRUPTED:  # The algorithm would take the progress so far for an answer.
            raise KeyboardInterrupt
        answer = OptimizerResult()
        answer.x, answer.fun, answer.nit, answer.nfev = found.x, callback.last_value(found.x), found.nit, found.nfev + 1
        # The noise of VQE's estimator is unknown, so only a gross difference counts.
        size = np.sqrt(setup.sizes(np.asarray(found.x)).variance)
        if abs(answer.fun - found.fun) > 6 * found.fun_error + 0.1 * size:
            warn(
                f"The algorithm's function is {answer.fun:.6g} where f is {found.fun:.6g}, so the two seem to differ. "
                "Build f from the same ansatz and operator."
            )
        low, high = np.array([(None, None)] if bounds is None else bounds, dtype=float).T
        if ((found.x < low) | (found.x > high)).any():
            warn(
                "The result lies outside the algorithm's bounds. They hold only for the parameters in f.wrt, with no "
                "bounds= of the Optimizer's own, and not under a journal from release 1.0.0."
            )
        return answer
