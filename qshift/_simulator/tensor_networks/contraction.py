"""The mean of a weighted sum of terms from its networks, with its slopes and their tangents, on all cores."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..threads import CYCLES_PER_SECOND, STEP_CYCLES, even_ranges, in_turn, run_together, threads_for
from .tensors import Pool
from .tree import Tree

MOST_ENTRIES = 2**24
"""The most entries that the tensors of one network may have together: 256 MB, or twice that with a tangent."""

_SHARES = 16  # Each sums its own slopes, so that results do not depend on the number of threads.
_SIDE_BY_SIDE_ENTRIES = 2**25
_SHORTEST_PART, _MOST_PARTS = 0.01, 256  # Seconds, beside which sending a part to a worker takes little.


class Networks(NamedTuple):
    """Networks of one shape.

    Attributes:
        tree: How they are contracted.
        starts: Where each tensor of each starts in the pool, shape ``(networks, tensors)``.
        terms: The term of each; or ``None`` for one network that holds the whole sum.
    """

    tree: Tree
    starts: np.ndarray
    terms: np.ndarray | None


class Contracted(NamedTuple):
    """What one contraction gives. Each has a row for the result, and one for its tangent if a direction was given."""

    total: np.ndarray
    slopes: np.ndarray
    means: np.ndarray


class NetworkSum:
    """Σ w·⟨P⟩ over some terms, as a function of the weights and of the ``angles`` that its networks read.

    Args:
        shares: The most threads that can share one contraction.

    Attributes:
        seconds: Roughly how long the value takes.
    """

    def __init__(self, pool: Pool, networks: Sequence[Networks], shares: int = _SHARES) -> None:
        self.angles, self.terms, self.seconds = pool.angles, len(pool.weights), seconds_of(networks)
        self._pool, self._networks, self._is_whole = pool, networks, networks[0].terms is None
        self._most_shares = shares

    def means(self, angles: np.ndarray, needed: np.ndarray) -> np.ndarray:
        """The ``Means`` of the terms, from all the angles of the circuit."""
        rows = in_turn(lambda row: self.read(angles[row, self.angles], needed[row])[0], range(len(angles)))
        return np.reshape(rows, needed.shape)

    def read(self, angles: np.ndarray, needed: np.ndarray, direction: np.ndarray | None = None) -> np.ndarray:
        """The mean of each term that is needed. In one network for the whole sum, it is the slope by the weight."""
        return self.contract(angles, needed.astype(float), direction, goes_back=self._is_whole).means

    def contract(
        self,
        angles: np.ndarray,
        weights: np.ndarray,
        direction: np.ndarray | None = None,
        goes_back: bool = True,
        only_tangents: bool = False,
    ) -> Contracted:
        """The sum, and if it ``goes_back`` the slopes by the angles. ``only_tangents`` leaves the first rows wrong."""
        phases = np.exp(1j * np.concatenate([angles, -angles]))
        rates = np.repeat([1j, -1j], len(angles))
        sources = [np.concatenate([[1], phases, weights])]
        if direction is not None:
            sources.append(np.concatenate([[0], rates * np.tile(direction, 2) * phases, np.zeros(self.terms)]))
        entries = np.array([self._pool.matrix @ each for each in sources])
        values, by_entries = self._run(entries, goes_back, only_tangents)

        by_sources = np.array([self._transpose @ each for each in by_entries])
        by_phases, by_weights = by_sources[:, 1 : 1 + len(phases)], by_sources[:, 1 + len(phases) :].real
        turned = rates * phases * by_phases
        if direction is not None:
            turned[1] += rates * np.tile(direction, 2) * turned[0]
        slopes = (turned[:, : len(angles)] + turned[:, len(angles) :]).real
        return Contracted(values.sum(axis=1), slopes, by_weights if self._is_whole else values)

    @cached_property
    def parts(self) -> list[NetworkSum]:
        """Sums of some of the terms each, for the workers of an executor. Their results add up to its own."""
        count = int(np.clip(self.seconds / _SHORTEST_PART, _SHARES, _MOST_PARTS))
        return [NetworkSum(self._pool, networks, shares=1) for networks in self._dealt(count)]

    @cached_property
    def _transpose(self) -> sparse.csr_array:
        return self._pool.matrix.T

    @cached_property
    def _shares(self) -> list[list[Networks]]:
        return self._dealt(self._most_shares)

    def _dealt(self, count: int) -> list[list[Networks]]:
        """The networks, in at most so many nearly equal parts."""
        parts = [
            Networks(tree, starts[first:last], None if terms is None else terms[first:last])
            for tree, starts, terms in self._networks
            for first, last in even_ranges(len(starts), 1 + int(count * len(starts) * tree.seconds / self.seconds))
        ]
        parts.sort(key=lambda part: -seconds_of([part]))
        return [parts[share::count] for share in range(min(count, len(parts)))]

    @cached_property
    def _size(self) -> int:
        return max(each.tree.schedule.size for each in self._networks)

    def _run(self, pool: np.ndarray, goes_back: bool, only_moved: bool) -> tuple[np.ndarray, np.ndarray]:
        """The value of each network, and the slopes of their sum by the entries of the pool."""
        from .kernel import ROOM, contract

        planes, shares, patience = len(pool), self._shares, STEP_CYCLES // 4
        values = np.zeros((planes, 1 if self._is_whole else self.terms))
        slopes = np.zeros((len(shares) if goes_back else 1, *pool.shape), dtype=complex)
        waiting = iter(range(len(shares)))

        def work() -> Iterator[float]:
            memory, room = np.empty((planes, self._size), dtype=complex), np.empty(ROOM)
            for share in waiting:
                for tree, starts, terms in shares[share]:
                    found, done = np.zeros((planes, len(starts))), 0
                    given = *tree.schedule[:-1], starts, pool, slopes[share % len(slopes)], found, memory, room
                    count = len(starts) * len(tree.schedule.products) // (1 if goes_back else 3)
                    while done < count:
                        before, done = done, contract(*given, goes_back, only_moved, done, patience)
                        yield (done - before) / count * len(starts) * tree.seconds / self.seconds
                    values[:, slice(None) if terms is None else terms] = found

        most = min(len(shares), _SIDE_BY_SIDE_ENTRIES // (planes * self._size))
        run_together([work() for _ in range(threads_for(self.seconds * CYCLES_PER_SECOND, most))])
        return values, slopes.sum(axis=0)


def seconds_of(networks: Sequence[Networks]) -> float:
    """Roughly how long the values of some networks take."""
    return sum(len(each.starts) * each.tree.seconds for each in networks)
