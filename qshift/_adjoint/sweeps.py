"""The adjoint sweep: the state runs forward, is multiplied by the observable, and runs back to give the gradient.

With |λ⟩ = M|ψ⟩ carried back beside |ψ⟩, the slope by each angle is 2 Re⟨λ|∂U·U†|ψ⟩ at its gate. Tangents that are
carried along give Hessians and the geometric tensor, and jets give contracted derivatives of any order.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from .._common.errors import check_size

# What a sweep finds. Its result has one row for ψ, and more for the directions along which tangents d go.
STATES = -1
"""ψ, then each d, as complex numbers in the kernel's order. The space must be full, and read its amplitudes."""

READINGS = 0
"""Re⟨ψ|O|ψ⟩, then each Re⟨ψ|O|d⟩, for every reading O."""

VALUE = 1
"""⟨ψ|M|ψ⟩ alone, in the place after the last variable. M is a weighted sum of the readings."""

DERIVATIVES = 2
"""2 Re⟨Mψ|∂ψ⟩ by each variable, and that value; then the change of those slopes along each direction."""

GEOMETRY = 3
"""The first row of ``DERIVATIVES``; then each 2 Re⟨d|∂ψ⟩; then each 2 Re⟨d|i∂ψ⟩. M must be i, and the space full."""

JETS = 4
"""The first row of ``DERIVATIVES``; then the mixed derivative of those slopes along each subset of n vectors.

The 2ⁿ − 1 directions are the variables' own such derivatives. The space must be full, and its operations must not mix
axes.
"""

NEXT, DONE, END = range(3)
"""The places on the full space's board of tasks: the next to hand out, how many are done, and where to stop."""

# Passes over the state for each operation: there and back for one output, and from halfway on for one tangent.
_PASSES_BACK, _PASSES_FORWARD = 4, 0.7
_QUICKER_WHEN_DENSE = 4096  # Entries of the weights.


class Space(Protocol):
    """Some gates, and the *readings* of their state: means of observables, or probabilities of outcomes.

    Attributes:
        variables: The V variables that the gates read, in the order of their first use.
        first_use: The operation of that, and last of all the number of operations.
        readings: How many there are.
        tangents: How many one sweep should carry.
        cycles: Roughly how long it takes to make the state.
        reading_cycles: Roughly how long it takes to read it.
    """

    variables: np.ndarray
    first_use: np.ndarray
    readings: int
    tangents: int
    cycles: int
    reading_cycles: int

    def sweep(
        self,
        mode: int,
        values: np.ndarray,
        weights: np.ndarray,
        directions: np.ndarray,
        births: np.ndarray,
        out: np.ndarray,
    ) -> None:
        """Run one sweep for each of P points, K observables and D blocks of B directions.

        All arrays are contiguous.

        Args:
            mode: What to find.
            values: Shape ``(P, V)``.
            weights: The observables, shape ``(P or 1, K, readings)``.
            directions: Shape ``(P or 1, D, B, V)``.
            births: For each block, the operation at which the way back ends, and in ascending order the first that
                each direction moves. The slopes by variables that are used before those are incomplete.
            out: Zeros that take the results, shape ``(P, K, D, rows, columns)``.
        """


