"""Answers: what is kept of one pub's result, in the same form for every primitive."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from qiskit.primitives import ObservablesArray

from .._common.errors import MAX_COVARIANCES, JobError
from .._common.precision import precision_for, shots_for

_PER_RUN = ("values", "variances", "covariances", "miscalibration")


ENOUGH_TWIRLS = 16
"""From so many twirls on, their scatter gives an error that covers 93% of the values without Student's factor."""

_STUDENT = (math.inf, 12.71, 4.30, 3.18, 2.78, 2.57, 2.45, 2.36, 2.31, 2.26, 2.23, 2.20, 2.18, 2.16, 2.14)  # At 95%.


class ResultError(JobError):
    """A job finished, but what it returned cannot be its result."""


@dataclass(frozen=True)
class Answer:
    """K readings from each of B runs.

    Attributes:
        values: Shape ``(B, K)``.
        shots: The shots behind each value; 0 if none were drawn.
        variances: The variance of each value; ``None`` if the values are exact.
        relation: How the readings of one run are correlated: not at all, as ``covariances`` says, as the
            frequencies of exclusive outcomes, or in a way that the primitive does not report.
        covariances: Shape ``(B, K, K)``, where the relation is known and K is above 1.
        is_bound: Whether the variances are only upper bounds.
        spent: The shots that each circuit really ran, where the result shows that.
        calibration: Likewise, the further shots of the whole job.
        miscalibration: How far each value moves if the job's readout calibration is off by one standard error.
        caveat: What the user must be told of these values.
        asked_again: How often each run was asked for again, after it had come back spoilt.
        histograms: For a CVaR, the values of the cost in each run and their frequencies, shape ``(B, levels, 2)``.
    """

    values: np.ndarray
    shots: int = 0
    variances: np.ndarray | None = None
    relation: Literal["independent", "known", "multinomial", "unknown"] = "independent"
    covariances: np.ndarray | None = None
    is_bound: bool = False
    spent: int | None = None
    calibration: int | None = None
    miscalibration: np.ndarray | None = None
    caveat: str | None = None
    asked_again: np.ndarray | None = None
    histograms: np.ndarray | None = None

    @cached_property
    def spoilt(self) -> np.ndarray:
        """The runs with a value or an error that is NaN or infinite."""
        numbers = self.values if self.variances is None else self.values + self.variances
        return np.flatnonzero(~np.isfinite(numbers).all(axis=1))

    def arrays(self) -> dict[str, np.ndarray]:
        """The fields that are set, as plain arrays."""
        items = ((field.name, getattr(self, field.name)) for field in fields(self))
        return {name: np.asarray(value) for name, value in items if value is not None}


def pooled(splits: Sequence[Answer]) -> Answer:
    """The mean of independent answers to one question, which have equally many shots."""
    first, count = splits[0], len(splits)
    means: dict[str, Any] = {
        name: sum(getattr(split, name) for split in splits) / (count**2 if "variances" in name else count)
        for name in _PER_RUN
        if getattr(first, name) is not None
    }
    if first.histograms is not None:
        means["histograms"] = np.hstack([np.asarray(split.histograms) * [1, 1 / count] for split in splits])
    return replace(
        first,
        **means,
        shots=count * first.shots,
        is_bound=any(split.is_bound for split in splits),
        spent=first.spent and count * first.spent,
        caveat=next(filter(None, (split.caveat for split in splits)), None),
    )


class Block(NamedTuple):
    """Some ``rows`` of an answer, and their ``places`` in another."""

    answer: Answer
    rows: np.ndarray
    places: np.ndarray


