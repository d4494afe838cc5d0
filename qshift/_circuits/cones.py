"""Backward light cones that see through commuting gates.

An operator is carried backward through the circuit as a set of possible Pauli letters on each qubit. A gate
lies outside its cone if it leaves every Pauli string made of those letters unchanged. Such a gate commutes
with the operator whatever the angles are, so removing it, or changing its angle, changes nothing. The sets
only ever overestimate, and so do the cones.

Many operators travel at once, as the bits of Python integers.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache, reduce

import numpy as np

from .gates import IDLE, Gate

DIAGONAL = (0, 1)
"""The letters I and Z: any function of a qubit's measured bit."""

_PAULIS = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])
_WIDEST_TABLE = 3
_ROUNDING = 1e-14
# Entries of a rotation's transfer matrix are a + b·cos φ + c·sin φ: zero at three angles is zero at all.
_PROBE_ANGLES = (1.0, 2.0, 4.0)

# For each Pauli string: its letters, whether the gate changes it, and the (wire, letter) pairs it can become.
_Transfer = tuple[tuple[tuple[int, ...], bool, tuple[tuple[int, int], ...]], ...]
_ROTATION_TRANSFERS: dict[tuple[str, int], _Transfer] = {}


@dataclass(frozen=True)
class Probe:
    """An operator to trace: the letters possible on each of its qubits, just before gate ``position``."""

    letters: Mapping[int, Iterable[int]]
    position: int


@dataclass(frozen=True)
class Cones:
    """The light cones of some probes.

    Attributes:
        gates: Whether each gate is in each cone, shape ``(gates, probes)``.
        qubits: Whether each probe, carried to the start, can act on each qubit, shape ``(qubits, probes)``.
    """

    gates: np.ndarray
    qubits: np.ndarray


def term_probes(letters: np.ndarray, position: int) -> list[Probe]:
    """One probe for each row of a table of Pauli terms."""
    probes: list[dict[int, tuple[int]]] = [{} for _ in letters]
    terms, qubits = np.nonzero(letters)
    for term, qubit, letter in zip(terms.tolist(), qubits.tolist(), letters[terms, qubits].tolist(), strict=True):
        probes[term][qubit] = (letter,)
    return [Probe(probe, position) for probe in probes]


def light_cones(gates: Sequence[Gate], num_qubits: int, probes: Sequence[Probe]) -> Cones:
    """Trace each probe back to the start of the circuit."""
    starting = defaultdict(list)
    for number, probe in enumerate(probes):
        starting[probe.position].append((1 << number, probe))
    # possible[qubit][letter] has bit p set if probe p can have that letter there.
    possible = [[(1 << len(probes)) - 1, 0, 0, 0] for _ in range(num_qubits)]
    inside = [0] * len(gates)
    for position in range(len(gates), -1, -1):
        if position < len(gates) and gates[position].name not in IDLE:
            inside[position] = _pass_through(gates[position], possible)
        for bit, probe in starting.get(position, ()):
            for qubit, letters in probe.letters.items():
                possible[qubit][0] &= ~bit
                for letter in letters:
                    possible[qubit][letter] |= bit
    reach = [z | x | y for _, z, x, y in possible]
    return Cones(_unpacked(inside, len(probes)), _unpacked(reach, len(probes)))


def _pass_through(gate: Gate, possible: list[list[int]]) -> int:
    """Carry every probe back through a gate, in place. Returns the probes that it can change."""
    before = [possible[qubit] for qubit in gate.qubits]
    touched = 0
    for _, z, x, y in before:
        touched |= z | x | y
    if not touched:
        return 0
    if gate.name == "opaque" or len(gate.qubits) > _WIDEST_TABLE:
        for qubit in gate.qubits:
            possible[qubit] = [probes | touched for probes in possible[qubit]]
        return touched
    after = [[0, 0, 0, 0] for _ in before]
    changed = 0
    for letters, moves, images in _transfer(gate):
        probes = -1
        for wire, letter in zip(before, letters, strict=True):
            probes &= wire[letter]
        if probes:
            changed |= probes if moves else 0
            for index, letter in images:
                after[index][letter] |= probes
    for qubit, wire in zip(gate.qubits, after, strict=True):
        possible[qubit] = wire
    return changed


def _transfer(gate: Gate) -> _Transfer:
    width = len(gate.qubits)
    if not gate.angles:
        return _transfer_of(gate.matrix().astype(complex).tobytes(), width)
    if (gate.name, width) not in _ROTATION_TRANSFERS:
        matrices = np.array([gate.matrix([angle]) for angle in _PROBE_ANGLES], dtype=complex)
        _ROTATION_TRANSFERS[gate.name, width] = _transfer_of(matrices.tobytes(), width)
    return _ROTATION_TRANSFERS[gate.name, width]


@lru_cache(maxsize=4096)
def _transfer_of(matrices: bytes, width: int) -> _Transfer:
    """What P → U†PU can do to each Pauli string, for any of the given unitaries."""
    unitaries = np.frombuffer(matrices, dtype=complex).reshape(-1, 1, 2**width, 2**width)
    strings, basis = _pauli_basis(width)
    images = unitaries.conj().swapaxes(2, 3) @ basis @ unitaries
    weights = np.einsum("upij,qji->upq", images, basis).real / 2**width
    moves = (np.abs(weights - np.eye(len(strings))) > _ROUNDING).any(axis=(0, 2))
    reached = (np.abs(weights) > _ROUNDING).any(axis=0)
    return tuple(
        (string, bool(moved), tuple({pair for q in np.flatnonzero(row) for pair in enumerate(strings[q])}))
        for string, moved, row in zip(strings, moves, reached, strict=True)
    )


@cache
def _pauli_basis(width: int) -> tuple[list[tuple[int, ...]], np.ndarray]:
    strings = list(itertools.product(range(4), repeat=width))
    return strings, np.array([reduce(np.kron, _PAULIS[list(string[::-1])]) for string in strings])


def _unpacked(masks: list[int], count: int) -> np.ndarray:
    size = (count + 7) // 8
    packed = np.frombuffer(b"".join(mask.to_bytes(size, "little") for mask in masks), dtype=np.uint8)
    return np.unpackbits(packed.reshape(len(masks), size), axis=1, count=count, bitorder="little").view(bool)
