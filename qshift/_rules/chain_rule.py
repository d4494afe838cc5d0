"""The chain rule at any order, by Faà di Bruno's formula: from derivatives by gate angles to those by parameters.

A derivative of f(φ(θ)) is a sum of products f_{s₁…s_k} · ∂^{μ₁}φ_{s₁} ⋯ ∂^{μ_k}φ_{s_k}. The factors ∂^μ φ_s are the
*partials* of the angles. One more derivative either adds a slot to f or raises one of the partials. Like products are
merged as they arise, and a product whose slots share no light cone is dropped, since that derivative of f is zero.
"""

from __future__ import annotations

from collections.abc import Container
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from .._circuit.matrix_gates.derivatives import TangentAngle
from .._circuit.model import Model
from .._circuit.taylor_series import Monomial
from .._common.arrays import distinct_rows, repeat_diagonally, row_items
from .._common.errors import InputError, UnsupportedCircuitError, check_size
from .requests import FEWER_ENTRIES

_WORDS_AT_ONCE = 1 << 22


@dataclass(frozen=True)
class AnglePartials:
    """Partial l is the derivative ∂^μ φ_s, with s = ``slot[l]`` and μ = ``monomials[l]``.

    The first-order partials come first, sorted by parameter.

    Attributes:
        slot: The slot of each partial.
        monomials: The derivative axes of each partial.
        constant: The value of each partial of an affine slot, and NaN for the others.
        starts: Where each parameter's first-order partials start, shape ``(m + 1,)``.
        model: The circuit, if some partial varies from point to point.
    """

    slot: np.ndarray
    monomials: tuple[Monomial, ...]
    constant: np.ndarray
    starts: np.ndarray
    model: Model | None = None

    @classmethod
    def identity(cls, count: int) -> AnglePartials:
        """The partials of a rule that shifts the parameters themselves."""
        return cls(np.arange(count), tuple((k,) for k in range(count)), np.ones(count), np.arange(count + 1))

    @classmethod
    def of(cls, model: Model, order: int, without: Container[int] = ()) -> AnglePartials:
        """The partials of a circuit, up to derivatives of the given order, ``without`` some curved angles."""
        found: list[tuple[Monomial, int, float]] = [
            ((model.axes[column],), angle, slope)
            for angle, slopes in model.angles.slopes.items()
            for column, slope in slopes.items()
            if column in model.axes
        ]
        nowhere = np.empty((0, len(model.parameters.all)))
        for angle, formula in model.angles.curved.items():
            if angle not in without:
                found += [(mu, angle, np.nan) for mu in formula.expand(nowhere, model.axes, order).terms if mu]
        found.sort(key=lambda partial: (len(partial[0]), partial[0], partial[1]))
        constant = np.array([value for _, _, value in found])
        return cls(
            np.array([angle for _, angle, _ in found], dtype=np.intp),
            tuple(mu for mu, _, _ in found),
            constant,
            np.searchsorted([mu[0] for mu, _, _ in found if len(mu) == 1], np.arange(len(model.axes) + 1)),
            model if np.isnan(constant).any() else None,
        )

    def raised(self, partials: np.ndarray, axes: np.ndarray) -> np.ndarray:
        """The partial that is each partial's derivative by an axis, or −1 where that is zero."""
        count = len(self.starts) - 1
        keys, inverse = np.unique(partials * count + axes, return_inverse=True)
        answers = [
            self._numbers.get((self.slot[partial], tuple(sorted((*self.monomials[partial], axis)))), -1)
            if partial >= 0
            else -1
            for partial, axis in (divmod(key, count) for key in keys.tolist())
        ]
        return np.array(answers, dtype=np.intp)[inverse]

    @cached_property
    def _numbers(self) -> dict[tuple[int, Monomial], int]:
        return {pair: partial for partial, pair in enumerate(zip(self.slot.tolist(), self.monomials, strict=True))}

    def require(self, wanted: np.ndarray) -> None:
        """Refuse partials beyond the first order of a gate that has only a matrix."""
        for partial in wanted[wanted >= self.starts[-1]].tolist():
            angle = self.model and self.model.angles.curved[self.slot[partial]]
            if isinstance(angle, TangentAngle) and not angle.rotations.power:
                raise UnsupportedCircuitError(
                    f"The gate {angle.rotations.gate.operation.name!r} has only a matrix, so it has a shift rule for "
                    "first derivatives alone. Give it a definition, leave its parameters out of wrt=, or use finite "
                    "differences: rule=qshift.CentralDifference(step)."
                )

    def values(self, points: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """The wanted partials at each point, shape ``(P, partials)``. Raises ``InputError`` if one does not exist."""
        values = np.tile(self.constant, (len(points), 1))
        if self.model is None:
            return values
        self.require(wanted)
        angles, varying = self.model.angles, wanted[np.isnan(self.constant[wanted])]
        order = max((len(self.monomials[partial]) for partial in varying), default=0)
        series = {s: angles.curved[s].expand(points, self.model.axes, order) for s in set(self.slot[varying])}
        for partial in varying:
            slot, monomial = self.slot[partial], self.monomials[partial]
            values[:, partial] = series[slot].derivative(monomial)
            if len(bad := np.flatnonzero(~np.isfinite(values[:, partial]))):
                raise InputError(
                    f"The angle {angles.expressions[slot]} is not differentiable to order {len(monomial)} where its "
                    f"parameters are {points[bad[0], angles.columns(slot)].tolist()}. Move the point, or use a "
                    "smooth expression."
                )
        return values


@dataclass(frozen=True)
class ChainRule:
    """The linear map from slot derivatives to the requested entries.

    Attributes:
        partials: The derivatives of the slots.
        count: The number of requested entries.
        slots: The slot derivatives needed, as ascending rows padded in front with −1.
        entry: The entry that each product adds to.
        source: The slot derivative in each product.
        factors: The partials in each product, padded with −1.
        times: How often each product occurs.
    """

    partials: AnglePartials
    count: int
    slots: np.ndarray
    entry: np.ndarray
    source: np.ndarray
    factors: np.ndarray
    times: np.ndarray

    @classmethod
    def identity(cls, count: int) -> ChainRule:
        """The map that leaves ``count`` numbers as they are."""
        none, each = np.zeros((count, 0), dtype=np.intp), np.arange(count)
        return cls(AnglePartials.identity(0), count, none, each, each, none, np.ones(count))

    @property
    def is_constant(self) -> bool:
        """Whether the map is the same at every point."""
        return self.partials.model is None or not len(self.used_partials)

    @property
    def typical(self) -> ChainRule:
        """The map for a point that is not yet known: derivatives of slots that vary are taken to be 1."""
        constant = np.nan_to_num(self.partials.constant, nan=1.0)
        return replace(self, partials=replace(self.partials, constant=constant, model=None))

    def size(self, width: int) -> int:
        """The numbers in the map of one point."""
        return len(self.entry) * width

    def matrix(self, points: np.ndarray, width: int) -> sparse.csr_array:
        """The map for all points at once, on vectors indexed by (point, entry, one of ``width`` outputs)."""
        if self.is_constant and len(points) != 1:
            return repeat_diagonally(self.matrix(np.zeros((1, 0)), width), len(points))
        values = np.column_stack([self.partials.values(points, self.used_partials), np.ones(len(points))])
        products = np.tile(self.times, (len(points), 1))
        for factor in self.factors.T:
            products *= values[:, factor]
        point, output = np.arange(len(points))[:, None, None], np.arange(width)
        rows = (point * self.count + self.entry[:, None]) * width + output
        columns = (point * len(self.slots) + self.source[:, None]) * width + output
        shape = (len(points) * self.count * width, len(points) * len(self.slots) * width)
        return sparse.csr_array((np.repeat(products.ravel(), width), (rows.ravel(), columns.ravel())), shape=shape)

    @cached_property
    def used_partials(self) -> np.ndarray:
        """The partials that some product holds."""
        return np.unique(self.factors[self.factors >= 0])


def chain_rule(entries: np.ndarray, partials: AnglePartials, in_cone: np.ndarray) -> ChainRule:
    """Expand entries by parameters into slot derivatives.

    Args:
        entries: Rows of derivative axes, padded with −1.
        partials: The derivatives of the slots.
        in_cone: For each slot, the packed set of cones that hold it.
    """
    slot_of = np.append(partials.slot, -1)
    curved = len(partials.slot) > partials.starts[-1]
    entry = np.arange(len(entries))
    times: np.ndarray = np.ones(len(entries))
    factors = np.zeros((len(entries), 0), dtype=np.intp)
    for axes in entries.T:
        axis = axes[entry]
        rest, active = np.flatnonzero(axis < 0), np.flatnonzero(axis >= 0)
        added = int(np.diff(partials.starts)[axis[active]].sum())
        check_size(added * (factors.shape[1] + 1), "the chain rule for this request", FEWER_ENTRIES)
        choice, partial = row_items(partials.starts, axis[active])
        grown = np.column_stack([factors[active[choice]], partial])
        alive = _share_a_cone(slot_of[grown], in_cone)
        padded = np.pad(factors, ((0, 0), (1, 0)), constant_values=-1)
        origins, products = [rest, active[choice][alive]], [padded[rest], grown[alive]]
        for column in range(1, padded.shape[1]) if curved else ():
            raised = padded[active]
            raised[:, column] = partials.raised(raised[:, column], axis[active])
            origins.append(active[raised[:, column] >= 0])
            products.append(raised[raised[:, column] >= 0])
        origin = np.concatenate(origins)
        merged, number = distinct_rows(np.column_stack([entry[origin], np.sort(np.concatenate(products), axis=1)]))
        entry, factors, times = merged[:, 0], merged[:, 1:], np.bincount(number, times[origin], len(merged))
    slots, source = distinct_rows(np.sort(slot_of[factors], axis=1))
    return ChainRule(partials, len(entries), slots, entry, source, factors, times.astype(float))


def common_cones(slots: np.ndarray, in_cone: np.ndarray) -> np.ndarray:
    """For each row of slots, the packed set of cones that hold them all."""
    common = np.full((len(slots), in_cone.shape[1]), ~np.uint64(0))
    for column in slots.T:
        present = column >= 0
        common[present] &= in_cone[column[present]]
    return common


def _share_a_cone(slots: np.ndarray, in_cone: np.ndarray) -> np.ndarray:
    chunks = np.array_split(slots, 1 + len(slots) * in_cone.shape[1] // _WORDS_AT_ONCE)
    return np.concatenate([common_cones(chunk, in_cone).any(axis=1) for chunk in chunks])
