"""Predicted errors, and what follows from them: the best step, the best scale, and where the shift rule wins."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._circuit.parameters import PointLike
from .._common.errors import DomainError, InputError, InputTypeError, whole_number
from .._error_bars.propagation import combine
from .._error_bars.readings import Readings
from .._expectation import Expectation
from .._jobs.schedule import Allotment
from .._pipeline.setup import setup_of
from .._quantities.function import FunctionSetup
from .._rules.chain_rule import AnglePartials
from .._rules.parameter_shift import DEFAULT_RULE, BaseRule, CentralDifference, ForwardDifference, Rule, split_rule
from .._rules.requests import check_scale
from .._shots.forms import ShotBudget, checked_shots


@dataclass(frozen=True, eq=False)
class Prediction:
    """The error of each entry of a derivative. The arrays have the derivative's shape.

    Attributes:
        truth: The exact derivative, with no noise.
        bias: The estimator's mean, less the truth.
        variance: The estimator's variance.

    Example:
        >>> prediction = qshift.statistics.predict(f, [0.0], shots=100)  # f = cos t
        >>> prediction.variance, round(prediction.total_mse, 6)
        (array([0.005]), 0.005)
    """

    truth: np.ndarray
    bias: np.ndarray
    variance: np.ndarray

    @property
    def mse(self) -> np.ndarray:
        """The mean squared error of each entry."""
        return np.asarray(self.bias**2 + self.variance)

    @property
    def total_mse(self) -> float:
        """The mean squared error summed over the whole tensor: the paper's Δ."""
        return float(self.mse.sum())


def ideal(f: Expectation, x: PointLike) -> tuple[FunctionSetup, np.ndarray]:
    """The function on an ideal simulator, and the one point."""
    if not isinstance(f, Expectation):
        raise InputTypeError(f"f must be a qshift.Expectation, not {type(f).__name__}.")
    return setup_of(f).ideal, setup_of(f).model.parameters.point(x)


def _refuse_mitigation(f: Expectation, what: str) -> None:
    if isinstance(f, Expectation) and setup_of(f).mitigation:
        raise InputError(
            f"{what} is for the paper's plain estimators, and does not hold with a calibration. Use predict without "
            "it, or leave out mitigation=."
        )


def predict(
    f: Expectation,
    x: PointLike,
    order: int = 1,
    *,
    shots: int | ShotBudget,
    rule: Rule = DEFAULT_RULE,
    diagonal: bool = False,
    assumption_1: bool = False,
) -> Prediction:
    """The bias, variance and MSE that a rule has when its shots are really sampled.

    It uses the bases and the split of shots that ``f`` would. For a budget that draws circuits at random, it is a close
    approximation. On an embedded primitive with noise, the bias includes the device's, against the ideal derivative,
    and the variance is the device's too. Any other primitive is taken to be ideal. With ``mitigation``, they are those
    of the corrected estimate, to first order in the noise of the calibration.

    Args:
        f: The function.
        x: One point.
        order: The order of the derivative.
        shots: The shots, as an int or a ``ShotBudget``.
        rule: Any rule but ``Scaled(scale="auto")``, whose error has no closed form: use ``measure``.
        diagonal: Whether to take only the tensor's diagonal.
        assumption_1: Whether to take the single-shot variance at ``x`` for every shifted point, as the paper's
            Assumption 1 does. By default each has its own. The bias is exact either way.

    Raises:
        QShiftError: For bad input, a gate with no shift rule, or a circuit too wide for its exact variances.

    Example:
        >>> rule = qshift.CentralDifference(0.5)
        >>> qshift.statistics.predict(f, [1.0], rule=rule, shots=100).bias.round(5)  # f = cos t
        array([0.03463])
    """
    (twin, point), (base, scale) = ideal(f, x), split_rule(rule)
    if isinstance(scale, str):
        raise InputError("The error of scale='auto' has no closed form. Find it with qshift.statistics.measure.")
    if not isinstance(shots := checked_shots(shots), int | ShotBudget):  # type: ignore[assignment]
        raise InputError(f"A prediction needs shots as an int or a ShotBudget, not {shots!r}.")
    if assumption_1:
        _refuse_mitigation(f, "assumption_1")
    request, points = twin.request(order, diagonal=diagonal), point[None]
    check_scale(scale, request)
    truth, twin = twin.measure(point, request)[0].value, setup_of(f).expected
    experiment = twin.derivatives(request, base)
    readout = experiment.shots.readout_for(shots, 1)
    linear_map = readout.scheme.linear_map(points)

    def measure(allotted: Allotment) -> Readings:
        readings = experiment.measure(readout, points, allotted, floor=False)
        if not assumption_1:
            return readings
        return replace(experiment.measure(readout.unshifted(), points, allotted, floor=False), values=readings.values)

    with twin.dispatcher.call():
        readings = experiment.shots.foresee(shots, linear_map[0], measure)
    if readings.correction:
        readings.correction.warn()
    (estimate,) = combine(readout, linear_map, readings, (), scale)
    return Prediction(np.array(truth), np.asarray(estimate.value - truth), np.asarray(estimate.std_error**2))


