"""The variables that the kernel reads, and the chain rule from derivatives by those to derivatives by parameters.

An affine angle is written into the program as weights on the parameters, so the seven or eight slots of an excitation
are one derivative. Every other angle is a variable of its own. The *axes* are the varied variables: first the m
differentiated parameters, then those other angles that depend on them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Sequence
from functools import cached_property, partial
from itertools import permutations
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._circuit.amplitude_encoding import EncodedFormula, Encoder
from .._circuit.gates import Gate
from .._circuit.model import Model
from .._operators.gf2 import set_bits
from .._rules.chain_rule import AnglePartials
from .._simulator.kernel.rotations import FIXED


class Lines(NamedTuple):
    """Angles as ``slopes @ variables + offsets``."""

    slopes: sparse.csr_array
    offsets: np.ndarray

    def of(self, angles: np.ndarray) -> tuple[np.ndarray, Lines]:
        """The variables that some of the angles read, and those angles as lines in these alone."""
        variables = np.unique((slopes := self.slopes[angles]).indices).astype(np.intp)
        return variables, Lines(slopes[:, variables], self.offsets[angles])


def matrix_of(rows: list[dict[int, float]], width: int) -> sparse.csr_array:
    """The matrix whose rows have the given entries in the given columns."""
    values, columns = [w for row in rows for w in row.values()], [column for row in rows for column in row]
    starts = np.cumsum([0, *map(len, rows)])
    return sparse.csr_array((np.array(values, float), np.array(columns, np.intp), starts), (len(rows), width))


class KernelVariables:
    """The parameters of a circuit, and after them its curved angles.

    Attributes:
        count: How many there are.
        axes: The axis of each varied variable.
    """

    def __init__(self, model: Model) -> None:
        self._model, self._curved = model, list(model.angles.curved)
        self._numbers = {angle: number for number, angle in enumerate(self._curved, len(model.parameters.all))}
        self._slots = {
            angle: axis for axis, angle in enumerate((a for a in self._curved if model.is_slot[a]), len(model.axes))
        }
        self.count = len(model.parameters.all) + len(self._curved)
        self.axes = model.axes | {self._numbers[angle]: axis for angle, axis in self._slots.items()}
        self._partials: dict[int, AnglePartials] = {}

    def moves(self, gate: Gate) -> bool:
        """Whether a gate holds a differentiated parameter."""
        return bool(self._model.is_slot[list(gate.angles)].any())

    def line(self, angle: int) -> dict[int, float]:
        """An angle as weights on the variables."""
        if angle in self._numbers:
            return {self._numbers[angle]: 1.0}
        slopes, offset = self._model.angles.slopes[angle], float(self._model.angles.offsets[angle])
        return slopes | {FIXED: offset} if offset else slopes

    def lines(self) -> Lines:
        """All angles as a matrix on the variables."""
        lines = [dict(self.line(angle)) for angle in range(len(self._model.angles))]
        offsets = np.array([line.pop(FIXED, 0.0) for line in lines])
        return Lines(matrix_of(lines, self.count), offsets)

    def values(self, points: np.ndarray) -> np.ndarray:
        """The variables at each point. Raises ``DomainError`` where an angle has no value."""
        return np.hstack([points, self._model.angles(points)[:, self._curved]]) if self._curved else points

    def chain(self, points: np.ndarray, order: int, used: Container[int]) -> AngleJacobian | None:
        """The chain rule at some points for the axes in use, or ``None`` if the axes are just the parameters."""
        if not self._slots or not order:
            return None
        # A gradient goes back through an encoding's tree, as each of its angles has a partial by every amplitude.
        encodings = self._encodings if order == 1 else {}
        if order not in self._partials:
            curves = self._model.angles.curved.items()
            angles = {angle for angle, curve in curves if order == 1 and isinstance(curve, EncodedFormula)}
            self._partials[order] = AnglePartials.of(self._model, order, without=angles)
        partials = self._partials[order]
        wanted = [number for number, slot in enumerate(partials.slot.tolist()) if self._slots.get(slot) in used]
        values = partials.values(points, np.array(wanted, dtype=np.intp))
        entries: list[list[tuple[int, ...]]] = [[] for _ in range(order)]
        for number in wanted:
            axis, monomial = self._slots[partials.slot[number]], partials.monomials[number]
            entries[len(monomial) - 1] += [(number, axis, *each) for each in sorted(set(permutations(monomial)))]
        tables = [np.array(rows, dtype=np.intp).reshape(-1, width).T for width, rows in enumerate(entries, 3)]
        trees = [
            (axes, partial(encoder.pulled, points, self._model.axes))
            for encoder, axes in encodings.items()
            if any(axis in used for axis in axes)
        ]
        return AngleJacobian(len(self._model.axes), len(self.axes), values, tables, trees)

    @cached_property
    def _encodings(self) -> dict[Encoder, list[int]]:
        """The axes of the angles in the tree of each differentiated encoding."""
        return {
            encoder: [self._slots[angles[number]] for number in range(encoder.tree_size)]
            for encoder, angles in self._model.angles.encodings.items()
            if angles[0] in self._slots
        }


class AngleJacobian:
    """The derivatives of the curved angles at P points. Arrays have the points first, and what is converted last.

    Args:
        m: The number of differentiated parameters.
        count: The number of axes.
        values: The partials at each point.
        tables: For the partials of each order, rows with their number, their angle's axis and their parameters. A
            mixed partial stands once for each ordering of those.
        trees: For encodings that have no partials, their axes and their own ``pulled``. They serve no other method.
    """

    def __init__(
        self,
        m: int,
        count: int,
        values: np.ndarray,
        tables: Sequence[np.ndarray],
        trees: Sequence[tuple[list[int], Callable[[np.ndarray], np.ndarray]]],
    ) -> None:
        self._m, self._count, self._values, self._tables, self._trees = m, count, values, tables, trees
        self._slopes, (self._angle, self._parameter) = values[:, tables[0][0]], tables[0][1:]

    def pushed(self, vectors: np.ndarray) -> np.ndarray:
        """Directions ``(P, m)`` among the parameters, as directions among the axes."""
        moved = _summed(vectors[:, self._parameter] * self._slopes, self._angle, self._count)
        moved[:, : self._m] = vectors
        return moved

    def pulled(self, slopes: np.ndarray) -> np.ndarray:
        """Derivatives by the axes, as derivatives by the parameters."""
        partials = self._slopes.reshape(len(slopes), *(1,) * (slopes.ndim - 2), len(self._angle))
        total = slopes[..., : self._m] + _summed(slopes[..., self._angle] * partials, self._parameter, self._m)
        for axes, pulled in self._trees:
            by_angles = slopes[..., axes].reshape(len(slopes), math.prod(slopes.shape[1:-1]), len(axes))
            total += pulled(by_angles).reshape(total.shape)
        return np.asarray(total)

    def bilinear(self, matrices: np.ndarray) -> np.ndarray:
        """``pulled`` on the last two axes."""
        return self.pulled(self.pulled(matrices).swapaxes(-1, -2)).swapaxes(-1, -2)

    def curvature(self, gradients: np.ndarray, vectors: np.ndarray | None = None) -> np.ndarray:
        """Σ ∂f/∂φ · ∂²φ, for gradients ``(P, K, axes)``: as matrices, or times ``vectors`` ``(P, m)``."""
        number, angle, i, j = self._tables[1]
        terms = gradients[..., angle] * self._values[:, None, number]
        if vectors is not None:
            return _summed(terms * vectors[:, None, j], i, self._m)
        return _summed(terms, i * self._m + j, self._m**2).reshape(*terms.shape[:2], self._m, self._m)

    def pushed_jet(self, vectors: np.ndarray) -> np.ndarray:
        """The axes' mixed derivatives along each non-empty subset of n ``vectors`` ``(P, n, m)``, in binary order."""
        jet = np.zeros((len(vectors), 2 ** vectors.shape[1] - 1, self._count))
        for subset in range(1, 2 ** vectors.shape[1]):
            terms, angle, _ = self._along(vectors, subset, subset.bit_count())
            jet[:, subset - 1] = _summed(terms, angle, self._count)
        jet[:, 2 ** np.arange(vectors.shape[1]) - 1, : self._m] = vectors
        return jet

    def pulled_jet(self, gradients: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """The derivative ``(P, K, m)`` along all vectors of the gradient by the parameters, by Leibniz's rule.

        It takes those of the gradient by the axes, along each subset of them: shape ``(P, K, 2ⁿ, axes)``.
        """
        total = gradients[:, :, -1, : self._m].copy()
        for subset in range(2 ** vectors.shape[1]):
            terms, angle, parameter = self._along(vectors, subset, subset.bit_count() + 1)
            total += _summed(gradients[:, :, -1 - subset][..., angle] * terms[:, None], parameter, self._m)
        return total

    def _along(self, vectors: np.ndarray, subset: int, order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The partials of an order, with a subset of the vectors on their first places; their axes and last places."""
        number, angle, *places = self._tables[order - 1]
        terms = self._values[:, number]
        for vector, parameters in zip(set_bits(subset), places, strict=False):
            terms = terms * vectors[:, vector, parameters]
        return terms, angle, places[-1]


def _summed(terms: np.ndarray, places: np.ndarray, count: int) -> np.ndarray:
    """Add each term of the last axis to one of ``count`` places."""
    scatter = sparse.csr_array((np.ones(len(places)), places, np.arange(len(places) + 1)), (len(places), count))
    flat = terms.reshape(int(np.prod(terms.shape[:-1])), len(places))
    return np.asarray(flat @ scatter).reshape(*terms.shape[:-1], count)
