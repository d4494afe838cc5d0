"""A classical loss L(y) on top of the circuit's outputs y, and its derivatives at one y.

``BySlopes`` starts from ∂L/∂y, as the user gives it or by a difference for each output. ``ByDirections`` differences
the loss along the columns of the Jacobian. That takes two calls for each parameter, however many outputs there are.
Each call moves all outputs together, so the difference stands clear of rounding even where one output's share of the
loss would not.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._common.errors import InputError

_STEP = 2e-5  # Relative to the outputs. The loss costs no shots, so its differences can be small.
# Relative to the outputs: the spacings at which the loss is tried, until it starts to change.
_SPACINGS = (1e-9, 1e-7, 1e-5, 1e-3, 1e-1)
_LONGEST_STEP = 0.05
_NOTICEABLE = 1e-4  # Of the loss.
_PROBES = 64  # So many random directions give an error bar to 9%. With no more outputs than that, it is exact.
_MANY_DIRECTIONS = 8  # For each output.
_FEW_PROBES = 4  # Enough for a noise that only guides the steps.


class OutsideDomain(InputError):
    """The loss or its gradient has no value at measured outputs. ``__cause__`` is what it raised, if it did."""


@dataclass(frozen=True)
class Loss:
    """The user's functions, for outputs of one shape. Methods take y flat.

    Attributes:
        scale: The size of a typical output.
        rows: The rows of the data that the outputs belong to, if the functions are to be told.
        is_normalized: Whether the outputs are distributions, and are scaled to a sum of 1 for the loss.
        splits_at_edges: Whether a direction that leaves the domain both ways is differenced in parts.
        differences_few_outputs: Whether many directions among few outputs share one difference for each output.
    """

    function: Callable[..., Any]
    gradient: Callable[..., Any] | None
    shape: tuple[int, ...]
    scale: float
    rows: np.ndarray | None = None
    is_normalized: bool = False
    splits_at_edges: bool = False
    differences_few_outputs: bool = False

    def __call__(self, y: np.ndarray) -> float:
        """The loss at measured outputs."""
        if not np.isfinite(value := self._value(y)):
            raise OutsideDomain(
                f"loss returned {value} at the expectation values {y}. Sampled values can lie at the very ends of "
                "their range, so clip what goes into a logarithm."
            )
        return value

    def probe(self, y: np.ndarray) -> float:
        """The loss anywhere. It is not finite outside its domain, whether the function says so or raises."""
        try:
            return self._value(y)
        except OutsideDomain:
            return np.nan

    def at_the_size_of(self, y: np.ndarray) -> Loss:
        """With steps as small as some tiny outputs are, if it follows them on that scale, as a logarithm does."""
        here = self.probe(y)
        follows = abs(self.probe(y / 2) - here) > _NOTICEABLE * abs(here)
        return replace(self, scale=float(np.abs(y).max())) if follows else self

    def _value(self, y: np.ndarray) -> float:
        value = self._apply(self.function, y)
        if value.shape or value.dtype.kind not in "fiu":
            raise InputError(f"loss must return one real number, not {value!r}. Sum over the data.")
        return float(value)

    def slopes(self, y: np.ndarray) -> np.ndarray:
        """∂L/∂y: the user's, or else by central differences, or one-sided ones at the edge of the loss's domain."""
        if self.gradient is not None:
            slopes = self._apply(self.gradient, y)
            if slopes.shape != self.shape or slopes.dtype.kind not in "fiu":
                raise InputError(
                    f"loss_gradient must return real numbers in the shape of its argument, {self.shape}, not "
                    f"{slopes.dtype} in shape {slopes.shape}."
                )
            return slopes.astype(float).ravel()
        step, moved, centre = _STEP * self.scale, y.copy(), self.probe(y)
        sides = np.empty((2, len(y)))
        for side, k in np.ndindex(sides.shape):
            moved[k] += (step, -step)[side]
            sides[side, k], moved[k] = (self.probe(moved) - centre) / (moved[k] - y[k]), y[k]
        exists = np.isfinite(sides)
        return np.asarray(np.where(exists, sides, 0).sum(axis=0) / np.maximum(exists.sum(axis=0), 1))

    def _apply(self, function: Callable[..., Any], y: np.ndarray) -> np.ndarray:
        told = () if self.rows is None else (self.rows.copy(),)
        values = y.reshape(self.shape).copy()
        with np.errstate(all="ignore"):
            if self.is_normalized and (sums := values.sum(axis=-1, keepdims=True)).all():
                values /= sums
            try:
                return np.asarray(function(values, *told))
            except (ValueError, ArithmeticError, AssertionError, RuntimeError) as error:
                raise OutsideDomain(f"The loss or its gradient raised {error!r} at the values {y}.") from error


class Expansion(ABC):
    """The loss to second order around outputs y. Its methods take arrays whose first axis runs over the outputs.

    Attributes:
        value: L(y).
    """

    value: float

    @property
    @abstractmethod
    def steepness(self) -> float:
        """Σ|∂L/∂y|."""

    @abstractmethod
    def along(self, directions: np.ndarray) -> np.ndarray:
        """L′·d for each direction d."""

    @abstractmethod
    def variance(self, errors: np.ndarray) -> np.ndarray:
        """The variance of L′·d, for directions whose entries have independent errors of these sizes."""

    @abstractmethod
    def gauss_newton(self, jacobian: np.ndarray, diagonal: bool) -> np.ndarray:
        """JᵀL″J, or its diagonal."""

    @abstractmethod
    def variance_from_outputs(self, jacobian: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """The variance of L′·J that errors in y itself cause."""

    def rounding(self, jacobian: np.ndarray) -> np.ndarray | float:
        """About how far the loss's own rounding moves L′·J."""
        return 0.0


