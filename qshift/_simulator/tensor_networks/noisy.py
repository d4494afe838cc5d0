"""The network of a term after noisy gates, which carries it back through their Pauli transfer matrices.

A letter is two bits, x and z. Most gates and errors leave one of those as it is: RZZ and amplitude damping keep x, RX
keeps z, and Pauli errors keep both. Such a bit is one index that many tensors share, as the bit of a diagonal gate is
without noise. A bit whose value is certain, as on a qubit that the term has not reached yet, needs no index at all.
"""

from __future__ import annotations

import itertools
from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import cache, lru_cache, reduce
from typing import NamedTuple

import numpy as np

from ..._circuit.gates import Gate
from ..._circuit.light_cones import SimulatedCones
from ..noise.waves import wave_on_wires
from .cones import term_by_term
from .contraction import NetworkSum
from .sandwich import ZERO, Legs
from .tensors import CONSTANT, Pool

_ROUNDING = 1e-14  # Smaller entries of a transfer matrix are zeros, here as in the light cones.


class _Bit(NamedTuple):
    """The value of an index, perhaps negated. With the index ``ZERO`` it is certain."""

    leg: int
    is_negated: bool


_Bits = tuple[_Bit, ...]
"""The bits x and z of each wire in turn."""

_IDENTITY = (_Bit(ZERO, False),) * 2


def noisy_cones(cones: SimulatedCones, letters: np.ndarray, to_beat: float) -> NetworkSum | None:
    """The networks of all terms, if together they take less than some seconds."""
    tensors = _Tensors(Pool(cones.cut().gates, len(letters)))
    return term_by_term(tensors.pool, cones, lambda term, gates: _Network(tensors, gates, term, letters[term]), to_beat)


class _Tensors:
    """The tensors in a pool, each of which is added once."""

    def __init__(self, pool: Pool) -> None:
        self.pool, self.of_run = pool, cache(self._of_run)
        self.is_one = pool.add({CONSTANT: np.array([0, 1])})

    def _of_run(self, run: tuple[Gate, ...], after: _Bits) -> tuple[int | None, int, _Bits]:
        """Where its tensor starts, unless that is all ones; its number of legs; and the bits before it."""
        wave = reduce(np.matmul, map(wave_on_wires, reversed(run)))
        entries, before = _restricted(wave.tobytes(), after)
        angles, legs = tuple(angle for gate in run for angle in gate.angles), entries.shape[1].bit_length() - 1
        is_idle = (entries == 1).all() and all(bit.leg <= max(each.leg for each in after) for bit in before)
        return None if is_idle else self.pool.add_wave(entries, angles), legs, before


class _Network:
    """w·⟨P⟩, from the end of the gates back to |0⟩."""

    def __init__(self, tensors: _Tensors, gates: Sequence[Gate], term: int, letters: np.ndarray) -> None:
        pool, fresh = tensors.pool, itertools.count()
        self.legs: list[Legs] = [(), ()]
        self.starts = [pool.weights[term], pool.one]
        bits = defaultdict[int, _Bits](lambda: _IDENTITY)
        for qubit in np.flatnonzero(letters).tolist():
            bits[qubit] = tuple(_Bit(ZERO, bool(bit)) for bit in divmod(letters[qubit], 2))
        for run in reversed(_runs(gates)):
            after = [bit for wire in run[0].wires for bit in bits[wire]]
            indices = list(dict.fromkeys(bit.leg for bit in after if bit.leg != ZERO))
            local = tuple(bit if bit.leg == ZERO else _Bit(indices.index(bit.leg), bit.is_negated) for bit in after)
            start, legs, before = tensors.of_run(run, local)
            indices += itertools.islice(fresh, legs - len(indices))
            if start is not None:
                self._add(start, tuple(indices))
            before = tuple(bit if bit.leg == ZERO else _Bit(indices[bit.leg], bit.is_negated) for bit in before)
            bits.update(zip(run[0].wires, zip(before[::2], before[1::2], strict=True), strict=True))
        self._end_in_zeros(tensors, [x for x, _ in bits.values()])

    def _end_in_zeros(self, tensors: _Tensors, x_bits: list[_Bit]) -> None:
        """In |0⟩, I and Z have the mean 1 and the other letters 0. So each x must be 0, and each z is summed."""
        for bit in x_bits:
            if bit.is_negated:
                self._add(tensors.is_one, (bit.leg,))
        held = {bit.leg for bit in x_bits if not bit.is_negated}
        self.legs = [tuple(ZERO if index in held else index for index in legs) for legs in self.legs]
        for index, holders in Counter(index for legs in self.legs for index in legs).items():
            if holders == 1 and index != ZERO:
                self._add(tensors.pool.ones, (index,))

    def _add(self, start: int, legs: Legs) -> None:
        self.starts.append(start)
        self.legs.append(legs)


def _runs(gates: Sequence[Gate]) -> list[tuple[Gate, ...]]:
    """Consecutive gates on the same wires, of which at most one has an angle."""
    runs, latest = list[list[Gate]](), dict[int, list[Gate]]()
    for gate in gates:
        run = latest.get((wires := gate.wires)[0])
        is_next = run is not None and run[0].wires == wires and all(latest[wire] is run for wire in wires)
        if run and is_next and not (gate.angles and any(each.angles for each in run)):
            run.append(gate)
        else:
            runs.append([gate])
            latest.update(dict.fromkeys(wires, runs[-1]))
    return list(map(tuple, runs))


@lru_cache(maxsize=4096)
def _restricted(wave: bytes, after: _Bits) -> tuple[np.ndarray, _Bits]:
    """A wave's entries where the bits ``after`` it follow its first legs; and how those before it follow the legs.

    A bit before it gets a leg of its own only if it is neither certain, nor equal or opposite to another leg.
    """
    size, legs = 2 ** len(after), 1 + max(bit.leg for bit in after)
    settings, strings = np.arange(2**legs), np.zeros(2**legs, dtype=np.intp)
    for leg, is_negated in after:
        strings = 2 * strings + ((0 if leg == ZERO else settings >> leg & 1) ^ is_negated)
    rows = np.frombuffer(wave).reshape(-1, size, size)[:, strings]
    settings, reached = np.nonzero((np.abs(rows) > _ROUNDING).any(axis=0))
    values, before = rows[:, settings, reached], []
    for place in reversed(range(len(after))):
        bit = reached >> place & 1
        for leg in (ZERO, *range(legs)):
            differs = bit ^ (0 if leg == ZERO else settings >> leg & 1)
            if differs.all() or not differs.any():
                before.append(_Bit(leg, bool(differs.any())))
                break
        else:
            before.append(_Bit(legs, False))
            settings, legs = settings | bit << legs, legs + 1
    entries = np.zeros((len(rows), 2**legs))
    entries[:, settings] = values
    return entries, tuple(before)
