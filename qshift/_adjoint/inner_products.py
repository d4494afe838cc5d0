"""Overlaps of many pairs among few states, as in a kernel matrix.

Each distinct state is made once, with its tangents. Matrix products then give every a = ⟨t|ψ⟩ and its derivatives
∂a = ⟨∂t|ψ⟩ + ⟨t|∂ψ⟩, and the overlap |a|² has the slopes 2 Re(ā·∂a).
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .._common.arrays import distinct_rows, groups_of
from .._simulator.engines.engine import physical_memory
from .._simulator.threads import in_turn
from .amplitudes import CircuitStates, GivenState, shared_places

# Complex numbers. The targets of one tile are kept while the circuit's states pass by in smaller ones.
_KEPT_NUMBERS, _PASSING_NUMBERS = 2**25, 2**22
_LONGEST_SIDE = 512
_CYCLES_PER_PRODUCT, _CYCLES_PER_TILE = 0.7, 1_000_000


class StatePairs:
    """The states of a circuit and of a target, with tangents by m parameters."""

    def __init__(self, kets: CircuitStates, targets: CircuitStates | GivenState, m: int) -> None:
        self._kets, self._targets, self._m = kets, targets, m

    def overlaps(self, points: np.ndarray, order: int, to_beat: float) -> list[np.ndarray] | None:
        """The overlaps ``(P,)`` and at order 1 their gradients; or ``None`` if that takes so many cycles or more."""
        ket_data, ket_of = _distinct(points[:, self._kets.columns])
        target_data, target_of = _distinct(points[:, self._targets.columns])
        if len(ket_data) + len(target_data) > len(points) or (sides := self._sides_of_a_tile(order)) is None:
            return None
        width, height = sides
        band_of = target_of // height
        # A band of targets meets only the kets that some point pairs it with.
        met, meeting_of = np.unique(band_of * len(ket_data) + ket_of, return_inverse=True)
        products = len(met) * min(height, len(target_data)) * self._products(order)
        making = len(met) * self._kets.cycles(order) + len(target_data) * self._targets.cycles(order)
        if making + _CYCLES_PER_PRODUCT * products + _CYCLES_PER_TILE * (len(met) // width + 1) >= to_beat:
            return None
        results = [np.empty(len(points)), np.zeros((len(points), self._m))][: order + 1]

        def fill_band(band: np.ndarray) -> None:
            top, left = band_of[band[0]] * height, meeting_of[band].min()
            bras = self._targets.at(target_data[top : top + height], order)[..., self._places[1]]
            np.conjugate(bras, out=bras)

            def fill_tile(rows: np.ndarray) -> None:
                first, last = meeting_of[rows].min(), meeting_of[rows].max()
                kets = self._kets.at(ket_data[met[first : last + 1] % len(ket_data)], order)[..., self._places[0]]
                self._fill(results, rows, bras, kets, target_of[rows] - top, meeting_of[rows] - first)

            in_turn(fill_tile, [band[tile] for tile in groups_of((meeting_of[band] - left) // width)])

        in_turn(fill_band, groups_of(band_of))
        return results

    def _fill(
        self,
        results: list[np.ndarray],
        rows: np.ndarray,
        bras: np.ndarray,
        kets: np.ndarray,
        i: np.ndarray,
        j: np.ndarray,
    ) -> None:
        """Store some rows of the results, each of which pairs a bra i with a ket j."""
        by_kets = _products(bras[:, 0], kets)[i, j]
        amplitudes = by_kets[:, :1]
        results[0][rows] = _real_product(amplitudes, amplitudes)[:, 0]
        if len(results) > 1:
            slopes = np.zeros((len(rows), self._m))
            slopes[:, self._kets.axes] = _real_product(2 * amplitudes, by_kets[:, 1:])
            if len(self._targets.axes):
                slopes[:, self._targets.axes] += _real_product(2 * amplitudes, _products(kets[:, 0], bras)[j, i, 1:])
            results[1][rows] = slopes

    def _sides_of_a_tile(self, order: int) -> tuple[int, int] | None:
        """How many kets and how many targets are held at once; or ``None`` if even one of each is too large."""
        kept = min(_KEPT_NUMBERS, physical_memory() // 256)
        ket, target = (
            max(side.numbers(order), _LONGEST_SIDE * (1 + order * len(side.axes)))
            for side in (self._kets, self._targets)
        )
        if max(ket, target) > kept:
            return None
        return min(max(1, _PASSING_NUMBERS // ket), _LONGEST_SIDE), min(kept // target, _LONGEST_SIDE)

    def _products(self, order: int) -> int:
        """The complex multiplications for one pair."""
        return (1 + order * (1 + len(self._kets.axes) + len(self._targets.axes))) * len(self._kets.basis)

    @cached_property
    def _places(self) -> tuple[np.ndarray | slice, np.ndarray | slice]:
        return shared_places(self._kets.basis, self._targets.basis)


def _products(states: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Each of N states times each of M others and their tangents, in one matrix product: shape ``(N, M, rows)``."""
    count, rows, size = others.shape
    return np.asarray(states @ others.reshape(count * rows, size).T).reshape(len(states), count, rows)


def _real_product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Re(first* · second)."""
    return np.asarray(first.real * second.real + first.imag * second.imag)


def _distinct(data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return distinct_rows(data)