def assembled(shape: tuple[int, ...], blocks: Sequence[Block]) -> Answer:
    """One answer from blocks, whose padding may differ. A later block replaces an earlier, which was spoilt."""
    count, width = shape
    answers, times = [block.answer for block in blocks], np.zeros(count, dtype=np.intp)
    is_unknown = any(answer.relation == "unknown" for answer in answers)
    shapes = dict.fromkeys(("values", "variances", "miscalibration"), shape) | (
        {} if is_unknown else {"covariances": (count, width, width)}
    )
    if answers[0].histograms is not None:
        shapes["histograms"] = (count, max(np.asarray(answer.histograms).shape[1] for answer in answers), 2)
    arrays: dict[str, Any] = dict.fromkeys((*_PER_RUN, "histograms"))
    for answer, rows, places in blocks:
        times[places] += 1 if answer.asked_again is None else 1 + answer.asked_again[rows]
        for name in shapes:
            if (given := getattr(answer, name)) is not None:
                arrays[name] = np.zeros(shapes[name]) if arrays[name] is None else arrays[name]
                common = tuple(map(slice, np.minimum(shapes[name], given.shape)[1:]))
                arrays[name][places] = 0
                arrays[name][places, *common] = given[rows, *common]
    return replace(
        answers[0],
        **arrays,
        relation="unknown" if is_unknown else answers[0].relation,
        is_bound=any(answer.is_bound for answer in answers),
        asked_again=times - 1 if times.max() > 1 else None,
    )


class Asked(NamedTuple):
    """What is known of a job when its result is read: its shots, 0 if none or unknown, and whether its maker is."""

    shots: int
    is_known: bool = True


@dataclass(frozen=True)
class Reported:
    """An Estimator's result for one pub, at face value. ``terms`` counts those of each of the ``observables``."""

    data: Any
    metadata: Mapping[str, Any]
    job_metadata: Mapping[str, Any]
    observables: ObservablesArray
    terms: np.ndarray
    asked: Asked

    @cached_property
    def values(self) -> np.ndarray:
        """The expectation values."""
        return np.asarray(self.data.evs, dtype=float)

    @property
    def has_errors(self) -> bool:
        """Whether it holds standard errors at all."""
        return getattr(self.data, "stds", None) is not None

    @cached_property
    def variances(self) -> np.ndarray:
        """The squares of those, or else zeros."""
        return np.square(np.asarray(self.data.stds if self.has_errors else 0.0, dtype=float)) + np.zeros(
            self.values.shape
        )

    @cached_property
    def shots(self) -> int:
        """The shots that it names; 0 if none."""
        return int(np.min(self.metadata.get("shots") or self.job_metadata.get("shots") or 0))

    @cached_property
    def ranges(self) -> np.ndarray:
        """Σ|c| of each observable: no single shot gives more."""
        sums = [np.abs(observable.coeffs).sum() for observable in self.observables.sparse_observables_array().ravel()]
        return np.reshape(sums, self.observables.shape)

    def sampled(self, variances: np.ndarray, shots: int) -> Answer:
        """The answer, given the variances of a sampling estimator that says nothing of covariances."""
        unbiased = variances * shots / max(shots - 1, 1)
        return Answer(self.values, shots, unbiased, "unknown", is_bound=bool(self.terms.max() > 1))


def with_twirls(of_shots: np.ndarray, between: np.ndarray, twirls: int, most: np.ndarray | float) -> np.ndarray:
    """The variance of a mean over some twirls, given that ``of_shots`` alone and that which their scatter shows.

    A few twirls can show less than shot noise, and tell little of their own scatter. So what exceeds shot noise gets
    Student's factor, up to the ``most`` that a single twirl can vary by. One twirl shows nothing.
    """
    if twirls >= ENOUGH_TWIRLS:
        return np.asarray(np.maximum(of_shots, between))
    if twirls == 1:
        return np.asarray(np.maximum(of_shots, most))
    excess = np.maximum(between - of_shots, 0) * (_STUDENT[twirls - 1] / 2) ** 2
    return np.asarray(np.maximum(np.minimum(of_shots + excess, most / twirls), np.maximum(of_shots, between)))