class BySlopes(Expansion):
    """From the slope by each output. With no loss, the one output is the value."""

    def __init__(self, loss: Loss | None, y: np.ndarray) -> None:
        self._loss, self._y = loss, y
        self._bent: np.ndarray | None = None
        self.slopes: np.ndarray
        self.value, self.slopes = (float(y[0]), np.ones(1)) if loss is None else (loss(y), loss.slopes(y))
        if loss is not None and not np.isfinite(self.slopes).all():
            raise OutsideDomain(
                f"loss_gradient is not finite at the values {y}. Sampled values can lie at the very ends of their "
                "range, so clip what it divides by."
            )

    @property
    def steepness(self) -> float:
        return 1.0 if self._loss is None else float(np.abs(self.slopes).sum())

    def along(self, directions: np.ndarray) -> np.ndarray:
        return np.asarray(
            self.slopes @ directions if directions.ndim <= 2 else np.tensordot(self.slopes, directions, 1)
        )

    def variance(self, errors: np.ndarray) -> np.ndarray:
        return np.asarray(
            self.slopes**2 @ errors**2 if errors.ndim <= 2 else np.tensordot(self.slopes**2, errors**2, 1)
        )

    def gauss_newton(self, jacobian: np.ndarray, diagonal: bool) -> np.ndarray:
        outer = jacobian.T @ self._curvature_along(jacobian)
        return np.asarray(outer.diagonal() if diagonal else (outer + outer.T) / 2)

    def variance_from_outputs(self, jacobian: np.ndarray, errors: np.ndarray) -> np.ndarray:
        return np.asarray(errors**2 @ self._curvature_along(jacobian) ** 2)

    def _curvature_along(self, jacobian: np.ndarray) -> np.ndarray:
        """L″J; zero along any column that leaves the loss's domain."""
        if (loss := self._loss) is None:
            return np.zeros_like(jacobian)
        if self._bent is None:
            self._bent, y = np.zeros_like(jacobian), self._y
            for column, direction in enumerate(jacobian.T):
                step = 10 * _STEP * loss.scale / (np.abs(direction).max() or np.inf)
                above, below = y + step * direction, y - step * direction
                if step and np.isfinite(loss.probe(above) + loss.probe(below)):
                    with suppress(OutsideDomain):
                        self._bent[:, column] = (loss.slopes(above) - loss.slopes(below)) / (2 * step)
            self._bent[~np.isfinite(self._bent)] = 0.0
        return self._bent


