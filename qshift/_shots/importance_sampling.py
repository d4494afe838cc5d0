"""Importance sampling: a budget too small for every circuit is spent on a random draw of them, by weight.

Each call draws anew, following the primitive's seed. The error is on the cautious side for an entry with few draws.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from .._common.arrays import distinct_rows
from .._common.cost import Cost
from .._common.errors import InputError
from .._error_bars.readings import DrawnReadings, Readings
from .._jobs.schedule import Repeats
from .allocation import threshold
from .budget import Budgeter
from .forms import FEWEST_SHOTS

_FEWEST_UNITS = 2  # A total that cannot pay for this many of the largest is drawn run by run.
_LEAST_WEIGHT = 1e-4  # Of the largest. Every run keeps a chance, so no entry is biased.
_FEWEST_TO_CENTRE = 4  # Fewer draws tell too little of their mean, so their scatter is taken about zero.
_CALIBRATING_SHARE = 0.15  # Of the total, for Clifford bindings.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class ImportanceSampling:
    """How the runs are drawn. Opposite shifts in one basis form a *unit*, so that what they share cancels.

    Attributes:
        budgeter: The request.
        shots: The shots of each circuit that is drawn.
        unit: The unit of each (point, run).
        mean_times: How often each unit is run, on average.
        stratum: Units of one size and one point, that are all sure or all unsure to be drawn, are a stratum.
            They are numbered by size first.
    """

    budgeter: Budgeter
    shots: int
    unit: np.ndarray
    mean_times: np.ndarray
    stratum: np.ndarray

    @classmethod
    def of(cls, budgeter: Budgeter, total: int, noise: np.ndarray) -> ImportanceSampling:
        """The sampling that never spends more than a total, if one shot of each run adds ``noise`` to the error."""
        repeater = budgeter.repeater
        bases, price = repeater.bases.ravel(), repeater.spent(FEWEST_SHOTS)
        shots = repeater.affordable(price)
        if calibration := budgeter.readout.compiler.device.billing.calibration(shots):
            calibration *= budgeter.scheduler.most_jobs(budgeter.readout, max(total // price, 1), shots)
        drawn = budgeter.count * budgeter.readout.scheme.own_runs  # Any after these calibrate, and are all made.
        once = int(bases[drawn:].sum()) * price
        times = max(1, int(_CALIBRATING_SHARE * total / (once or 1)))
        calibration += times * once
        if (circuits := (total - calibration) // price) < bases[:drawn].max():
            raise InputError(
                f"A total of {total} shots is too small even for a random draw of the circuits: the minimum is "
                f"{bases[:drawn].max() * price + calibration}. Raise the budget."
            )
        unit = np.unique(_units(budgeter)[:drawn], return_inverse=True)[1]
        if _FEWEST_UNITS * np.bincount(unit, bases[:drawn]).max() > circuits:
            unit = np.arange(drawn)
        unsure = unit.max() + 1
        unit = np.append(unit, unsure + np.arange(len(bases) - drawn))
        size, point = np.bincount(unit, bases).astype(np.intp), np.empty(unit.max() + 1, dtype=np.intp)
        point[unit] = np.arange(len(unit)) // repeater.bases.shape[1]
        weight = np.sqrt(np.bincount(unit, noise.ravel()) / size)[:unsure]
        weight = np.maximum(weight, _LEAST_WEIGHT * weight.max() or 1.0)
        mean_times = np.append(_most_that_fit(weight, size[:unsure], circuits), np.full(len(size) - unsure, times))
        stratum = distinct_rows(np.column_stack([size, point, mean_times >= 1]))[1]
        return cls(budgeter, shots, unit, mean_times, stratum)

    def draw(self, rng: np.random.Generator) -> Repeats:
        """Lay the units end to end, in random order within a stratum, and pick at evenly spaced points."""
        order = np.lexsort([rng.random(len(self.stratum)), self.stratum])
        ends = np.cumsum(self.mean_times[order])
        ends = np.minimum(ends, np.ceil(ends[-1] - _ROUNDING))
        times = np.empty(len(order), dtype=np.int64)
        times[order] = np.diff(np.floor(ends + rng.random()), prepend=0)
        return Repeats(times[self.unit].reshape(self.budgeter.count, -1), self.shots)

    def highest_cost(self, total: int) -> Cost:
        """The most evaluations and shots that a draw takes, and the jobs of a typical one."""
        typical = self.budgeter.cost(self.draw(np.random.default_rng(0)))
        circuits = total // self.budgeter.repeater.spent(self.shots)
        return Cost(min(typical.evaluations, circuits), total, typical.jobs)

    def weighted(self, readings: Readings, drawn: Repeats) -> Readings:
        """The readings of a draw, made unbiased, with the noise of the draw."""
        readout, count = self.budgeter.readout, self.budgeter.count
        chance, is_drawn = np.minimum(self.mean_times, 1), np.bincount(self.unit, drawn.times.ravel()) > 0
        point, run = np.nonzero(drawn.times)
        evaluations = len(distinct_rows(np.column_stack([point, readout.scheme.evaluation[run]]))[0])
        readings = replace(readings, cost=replace(readings.cost, evaluations=evaluations))
        unseen = np.tile(readout.spread, count) * ~is_drawn[self._unit_of_readings]
        draws = np.bincount(self.stratum, is_drawn)[self.stratum]
        is_centred = draws >= _FEWEST_TO_CENTRE
        mass = (1 - chance) * is_drawn * np.where(is_centred, draws / np.maximum(draws - 1, 1), 1)
        return self._drawn(self._scaled(readings, 1 / chance), mass, is_centred, unseen)

    def foreseen(self, readings: Readings) -> Readings:
        """From exact readings of every run, with the variances of ``shots`` each: the variances of a draw."""
        chance, (fraction, whole) = np.minimum(self.mean_times, 1), np.modf(self.mean_times)
        inverse_times = np.where(whole > 0, (1 - fraction) / np.maximum(whole, 1) + fraction / (whole + 1), 1 / chance)
        unit = self._unit_of_readings
        weighted = replace(self._scaled(readings, inverse_times), values=readings.values / chance[unit])
        drawn = self._drawn(weighted, chance * (1 - chance), np.ones(len(chance)), np.zeros(len(unit)))
        return replace(drawn, values=readings.values)

    def _drawn(self, readings: Readings, mass: np.ndarray, is_centred: np.ndarray, unseen: np.ndarray) -> DrawnReadings:
        """Hájek's variance: Σ mass · (value − mean)² over a stratum, plus mean² × the variance of its count."""
        fraction, total = np.bincount(self.stratum, self.mean_times) % 1, np.bincount(self.stratum, mass)
        fixed = np.sqrt(np.maximum(total - fraction * (1 - fraction), 0))
        pull = mass * is_centred * np.divide(fixed, total, np.zeros(len(total)), where=total > 0)[self.stratum]
        centring = sparse.csr_array((pull, (np.arange(len(mass)), self.stratum)))
        return DrawnReadings.of(readings, self._unit_of_readings, mass, centring, unseen)

    @property
    def _unit_of_readings(self) -> np.ndarray:
        return np.asarray(self.unit[self.budgeter.readout.scheme.runs_of(self.budgeter.count)])

    def _scaled(self, readings: Readings, factor: np.ndarray) -> Readings:
        """The values and the variances of each unit, times its factor."""
        each, variances, shared = factor[self._unit_of_readings], readings.variances, readings.miscalibration
        return replace(
            readings,
            values=readings.values * each,
            floors=None if readings.floors is None else readings.floors * each,
            variances=np.zeros(len(each)) if variances is None else variances * each,
            covariances=None if readings.covariances is None else sparse.diags_array(each) @ readings.covariances,
            opposition=None if readings.opposition is None else readings.opposition * np.sqrt(each),
            miscalibration=None if shared is None else sparse.diags_array(each) @ shared,
        )


