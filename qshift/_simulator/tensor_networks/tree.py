"""A tree of pairwise contractions: what it costs, and the products that the kernel runs up it and back down.

If C = A·B, the slopes of the root by A and B are C̄·B and C̄·A. So the way back is two more products for each one.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .sandwich import ZERO, Legs

Order: TypeAlias = list[tuple[int, int]]
"""The pairs to contract. Each result takes the next number after those of the tensors and of earlier results."""

# Nanoseconds.
_PER_PRODUCT, _PER_ENTRY, _PER_MULTIPLICATION = 25, 1.0, 0.6
_BEYOND_ALL_BITS = 200


class TreeSchedule(NamedTuple):
    """What the kernel needs of a tree. Its memory begins with the entries of the leaves.

    Attributes:
        products: A row for each: the places of its result and of the factors x and y; as masks on those three, the
            indices that all have; those of result and x; of result and y; of x and y; and the four numbers of values
            that these take. The first third goes up the tree.
        leaves, offsets: For each entry of the leaves, its tensor and its place in that.
        root, seed, slopes: The places of the value, of its slope by itself, and of the slopes by the leaves.
        size: The entries of memory.
    """

    products: np.ndarray
    leaves: np.ndarray
    offsets: np.ndarray
    root: int
    seed: int
    slopes: int
    size: int


class Tree:
    """An order of contraction for tensors with the given legs.

    Attributes:
        seconds: Roughly how long the value takes.
        entries: Those of all its tensors together, which a gradient keeps.
    """

    def __init__(self, legs: Sequence[Legs], order: Order) -> None:
        self._legs, self._order = legs, order
        indices = [set(each) - {ZERO} for each in legs]
        holders, self._summed = Counter(index for each in indices for index in each), list[int]()
        multiplications = 0
        for first, second in order:
            union = indices[first] | indices[second]
            multiplications += 1 << min(len(union), _BEYOND_ALL_BITS)
            for index in indices[first] & indices[second]:
                holders[index] -= 1
                if holders[index] == 1:
                    union.remove(index)
                    self._summed.append(index)
            indices.append(union)
        self._indices = list(map(tuple, indices))  # Tuples take a fifth of the memory.
        self.entries = sum(1 << min(len(each), _BEYOND_ALL_BITS) for each in indices)
        nanoseconds = _PER_PRODUCT * len(order) + _PER_ENTRY * self.entries + _PER_MULTIPLICATION * multiplications
        self.seconds = 1e-9 * nanoseconds

    def __getstate__(self) -> dict[str, Any]:
        """A worker needs only the schedule and the cost."""
        return {"schedule": self.schedule, "entries": self.entries, "seconds": self.seconds}

    @cached_property
    def schedule(self) -> TreeSchedule:
        """All tensors keep their indices in one order, with those that are summed last as the lowest bits."""
        rank = {index: -step for step, index in enumerate(self._summed)}
        layouts = [sorted(each, key=rank.__getitem__) for each in self._indices]
        sizes = np.array([1 << len(layout) for layout in layouts])
        places, count = np.cumsum(sizes) - sizes, len(self._legs)
        slopes, size = self._slope_places(sizes.tolist(), (places + self.entries).tolist())
        (a, b), c = np.array(self._order).T, np.arange(count, len(sizes))

        table = np.full((len(layouts), max(map(len, layouts))), ZERO)
        table[np.arange(table.shape[1]) < np.log2(sizes)[:, None]] = [index for each in layouts for index in each]

        def products(result: np.ndarray, x: np.ndarray, y: np.ndarray, *where: np.ndarray) -> np.ndarray:
            return _products(np.array(where), table[result], table[x], table[y])

        up = products(c, a, b, places[c], places[a], places[b])
        to_a = products(a, c, b, slopes[a], slopes[c], places[b])
        to_b = products(b, c, a, slopes[b], slopes[c], places[a])
        down = np.stack([to_a, to_b], axis=1)[::-1].reshape(-1, up.shape[1])
        offsets = [_offsets(tuple(map(legs.index, layouts[leaf]))) for leaf, legs in enumerate(self._legs)]
        leaves = np.repeat(np.arange(count), sizes[:count])
        ends = int(places[-1]), int(slopes[-1]), self.entries, size
        return TreeSchedule(np.concatenate([up, down]).astype(np.uint32), leaves, np.concatenate(offsets), *ends)

    def _slope_places(self, sizes: list[int], places: list[int]) -> tuple[np.ndarray, int]:
        """Where the slope by each tensor goes, and the end of all. Only those by the leaves are kept."""
        count, free = len(self._legs), defaultdict[int, list[int]](list)
        places[-1], end = places[count], places[count] + 1
        for result in reversed(range(count, len(sizes))):
            for factor in self._order[result - count]:
                if factor >= count and free[sizes[factor]]:
                    places[factor] = free[sizes[factor]].pop()
                elif factor >= count:
                    places[factor], end = end, end + sizes[factor]
            if result < len(sizes) - 1:
                free[sizes[result]].append(places[result])
        return np.array(places), end


def in_sequence(groups: list[Any], tensors: int) -> Order:
    """The order that contracts a list from left to right. An item is a tensor's number, or a list to contract first."""
    order: Order = []

    def contracted(items: list[Any]) -> int:
        factors = (contracted(item) if isinstance(item, list) else item for item in items if item != [])
        result = next(factors)
        for factor in factors:
            order.append((result, factor))
            result = tensors + len(order) - 1
        return int(result)

    contracted(groups)
    return order


def _products(places: np.ndarray, result: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Rows of ``TreeSchedule.products``, from the indices of each tensor. The factor with more of its own becomes y."""
    swap = (x != ZERO).sum(axis=1) > (y != ZERO).sum(axis=1)
    x, y = np.where(swap[:, None], y, x), np.where(swap[:, None], x, y)
    places = np.where(swap, places[[0, 2, 1]], places)
    (rx, xr), (ry, yr), (xy, yx) = _shared(result, x), _shared(result, y), _shared(x, y)
    masks = np.array([rx & ry, xr & xy, yr & yx, rx & ~ry, xr & ~xy, ry & ~rx, yr & ~yx, xy & ~xr, yx & ~yr])
    return np.vstack([places, masks, 1 << np.bitwise_count(masks[[0, 3, 5, 7]]).astype(np.int64)]).T


def _shared(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices that two tensors share, as a mask on each."""
    same = (first[:, :, None] == second[:, None]) & (first != ZERO)[:, :, None]
    bits = 1 << np.arange(first.shape[1])
    return same.any(axis=2) @ bits, same.any(axis=1) @ bits


@lru_cache(maxsize=1024)
def _offsets(legs: tuple[int, ...]) -> np.ndarray:
    """The places in a tensor of the entries that some of its legs reach, while the others are held at 0."""
    offsets = np.zeros(1, dtype=np.int64)
    for leg in legs:
        offsets = np.concatenate([offsets, offsets + (1 << leg)])
    return offsets
