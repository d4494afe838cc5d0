"""The scheme: what to measure around a point, and the map from the measurements to the result.

The map is linear, but for covariances, which need the product of two means. Taken from independent runs, the product of
their estimates is unbiased at any number of shots. Its error is carried through its tangent, which overstates the
variance by a part in N.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from .._common.arrays import repeat_diagonally
from .requests import Request

_TYPICAL_MEAN = 0.5  # The size to expect of a generator's mean, with nothing known of the state.


class LastMap(Protocol):
    """The last linear map, which can depend on the point: the chain rule, and what may follow it."""

    @property
    def is_constant(self) -> bool:
        """Whether the map is the same at every point."""

    @property
    def typical(self) -> LastMap:
        """A constant map for a point that is not yet known: whatever varies is taken to be about 1."""

    def size(self, width: int) -> int:
        """The numbers in the map of one point."""

    def matrix(self, points: np.ndarray, width: int) -> sparse.csr_array:
        """The map for all points at once, to vectors indexed by (point, entry, one of ``width`` outputs)."""


@dataclass(frozen=True)
class Products:
    """Before the linear map, reading ``host[k]`` gains ``weight[k]`` times readings ``first[k]`` and ``second[k]``.

    Attributes:
        size: The number of readings at one point. The methods take those of any number of points.
    """

    size: int
    host: np.ndarray
    first: np.ndarray
    second: np.ndarray
    weight: np.ndarray

    def added(self, values: np.ndarray) -> np.ndarray:
        """The readings, with the products added."""
        host, first, second, weight = self._repeated(len(values))
        return values + np.bincount(host, weight * values[first] * values[second], len(values))

    def tangent(self, matrix: sparse.csr_array, values: np.ndarray | None = None) -> sparse.csr_array:
        """How ``matrix @ added(values)`` follows the readings; with no values, to the size that can be expected."""
        size = matrix.shape[1]
        host, first, second, weight = self._repeated(size)
        if values is None:  # Terms of unknown sign must not cancel.
            matrix, weight, values = abs(matrix), abs(weight), np.full(size, _TYPICAL_MEAN)
        slopes = np.append(weight * values[second], weight * values[first])
        gains = sparse.csr_array((slopes, (np.tile(host, 2), np.append(first, second))), (size, size))
        return matrix + matrix @ gains

    def _repeated(self, size: int) -> tuple[np.ndarray, ...]:
        starts = np.arange(0, size, self.size)[:, None]
        readings = ((starts + each).ravel() for each in (self.host, self.first, self.second))
        return *readings, np.tile(self.weight, len(starts))


@dataclass(frozen=True)
class Scheme:
    """What to measure around one point, and the linear map from the measurements to the result.

    An *evaluation* is one circuit at one binding. A *run* is an evaluation, or one measurement basis of it,
    with its own number of shots. A *reading* is one number taken from a run: a *part* of the observable, or
    the probability of an outcome. Runs are independent; the readings of one run need not be.

    Attributes:
        request: The tensors wanted.
        axes: The shape of the function's output, such as a list of observables or a distribution.
        shifts: The offset of each variable in each evaluation, shape ``(evaluations, variables)``.
        shifts_angles: Whether the variables are gate angles, as against differentiated parameters.
        evaluation: The evaluation of each run.
        run: The run of each reading, in ascending order.
        part: What each reading measures.
        weights: From readings to slot derivatives, with one row for each (derivative, output).
        offsets: What is known without measuring, added to those rows.
        chain: From slot derivatives to the requested entries.
        basis: The measurement basis of each run, once the scheme has been refined.
        products: Products of readings, which are added to others before the weights apply.
        calibrations: How many of the last evaluations serve only to correct the others.
    """

    request: Request
    axes: tuple[int, ...]
    shifts: sparse.csr_array
    shifts_angles: bool
    evaluation: np.ndarray
    run: np.ndarray
    part: np.ndarray
    weights: sparse.csr_array
    offsets: np.ndarray
    chain: LastMap
    basis: np.ndarray | None = None
    products: Products | None = None
    calibrations: int = 0

    @property
    def evaluations(self) -> int:
        """The evaluations that one point costs."""
        return int(self.shifts.shape[0])

    @cached_property
    def width(self) -> int:
        """The number of outputs."""
        return int(np.prod(self.axes))

    @property
    def largest_table(self) -> int:
        """The numbers that one point takes in the largest of its result, its weights and its chain rule."""
        return int(max(self.request.size * self.width, self.weights.nnz, self.chain.size(self.width)))

    @cached_property
    def smallest_shift(self) -> float:
        """The shortest way that any variable is moved."""
        return float(np.abs(self.shifts.data).min(initial=np.inf))

    @cached_property
    def starts(self) -> np.ndarray:
        """Where each run's readings start, shape ``(runs + 1,)``."""
        return np.searchsorted(self.run, np.arange(len(self.evaluation) + 1))

    @property
    def own_runs(self) -> int:
        """How many runs come before those of the ``calibrations``."""
        return int(np.count_nonzero(self.evaluation < self.evaluations - self.calibrations))

    def repeats(self, count: int) -> int:
        """How often its runs are made for ``count`` points."""
        return count

    def typical_slopes(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """How the results of a linear map can be expected to follow the readings."""
        return matrix if self.products is None else self.products.tangent(matrix)

    def runs_of(self, count: int) -> np.ndarray:
        """For ``count`` points, the (point, run) number of every (point, reading)."""
        return (np.arange(count)[:, None] * len(self.evaluation) + self.run).ravel()

    def linear_map(self, points: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
        """A and b such that A·readings + b holds every (point, entry, output)."""
        if self.chain.is_constant:
            matrix, offsets = self._constant_map
            return repeat_diagonally(matrix, len(points)), np.tile(offsets, len(points))
        return self._map_at(points)

    @cached_property
    def typical_map(self) -> sparse.csr_array:
        """The A of one point that is not yet known."""
        return replace(self, chain=self.chain.typical)._constant_map[0]

    @cached_property
    def _constant_map(self) -> tuple[sparse.csr_array, np.ndarray]:
        return self._map_at(np.zeros((1, 0)))

    def _map_at(self, points: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
        chain = self.chain.matrix(points, self.width)
        return chain @ repeat_diagonally(self.weights, len(points)), chain @ np.tile(self.offsets, len(points))