def _most_that_fit(weight: np.ndarray, size: np.ndarray, circuits: int) -> np.ndarray:
    """The largest multiple of the weights, as mean times, with which no draw exceeds so many circuits.

    A systematic draw in the order of size takes, of the units from any size up, at most their mean number rounded up.
    """
    sizes, kind = np.unique(size, return_inverse=True)
    from_there_up = np.cumsum(np.bincount(kind, weight)[::-1])[::-1] / weight.sum()
    steps = np.diff(sizes, prepend=0)
    draws, _ = threshold(lambda draws: steps @ np.ceil(draws * from_there_up) > circuits, circuits + 1.0)
    draws = (np.ceil(draws * from_there_up).clip(min=1) / from_there_up).min()
    return np.asarray(draws * weight / weight.sum())


def _units(budgeter: Budgeter) -> np.ndarray:
    """Runs of one basis that enter the same results with weights of the same size get the same number."""
    scheme, matrix, count = budgeter.readout.scheme, budgeter.matrix, budgeter.count
    runs = len(scheme.evaluation)
    tags = np.random.default_rng(0).random((matrix.shape[0], 2))
    sums = [np.bincount(scheme.runs_of(count), each, count * runs) for each in (abs(matrix).T @ tags).T]
    basis = np.zeros(runs, dtype=np.intp) if scheme.basis is None else scheme.basis
    marks = [np.repeat(np.arange(count), runs), np.tile(basis, count), *np.array(sums, np.float32).view(np.int32)]
    return distinct_rows(np.column_stack(marks))[1]
