"""Prepared circuits: lowered once, and recognized by their content when they come again."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from qiskit.circuit import Barrier, CircuitInstruction, Delay, IfElseOp, Measure, QuantumCircuit, Reset
from qiskit.circuit.classical import expr
from qiskit.circuit.library import UnitaryGate
from qiskit.primitives import BindingsArray

from .._circuit.amplitude_encoding import ENCODINGS
from .._circuit.angles import AngleMap
from .._circuit.gates import Gate, Lowered
from .._circuit.light_cones import Subcircuit, readout_subcircuit
from .._circuit.lowering import lower
from .._common.errors import InputError
from .._common.recent import Recent
from .engines.engine import support
from .noise.insertion import lower_with_noise, readout_gates, readout_in_any_basis
from .noise.source import DeviceNoise

_circuits = Recent(256)


class Prepared:
    """A lowered circuit, with the jobs that have been planned on it."""

    def __init__(self, lowered: Lowered) -> None:
        self.lowered = lowered
        self.plans = Recent(32)
        self.angle_map = AngleMap(self.lowered.angles, self.lowered.parameters)
        self._names = tuple(parameter.name for parameter in self.lowered.parameters)

    def angles(self, bindings: BindingsArray) -> np.ndarray:
        """The angles of each binding, shape ``(bindings, angles)``."""
        values = bindings.data.get(self._names) if len(bindings.data) == 1 else None
        values = bindings.as_array(self._names) if values is None else values
        if not np.isfinite(values).all():
            raise InputError("A parameter value is NaN or infinite. Bind finite numbers.")
        return self.angle_map(values.reshape(bindings.size, len(self._names)))

    def cone(self, wires: Sequence[int]) -> Subcircuit:
        """What must be simulated to measure some wires together."""
        return readout_subcircuit(self.lowered.gates, self.lowered.num_qubits, wires)

    def gates_before(self, letters: np.ndarray) -> list[Gate]:
        """The gates after which the means of some terms are what the primitive reads for them."""
        return list(self.lowered.gates)

    def turned(self, cone: Subcircuit, turns: list[Gate], read: list[int]) -> Subcircuit:
        """What an Estimator simulates to sample some qubits, given its terms' cone and the turns into their bases."""
        return Subcircuit([*cone.gates, *turns], cone.wires)


class NoisyPrepared(Prepared):
    """A circuit with its errors. If it ``is_sampled`` those of the readout are among its gates; if not, they follow."""

    def __init__(self, circuit: QuantumCircuit, noise: DeviceNoise, is_sampled: bool) -> None:
        super().__init__(lower_with_noise(circuit, noise, is_sampled))
        self._noise, self._is_sampled = noise, is_sampled

    def gates_before(self, letters: np.ndarray) -> list[Gate]:
        """The gates and their errors, with those of the readout."""
        read = [] if self._is_sampled else support(letters)
        return [*self.lowered.gates, *(gate for qubit in read for gate in readout_in_any_basis(qubit, self._noise))]

    def turned(self, cone: Subcircuit, turns: list[Gate], read: list[int]) -> Subcircuit:
        """The cone of all the bits, since with errors a product of terms can depend on more than its factors do."""
        readouts = (gate for qubit in read for gate in readout_gates(qubit, self._noise))
        return readout_subcircuit([*self.lowered.gates, *turns, *readouts], self.lowered.num_qubits, read)


def prepare(circuit: QuantumCircuit, noise: DeviceNoise | None = None, is_sampled: bool = True) -> Prepared:
    """The prepared form of a circuit. Circuits change in place, so they are never known by identity."""
    if noise is not None:
        return prepare_with_noise(circuit, noise, is_sampled)
    return _circuits.get(_content(circuit), lambda: Prepared(lower(circuit)))


def prepare_with_noise(circuit: QuantumCircuit, noise: DeviceNoise, is_sampled: bool) -> NoisyPrepared:
    """The prepared form of a circuit on a noisy Sampler, or else on a noisy Estimator."""
    content = _content(circuit, is_noisy=True)
    return noise.circuits.get(content and (content, is_sampled), lambda: NoisyPrepared(circuit, noise, is_sampled))


def _content(circuit: QuantumCircuit, is_noisy: bool = False) -> Hashable | None:
    """All that decides what a circuit does, if it has only gates that are known by their name."""
    content: list[Any] = [*circuit.qubits, *circuit.clbits, circuit.global_phase]
    for instruction in circuit.data:
        params = instruction.params
        if not instruction.is_standard_gate():
            operation = instruction.operation
            if isinstance(operation, UnitaryGate):
                params = [operation.to_matrix().tobytes()]
            elif operation.name == "kraus":
                params = [np.array(operation.params, dtype=complex).tobytes()]
            elif isinstance(operation, IfElseOp):
                params = [_test_content(operation.condition), *(_content(b, is_noisy) for b in operation.blocks)]
                if None in params or circuit.num_vars:
                    return None
            elif isinstance(operation, Delay):  # Its duration changes no state, and may be a classical expression.
                params = [duration for duration in params if not isinstance(duration, expr.Expr)]
            elif not isinstance(operation, Barrier | Measure | Reset) and not _is_encoding(instruction):
                return None
            content += (type(operation), instruction.clbits)
        content += (instruction.name, instruction.qubits, *params)
        if is_noisy:  # Errors go by labels too, and by how long a delay is.
            content += (instruction.label, instruction.name == "delay" and instruction.operation.unit)
    return _Content(tuple(content))


def _is_encoding(instruction: CircuitInstruction) -> bool:
    return instruction.name in ENCODINGS and bool(instruction.is_parameterized())


def _test_content(test: Any) -> Hashable:
    """A condition. The text of an expression does not tell its bits apart."""
    return (repr(test), *(node.var for node in expr.iter_vars(test))) if isinstance(test, expr.Expr) else test


class _Content:
    """A long tuple that is hashed only once."""

    def __init__(self, items: tuple[Any, ...]) -> None:
        self._items, self._hash = items, hash(items)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Content) and self._items == other._items
