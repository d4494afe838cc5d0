"""Measured errors."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from .._circuit.parameters import PointLike
from .._common.cost import Cost
from .._common.digests import digest
from .._common.errors import InputError, TooLargeError, UnsupportedCircuitError, whole_number
from .._common.progress import progress_bar
from .._expectation import Expectation
from .._pipeline.replay import rule_in_words
from .._pipeline.setup import setup_of
from .._rules.parameter_shift import DEFAULT_RULE, Rule, split_rule
from .._rules.requests import check_scale
from ._prediction import ideal, predict

_NUMBERS_AT_ONCE = 2**22


@dataclass(frozen=True, eq=False)
class Study:
    """Repeated estimates over a grid of R rules and S shot counts. ``qshift.plot`` draws it.

    Attributes:
        rules: The rules.
        shots: The shot counts, shape ``(S,)``.
        truth: The exact derivative.
        bias: The mean error of each entry, shape ``(R, S) + truth.shape``.
        variance: The sample variance of each entry, in the same shape.
        total_mse: The squared error summed over the tensor and averaged over repetitions, shape ``(R, S)``.
        total_mse_error: Its standard error.
        predicted_mse: What ``predict`` gives for it; NaN where there is no prediction.
        cost: What the study cost.
        predicted_floor: The part of that which no shots remove, the squared bias, shape ``(R,)``; or ``None`` if the
            prediction is for an ideal device.

    Example:
        >>> study = qshift.statistics.measure(f, [0.0], shots=[10, 100], repetitions=50)  # f = cos t
        >>> study.predicted_mse
        array([[0.05 , 0.005]])
    """

    rules: tuple[Rule, ...]
    shots: np.ndarray
    truth: np.ndarray
    bias: np.ndarray
    variance: np.ndarray
    total_mse: np.ndarray
    total_mse_error: np.ndarray
    predicted_mse: np.ndarray
    cost: Cost
    predicted_floor: np.ndarray | None = None


def measure(
    f: Expectation,
    x: PointLike,
    order: int = 1,
    *,
    shots: int | Iterable[int],
    rules: Rule | Iterable[Rule] = DEFAULT_RULE,
    repetitions: int = 100,
    diagonal: bool = False,
    truth: ArrayLike | None = None,
) -> Study:
    """Estimate a derivative many times with each rule and shot count, on the function's own estimator.

    A long study shows a progress bar, as the function's ``jobs`` options say.

    Args:
        f: The function.
        x: One point.
        order: The order of the derivative.
        shots: The shot counts.
        rules: The rules.
        repetitions: The estimates for each pair, at least 2.
        diagonal: Whether to take only the tensor's diagonal.
        truth: The exact derivative. By default the embedded simulator finds it.

    Raises:
        QShiftError: For bad input, before any job.

    Example:
        >>> rules = [qshift.ParameterShift(), qshift.CentralDifference(0.1)]
        >>> study = qshift.statistics.measure(f, [0.8], rules=rules, shots=100)
        >>> study.total_mse.shape, bool(study.total_mse[0, 0] < study.total_mse[1, 0])
        ((2, 1), True)
    """
    (twin, point), setup = ideal(f, x), setup_of(f)
    chosen = tuple(rules) if isinstance(rules, Iterable) else (rules,)
    counts = [whole_number("shots", n, 1) for n in (shots if isinstance(shots, Iterable) else [shots])]
    repetitions, request = whole_number("repetitions", repetitions, 2), setup.request(order, diagonal=diagonal)
    for base, scale in map(split_rule, chosen):
        check_scale(scale, request)
        setup.derivatives(request, base).checked()
    exact = np.array(twin.measure(point, request)[0] if truth is None else truth, dtype=float)
    if exact.shape != (shape := setup.shape + request.shapes[0]):
        raise InputError(f"truth has shape {exact.shape}, but the derivative has {shape}.")

    grid, cost = (len(chosen), len(counts)), Cost()
    bias, variance = np.zeros(grid + shape), np.zeros(grid + shape)
    squared, predicted = np.zeros((*grid, repetitions)), np.full(grid, np.nan)
    floor = np.full(len(chosen), np.nan)
    progress = progress_bar(setup.options.progress, len(chosen) * len(counts), "setting")
    with setup.dispatcher.long_work(), progress as bar:
        for (r, rule), (s, count) in itertools.product(enumerate(chosen), enumerate(counts)):
            base, scale = split_rule(rule)
            size = setup.derivatives(request, base).scheme.weights.nnz + exact.size + 1
            # The points of a batch would share a calibration, and so hide its scatter.
            step, errors = 1 if setup.mitigation else max(1, _NUMBERS_AT_ONCE // size), []
            if journal := setup.replay.journal:  # Another plan must not cut the repetitions into other requests.
                what = digest(setup.replay.subject(journal), order, bool(diagonal), rule_in_words(base, scale)[0])
                step = journal.kept(f"repetitions {what}", partial(int, step))
            for start in range(0, repetitions, step):
                (estimate,) = setup.measure(np.tile(point, (min(step, repetitions - start), 1)), request, rule, count)
                errors.append(estimate.value - exact)
                cost += estimate.cost
            error = np.concatenate(errors)
            bias[r, s], variance[r, s] = error.mean(axis=0), error.var(axis=0, ddof=1)
            squared[r, s] = (error**2).reshape(repetitions, -1).sum(axis=1)
            if not isinstance(scale, str):
                with contextlib.suppress(TooLargeError, UnsupportedCircuitError):
                    prediction = predict(f, point, order, shots=count, rule=rule, diagonal=diagonal)
                    predicted[r, s], floor[r] = prediction.total_mse, (prediction.bias**2).sum()
            bar.update(1)
    spread = squared.std(axis=2, ddof=1) / np.sqrt(repetitions)
    measured = exact, bias, variance, squared.mean(axis=2), spread
    return Study(chosen, np.array(counts), *measured, predicted, cost, None if setup.noise is None else floor)
