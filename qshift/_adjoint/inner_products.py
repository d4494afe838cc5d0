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

# Complex numbers. A band of targets is kept while the circuit's states pass by in smaller tiles.
_KEPT_NUMBERS, _PASSING_NUMBERS = 2**25, 2**22
_LONGEST_SIDE = 512
_CYCLES_PER_PRODUCT, _CYCLES_PER_TILE = 0.7, 1_000_000
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, whose powers spread bits well.


class StatePairs:
    """The states of a circuit, which are the kets, and those of a target, with tangents by m parameters."""

    def __init__(self, kets: CircuitStates, targets: CircuitStates | GivenState, m: int) -> None:
        self._kets, self._targets, self._m = kets, targets, m

    def overlaps(self, points: np.ndarray, order: int, to_beat: float) -> list[np.ndarray] | None:
        """The overlaps ``(P,)`` and at order 1 their gradients; or ``None`` if that takes so many cycles or more."""
        ket_data, ket_of = _distinct(points.take(self._kets.columns, axis=1))
        target_data, target_of = _distinct(points.take(self._targets.columns, axis=1))
        if len(ket_data) + len(target_data) > len(points) or (sides := self._sides_of_a_tile(order)) is None:
            return None
        width, height = sides
        band_of = target_of // height
        # A band of targets meets only the kets that some point pairs it with.
        met, meeting_of = _numbered(band_of * len(ket_data) + ket_of)
        products = len(met) * min(height, len(target_data)) * self._products(order)
        making = len(met) * self._kets.cycles(order) + len(target_data) * self._targets.cycles(order)
        if making + _CYCLES_PER_PRODUCT * products + _CYCLES_PER_TILE * (len(met) // width + 1) >= to_beat:
            return None
        results = [np.empty((len(points), *[self._m] * each)) for each in range(order + 1)]

        def fill_band(band: np.ndarray) -> None:
            top, left = band_of[band[0]] * height, meeting_of[band].min()
            targets = self._targets.at(target_data[top : top + height], order)[..., self._places[1]]

            def fill_tile(rows: np.ndarray) -> None:
                first, last = meeting_of[rows].min(), meeting_of[rows].max()
                kets = self._kets.at(ket_data[met[first : last + 1] % len(ket_data)], order)[..., self._places[0]]
                pairs = (target_of[rows] - top) * len(kets) + meeting_of[rows] - first
                for result, table in zip(results, self._tables(targets, kets, order), strict=True):
                    result[rows] = table.reshape(len(targets) * len(kets), *table.shape[2:]).take(pairs, axis=0)

            in_turn(fill_tile, [band[tile] for tile in groups_of((meeting_of[band] - left) // width)])

        in_turn(fill_band, groups_of(band_of))
        return results

    def _tables(self, targets: np.ndarray, kets: np.ndarray, order: int) -> list[np.ndarray]:
        """The overlap of each target with each ket, and at order 1 its gradient."""
        by_kets = _half_slopes(targets[:, 0], kets)
        if not order:
            return [by_kets[..., 0]]
        slopes = np.zeros((len(targets), len(kets), self._m))
        slopes[..., _as_slice(self._kets.axes)] = by_kets[..., 1:]
        if len(self._targets.axes):
            is_symmetric = np.array_equal(targets[-1], kets[-1]) and np.array_equal(targets, kets)
            by_targets = by_kets if is_symmetric else _half_slopes(kets[:, 0], targets)
            slopes[..., _as_slice(self._targets.axes)] += by_targets[..., 1:].swapaxes(0, 1)
        slopes *= 2
        return [by_kets[..., 0], slopes]

    def _sides_of_a_tile(self, order: int) -> tuple[int, int] | None:
        """How many kets and how many targets are held at once; or ``None`` if even one of each is too large."""
        kept, table = min(_KEPT_NUMBERS, physical_memory() // 256), _LONGEST_SIDE * (1 + order * self._m)
        ket, target = max(self._kets.numbers(order), table), self._targets.numbers(order)
        if max(ket, target) > kept:
            return None
        return min(max(1, _PASSING_NUMBERS // ket), _LONGEST_SIDE), min(kept // target, _LONGEST_SIDE)

    def _products(self, order: int) -> int:
        """The complex multiplications for one pair."""
        return (1 + order * (1 + len(self._kets.axes) + len(self._targets.axes))) * len(self._kets.basis)

    @cached_property
    def _places(self) -> tuple[np.ndarray | slice, np.ndarray | slice]:
        return shared_places(self._kets.basis, self._targets.basis)


def _half_slopes(bras: np.ndarray, kets: np.ndarray) -> np.ndarray:
    """|a|² and then each Re(ā·∂a), for N bras that stand still and M kets with tangents: shape ``(N, M, rows)``."""
    count, rows, size = kets.shape
    products = (bras.conj() @ kets.reshape(count * rows, size).T).reshape(len(bras), count, rows)
    products *= products[..., :1].conj()
    return np.asarray(products.real)


def _as_slice(places: np.ndarray) -> np.ndarray | slice:
    """Consecutive places as a slice, which is quicker."""
    return slice(places[0], places[-1] + 1) if len(places) and (np.diff(places) == 1).all() else places


def _distinct(data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``distinct_rows``, which is five times quicker by way of a hash of each row, unless two hashes collide."""
    words = data.view(np.uint64)
    hashes, numbers = _numbered((words ^ words >> np.uint64(32)) @ np.full(data.shape[1], _GOLDEN).cumprod())
    examples = np.empty(len(hashes), dtype=np.intp)
    examples[numbers] = np.arange(len(data))
    rows = data[examples]
    return (rows, numbers) if np.array_equal(rows.take(numbers, axis=0), data) else distinct_rows(data)


def _numbered(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct keys in ascending order, and the place of each key among them."""
    ordered = np.sort(keys)
    distinct = ordered[np.append(True, ordered[1:] != ordered[:-1])]
    return distinct, np.searchsorted(distinct, keys)