class AdjointSweeps:
    """Derivatives of the readings of a space, whose varied variables have the given ``axes``.

    Methods take the ``values`` of all variables at P points, and ``weights`` of shape ``(P or 1, K, readings)`` that
    make K sums of the readings. Results are by its own n axes.

    Attributes:
        axes: Which of the circuit's axes it depends on, in the order of their first use.
    """

    def __init__(self, space: Space, axes: Mapping[int, int]) -> None:
        self.space = space
        own = np.array([axes.get(variable, -1) for variable in space.variables.tolist()], dtype=np.intp)
        self._columns = np.flatnonzero(own >= 0)
        self.axes, self._births = own[self._columns], space.first_use[np.append(self._columns, -1)]
        self._no_tangents = np.zeros((1, 1, 0, len(own))), self._births[None, :1].copy()
        self._unweighted = np.zeros((0, 1, space.readings))

    def means(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The sums, ``(P, K)``."""
        return self._sweep(VALUE, values, weights, *self._no_tangents)[:, :, 0, 0, -1]

    def gradients(self, values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sums, and their gradients ``(P, K, n)``."""
        return self._first_row(self._sweep(DERIVATIVES, values, weights, *self._no_tangents))

    def hessians(self, values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The sums, their gradients, and their Hessians ``(P, K, n, n)``."""
        found = self._sweep(DERIVATIVES, values, weights, *self._every_axis)
        return *self._first_row(found), _completed(self._joined(found[..., 1:, self._columns]))

    def products(self, values: np.ndarray, weights: np.ndarray, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradients, and the Hessians times ``vectors`` ``(P, n)``."""
        directions = np.zeros((len(vectors), 1, 1, len(self.space.variables)))
        directions[:, 0, 0, self._columns] = vectors
        births = self._births[:1].repeat(2)[None]
        found = self._sweep(DERIVATIVES, values, weights, directions, births).take(self._columns, axis=-1)
        return found[:, :, 0, 0], found[:, :, 0, 1]

    def jets(self, values: np.ndarray, weights: np.ndarray, jet: np.ndarray) -> np.ndarray:
        """The gradients and their derivatives along S subsets, ``(P, K, 1 + S, n)``, from the axes' ``(P, S, n)``."""
        directions = np.zeros((len(jet), 1, jet.shape[1], len(self.space.variables)))
        directions[:, 0][..., self._columns] = jet
        births = self._births[:1].repeat(1 + jet.shape[1])[None]
        return self._sweep(JETS, values, weights, directions, births)[:, :, 0].take(self._columns, axis=-1)

    def read(self, values: np.ndarray) -> np.ndarray:
        """Every reading, ``(P, readings)``."""
        return self._sweep(READINGS, values, self._unweighted, *self._no_tangents)[:, 0, 0, 0]

    def slopes(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Every reading, and its derivatives ``(P, n, readings)``, with no way back."""
        found = self._sweep(READINGS, values, self._unweighted, *self._every_axis)
        return found[:, 0, 0, 0], self._joined(2 * found[..., 1:, :])[:, 0]

    def states(self, values: np.ndarray, with_tangents: bool) -> np.ndarray:
        """The state, and after it perhaps its derivatives: shape ``(P, 1 or 1 + n, amplitudes)``."""
        directions = self._every_axis if with_tangents else self._no_tangents
        found = self._sweep(STATES, values, self._unweighted, *directions).view(complex)
        if found.shape[2] == 1:
            return found[:, 0, 0]
        return np.concatenate([found[:, 0, 0, :1], self._joined(found[..., 1:, :])[:, 0]], axis=1)

    def tangent_overlaps(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Im⟨ψ|∂ψ⟩ ``(P, n)`` and ⟨∂ψ|∂ψ⟩ ``(P, n, n)``. The one reading must be i times the identity."""
        found = self._sweep(GEOMETRY, values, np.ones((1, 1, 1)), *self._every_axis) / 2
        real, turned = np.split(found[..., 1:, self._columns], 2, axis=-2)
        return self._first_row(found)[1][:, 0], _completed(self._joined(real - 1j * turned)[:, 0])

    def _sweep(
        self, mode: int, values: np.ndarray, weights: np.ndarray, directions: np.ndarray, births: np.ndarray
    ) -> np.ndarray:
        space, (_, blocks, tangents, variables) = self.space, directions.shape
        rows = 1 + (2 * tangents if mode == GEOMETRY else tangents)
        columns = space.readings if mode <= READINGS else variables + 1
        out = np.zeros((len(values), weights.shape[1], blocks, rows, columns))
        space.sweep(mode, values.take(space.variables, axis=1), np.ascontiguousarray(weights), directions, births, out)
        return out

    def _first_row(self, found: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        row = found[:, :, 0, 0]
        return row[..., -1], row.take(self._columns, axis=-1)

    def _joined(self, found: np.ndarray) -> np.ndarray:
        """The rows from all blocks of ``_every_axis``."""
        points, sums, blocks, rows, columns = found.shape
        return found.reshape(points, sums, blocks * rows, columns)[:, :, : len(self.axes)]

    @cached_property
    def _every_axis(self) -> tuple[np.ndarray, np.ndarray]:
        """One direction for each axis, in blocks, and their births."""
        count, variables = len(self.axes), len(self.space.variables)
        blocks = max(1, -(-count // self.space.tangents))
        size = -(-count // blocks)
        directions = np.zeros((blocks * size, variables))
        directions[np.arange(count), self._columns] = 1
        first = np.arange(blocks)[:, None] * size
        births = self._births[np.minimum(first + np.append(0, np.arange(size)), count)]
        return directions.reshape(1, blocks, size, variables), births


def _completed(matrices: np.ndarray) -> np.ndarray:
    """Hermitian matrices from their upper triangles. A tangent meets only the axes that are born with it or later."""
    upper = np.triu(matrices, 1)
    return np.asarray(upper + upper.conj().swapaxes(-1, -2) + np.eye(matrices.shape[-1]) * matrices.real)


class Contribution:
    """The sweeps of one cluster, and the ``weights`` ``(K, readings)`` of their readings in all outputs.

    Attributes:
        outputs: Those k that it contributes to. Its results have only these.
        hessian_cycles: Roughly how long their Hessians take.
    """

    def __init__(self, sweeps: AdjointSweeps, weights: sparse.csr_array) -> None:
        self.sweeps, self.outputs, space = sweeps, np.flatnonzero(np.diff(weights.indptr)), sweeps.space
        self._weights, self._has_all = weights[self.outputs], len(self.outputs) == weights.shape[0]
        back = len(self.outputs) * (_PASSES_BACK * space.cycles + space.readings)
        forward = len(sweeps.axes) * (_PASSES_FORWARD * space.cycles + space.reading_cycles)
        self._goes_back = len(self.outputs) == 1 or back <= forward
        self.hessian_cycles = 2 * len(self.outputs) * len(sweeps.axes) * space.cycles

    def derivatives(self, values: np.ndarray, order: int) -> tuple[np.ndarray, ...]:
        """Its outputs ``(P, k)``, and their derivatives by the axes of its sweeps up to an order."""
        if order == 2:
            return self.sweeps.hessians(values, self.each_output)
        if order == 1 and self._goes_back:
            return self.sweeps.gradients(values, self.each_output)
        if order == 1:
            readings, slopes = self.sweeps.slopes(values)
            return self.combined(readings), self.combined(slopes).swapaxes(1, 2)
        if len(self.outputs) == 1:
            return (self.sweeps.means(values, self.each_output),)
        return (self.combined(self.sweeps.read(values)),)

    def combined(self, readings: np.ndarray) -> np.ndarray:
        """Its outputs, from readings along the last axis."""
        flat = readings.reshape(-1, readings.shape[-1])
        return np.asarray(self._weights @ flat.T).T.reshape(*readings.shape[:-1], len(self.outputs))

    def weighted(self, weights: np.ndarray) -> np.ndarray:
        """The weights on its readings of one sum of all outputs at each point."""
        matrix = self.each_output[0] if math.prod(self._weights.shape) <= _QUICKER_WHEN_DENSE else self._weights
        return np.asarray(weights[:, self.outputs] @ matrix)[:, None]

    def add(self, tensor: np.ndarray, total: np.ndarray) -> None:
        """Add one of its tensors to that of all outputs, by all axes."""
        total[self._places[tensor.ndim - 2]] += tensor

    @cached_property
    def each_output(self) -> np.ndarray:
        """The weights on its readings that make each of its outputs."""
        check_size(math.prod(self._weights.shape), "a sweep for each output", "Ask for fewer outputs.")
        return np.asarray(self._weights.toarray(order="C")[None], dtype=float)

    @cached_property
    def _places(self) -> list[tuple[Any, ...]]:
        """Where its tensors of each order lie in those of all outputs."""
        axes = self.sweeps.axes
        if not self._has_all:
            return [(..., *np.ix_(self.outputs, *[axes] * order)) for order in range(3)]
        if (axes == np.arange(len(axes))).all():  # Slices are quicker.
            return [(..., *[slice(len(axes))] * order) for order in range(3)]
        return [(..., *np.ix_(*[axes] * order)) for order in range(3)]
