"""The subspace: only the basis states that a real circuit can reach, such as those with a molecule's electrons.

An excitation turns a few pairs of such states in their planes. UCCSD for water never leaves 441 of its 16,384 states,
so its sweeps are short lists of plane rotations, and its Hamiltonian a small sparse matrix.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Self

import numpy as np
from scipy import sparse

from .._simulator.kernel.fusion import Fused
from .._simulator.kernel.program import term_records
from .._simulator.kernel.records import Y_AXIS
from .._simulator.kernel.rotations import FIXED
from .._simulator.threads import STEP_CYCLES, even_ranges, run_together, threads_for
from .sweeps import VALUE

PLANE = np.dtype([("column", "i8"), ("first", "i8"), ("last", "i8"), ("rate", "f8")])
"""A rotation of a range of pairs, by ``rate`` times one value."""

_MOST_BITS = 26  # There is a table with a place for every number.
_MOST_STATES = 2**17
_MOST_ENTRIES = 2**24  # Pairs, or entries of the matrices. Those take 12 bytes each.
_MOST_OBSERVABLES = 32
_SIGNS_AT_ONCE = 2**15

# A variable, its rate, and the places of the two sides of each pair.
_Plane = tuple[int, float, np.ndarray]


class Subspace:
    """A ``Space`` that keeps real amplitudes for some basis states. Its readings are observables, not single terms.

    With no matrices it reads its amplitudes: a sweep's weights are then a vector t in the kernel's blocks, and its
    observable is |t⟩⟨t|.

    Attributes:
        numbers: That of each of its states in the full space.
    """

    def __init__(self, planes: list[_Plane], numbers: np.ndarray, matrices: sparse.csr_array | None) -> None:
        self.numbers, size, projects = numbers, len(numbers), matrices is None
        matrices = sparse.csr_array((0, size)) if matrices is None else matrices
        first_use = {variable: k for k, (variable, _, _) in reversed(list(enumerate(planes))) if variable != FIXED}
        columns = {variable: column for column, variable in enumerate(sorted(first_use, key=first_use.__getitem__))}
        self.variables = np.array(list(columns), dtype=np.intp)
        self.first_use = np.array([*sorted(first_use.values()), len(planes)], dtype=np.int64)
        ends = np.cumsum([0, *(len(pairs) for _, _, pairs in planes)])
        rows = [(columns.get(variable, FIXED), *ends[k : k + 2], rate) for k, (variable, rate, _) in enumerate(planes)]
        pairs = np.concatenate([pairs for _, _, pairs in planes])
        self._room = 16 * size + 2 * len(planes) + 16  # Kets, bras, a cosine and a sine for each plane, and scratch.
        entries = matrices.indptr.astype(np.int64), matrices.indices.astype(np.uint32), matrices.data
        self._records = np.array(rows, PLANE), pairs.astype(np.uint32), *entries, projects, size
        self.readings = 16 * -(-size // 8) if projects else matrices.shape[0] // size
        self.tangents = 7  # The eighth lane holds the state.
        self.cycles, self.reading_cycles = 3 * len(pairs) + 100 * len(planes), 2 * matrices.nnz

    @classmethod
    def of(cls, fused: Fused, letters: np.ndarray, weights: sparse.csr_array) -> Subspace | None:
        """The subspace for some sums of terms, if the gates are real and reach at most half of the states."""
        is_small = weights.shape[0] <= _MOST_OBSERVABLES and fused.width <= _MOST_BITS
        if not is_small or (found := _explore(fused)) is None:
            return None
        planes, states, places = found
        matrices = _matrices(term_records(fused, letters), weights.toarray(), states, places)
        return None if matrices is None else cls(planes, states, matrices)

    @classmethod
    def of_amplitudes(cls, fused: Fused) -> Self | None:
        """The subspace that reads its amplitudes, on the same conditions."""
        found = _explore(fused) if fused.width <= _MOST_BITS else None
        return None if found is None else cls(*found[:2], None)

    def sweep(
        self,
        mode: int,
        values: np.ndarray,
        weights: np.ndarray,
        directions: np.ndarray,
        births: np.ndarray,
        out: np.ndarray,
    ) -> None:
        """Run entire sweeps side by side."""
        run = partial(_compiled(), *self._records, mode, values, weights, directions, births, out)
        sweeps, size = math.prod(out.shape[:3]), self._room
        cycles = sweeps * (self.cycles * (1 if mode <= VALUE else 4) + self.reading_cycles)
        threads = threads_for(cycles, sweeps)
        if threads == 1 and cycles <= STEP_CYCLES:
            run(np.empty(size), 0, sweeps)
            return
        ranges = iter(even_ranges(sweeps, 4 * threads + cycles // STEP_CYCLES))

        def work() -> Iterator[float]:
            memory = np.empty(size)
            for first, last in ranges:
                run(memory, first, last)
                yield (last - first) / sweeps

        run_together([work() for _ in range(threads)])


def _explore(fused: Fused) -> tuple[list[_Plane], np.ndarray, np.ndarray] | None:
    """The plane rotations, the numbers of the states that they reach, and the place of each number, or −1."""
    if any(operation.gate is not None or not operation.flips for operation in fused.operations):
        return None
    turns = [operation.turns() for operation in fused.operations]
    runs = [run for _, _, each in turns for run in each]
    if any(axis != Y_AXIS for axis, _ in runs) or all(w.all() for _, weights in runs for w in weights.values()):
        return None
    planes, states, places = list[_Plane](), np.zeros(1, dtype=np.int64), np.full(2**fused.width, -1, dtype=np.int32)
    places[0], room = 0, _MOST_ENTRIES
    for operation, (conditions, side, ((_, weights),)) in zip(fused.operations, turns, strict=True):
        for variable, weight in weights.items():
            cases = sum((_parities(states, mask) << bit for bit, mask in enumerate(conditions)), np.zeros_like(states))
            moved, rates = states[weight[cases] != 0], weight[cases[weight[cases] != 0]] / 2
            partners = moved ^ operation.flips[0]
            is_new = places[partners] < 0
            places[partners[is_new]] = len(states) + np.arange(is_new.sum())
            states = np.append(states, partners[is_new])
            # Take each pair once, and with its sides in the order that makes its rate positive.
            rates *= 1 - 2 * _parities(moved, side)
            pairs = places[np.where(rates > 0, [moved, partners], [partners, moved]).T]
            is_taken = is_new | (rates > 0)
            planes += [(variable, r, pairs[is_taken & (abs(rates) == r)]) for r in np.unique(abs(rates)).tolist()]
            room -= int(is_taken.sum())
            if len(states) > min(_MOST_STATES, len(places) // 2) or room < 0:
                return None
    return (planes, states, places) if planes else None


def _matrices(
    terms: np.ndarray, weights: np.ndarray, states: np.ndarray, places: np.ndarray
) -> sparse.csr_array | None:
    """The real parts of the observables within the subspace, one below the other; or ``None`` if they are too large."""
    size, room = len(states), _MOST_ENTRIES
    found = [(np.zeros(0), np.zeros(0, dtype=np.int32), np.zeros(0, dtype=np.int32))]
    terms = terms[terms["axis"] == 0]
    for group in np.split(terms, np.flatnonzero(np.diff(terms["flip"])) + 1) if len(terms) else ():
        sources = places[states ^ group["flip"][0]]
        rows, coefficients = np.flatnonzero(sources >= 0), weights[:, group["column"]]
        entries, lanes, blocks = np.zeros((len(weights), len(rows))), states[rows] & 7, states[rows] >> 3
        for start in range(0, len(group), step := max(1, _SIGNS_AT_ONCE // max(1, len(rows)))):
            some = group[start : start + step]
            signs = some["weights"][:, lanes] * (1 - 2 * _parities(blocks, some["local"][:, None]))
            entries += (coefficients[:, start : start + step, None] * signs).sum(axis=1)
        observable, kept = np.nonzero(entries)
        found.append(
            (entries[observable, kept], (observable * size + rows[kept]).astype(np.int32), sources[rows[kept]])
        )
        if (room := room - len(kept)) < 0:
            return None
    data, row, column = map(np.concatenate, zip(*found, strict=True))
    return sparse.csr_array((data, (row, column)), (len(weights) * size, size))


def _parities(numbers: np.ndarray, mask: int | np.ndarray) -> np.ndarray:
    return np.asarray(np.bitwise_count(numbers & mask) & 1, dtype=np.int64)


@cache
def _compiled() -> Callable[..., None]:
    """Numba is imported only when it is needed."""
    from .subspace_kernel import run_sweeps

    return run_sweeps
