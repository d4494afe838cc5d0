"""The exact inverse of a lowered circuit.

Qiskit's own inverse will not do: that of a Trotter step runs the same product backward in time, which does not undo it,
and an encoding has none.
"""

from __future__ import annotations

from dataclasses import replace

from qiskit.circuit import AnnotatedOperation, InverseModifier, ParameterExpression
from qiskit.circuit.library import ZGate

from .gates import IDLE, Gate, Lowered
from .lowering import Lowering, merged_modifiers


def followed_by_inverse(first: Lowered, second: Lowered) -> Lowered:
    """One circuit, and then the inverse of another, whose gates are plain and unitary."""
    joined = Lowering(first.num_qubits)
    joined.gates, joined.angles = list(first.gates), list(first.angles)
    for gate in reversed(second.gates):
        angles = [second.angles[angle] for angle in gate.angles]
        if gate.name in IDLE:
            joined.add_gate(gate, ())
        elif not angles:
            inverse = gate.operation.inverse()
            joined.add_gate(Gate(inverse.name, inverse, gate.qubits), ())
        elif gate.name == "opaque":
            inverse = merged_modifiers(AnnotatedOperation(gate.operation, InverseModifier()))
            joined.add_gate(replace(gate, operation=inverse), angles)
        elif isinstance(angles[0], ParameterExpression):
            joined.add_gate(gate, [-angles[0]])
        else:  # An encoding's angle has no expression to negate, but Z·RY(φ)·Z = RY(−φ).
            mirror = Gate("z", ZGate(), gate.qubits)
            for each, own in ((mirror, []), (gate, angles), (mirror, [])):
                joined.add_gate(each, own)
    return replace(first, gates=tuple(joined.gates), angles=tuple(joined.angles))
