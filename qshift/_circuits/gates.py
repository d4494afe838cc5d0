"""The plain gates that every circuit is lowered to."""

from __future__ import annotations

import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit.circuit import Parameter, ParameterExpression, ParameterVector, QuantumCircuit
from qiskit.circuit.library import MCPhaseGate
from qiskit.quantum_info import Operator

PAULI_ROTATIONS = {"rx": "X", "ry": "Y", "rz": "Z", "p": "Z", "rxx": "XX", "ryy": "YY", "rzz": "ZZ", "rzx": "ZX"}
"""Gates equal to exp(−iφP/2) up to a phase, with the letters of P in the order of the gate's qubits."""

PHASE_ROTATIONS = ("cp", "mcphase")
"""Gates that multiply |1…1⟩ by exp(iφ)."""

IDLE = ("barrier", "delay", "id")
"""Instructions that leave an ideal state alone."""


@dataclass(frozen=True, eq=False, slots=True)
class Gate:
    """One gate of a lowered circuit. It is fixed, a rotation, or opaque.

    Attributes:
        name: Qiskit's name for a standard gate, ``"unitary"``, or ``"opaque"`` for a parameterized gate
            known only by its matrix.
        operation: The Qiskit operation.
        qubits: The qubits that it acts on.
        angles: Indices of its free angles: none if fixed, one for a rotation, and for an opaque gate one
            for each of its parameters, in Qiskit's order.
    """

    name: str
    operation: Any
    qubits: tuple[int, ...]
    angles: tuple[int, ...] = ()

    @property
    def is_rotation(self) -> bool:
        """Whether expectation values depend on its angle as a + b·cos φ + c·sin φ."""
        return bool(self.angles) and self.name != "opaque"

    def bound(self, values: Sequence[float | ParameterExpression]) -> Any:
        """The operation with ``values`` in place of its free angles."""
        if not self.angles:
            return self.operation
        if self.name == "mcphase":
            return MCPhaseGate(values[0], len(self.qubits) - 1)
        if self.is_rotation:
            return self.operation.base_class(values[0], label=self.operation.label)
        holder = QuantumCircuit(len(self.qubits))
        holder.append(self.operation, holder.qubits)
        # Go by way of fresh names, which cannot clash with the user's or with those in ``values``.
        holder.assign_parameters(ParameterVector(uuid.uuid4().hex, len(values)), inplace=True)
        return holder.assign_parameters(list(values)).data[0].operation

    def matrix(self, values: Sequence[float] = ()) -> np.ndarray:
        """The unitary at the given angles, with the gate's first qubit as the least significant bit."""
        operation = self.bound(values)
        return np.asarray(operation.to_matrix() if hasattr(operation, "__array__") else Operator(operation).data)


@dataclass(frozen=True)
class Lowered:
    """A circuit as plain gates, equal to it up to a global phase.

    Attributes:
        num_qubits: The width of the circuit.
        gates: The gates in order, without the final measurements.
        angles: The expression of each free angle.
        parameters: The circuit's parameters, in its order.
        measurements: The qubit that each measured classical bit ends up holding.
        wires: Where each of the circuit's qubits ends up: in its own place, unless a reset was purified.
    """

    num_qubits: int
    gates: tuple[Gate, ...]
    angles: tuple[ParameterExpression, ...]
    parameters: tuple[Parameter, ...]
    measurements: dict[int, int]
    wires: tuple[int, ...]
