"""Programs: plain gates as the arrays that the kernel runs.

The kernel has two operations: a 2×2 matrix on one qubit with any controls, and a dense matrix. Runs of one-qubit
gates are fused, and put off as long as they can be, so that a qubit joins the state only when it is needed.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from qiskit.circuit.library import get_standard_gate_name_mapping

from .._circuits.gates import PAULI_ROTATIONS, PHASE_ROTATIONS, Gate

TARGET, CONTROLS, BLOCKS, FIRST, LAST = range(5)

_CONTROLLED = {"cx": "x", "cy": "y", "cz": "z", "ccx": "x"}
_TO_Z = {"X": ("h", "h"), "Y": ("sx", "sxdg")}

# The angle (−1 if none), the frequency f, and A, B, C of the matrix A + B·cos fφ + C·sin fφ.
_Factor = tuple[int, float, np.ndarray]


class Program(NamedTuple):
    """A circuit for the kernel.

    Attributes:
        ops: One row for each operation: its target, a mask of its controls, the blocks of the state after it,
            and its range of factors. A dense one has the target −1, its place in ``dense``, and a range of
            ``offsets``.
        factors: The matrices A, B and C of each factor, flat.
        frequencies: The frequency of each factor.
        columns: The column of angles that each factor reads, or −1.
        op_of: The operation of each column, and last of all the number of operations.
        dense: The dense matrices, flat.
        offsets: For each dense matrix, the index of each of its basis states.
    """

    ops: np.ndarray
    factors: np.ndarray
    frequencies: np.ndarray
    columns: np.ndarray
    op_of: np.ndarray
    dense: np.ndarray
    offsets: np.ndarray


def _fixed(matrix: np.ndarray) -> _Factor:
    return -1, 0.0, np.concatenate([matrix.ravel(), np.zeros(8)])


@cache
def _standard(name: str) -> _Factor:
    return _fixed(get_standard_gate_name_mapping()[name].to_matrix())


@cache
def _wave(name: str) -> tuple[float, np.ndarray]:
    """Fit a rotation's frequency and matrices to Qiskit's own definition of it."""
    frequency, gate = 1.0 if name == "p" else 0.5, get_standard_gate_name_mapping()[name].base_class
    start, quarter, half = (gate(turn * np.pi / frequency).to_matrix().ravel() for turn in (0, 0.5, 1))
    centre = (start + half) / 2
    return frequency, np.round(np.concatenate([centre, start - centre, quarter - centre]), 12)


def _rotation(name: str, gate: Gate, multiple: float = 1.0) -> _Factor:
    """A one-qubit rotation by a multiple of a gate's angle, free or fixed."""
    frequency, matrices = _wave(name)
    if gate.angles:
        return gate.angles[0], frequency * multiple, matrices
    phase = frequency * multiple * float(gate.operation.params[0])
    return _fixed(np.array([1, np.cos(phase), np.sin(phase)]) @ matrices.reshape(3, 4))


class Assembler:
    """Builds the program of some gates on some qubits.

    Attributes:
        program: The program.
        angles: The circuit's angle for each of the program's columns.
        wires: The kernel's qubit for each of the circuit's.
        opaque: Gates whose matrix must be written into ``program.dense`` for each binding, and where.
    """

    def __init__(self, gates: Iterable[Gate], qubits: Sequence[int]) -> None:
        self.wires: dict[int, int] = {}
        self.opaque: list[tuple[Gate, int]] = []
        self._waiting: dict[int, list[_Factor]] = defaultdict(list)
        self._ops: list[tuple[int, ...]] = []
        self._factors: list[_Factor] = []
        self._op_of: list[int] = []
        self._dense: list[np.ndarray] = []
        self._offsets: list[int] = []
        for gate in gates:
            self._add(gate)
        for qubit in sorted(qubits, key=lambda qubit: self.wires.get(qubit, len(qubits))):
            if qubit not in self.wires and not self._waiting[qubit]:
                self._waiting[qubit].append(_standard("id"))
            self._flush([qubit])
        angles, frequencies, matrices = zip(*self._factors, _standard("id"), strict=True)
        is_free = np.array(angles) >= 0
        self.angles = np.array(angles)[is_free]
        self.program = Program(
            np.array(self._ops, dtype=np.int64),
            np.array(matrices, dtype=complex),
            np.array(frequencies),
            np.where(is_free, np.cumsum(is_free) - 1, -1),
            np.array([*self._op_of, len(self._ops)], dtype=np.int64),
            np.concatenate([*self._dense, np.zeros(0, dtype=complex)]),
            np.array(self._offsets, dtype=np.int64),
        )

    def _add(self, gate: Gate) -> None:
        name, (*controls, target) = gate.name, gate.qubits
        if not controls and name != "opaque":
            self._waiting[target].append(_rotation(name, gate) if gate.angles else _fixed(gate.matrix()))
        elif name in _CONTROLLED:
            self._controlled(controls, target, _standard(_CONTROLLED[name]))
        elif name in PHASE_ROTATIONS:
            self._controlled(controls, target, _rotation("p", gate))
        elif name in PAULI_ROTATIONS:
            # With Z on the first qubit, it turns the second by φ, and by −2φ more where the first is 1.
            letter, axis = PAULI_ROTATIONS[name][0], "r" + PAULI_ROTATIONS[name][1].lower()
            before, after = ([_standard(change)] for change in _TO_Z[letter]) if letter in _TO_Z else ([], [])
            self._waiting[controls[0]] += before
            self._waiting[target].append(_rotation(axis, gate))
            self._controlled(controls, target, _rotation(axis, gate, -2.0))
            self._waiting[controls[0]] += after
        elif name == "swap":
            for first, second in ((controls[0], target), (target, controls[0]), (controls[0], target)):
                self._controlled([first], second, _standard("x"))
        else:
            self._add_dense(gate)

    def _controlled(self, controls: list[int], target: int, factor: _Factor) -> None:
        self._flush([*controls, target])
        self._emit(target, controls, [factor])

    def _flush(self, qubits: Iterable[int]) -> None:
        for qubit in sorted(qubits, key=lambda qubit: qubit not in self.wires):
            if factors := self._waiting.pop(qubit, None):
                self._emit(qubit, [], factors)

    def _place(self, qubits: Sequence[int]) -> tuple[list[int], int]:
        """The wires of some qubits, and the blocks of the state once they are all in it."""
        wires = [self.wires.setdefault(qubit, len(self.wires)) for qubit in qubits]
        return wires, 1 << max(len(self.wires) - 3, 0)

    def _emit(self, target: int, controls: list[int], factors: list[_Factor]) -> None:
        (*others, wire), blocks = self._place([*controls, target])
        first = len(self._factors)
        self._factors += factors
        self._op_of += [len(self._ops)] * sum(angle >= 0 for angle, _, _ in factors)
        self._ops.append((wire, sum(1 << other for other in others), blocks, first, len(self._factors)))

    def _add_dense(self, gate: Gate) -> None:
        self._flush(gate.qubits)
        wires, blocks = self._place(gate.qubits)
        size, place, first = 2 ** len(wires), sum(map(len, self._dense)), len(self._offsets)
        if gate.angles:
            self.opaque.append((gate, place))
        self._dense.append(np.zeros(size**2, dtype=complex) if gate.angles else gate.matrix().astype(complex).ravel())
        self._offsets += [sum((k >> bit & 1) << wire for bit, wire in enumerate(wires)) for k in range(size)]
        self._ops.append((-1, place, blocks, first, len(self._offsets)))
