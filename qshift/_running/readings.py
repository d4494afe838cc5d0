"""Readings: the records of all jobs, put back in the order of the scheme. This is what running hands on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .readouts import Readout
from .records import Record
from .schedule import Batch


@dataclass(frozen=True)
class Cost:
    """What a result cost. Costs can be added.

    Attributes:
        evaluations: Circuits at one binding, whatever the number of measurement bases.
        shots: State preparations, over all bases; 0 for an exact result.
        jobs: Calls to the primitive, not counting retries.

    Example:
        >>> f.gradient([0.3], shots=100).cost
        Cost(evaluations=2, shots=200, jobs=1)
    """

    evaluations: int = 0
    shots: int = 0
    jobs: int = 0

    def __add__(self, other: Cost) -> Cost:
        return Cost(self.evaluations + other.evaluations, self.shots + other.shots, self.jobs + other.jobs)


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
    """

    values: np.ndarray
    cost: Cost
    variances: np.ndarray | None = None
    covariances: sparse.csr_array | None = None
    opposition: np.ndarray | None = None
    is_coupled: bool = False
    is_bound: bool = False


def collect(
    readout: Readout, count: int, batches: Sequence[Batch], results: Sequence[Sequence[Record]], floor: bool = True
) -> Readings:
    """Gather the records of ``count`` points. With ``floor``, no sampled reading claims a variance of zero."""
    scheme, everything = readout.scheme, [record for records in results for record in records]
    size = count * len(scheme.run)
    values, variances, opposition = np.zeros(size), np.zeros(size), np.zeros(size)
    pairs, shots = [], 0
    spent = readout.compiler.profile.spending() if any(record.shots for record in everything) else int
    for batch, records in zip(batches, results, strict=True):
        for block, record in zip(batch.blocks, records, strict=True):
            real, share = block.cells >= 0, batch.share[block.rows, None]
            cells = batch.point[block.rows, None] * len(scheme.run) + block.cells
            np.add.at(values, cells[real], (record.values * share)[real])
            if record.variances is None:
                continue
            variance = record.variances
            if record.shots:
                # A sampler's record counts the shots that came back, rounding included.
                each = record.shots if readout.compiler.profile.role == "sampler" else spent(record.shots)
                shots += each * int(readout.bases[batch.run[block.rows]].sum())
                if floor and record.relation != "independent":
                    variance = _floored(variance, readout.peak[block.cells], record.shots)
            np.add.at(variances, cells[real], (variance * share**2)[real])
            if record.relation == "multinomial":
                np.add.at(opposition, cells[real], (record.values**2 * share**2 / max(record.shots - 1, 1))[real])
            elif record.covariances is not None:
                row, i, j = np.nonzero(
                    (record.covariances != 0) & real[:, :, None] & real[:, None, :] & ~np.eye(real.shape[1], dtype=bool)
                )
                pairs.append((record.covariances[row, i, j] * share[row, 0] ** 2, cells[row, i], cells[row, j]))

    cost = Cost(count * scheme.evaluations, shots, len(batches))
    if all(record.variances is None for record in everything):
        return Readings(values, cost)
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
        is_coupled=any(record.relation == "unknown" for record in everything),
        is_bound=any(record.is_bound for record in everything),
    )


def _floored(variances: np.ndarray, peak: np.ndarray, shots: int) -> np.ndarray:
    """A term whose shots all agreed may yet flip, with the chance 1/(N + 2): Laplace's rule of succession."""
    chance = 1 / (shots + 2)
    return np.maximum(variances, 4 * chance * (1 - chance) * peak / shots)
