"""Targets: a pilot, and then the shots that its variances call for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from .._common.cost import Cost
from .._common.errors import caveat
from .._error_bars.propagation import noise_of
from .._error_bars.readings import Readings
from .._jobs.schedule import Allotment
from .._measurement.readout import Readout
from .allocation import LEVELS
from .budget import Budgeter
from .forms import DEFAULT_CAPS, FEWEST_SHOTS, Experience, TargetError

Measure = Callable[..., Readings]
"""Runs an allotment. With ``floor=False``, a reading whose shots all agreed has a variance of zero."""

_PILOT_SHARE = 0.03  # Of the shots that the coefficients alone would call for.
_PILOT_SHOTS = (16, 200)  # For an average circuit.
_THIN_PILOT_SHOTS = 4  # Enough where circuits are many, since those of one basis inform each other,
_THIN_PILOT_TOTAL = 1000  # once a point has this many in all.
_CALIBRATING_SHOTS = 64  # For each binding of a calibration.
_LARGEST_PILOT = 0.25  # Of the cap.
_CLEARLY_MISSED = 1.5  # A pilot of a few shots leaves a loose target uncertain by some tens of percent.
_SETTLING_ROUNDS = 5  # Each leaves a third of the mismatch.


def cap_of(target: TargetError, readout: Readout) -> int:
    """The most that a target may spend."""
    return target.max_shots or DEFAULT_CAPS[readout.compiler.device.capabilities.is_priced]


def checked_cap(budgeter: Budgeter, target: TargetError) -> int:
    """The cap, once it is known to cover a pilot and a main run."""
    cap = cap_of(target, budgeter.readout)
    budgeter.require(cap, "max_shots", rounds=2)
    return cap


def highest_cost(budgeter: Budgeter, target: TargetError) -> Cost:
    """The most that a target can cost."""
    cap, circuits = checked_cap(budgeter, target), int(budgeter.allocator.bases.sum())
    if budgeter.allocator is budgeter.repeater:
        pilot = budgeter.cost(_pilot_shots(budgeter, target))
        main = budgeter.cost(budgeter.split(cap - pilot.shots, budgeter.expected))
        return replace(pilot + main, shots=cap)
    even = budgeter.cost(cap // circuits)
    return Cost(2 * even.evaluations, cap, 2 * even.jobs + min(circuits, LEVELS) - 1)


def reach(budgeter: Budgeter, target: TargetError, measure: Measure) -> Readings:
    """Run a pilot, and then what the target needs. Only the cost of the pilot enters the result."""
    allocator, cap, errors = budgeter.allocator, checked_cap(budgeter, target), _allowed_errors(budgeter, target)
    pilot, noise = (_weighted_pilot if budgeter.defaults.weights_pilot else _even_pilot)(budgeter, target, measure)
    if noise is None:
        return pilot
    left = cap - pilot.cost.shots
    shots = allocator.reaching(errors, budgeter.with_ample_shots(noise, partial(allocator.effort, errors), left), left)
    if is_capped := shots is None or (budgeter.cost(shots).shots > left and budgeter.defaults.counts_calibration):
        shots = budgeter.split(left, noise)
        reached = target.rms * np.sqrt((allocator.errors(noise, shots) / errors).max())
        caveat(
            f"TargetError({target.rms:g}) needs about {cap * (reached / target.rms) ** 2:.2g} shots, more than "
            f"its cap of {cap:,}, so the error will be about {reached:.2g}. Raise max_shots= to reach it."
        )
    readings = measure(shots)
    if not _is_lost_to_calibration(budgeter, target, readings) and not is_capped:
        _warn_if_missed(budgeter, target, readings)
    return replace(readings, cost=readings.cost + pilot.cost)


def _is_lost_to_calibration(budgeter: Budgeter, target: TargetError, readings: Readings) -> bool:
    """Warn if the noise of the readout calibration, which the pilot does not plan for, is above the target."""
    if readings.miscalibration is None:
        return False
    reached = _worst_error(budgeter, target, abs(budgeter.matrix @ readings.miscalibration).power(2).sum(axis=1))
    if reached > target.rms:
        caveat(
            f"TargetError({target.rms:g}) is missed: the noise of the readout calibration alone gives an error of "
            f"about {reached:.2g}. Raise the estimator's resilience.measure_noise_learning.num_randomizations."
        )
    return reached > target.rms


def _warn_if_missed(budgeter: Budgeter, target: TargetError, readings: Readings) -> None:
    """Whatever the source of the noise, a result that is clearly above its target says so."""
    if readings.variances is None:
        return
    variances, _ = noise_of(budgeter.readout, budgeter.matrix, readings, budgeter.count).variances()
    if (reached := _worst_error(budgeter, target, variances)) > _CLEARLY_MISSED * target.rms:
        caveat(
            f"TargetError({target.rms:g}) is missed: the error is {reached:.2g}. Either the pilot saw too little of "
            "the noise, and a smaller target will do; or it does not fall with the shots, as that of Aer's estimator "
            "on a noisy or measured circuit, and sampler= will."
        )


def _worst_error(budgeter: Budgeter, target: TargetError, variances: np.ndarray) -> float:
    """The root-mean-square error of the point where it is largest."""
    sums = (budgeter.importance * variances).reshape(budgeter.count, -1).sum(axis=1)
    return float(target.rms * np.sqrt((sums / _allowed_errors(budgeter, target)).max()))


def _allowed_errors(budgeter: Budgeter, target: TargetError) -> np.ndarray:
    """The summed squared error that each point may have."""
    noisy = budgeter.importance * (abs(budgeter.matrix).sum(axis=1) > 0)
    return np.asarray(target.rms**2 * np.maximum(noisy.reshape(budgeter.count, -1).sum(axis=1), 1))


def _likely_total(budgeter: Budgeter, target: TargetError) -> float:
    """The shots that the target would take if the coefficients told the variances."""
    deviations = np.sqrt(budgeter.expected * budgeter.allocator.bases).sum(axis=1)
    return float(deviations**2 @ (1 / _allowed_errors(budgeter, target)))


def _pilot_total(budgeter: Budgeter, target: TargetError) -> int:
    even = budgeter.allocator.cost
    least = np.clip(_THIN_PILOT_TOTAL * budgeter.count, even(_THIN_PILOT_SHOTS), even(_PILOT_SHOTS[0]))
    total = np.clip(_PILOT_SHARE * _likely_total(budgeter, target), least, even(_PILOT_SHOTS[1]))
    total = max(total, budgeter.ample)
    total = max(total, even(shortest // 2) if (shortest := budgeter.allocator.shortest(0)) else 0)
    return max(int(min(total, _LARGEST_PILOT * checked_cap(budgeter, target))), budgeter.least)


def _pilot_shots(budgeter: Budgeter, target: TargetError) -> Allotment:
    """A calibration gets shots beyond its share, since the noise of every other run is divided by what it shows."""
    total, noise, repeater = _pilot_total(budgeter, target), budgeter.expected.copy(), budgeter.repeater
    if (calibrating := noise[:, budgeter.readout.scheme.own_runs :]).size:
        calibrating[:] = np.maximum(
            calibrating, (_CALIBRATING_SHOTS * np.sqrt(noise * repeater.bases).sum() / total) ** 2
        )
        wanted = total + calibrating.size * repeater.spent(_CALIBRATING_SHOTS)
        total = max(total, min(wanted, int(_LARGEST_PILOT * checked_cap(budgeter, target))))
    return budgeter.split(total, noise, repeater)


def _weighted_pilot(budgeter: Budgeter, target: TargetError, measure: Measure) -> tuple[Readings, np.ndarray | None]:
    """One job, split as a budget is; and the noise of one shot of each run, unless the readings were exact."""
    shots = _pilot_shots(budgeter, target)
    pilot, experience = measure(shots, floor=False), Experience()
    if pilot.variances is None:
        return pilot, None
    budgeter.learn(experience, pilot, shots)
    return pilot, _above_the_floor(budgeter, _allowed_errors(budgeter, target), budgeter.informed_by(experience))


def _above_the_floor(budgeter: Budgeter, errors: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """N shots that all agree still leave each some 1/N of the expected variance, so no run can count on less.

    With N = effort·√(noise / bases), that bounds the noise. The effort follows from the noise, and soon settles.
    """
    allocator, noise, floor = budgeter.allocator, seen, 8 if budgeter.defaults.bounds_few_shots else 4
    for _ in range(_SETTLING_ROUNDS):
        effort = np.maximum(allocator.effort(errors, noise), np.finfo(float).tiny)
        least = (floor * budgeter.expected * np.sqrt(allocator.bases) / effort) ** (2 / 3)
        noise = np.maximum(seen, np.minimum(least, budgeter.expected))
    return noise


def _even_pilot(budgeter: Budgeter, target: TargetError, measure: Measure) -> tuple[Readings, np.ndarray | None]:
    """A pilot with equal shots for every run, in which the expected variance counts for two more shots."""
    allocator = budgeter.allocator
    size = int(np.clip(_likely_total(budgeter, target) / allocator.bases.sum() / 20, *_PILOT_SHOTS))
    while size > FEWEST_SHOTS and allocator.cost(size) > _LARGEST_PILOT * checked_cap(budgeter, target):
        size = max(size // 2, FEWEST_SHOTS)
    pilot, size = measure(size), allocator.spent(size)
    if pilot.variances is None:
        return pilot, None
    return pilot, (size * size * budgeter.seen(pilot) + 2 * budgeter.expected) / (size + 2)