class Resolution:
    """How finely a loss is computed, as its values show it: a type says nothing of the arithmetic behind it.

    Attributes:
        noise: The scatter of its values from rounding; infinite until it has been seen to change.
    """

    def __init__(self) -> None:
        self.noise, self._largest = np.inf, 0.0

    def observe(self, loss: Loss, y: np.ndarray, keeps_finest: bool) -> None:
        """Follow the loss along a short line from y. What is left in its third differences is rounding.

        Sampled outputs often lie on a flat piece or on a kink, which looks like rounding. ``keeps_finest`` is for them.
        """
        direction = loss.scale * (0.5 + np.abs(np.sin(np.arange(len(y)) ** 2.0)))
        for spacing in _SPACINGS:
            for way in (direction, -direction * np.sign(y)):  # The second stays within a range that y is at the end of.
                values = np.array([loss.probe(y + k * spacing * way) for k in (0, 1, 2, 3, 4, 5, 6)])
                if np.isfinite(values).all() and len(set(values)) == len(values):
                    self._largest = max(self._largest, abs(values[0]), np.ptp(values))
                    scatter = np.median(np.abs(np.diff(values, 3))) / 3
                    self.noise = min(max(scatter, _last_place(values)), self.noise if keeps_finest else np.inf)
                    return

    @property
    def relative(self) -> float:
        """The noise, as a part of the largest loss that has been seen."""
        return self.noise / self._largest if self._largest else 1.0


def _last_place(values: np.ndarray) -> float:
    """Half the spacing of the narrowest floating-point type that holds all the values."""
    with np.errstate(over="ignore"):
        kind = np.float32 if (values.astype(np.float32) == values).all() else np.float64
    return float(np.finfo(kind).eps * np.abs(values).max() / 4)