def optimal_step(
    f: Expectation,
    x: PointLike,
    order: int = 1,
    *,
    shots: int,
    rule: type[CentralDifference] | type[ForwardDifference] = CentralDifference,
    assumption_1: bool = False,
) -> float:
    """The step of a finite difference that gives the least total MSE.

    Args:
        f: The function.
        x: One point.
        order: The order d of the derivative.
        shots: N, for each evaluation and basis.
        rule: The class of the difference.
        assumption_1: Whether to use the paper's closed form, which also keeps only the bias's leading term B·hᵖ.
            With the variance V/(N·h²ᵈ), it is h* = (d·V / (p·N·B²))^(1/(2d + 2p)), or infinite if B is zero. By
            default the exact MSE is minimized over steps that turn no gate by more than π.

    Raises:
        QShiftError: As ``predict`` does, or if ``rule`` is not one of the two classes.

    Example:
        >>> round(qshift.statistics.optimal_step(f, [1.0], shots=1000, assumption_1=True), 4)  # f = cos t
        0.4561
    """
    if rule not in (CentralDifference, ForwardDifference):
        raise InputError(f"rule must be the class qshift.CentralDifference or qshift.ForwardDifference, not {rule!r}.")
    order, shots = whole_number("order", order, 1), whole_number("shots", shots, 1)
    if not assumption_1:
        return _best_step(f, x, lambda h: predict(f, x, order, shots=shots, rule=rule(h)).total_mse)[0]
    twin, point = ideal(f, x)
    power, factor = (2, 1 / 6) if rule is CentralDifference else (1, 1 / 2)
    request = twin.request(order)
    raised = [(*entry, *[axis] * power) for entry in request.entries.tolist() for axis in entry]
    higher = twin.measure(point, twin.request(None, indices=raised))[0].value.reshape(*twin.shape, -1, order)
    bias = float(((factor * higher.sum(axis=-1)) ** 2 * request.multiplicity).sum())
    step = _longest_step(f, x) / 100
    at_step = predict(f, x, order, shots=shots, rule=rule(step), assumption_1=True)
    variance = at_step.variance.sum() * step ** (2 * order)
    return float((order * variance / (power * bias)) ** (1 / (2 * order + 2 * power))) if bias else math.inf


def optimal_scale(
    f: Expectation,
    x: PointLike,
    order: int = 1,
    *,
    shots: int,
    rule: BaseRule = DEFAULT_RULE,
    assumption_1: bool = False,
) -> np.ndarray:
    """The λ of each entry that gives ``Scaled(rule, λ)`` the least MSE, in the derivative's shape.

    For the shift rule it is g² / (g² + Var). It needs the true derivative g, so it is a yardstick for
    ``scale="auto"``. Arguments and errors are those of ``predict``.

    Example:
        >>> qshift.statistics.optimal_scale(f, [0.1], shots=50).round(3)  # f = cos t
        array([0.502])
    """
    prediction = predict(f, x, order, shots=shots, rule=rule, assumption_1=assumption_1)
    mean = prediction.truth + prediction.bias
    power = mean**2 + prediction.variance
    return np.asarray(np.divide(np.maximum(mean * prediction.truth, 0), power, np.ones_like(power), where=power > 0))


def crossover_shots(f: Expectation, x: PointLike, order: int = 1, *, assumption_1: bool = False) -> float:
    """The N above which the shift rule has a lower total MSE than the central difference at any step.

    Below it, a long step wins by shrinking the noise. It is infinite where differences have no bias.
    Arguments and errors are those of ``predict``.

    Example:
        >>> round(qshift.statistics.crossover_shots(f, [1.0], assumption_1=True), 1)  # f = cos t
        3.1
    """
    _refuse_mitigation(f, "crossover_shots")
    shifted = predict(f, x, whole_number("order", order, 1), shots=1, assumption_1=assumption_1).variance.sum()

    def break_even(step: float) -> float:
        """Minus the N at which this step's smaller variance just pays for its bias."""
        central = predict(f, x, order, shots=1, rule=CentralDifference(step), assumption_1=assumption_1)
        return float((central.variance.sum() - shifted) / max((central.bias**2).sum(), 1e-40))

    shots = -_best_step(f, x, break_even)[1]
    return math.inf if shots > 1e20 else max(0.0, shots)


def _longest_step(f: Expectation, x: PointLike) -> float:
    """The step that turns the fastest gate by π."""
    twin, point = ideal(f, x)
    links = AnglePartials.of(twin.motion, 1)
    return math.pi / (np.abs(links.values(point[None], np.arange(len(links.slot)))).max(initial=0) or 1.0)


def _best_step(f: Expectation, x: PointLike, error: Callable[[float], float]) -> tuple[float, float]:
    """The step with the least error, and that error: a coarse search, then a fine one."""
    from scipy.optimize import minimize_scalar

    def within_domain(step: float) -> float:
        try:
            return error(step)
        except DomainError:
            return math.inf

    logs = np.log(_longest_step(f, x)) + np.log(np.concatenate([np.geomspace(1e-5, 0.1, 9), np.linspace(0.15, 1, 12)]))
    errors = np.array([within_domain(step) for step in np.exp(logs)])
    if np.isinf(errors).all():
        raise InputError("Every step leaves the domain of an angle. Choose a point further inside it.")
    logs, best = logs[np.isfinite(errors)], int(errors[np.isfinite(errors)].argmin())
    bounds = logs[max(best - 1, 0)], logs[min(best + 1, len(logs) - 1)]
    found = minimize_scalar(lambda log: error(math.exp(log)), bounds=bounds, method="bounded", options={"xatol": 1e-4})
    return math.exp(found.x), float(found.fun)
