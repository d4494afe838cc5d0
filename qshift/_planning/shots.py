"""Shots: the ways to ask for them, and how they are shared among runs.

Run k adds a_k / N_k to the summed mean squared error and costs b_k · N_k, where b_k counts its measurement
bases. The best split has N_k ∝ √(a_k / b_k).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Integral
from typing import TypeAlias

import numpy as np

from .._errors import InputError, InputTypeError, positive_number, whole_number

FEWEST_SHOTS = 2
"""A variance cannot be estimated from fewer."""

DEFAULT_CAPS = {True: 10**7, False: 10**8}
"""The most shots that an open-ended request spends, by whether the primitive has a backend."""

LEVELS = 8  # Each distinct number of shots is a job, so runs are pooled into a few levels.
_FINEST_LEVEL = math.log(1.25)


@dataclass(frozen=True)
class ShotBudget:
    """A total number of shots for one call, split so as to minimize the summed mean squared error.

    Each evaluation, and each measurement basis within it, gets shots in proportion to its weight in the result
    times the size of its coefficients. The split is fixed before anything is measured, so it adds no bias.

    Args:
        total: The most shots to spend, over all points, evaluations and bases.

    Raises:
        QShiftError: If ``total`` is no positive integer. A call whose plan needs more names its minimum.

    Example:
        >>> f.gradient([0.3], shots=qshift.ShotBudget(1000)).cost.shots
        1000
    """

    total: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "total", whole_number("total", _integral(self.total), 1))


@dataclass(frozen=True)
class TargetError:
    """As many shots as a given root-mean-square error per entry needs.

    A small pilot measures the variances and is then set aside, so that it cannot bias the result. The mean runs
    over the entries that have noise, and each point of a batch meets the target.

    Args:
        rms: The error to reach.
        max_shots: The cap for one call, pilot included. By default 10⁷ on a primitive with a backend, and 10⁸ on
            the others. A call that needs more spends the cap and issues a ``QShiftWarning``.

    Raises:
        QShiftError: If ``rms`` or ``max_shots`` is not positive.

    Example:
        >>> gradient = f.gradient([0.3], shots=qshift.TargetError(0.01))
        >>> bool(gradient.std_error[0] < 0.012)
        True
    """

    rms: float
    max_shots: int | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "rms", positive_number("rms", self.rms))
        if self.max_shots is not None:
            object.__setattr__(self, "max_shots", whole_number("max_shots", _integral(self.max_shots), 1))


Shots: TypeAlias = int | ShotBudget | TargetError | None


def _integral(value: object) -> object:
    """Let shots be written as 1e6."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def checked_shots(shots: object) -> Shots:
    """Return ``shots`` if it is one of the forms that a measurement takes."""
    if shots is None or isinstance(shots, ShotBudget | TargetError):
        return shots
    if not isinstance(shots := _integral(shots), Integral):
        raise InputTypeError(f"shots must be None, an int, ShotBudget(total) or TargetError(rms), not {shots!r}.")
    return whole_number("shots", shots, 1)


@dataclass(frozen=True)
class Allocator:
    """Shares shots among runs.

    Attributes:
        bases: The circuits that each run executes, shape ``(points, runs)``.
        spent: What a primitive really spends on a circuit when asked for N shots.
    """

    bases: np.ndarray
    spent: Callable[[int], int]

    def cost(self, shots: int) -> int:
        """The cost of an even split."""
        return int(self.bases.sum()) * self.spent(shots)

    def require(self, total: int, name: str, rounds: int = 1) -> None:
        """Refuse a total that cannot give every circuit the fewest shots in each round."""
        if total < (minimum := rounds * self.cost(FEWEST_SHOTS)):
            raise InputError(
                f"A total of {total} shots is too small: this request runs {rounds * int(self.bases.sum())} "
                f"circuits, so the minimum is {minimum}. Raise {name}, or ask for fewer entries."
            )

    def within(self, total: int, noise: np.ndarray) -> np.ndarray:
        """The shots of each run that give the least error for at most ``total``. ``noise`` holds the a_k."""
        self.require(total, "the budget")
        level, sizes, bases = self._levels(np.sqrt(noise / self.bases), noise)
        floor = int(np.clip(total // self.cost(1) // 4, FEWEST_SHOTS, 16))
        floor = floor if self.cost(floor) <= total else FEWEST_SHOTS

        def shots(scale: float) -> np.ndarray:
            return np.maximum(floor, np.floor(scale * sizes + 1e-9)).astype(np.int64)

        def too_dear(scale: float) -> bool:
            return sum(b * n for b, n in zip(bases.tolist(), self._spent(shots(scale)).tolist(), strict=True)) > total

        return shots(_threshold(too_dear, total + 1.0)[0])[level]

    def reaching(self, errors: np.ndarray, noise: np.ndarray, cap: int) -> np.ndarray | None:
        """The cheapest shots that keep each point's Σ a_k / N_k within ``errors``, or ``None`` beyond ``cap``."""
        effort = np.sqrt(noise * self.bases).sum(axis=1) / errors
        level, sizes, _ = self._levels(np.sqrt(noise / self.bases) * effort[:, None], noise * effort[:, None] ** 2)

        def shots(scale: float) -> np.ndarray:
            return np.maximum(4 * FEWEST_SHOTS, np.ceil(scale * sizes)).astype(np.int64)[level]

        def enough(scale: float) -> bool:
            return bool((self.errors(noise, shots(scale)) <= errors).all())

        chosen = shots(_threshold(enough, cap + 1.0)[1])
        return chosen if (self.bases * self._spent(chosen)).sum() <= cap else None

    def errors(self, noise: np.ndarray, shots: np.ndarray) -> np.ndarray:
        """Each point's summed squared error."""
        return np.asarray((noise / self._spent(shots)).sum(axis=1))

    def _spent(self, shots: np.ndarray) -> np.ndarray:
        if self.spent is int:
            return shots
        distinct, inverse = np.unique(shots, return_inverse=True)
        return np.array([self.spent(n) for n in distinct.tolist()])[inverse]

    def _levels(self, ideal: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Pool runs of like size: the level of each run, and each level's relative shots and circuits."""
        if not ideal.any():
            ideal = noise = np.ones_like(ideal)
        depth = -np.log(np.maximum(ideal / ideal.max(), 1e-4))
        level = np.rint(depth / max(depth.max() / (LEVELS - 1), _FINEST_LEVEL)).astype(np.intp)
        bases = np.bincount(level.ravel(), self.bases.ravel())
        sizes = np.sqrt(np.bincount(level.ravel(), noise.ravel()) / np.maximum(bases, 1))
        return level, sizes / sizes.max(), bases.astype(np.int64)


def _threshold(passes: Callable[[float], bool], high: float) -> tuple[float, float]:
    """Bracket the point where a monotonic test starts to pass."""
    low = 0.0
    while high - low > 1e-3 + 1e-12 * high:
        middle = (low + high) / 2
        low, high = (low, middle) if passes(middle) else (middle, high)
    return low, high
