"""The tensors of gates and observables, in one flat *pool* that is linear in the phases exp(±iφ) and in the weights.

Up to a global phase, which cancels between ket and bra, every rotation is Π₀ + exp(iφ)·Π₁ for two projectors. So the
pool is a fixed sparse matrix times the *sources* (1, exp(iφ), exp(−iφ), w), and its transpose carries slopes back.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import cache, cached_property, lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._circuit.gates import IDLE, PAULI_ROTATIONS, PHASE_ROTATIONS, WHOLE, Gate
from ..._operators.paulis import LETTERS, PAULI_MATRICES

CONSTANT = 0
"""The source that is always 1."""

_WIDEST_GATE = 8
_ROTATIONS = (*PAULI_ROTATIONS, *PHASE_ROTATIONS)


class GateTensor(NamedTuple):
    """A gate's tensor. Its legs are one input for each qubit, and then one output for each qubit that it can flip.

    Attributes:
        qubits: Where it acts.
        flips: Whether it can flip each. On the others it is diagonal, and its input is its output too.
        ket, bra: Where it and its conjugate start in the pool; or an array of those, for networks of one shape.
    """

    qubits: tuple[int, ...]
    flips: tuple[bool, ...]
    ket: Any
    bra: Any


def has_tensor(gate: Gate) -> bool:
    """Whether a gate is idle, or is a rotation or a fixed unitary on few qubits."""
    is_plain = gate.is_unitary and (not gate.angles or gate.name in _ROTATIONS) and gate.name not in WHOLE
    return gate.name in IDLE or (is_plain and len(gate.qubits) <= _WIDEST_GATE)


class Pool:
    """The entries of all tensors. The first leg of each is the least significant bit of an entry's place.

    Attributes:
        angles: The circuit's angles that it reads, in the order of their sources.
        one: Where the scalar 1 is.
        weights: Where the weight of each term is.
        paulis: Where the matrix of each letter starts.
        diagonal_z: Where (1, −1) starts.
        ones: Where the diagonal of the identity on two qubits starts.
    """

    def __init__(self, gates: Sequence[Gate], terms: int) -> None:
        self.angles = np.array(sorted({angle for gate in gates for angle in gate.angles}), dtype=np.intp)
        self._phase_of = {angle: source for source, angle in enumerate(self.angles.tolist(), 1)}
        self._parts: list[tuple[int, int, np.ndarray]] = []
        self._items: list[tuple[int, int, complex]] = []
        self._size, self._terms, self._known = 0, terms, dict[tuple[Gate, bool], GateTensor]()
        self.one, self.ones = self.add({CONSTANT: np.ones(1)}), self.add({CONSTANT: np.ones(4)})
        self.weights = np.array([self.add({self.weight_source(term): np.ones(1)}) for term in range(terms)])
        self.paulis = np.array([self.add({CONSTANT: matrix}) for matrix in PAULI_MATRICES])
        self.diagonal_z = self.add({CONSTANT: np.array([1, -1])})

    def weight_source(self, term: int) -> int:
        """The source that is a term's weight."""
        return 1 + 2 * len(self.angles) + term

    def add(self, parts: Mapping[int, np.ndarray]) -> int:
        """Add the tensor Σ source · part, and return where it starts."""
        start = self._size
        self._parts += [(start, source, part.ravel()) for source, part in parts.items()]
        self._size += len(self._parts[-1][2])
        return start

    def add_sparse(self, size: int, items: Iterable[tuple[int, int, complex]]) -> int:
        """Add a tensor with many sources, from the place, source and factor of each item. Returns where it starts."""
        start, self._size = self._size, self._size + size
        self._items += [(start + place, source, factor) for place, source, factor in items]
        return start

    def gate(self, gate: Gate, in_full: bool = False) -> GateTensor:
        """The tensor of a gate. ``in_full`` gives it an output on every qubit, even where it is diagonal."""
        if (gate, in_full) not in self._known:
            matrices = _projectors(gate.name, len(gate.qubits)) if gate.angles else gate.matrix()[None]
            flips, parts = _as_tensors(matrices.astype(complex).tobytes(), len(gate.qubits), in_full)
            phases = [self._phase_of[angle] for angle in gate.angles]
            conjugates = [phase + len(self.angles) for phase in phases]
            ket = self.add(dict(zip([CONSTANT, *phases], parts, strict=True)))
            bra = self.add(dict(zip([CONSTANT, *conjugates], parts.conj(), strict=True)))
            self._known[gate, in_full] = GateTensor(gate.qubits, flips, ket, bra)
        return self._known[gate, in_full]

    def add_wave(self, wave: np.ndarray, angles: tuple[int, ...]) -> int:
        """Add the tensor A + B·cos φ + C·sin φ, or with no angle A alone, and return where it starts."""
        if not angles:
            return self.add({CONSTANT: wave[0]})
        phase, turned = self._phase_of[angles[0]], (wave[1] - 1j * wave[2]) / 2
        return self.add({CONSTANT: wave[0], phase: turned, phase + len(self.angles): turned.conj()})

    def __getstate__(self) -> dict[str, Any]:
        """A worker needs only what ``NetworkSum`` reads."""
        return {"angles": self.angles, "weights": self.weights, "matrix": self.matrix}

    @cached_property
    def matrix(self) -> sparse.csc_array:
        """The map from the sources to the entries, once all tensors have been added."""
        starts, sources, parts = zip(*self._parts, strict=True)
        sizes = np.array([len(part) for part in parts])
        entries = np.arange(sizes.sum()) + np.repeat(starts - (np.cumsum(sizes) - sizes), sizes)
        shape = self._size, self.weight_source(self._terms)
        matrix = sparse.csr_array((np.concatenate(parts), (entries, np.repeat(sources, sizes))), shape, dtype=complex)
        if self._items:
            places, sources, factors = zip(*self._items, strict=True)
            matrix += sparse.csr_array((factors, (places, sources)), shape)
        matrix.eliminate_zeros()
        return matrix.tocsc()


@cache
def _projectors(name: str, width: int) -> np.ndarray:
    """Π₀ and Π₁ of a rotation."""
    identity = np.eye(2**width)
    if name in PAULI_ROTATIONS:
        generator = reduce(np.kron, [PAULI_MATRICES[LETTERS.index(letter)] for letter in PAULI_ROTATIONS[name][::-1]])
        turned = (identity - generator) / 2
    else:
        turned = np.diag(identity[-1])
    return np.array([identity - turned, turned])


@lru_cache(maxsize=256)
def _as_tensors(matrices: bytes, width: int, in_full: bool) -> tuple[tuple[bool, ...], np.ndarray]:
    """Which qubits some matrices can flip, and their entries without the outputs on the other qubits."""
    stack = np.frombuffer(matrices, dtype=complex).reshape(-1, 2**width, 2**width)
    outputs, inputs = np.indices(stack.shape[1:])
    flipped = 2**width - 1 if in_full else int(np.bitwise_or.reduce((outputs ^ inputs)[stack.any(axis=0)]))
    rows = np.flatnonzero(np.arange(2**width) & ~flipped == 0)[:, None]
    entries = stack[:, rows | inputs[0] & ~flipped, inputs[0]]
    return tuple(bool(flipped >> place & 1) for place in range(width)), entries.reshape(len(stack), -1)