class ByDirections(Expansion):
    """From differences of the loss itself, with steps that balance its rounding against its curvature."""

    def __init__(self, loss: Loss, y: np.ndarray, resolution: Resolution, is_sampled: bool = False) -> None:
        self._loss, self._y, self.value = loss, y, loss(y)
        resolution.observe(loss, y, keeps_finest=is_sampled)
        self._noise = resolution.noise
        self._step = loss.scale * float(np.clip(resolution.relative ** (1 / 3), _STEP / 4, _LONGEST_STEP))
        self._long_step = loss.scale * float(np.clip(resolution.relative ** (1 / 4), 10 * _STEP, _LONGEST_STEP))

    @cached_property
    def steepness(self) -> float:
        count = len(self._y)
        if count <= _PROBES:
            return float(np.abs(self.along(np.eye(count))).sum())
        return float(np.sqrt(count * sum(self._slope(signs) ** 2 for signs in _probes(count, 2 * _FEW_PROBES))))

    def along(self, directions: np.ndarray) -> np.ndarray:
        if self._loss.differences_few_outputs and directions[0].size > _MANY_DIRECTIONS * len(directions):
            return np.tensordot(self._slopes, directions, 1)
        if directions.ndim < 3:
            return np.array([self._slope(d) for d in np.ascontiguousarray(directions.T)])
        found = np.zeros(directions.shape[1:])
        for i, j in zip(*np.triu_indices(len(found)), strict=True):
            found[i, j] = found[j, i] = self._slope(directions[:, i, j])
        return found

    def variance(self, errors: np.ndarray) -> np.ndarray:
        if not errors.any():
            return np.zeros(errors.shape[1:])
        if len(errors) <= _PROBES:
            return np.tensordot(self.along(np.eye(len(errors))) ** 2, errors**2, 1)
        # All directions are taken to spread their errors over the outputs alike.
        profile = np.sqrt((errors**2).reshape(len(errors), -1).sum(axis=1))
        total = sum(self._slope(profile * signs) ** 2 for signs in _probes(len(errors), _PROBES))
        return np.asarray(total * (errors**2).sum(axis=0) / (profile @ profile))

    def gauss_newton(self, jacobian: np.ndarray, diagonal: bool) -> np.ndarray:
        columns = np.ascontiguousarray(jacobian.T)
        if diagonal:
            return np.array([self._bend(column) for column in columns])
        return self._between(columns, columns)

    def variance_from_outputs(self, jacobian: np.ndarray, errors: np.ndarray) -> np.ndarray:
        probes = errors * np.array(list(_probes(len(errors), _FEW_PROBES)))
        return np.asarray((self._between(probes, np.ascontiguousarray(jacobian.T)) ** 2).sum(axis=0))

    def rounding(self, jacobian: np.ndarray) -> np.ndarray | float:
        return np.inf if np.isinf(self._noise) else self._noise / self._step * np.abs(jacobian).max(axis=0)

    @cached_property
    def _slopes(self) -> np.ndarray:
        return np.array([self._slope(output) for output in np.eye(len(self._y))])

    def _slope(self, direction: np.ndarray) -> float:
        """A central difference. At the edge of the loss's domain, a shorter one, or else a one-sided one."""
        if not (size := np.abs(direction).max()):
            return 0.0
        for step in (self._step / size, self._step / size / 100):
            above, below = (self._loss.probe(self._y + way * direction) for way in (step, -step))
            if np.isfinite(above + below):
                return float((above - below) / (2 * step))
        sides = [rise / step for rise in (above - self.value, self.value - below) if np.isfinite(rise)]
        return float(sum(sides)) if sides or not self._loss.splits_at_edges else self._slope_in_parts(direction)

    def _slope_in_parts(self, direction: np.ndarray) -> float:
        """Outputs on an edge can each move one way only. So split the direction by its signs, or else in halves."""
        moves = direction != 0
        for part in (direction > 0, direction * self._y > 0, moves & (2 * np.cumsum(moves) <= moves.sum())):
            if 0 < part.sum() < moves.sum():
                return self._slope(direction * part) + self._slope(direction * ~part)
        return 0.0

    def _bend(self, direction: np.ndarray) -> float:
        """dᵀL″d; zero if it leaves the loss's domain."""
        if not (step := self._long_step / (np.abs(direction).max() or np.inf)):
            return 0.0
        above, below = (self._loss.probe(self._y + way * direction) for way in (step, -step))
        return float((above + below - 2 * self.value) / step**2) if np.isfinite(above + below) else 0.0

    def _between(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """aᵀL″b for the rows a and b, from the bends along their sum and their difference."""
        sizes = [np.abs(rows).max(axis=1) for rows in (left, right)]
        found = np.zeros((len(left), len(right)))
        for i, j in zip(*np.nonzero(np.outer(*sizes)), strict=True):
            if left is right and j < i:
                found[i, j] = found[j, i]
            else:
                a, b = left[i] / sizes[0][i], right[j] / sizes[1][j]
                found[i, j] = (self._bend(a + b) - self._bend(a - b)) / 4 * sizes[0][i] * sizes[1][j]
        return found


def _probes(size: int, count: int) -> Iterator[np.ndarray]:
    """Directions whose outer products sum to the identity: exactly if they can, and else on average."""
    if size <= count:
        return iter(np.eye(size))
    random = np.random.default_rng(0)
    return ((2.0 * random.integers(2, size=size) - 1) / np.sqrt(count) for _ in range(count))
