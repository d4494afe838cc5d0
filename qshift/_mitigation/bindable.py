"""The circuit as Clifford gates and Pauli rotations whose angles are all bound, so that a binding can make it Clifford.

A constant angle gets a parameter like any other. The transpiler then cannot merge it away, and one transpiled circuit
serves both the user's angles and those of the calibration.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from qiskit.circuit import Parameter, ParameterExpression, ParameterVector, QuantumCircuit
from qiskit.circuit.library import RZGate
from qiskit.synthesis import OneQubitEulerDecomposer

from .._circuit.angles import AngleMap
from .._circuit.cliffords import is_clifford
from .._circuit.emission import emit
from .._circuit.gates import PAULI_ROTATIONS, Gate
from .._circuit.lowering import lower
from .._circuit.model import Model
from .._common.errors import UnsupportedCircuitError
from .._simulator.noise.source import DeviceNoise

_WIDEST_MATRIX = 3  # Qubits. The synthesis of a wider one has hundreds of angles and of two-qubit gates.

_Step = tuple[Gate, Any]
"""A Clifford gate and ``None``, or a Pauli rotation and its angle: a number, or an expression in the model's angles."""


@dataclass(frozen=True)
class Bindable:
    """A model whose ``angles`` take, in place of a point, the angles of the user's model. Or that model itself."""

    model: Model
    is_rewritten: bool

    @classmethod
    def of(cls, model: Model, noise: DeviceNoise | None) -> Bindable:
        """From the user's model. ``noise`` is given if its errors go by the gates as they are written.

        Raises:
            UnsupportedCircuitError: If no binding can make the circuit a Clifford circuit.
        """
        if model.dynamics:
            raise UnsupportedCircuitError(
                f"mitigation='clifford' needs a unitary circuit, but this one has {', '.join(sorted(model.dynamics))} "
                "in mid-circuit. Use controlled gates and fresh qubits in their place, or leave out mitigation=."
            )
        if all(map(_is_ready, model.gates)):
            return cls(model, False)
        symbols, gates, angles = list(ParameterVector("given", len(model.angles))), list[Gate](), list[Any]()
        for original in model.gates:
            _require_kept_errors(original, noise)
            for gate, angle in _steps(original, symbols):
                gates.append(gate if angle is None else replace(gate, angles=(len(angles),)))
                angles += [] if angle is None else [_as_expression(angle)]
        rewritten = model.with_gates(tuple(gates))
        rewritten.angles = AngleMap(angles, symbols)
        return cls(rewritten, True)

    def angles(self, given: np.ndarray) -> np.ndarray:
        """The angle of each rotation, from rows of the user's model's angles."""
        return self.model.angles(given) if self.is_rewritten else given


def _is_ready(gate: Gate) -> bool:
    return gate.name in PAULI_ROTATIONS if gate.angles else is_clifford(gate)


def _steps(gate: Gate, free: Sequence[Any]) -> Iterator[_Step]:
    """A gate as steps, given the expression of each free angle."""
    if _is_ready(gate):
        yield gate, free[gate.angles[0]] if gate.angles else None
    elif gate.name in PAULI_ROTATIONS:
        yield gate, float(gate.operation.params[0])
    else:
        parts = lower(_parts(gate, free))
        for part in parts.gates:
            yield from _steps(replace(part, qubits=tuple(gate.qubits[q] for q in part.qubits)), parts.angles)


def _parts(gate: Gate, free: Sequence[Any]) -> QuantumCircuit:
    """A circuit of simpler gates that does what the gate does, up to a phase."""
    width = len(gate.qubits)
    if gate.name == "opaque" or (gate.name == "unitary" and width > _WIDEST_MATRIX):
        raise UnsupportedCircuitError(
            f"mitigation='clifford' binds every angle, but the gate {gate.operation.name!r} on qubits "
            f"{list(gate.qubits)} has only a matrix. Give it a definition in terms of rotations, or leave out "
            "mitigation=."
        )
    circuit = QuantumCircuit(width)
    if gate.angles:
        emit(circuit, replace(gate, qubits=tuple(range(width))), free)
    elif width > 1:
        return gate.operation.definition
    elif not (matrix := gate.matrix())[0, 1]:
        circuit.append(RZGate(float(np.angle(matrix[1, 1] / matrix[0, 0]))), [0])
    else:
        theta, phi, lam = OneQubitEulerDecomposer("ZYZ").angles(matrix)
        circuit.rz(lam, 0)
        circuit.ry(theta, 0)
        circuit.rz(phi, 0)
    return circuit


def _as_expression(angle: Any) -> ParameterExpression:
    if isinstance(angle, ParameterExpression):
        return angle
    return (constant := Parameter("constant")).bind({constant: angle})


def _require_kept_errors(gate: Gate, noise: DeviceNoise | None) -> None:
    """Refuse to rewrite a fixed gate whose errors would be lost with its name."""
    if noise is None or gate.angles or gate.name in PAULI_ROTATIONS or is_clifford(gate):
        return
    if noise.error(noise.key_of(gate.operation.name, gate.operation.label), gate.qubits) is not None:
        raise UnsupportedCircuitError(
            f"mitigation='clifford' rewrites {gate.operation.name!r} as rotations, so the noise model's errors on it "
            "would be lost. Put the errors on a basis such as rz, sx and cx, and add a pass_manager for it."
        )
