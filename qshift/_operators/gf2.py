"""Linear algebra on bit masks, where XOR is the sum."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

_MANY = 16


def parity(mask: int) -> int:
    """1 if an odd number of bits is set, else 0."""
    return mask.bit_count() & 1


def parities(mask: int, others: Sequence[int]) -> int:
    """The number whose bit k is the parity of ``mask & others[k]``."""
    return sum(((mask & other).bit_count() & 1) << k for k, other in enumerate(others))


def parities_of_each(masks: Sequence[int], others: Sequence[int]) -> list[int]:
    """The ``parities`` of many masks."""
    if len(masks) < _MANY or max(*masks, *others, 1 << len(others)) >> 63:
        return [parities(mask, others) for mask in masks]
    odd = np.bitwise_count(np.array(masks, np.int64)[:, None] & np.array(others, np.int64)) & 1
    return list((odd @ (1 << np.arange(len(others), dtype=np.int64))).tolist())


def set_bits(mask: int) -> Iterator[int]:
    """The places of the bits that are set."""
    while mask:
        yield (mask & -mask).bit_length() - 1
        mask &= mask - 1


def sums(masks: Iterable[int]) -> list[int]:
    """The sum of each subset. Item n is that of the masks whose bits are set in n."""
    found = [0]
    for mask in masks:
        found += [mask ^ other for other in found]
    return found


def odd_for_most(masks: list[int], width: int, rng: np.random.Generator) -> int:
    """Random bits that have an odd overlap with each mask, unless the masks before it rule that out."""
    equations: dict[int, tuple[int, int]] = {}  # By its highest bit, a sum of masks and the parity that it must have.
    for mask in masks:
        rest, wanted = mask, 1
        while equation := equations.get(rest.bit_length()):
            rest, wanted = rest ^ equation[0], wanted ^ equation[1]
        if rest:
            equations[rest.bit_length()] = rest, wanted
    bits = int.from_bytes(rng.bytes(width // 8 + 1), "little")
    for highest, (mask, wanted) in sorted(equations.items()):
        bits ^= (parity(bits & mask) ^ wanted) << highest - 1
    return bits


class Span:
    """All sums of some masks. Its ``basis`` holds each mask that was no sum of those before it."""

    def __init__(self, masks: Iterable[int] = ()) -> None:
        self.basis: list[int] = []
        self._rows: dict[int, tuple[int, int]] = {}  # By its highest bit, a member and its coordinates.
        for mask in masks:
            self.add(mask)

    def __len__(self) -> int:
        return len(self.basis)

    def __contains__(self, mask: int) -> bool:
        return not self._reduced(mask)[0]

    def add(self, mask: int) -> int:
        """Include a mask. Returns its coordinates: bit k says whether ``basis[k]`` is part of it."""
        rest, coordinates = self._reduced(mask)
        if not rest:
            return coordinates
        new = 1 << len(self.basis)
        self._rows[rest.bit_length()] = rest, coordinates | new
        self.basis.append(mask)
        return new

    def echelon(self) -> list[int]:
        """The one basis, in ascending order, in which no mask has the highest bit of another."""
        rows: list[int] = []
        for row, _ in sorted(self._rows.values()):
            for lower in rows:
                row = min(row, row ^ lower)
            rows.append(row)
        return rows

    def _reduced(self, mask: int) -> tuple[int, int]:
        coordinates = 0
        while row := self._rows.get(mask.bit_length()):
            mask, coordinates = mask ^ row[0], coordinates ^ row[1]
        return mask, coordinates