def with_scatter_of(twirls: Sequence[Answer], whole: Answer, most: np.ndarray | float) -> Answer:
    """A Sampler's answer, with the spread between its twirls. Coherent errors differ from one twirl to the next."""
    assert whole.variances is not None
    count, (rows, width), shots = len(twirls), whole.values.shape, whole.variances
    deviations = np.array([twirl.values for twirl in twirls]) - whole.values
    between = (deviations**2).sum(axis=0) / (count * max(count - 1, 1))
    variances, is_bound = with_twirls(shots, between, count, most), count < ENOUGH_TWIRLS
    if count == 1 or whole.relation == "unknown" or rows * width**2 > MAX_COVARIANCES:
        return replace(whole, variances=variances, relation="unknown", covariances=None, is_bound=is_bound)
    covariances = np.zeros((rows, width, width)) if whole.covariances is None else whole.covariances.copy()
    if whole.relation == "multinomial":
        covariances -= whole.values[:, :, None] * whole.values[:, None] / max(whole.shots - 1, 1)
    excess = deviations * np.sqrt((variances - shots) / np.maximum((deviations**2).sum(axis=0), 1e-300))
    covariances += np.einsum("tbi,tbj->bij", excess, excess)
    covariances[:, range(width), range(width)] = variances
    return replace(whole, variances=variances, relation="known", covariances=covariances, is_bound=is_bound)


def check_shape(found: tuple[int, ...], expected: tuple[int, ...]) -> None:
    """Refuse a result that is not of its pub's shape."""
    if tuple(found) != expected:
        raise ResultError(
            f"The primitive returned a result of shape {tuple(found)} for a pub of shape {expected}. It must "
            "return one result for each pub, in order."
        )


_QISKITS_METADATA = {"target_precision", "circuit_metadata", "simulator_metadata"}
_BINOMIAL = 0.02  # How near to that of plain sampling a reported error must be, to be taken as true.


def unmarked_answer(reported: Reported) -> Answer:
    """Sampled if it names its shots. Otherwise its precision, if it has one, says how noisy it is."""
    if reported.shots:
        return _sampled(reported)
    values, variances, asked = reported.values, reported.variances, reported.asked
    precision = reported.metadata.get("target_precision")
    precision = (asked.shots and precision_for(asked.shots)) if precision is None else precision
    if not precision:
        return Answer(values, 0, variances, "unknown", is_bound=True) if variances.any() else _exact(reported)
    # Qiskit's and Aer's estimators add noise as wide as their precision, and report that or zero.
    is_gaussian = not variances.any() or np.allclose(variances, precision**2, rtol=1e-9, atol=0)
    if is_gaussian and asked.is_known and reported.has_errors and _QISKITS_METADATA >= set(reported.metadata) != set():
        return Answer(values, shots_for(precision), np.full(values.shape, precision**2))
    return _bounded(reported, shots_for(precision), np.maximum(reported.ranges, 1) ** 2 * precision**2)


def _exact(reported: Reported) -> Answer:
    if reported.has_errors or "target_precision" in reported.metadata:
        return Answer(reported.values)
    return Answer(
        reported.values,
        caveat="The estimator reports no errors, shots or precision, so its values are taken as exact. If it samples, "
        "pass shots= to get error bars.",
    )


def _sampled(reported: Reported) -> Answer:
    """A single term's error is checked against that of plain sampling. Sums are believed of known primitives alone."""
    shots, variances, widest = reported.shots, reported.variances, reported.ranges**2 / reported.shots
    plain = widest - reported.values**2 / shots
    is_plain = (variances >= (1 - _BINOMIAL) * plain - 1e-12 * widest) & (variances <= 2 * plain + 1e-12 * widest)
    is_believed = np.where(reported.terms == 1, is_plain, reported.asked.is_known and variances.any())
    return (
        reported.sampled(variances, shots)
        if reported.has_errors and is_believed.all()
        else _bounded(reported, shots, widest)
    )


def _bounded(reported: Reported, shots: int, widest: np.ndarray) -> Answer:
    """The ``widest`` variance that sampling allows. More than that shows mitigation, whose terms may be correlated."""
    variances = reported.variances
    bound = np.where(variances <= (1 + _BINOMIAL) * widest, widest, variances * reported.terms)
    return Answer(reported.values, shots, bound, "unknown", is_bound=True)
