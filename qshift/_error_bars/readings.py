"""Readings: the answers of all jobs in the order of the scheme, with what is known of their noise.

A reading that is drawn with the chance π counts 1/π times, and one that is not counts as zero (Horvitz and Thompson).
The variance follows Hájek's formula for a draw of fixed size.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Protocol

import numpy as np
from scipy import sparse

from .._common.cost import Cost
from .._devices.answers import Answer
from .._jobs.schedule import JobLayout
from .._measurement.pubs import Observables
from .._measurement.readout import AnsweredPub, Readout


class Correction(Protocol):
    """What a calibration among some readings makes of the others, before a scheme's linear map applies."""

    @property
    def values(self) -> np.ndarray:
        """The corrected readings."""

    def tangent(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """How ``matrix @ values`` follows the readings as they were measured."""

    def warn(self) -> None:
        """Say what could not be corrected."""


@dataclass(frozen=True)
class Readings:
    """Every (point, reading) as one vector, and what is known of its noise.

    Attributes:
        values: The measured values.
        cost: What they cost.
        variances: The variance of each; ``None`` if all are exact.
        covariances: The known covariances between different readings.
        opposition: For exclusive outcomes, v such that two readings of one run have the covariance −v_i·v_j.
        is_coupled: Whether readings of one run have correlations that are not known.
        is_bound: Whether the variances are only upper bounds.
        miscalibration: How far each reading moves with each independent error of a job's readout calibration. This
            noise is shared between runs, and is no part of the ``variances``.
        shots: The shots from which each variance was estimated; infinite where it is known.
        floors: How much was added to each variance because its shots all but agreed.
        corrector: Finds their ``correction``.
    """

    values: np.ndarray
    cost: Cost
    variances: np.ndarray | None = None
    covariances: sparse.csr_array | None = None
    opposition: np.ndarray | None = None
    is_coupled: bool = False
    is_bound: bool = False
    miscalibration: sparse.csr_array | None = None
    shots: np.ndarray | None = None
    floors: np.ndarray | None = None
    corrector: Callable[[Readings], Correction] | None = None

    @cached_property
    def correction(self) -> Correction | None:
        """What follows from their calibration, if they hold one."""
        return self.corrector and self.corrector(replace(self, corrector=None))


def collect(
    readout: Readout, count: int, layouts: Sequence[JobLayout], results: Sequence[Sequence[Answer]], floor: bool = True
) -> Readings:
    """Gather the answers of ``count`` points. With ``floor``, no sampled reading claims a variance of zero."""
    results = _settled(readout, layouts, results)
    scheme, everything = readout.scheme, [answer for answers in results for answer in answers]
    size, defaults = count * len(scheme.run), readout.compiler.defaults
    values, variances, opposition = np.zeros(size), np.zeros(size), np.zeros(size)
    floored_shots, counted_shots = np.zeros(size), np.zeros(size)  # Over all the rows of a reading's run.
    pairs = []
    for layout, answers in zip(layouts, results, strict=True):
        for pub, answer in zip(layout.pubs, answers, strict=True):
            real, share = pub.readings >= 0, layout.share[pub.rows, None]
            readings = layout.point[pub.rows, None] * len(scheme.run) + pub.readings
            np.add.at(values, readings[real], (answer.values * share)[real])
            if (variance := answer.variances) is None:
                continue
            if floor and answer.shots and answer.relation != "independent":
                if defaults.pools_repeated_runs:
                    np.add.at(floored_shots, readings[real], answer.shots)
                else:
                    variance = _floored(variance, readout.peak[pub.readings], answer.shots)
            np.add.at(variances, readings[real], (variance * share**2)[real])
            if answer.relation == "multinomial":
                np.add.at(counted_shots, readings[real], answer.shots * defaults.pools_repeated_runs)
                np.add.at(opposition, readings[real], (answer.values**2 * share**2 / max(answer.shots - 1, 1))[real])
            elif answer.covariances is not None:
                row, i, j = np.nonzero(
                    (answer.covariances != 0) & real[:, :, None] & real[:, None, :] & ~np.eye(real.shape[1], dtype=bool)
                )
                pairs.append((answer.covariances[row, i, j] * share[row, 0] ** 2, readings[row, i], readings[row, j]))

    shots = _shots_spent(readout, layouts, results) if any(answer.shots for answer in everything) else 0
    jobs = len(layouts) + sum(map(_times_asked_again, results))
    cost = Cost(count * scheme.evaluations, shots, jobs)
    if all(answer.variances is None for answer in everything):
        return Readings(values, cost)
    counted = np.flatnonzero(counted_shots)  # The frequencies of a repeated run are those of one long run.
    frequencies, freedom = values[counted], np.maximum(counted_shots[counted] - 1, 1)
    variances[counted], opposition[counted] = abs(frequencies * (1 - frequencies)) / freedom, frequencies**2 / freedom
    as_seen = variances.copy()
    if len(sampled := np.flatnonzero(floored_shots)):
        variances[sampled] = _floored(
            variances[sampled], readout.peak[sampled % len(scheme.run)], floored_shots[sampled]
        )
    covariances = None
    if pairs:
        data, first, second = map(np.concatenate, zip(*pairs, strict=True))
        covariances = sparse.csr_array((data, (first, second)), (size, size)) if len(data) else None
    return Readings(
        values,
        cost,
        variances,
        covariances,
        np.sqrt(opposition) if opposition.any() else None,
        is_coupled=any(answer.relation == "unknown" for answer in everything),
        is_bound=any(answer.is_bound for answer in everything),
        shots=np.where(floored_shots > 0, floored_shots, np.inf),
        floors=variances - as_seen,
        miscalibration=_miscalibration(len(scheme.run), size, layouts, results)
        if defaults.counts_calibration
        else None,
    )


def _settled(readout: Readout, layouts: Sequence[JobLayout], results: Sequence[Sequence[Answer]]) -> list[list[Answer]]:
    answered = [
        AnsweredPub(layout.point[pub.rows], pub, answer)
        for layout, answers in zip(layouts, results, strict=True)
        for pub, answer in zip(layout.pubs, answers, strict=True)
    ]
    settled = iter(readout.settled(answered))
    return [[next(settled) for _ in answers] for answers in results]


def _miscalibration(
    per_point: int, size: int, layouts: Sequence[JobLayout], results: Sequence[Sequence[Answer]]
) -> sparse.csr_array | None:
    """A column for each qubit of each job. The qubits of a term are taken to have equal shares in its error."""
    jobs = []
    for layout, answers in zip(layouts, results, strict=True):
        pubs = []
        for pub, answer in zip(layout.pubs, answers, strict=True):
            if answer.miscalibration is not None and isinstance(pub.question, Observables):
                supports, real = pub.question.supports(), np.flatnonzero(pub.readings >= 0)
                readings = (layout.point[pub.rows, None] * per_point + pub.readings).ravel()
                moves = (answer.miscalibration * layout.share[pub.rows, None]).ravel()
                each = moves / np.sqrt(np.maximum(supports.sum(axis=1), 1))
                pubs.append(sparse.csr_array((each[real], (readings[real], real)), (size, len(each))) @ supports)
        if pubs:
            jobs.append(sum(pubs[1:], pubs[0]))
    return sparse.hstack(jobs, format="csr") if jobs else None


def _shots_spent(readout: Readout, layouts: Sequence[JobLayout], results: Sequence[Sequence[Answer]]) -> int:
    """What the device knows to have run; for an unknown primitive, what the results show."""
    device, total = readout.compiler.device, 0
    spent = int if device.role == "sampler" else readout.compiler.spending()  # A sampler's shots have all come back.
    is_each_own = readout.compiler.defaults.counts_each_circuit and device.billing.depends_on_circuit
    goes_by_results = not device.capabilities.is_known and readout.compiler.defaults.counts_calibration
    for layout, answers in zip(layouts, results, strict=True):
        for pub, answer in zip(layout.pubs, answers, strict=True):
            if answer.shots:
                if is_each_own:
                    spent = device.billing.spending(partial(getattr, pub.template, "circuit"))
                times = 1 if answer.asked_again is None else 1 + answer.asked_again
                circuits = int((readout.bases[layout.run[pub.rows]] * times).sum())
                total += circuits * ((goes_by_results and answer.spent) or spent(answer.shots))
        calibration = (goes_by_results and answers[0].calibration) or device.billing.calibration(answers[0].shots)
        total += calibration * (1 + _times_asked_again(answers))
    return total


def _times_asked_again(answers: Sequence[Answer]) -> int:
    return max((int(answer.asked_again.max()) for answer in answers if answer.asked_again is not None), default=0)


def _floored(variances: np.ndarray, peak: np.ndarray, shots: np.ndarray | int) -> np.ndarray:
    """A term whose shots all agreed may yet flip, with the chance 1/(N + 2): Laplace's rule of succession."""
    chance = 1 / (shots + 2)
    return np.maximum(variances, 4 * chance * (1 - chance) * peak / shots)


@dataclass(frozen=True, kw_only=True)
class DrawnReadings(Readings):
    """Readings that were drawn in *units*. Their variances hold only the shot noise that the units do not show.

    Attributes:
        units: Which readings each unit holds, if it was left to chance and drawn; shape ``(readings, units)``.
        scatter: F, of the same shape. The draw adds the covariance FFᵀ − GGᵀ.
        centres: G, with a column for each stratum.
        unseen: The square of the size to expect of each reading that was not drawn, and 0 for the others.
    """

    units: sparse.csr_array
    scatter: sparse.csr_array
    centres: sparse.csr_array
    unseen: np.ndarray

    @classmethod
    def of(
        cls, readings: Readings, unit: np.ndarray, mass: np.ndarray, centring: sparse.csr_array, unseen: np.ndarray
    ) -> DrawnReadings:
        """From readings that are already weighted, the ``unit`` of each, and the units' weights in F² and in G."""
        (counted,) = np.nonzero(mass[unit])
        place, shape = (counted, unit[counted]), (len(unit), len(mass))
        values = sparse.csr_array((readings.values[counted], place), shape)
        return cls(
            **{field.name: getattr(readings, field.name) for field in fields(readings)},
            units=sparse.csr_array((np.ones(len(counted)), place), shape),
            scatter=values @ sparse.diags_array(np.sqrt(mass)),
            centres=values @ centring,
            unseen=unseen,
        )

    def with_draw(self, matrix: sparse.csr_array, variances: np.ndarray) -> np.ndarray:
        """The variances of ``matrix @ values``, given those from shot noise alone."""
        scatter, centres = (abs(matrix @ factor).power(2).sum(axis=1) for factor in (self.scatter, self.centres))
        # An output with no draw is off by its whole size, which no scatter shows. A few draws soon tell more.
        draws = ((abs(matrix) @ self.units) > 0).sum(axis=1)
        least = abs(matrix).power(2) @ self.unseen / (1 + draws) ** 2
        return np.asarray(np.maximum(variances + np.maximum(scatter - centres, 0), least))
