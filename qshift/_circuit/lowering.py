"""Lowering: from a circuit as its author wrote it, through its gates' definitions, to fixed gates and rotations.

Measurements in mid-circuit, resets and channels stay as they are. A branch becomes a condition on each of its gates.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from qiskit.circuit import (
    AnnotatedOperation,
    Barrier,
    BoxOp,
    CircuitInstruction,
    ControlFlowOp,
    ControlModifier,
    Delay,
    ForLoopOp,
    IfElseOp,
    InverseModifier,
    Measure,
    Parameter,
    ParameterExpression,
    QuantumCircuit,
    Reset,
    Store,
    SwitchCaseOp,
)
from qiskit.circuit import Gate as Unitary
from qiskit.circuit.library import (
    CPhaseGate,
    CXGate,
    Initialize,
    MCPhaseGate,
    MCXGate,
    PauliEvolutionGate,
    PauliProductRotationGate,
    PermutationGate,
    RYGate,
    RZGate,
    UnitaryGate,
)
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Clifford, Operator
from qiskit.synthesis import synth_permutation_basic

from .._common.compatibility import channel_id, is_snapshot
from .._common.errors import TooLargeError, UnsupportedCircuitError, check_size, warn
from .._common.recent import Recent
from .amplitude_encoding import ENCODINGS, TILT, Amplitudes, EncodingAngle, encoding_steps
from .angles import Angle
from .classical_control import ALWAYS, NEVER, Condition, Memory, bits_read
from .excitations import Excitation
from .formulas import QISKIT_ZERO, multiple
from .gates import IDLE, PAULI_ROTATIONS, PHASE_ROTATIONS, WHOLE, Gate, Lowered

MOST_GATES = 2_000_000
"""The most gates that a circuit may unroll to. So many take about a gigabyte, and a minute to analyse."""

_MOST_REPEATS = 100_000
_channels = Recent(64)  # Aer takes milliseconds to find Kraus operators, again for each use of an error.

# The fixed standard gates that Aer's state-vector, density-matrix and matrix-product methods all run.
_PORTABLE = {
    *("id", "x", "y", "z", "h", "s", "sdg", "t", "tdg", "sx", "sxdg", "r", "u", "u1", "u2", "u3"),
    *("cx", "cy", "cz", "cp", "swap", "ecr", "ccx", *PAULI_ROTATIONS),
}
_KEEPS_TRACE = 1e-8  # Qiskit's own tolerance for a channel.
_WIDEST_COMPARED, _SAME_MATRIX = 6, 1e-10
_SMALLEST_SHARE = 1e-4  # Of a term's coefficient, in one rotation of a product formula.


def is_free(value: Any) -> bool:
    """Whether a gate's argument holds a parameter."""
    return isinstance(value, ParameterExpression) and bool(value.parameters)


def check_gates(count: int, what: str, way_out: str) -> None:
    """Refuse to unroll something into more than ``MOST_GATES`` gates."""
    if count > MOST_GATES:
        raise TooLargeError(f"{what} unrolls to {count:,} gates or more, and the limit is {MOST_GATES:,}. {way_out}")


def definition_of(operation: Any, free: bool) -> QuantumCircuit | None:
    """A circuit that does what the operation does, if there is one."""
    if isinstance(operation, AnnotatedOperation):
        return _modified(operation)
    if isinstance(operation, Clifford):
        return operation.to_circuit()
    if isinstance(operation, PermutationGate):
        return synth_permutation_basic(operation.pattern)
    if operation.name == "set_statevector":
        return Initialize(operation.params[0]).definition
    if (channel := channel_id(operation)) is not None:
        return _channels.get(channel, lambda: operation.definition)
    if isinstance(operation, PauliEvolutionGate):
        steps = int(getattr(operation.synthesis, "reps", 1)) * 5 ** (getattr(operation.synthesis, "order", 1) // 2 - 1)
        terms = sum(map(len, operation.operator)) if isinstance(operation.operator, list) else len(operation.operator)
        check_gates(int(steps * terms), f"The synthesis of {operation.name!r}", "Use fewer reps, or a lower order.")
        operation = _in_natural_units(operation) if is_free(operation.time) else operation
    if isinstance(operation, PauliProductRotationGate) and not (operation.pauli().x | operation.pauli().z).any():
        return QuantumCircuit(operation.num_qubits, global_phase=-operation.params[0] / 2)  # Qiskit's has no phase.
    try:
        return getattr(operation, "definition", None)
    except (TypeError, QiskitError):
        if free:  # Gates such as HamiltonianGate can only be defined once their parameters are numbers.
            return None
        raise


def _in_natural_units(evolution: PauliEvolutionGate) -> PauliEvolutionGate:
    """The same evolution with coefficients near 1, if Qiskit's synthesis would take some that matter for zero."""
    is_list = isinstance(evolution.operator, list)
    operators = evolution.operator if is_list else [evolution.operator]
    sizes = np.abs(np.concatenate([np.asarray(operator.coeffs) for operator in operators]))
    largest = sizes.max(initial=0)
    is_lost = (sizes * _SMALLEST_SHARE < QISKIT_ZERO) & (sizes * _SMALLEST_SHARE > QISKIT_ZERO * largest)
    if not is_lost.any():
        return evolution
    unit = 2.0 ** math.floor(math.log2(largest))  # A power of two rounds nothing.
    scaled = [operator * (1 / unit) for operator in operators]
    time = multiple(evolution.time, unit)
    return PauliEvolutionGate(scaled if is_list else scaled[0], time, evolution.label, evolution.synthesis)


def _modified(operation: AnnotatedOperation, checks_phases: bool = False) -> QuantumCircuit | None:
    """Apply the modifiers to the base gate's own synthesis. A fractional power has no such circuit.

    Nor has a gate whose synthesis would be wrong under a control. With ``checks_phases``, one is still to come.
    """
    base = operation.base_op
    circuit = QuantumCircuit(base.num_qubits)
    circuit.append(base, circuit.qubits)
    try:
        checks_phases |= any(isinstance(modifier, ControlModifier) for modifier in operation.modifiers)
        circuit = _flattened(circuit, checks_phases)
        for modifier in operation.modifiers:
            if isinstance(modifier, ControlModifier):
                if not all(map(_can_be_controlled, circuit.data)):
                    return None
                circuit = circuit.control(modifier.num_ctrl_qubits, ctrl_state=modifier.ctrl_state, annotated=False)
                continue
            exponent = -1 if isinstance(modifier, InverseModifier) else modifier.power
            if is_free(exponent) or exponent != math.floor(exponent):
                return None
            factor = _flattened(circuit, checks_phases).inverse() if exponent < 0 else circuit
            what = f"the power {exponent} of {base.name!r}, as a list of gates,"
            check_size(abs(int(exponent)) * len(factor), what, "Use gate.power(..., annotated=False).", _MOST_REPEATS)
            circuit = circuit.copy_empty_like()
            circuit.global_phase = 0
            for _ in range(abs(int(exponent))):
                circuit.compose(factor, inplace=True)
    except (TypeError, QiskitError):
        return None
    return circuit


def merged_modifiers(operation: Any) -> Any:
    """An annotated operation with all its modifiers in one list. Qiskit cannot bind one whose base is another."""
    while isinstance(operation, AnnotatedOperation) and isinstance(inner := operation.base_op, AnnotatedOperation):
        operation = AnnotatedOperation(inner.base_op, [*inner.modifiers, *operation.modifiers])
    return operation


def _can_be_controlled(instruction: CircuitInstruction) -> bool:
    """Whether Qiskit's control of it is exact. Its synthesis rounds a matrix that is near a simpler one, by 10⁻⁵."""
    gate = instruction.operation
    if isinstance(gate, UnitaryGate) and 1 < gate.num_qubits <= _WIDEST_COMPARED:
        return bool(np.abs(Operator(gate.definition).data - gate.to_matrix()).max() < _SAME_MATRIX)
    return not isinstance(gate, AnnotatedOperation)


def _flattened(circuit: QuantumCircuit, checks_phases: bool = False) -> QuantumCircuit:
    """The circuit in standard gates, with its global phase, which a control would make observable.

    Raises:
        QiskitError: With ``checks_phases``, if the definition of a gate with parameters has the wrong phase.
    """
    flat = QuantumCircuit(circuit.qubits, global_phase=circuit.global_phase)
    for instruction in circuit.data:
        operation = instruction.operation
        plain = instruction.is_standard_gate() or isinstance(operation, UnitaryGate)
        if isinstance(operation, AnnotatedOperation):
            definition = _modified(operation, checks_phases)
        else:
            definition = None if plain else definition_of(operation, free=True)
        if definition is None:
            flat.append(instruction)
            continue
        definition = _flattened(definition, checks_phases)
        flat.compose(definition, instruction.qubits, inplace=True)
        if checks_phases and (phase := _lost_phase(operation, definition)):
            flat.global_phase += phase
    return flat


def _lost_phase(gate: Any, definition: QuantumCircuit) -> float:
    """The phase that a gate's own matrix has, and its definition lacks. The definitions of Qiskit's are trusted."""
    has_matrix = hasattr(gate, "__array__") or type(gate).__dict__.get("to_matrix")
    if type(gate).__module__.startswith("qiskit.") or not has_matrix:
        return 0.0
    check_size(4**gate.num_qubits, f"the matrix of {gate.name!r}", "Give the gate a definition and no matrix.")
    if not any(map(is_free, gate.params)):
        phase = float(np.angle(np.vdot(Operator(definition).data, gate.to_matrix())))
        return phase if abs(phase) > _SAME_MATRIX else 0.0
    # The arguments are probed, and not the parameters in them, whose units are unknown.
    probe = gate.copy()
    probe.params = [math.sqrt(k + 0.5) if is_free(value) else value for k, value in enumerate(gate.params)]
    probe.definition = None
    if probe.definition is None:  # It was given once, and cannot be built again.
        holder = QuantumCircuit(gate.num_qubits)
        holder.append(gate, holder.qubits)
        probe = holder.assign_parameters(np.sqrt(np.arange(holder.num_parameters) + 0.5)).data[0].operation
    if _lost_phase(probe, _flattened(probe.definition, checks_phases=True)):
        raise QiskitError(f"Only the matrix of {gate.name!r} has its phase.")
    return 0.0


def as_unitary(operation: Any) -> UnitaryGate:
    """An operation that has no definition, by its matrix."""
    check_size(4**operation.num_qubits, f"the matrix of {operation.name!r}", "Give the gate a definition.")
    try:
        return UnitaryGate(Operator(operation))
    except (QiskitError, TypeError, ValueError) as error:
        raise UnsupportedCircuitError(
            f"The instruction {operation.name!r} has neither a definition, a unitary matrix nor Kraus operators, so "
            "what it does is unknown. Give it a definition, or remove it."
        ) from error


def lower(circuit: QuantumCircuit, by: Lowering | None = None) -> Lowered:
    """Lower a circuit, leaving the original untouched.

    Raises:
        UnsupportedCircuitError: For a loop whose length is not fixed, or an instruction whose effect is unknown.
        TooLargeError: If it unrolls to too many gates.
    """
    lowering = by or Lowering(circuit.num_qubits)
    lowering.add_circuit(circuit.copy(), range(circuit.num_qubits), range(circuit.num_clbits))
    gates, held = _without_final_measurements(lowering.gates)
    bits = {clbit: value.renamed(held) for clbit, value in lowering.memory.bits.items()}
    return Lowered(circuit.num_qubits, gates, tuple(lowering.angles), tuple(circuit.parameters), bits)


def with_plain_gates(lowered: Lowered) -> Lowered:
    """What ``lower`` would have given, had it kept no gate whole."""
    lowering = Lowering(lowered.num_qubits)
    for gate in lowered.gates:
        if gate.name in WHOLE:
            lowering.add_definition(gate)
        else:
            lowering.add_gate(gate, [lowered.angles[angle] for angle in gate.angles])
    return replace(lowered, gates=tuple(lowering.gates), angles=tuple(lowering.angles))


def _without_final_measurements(gates: list[Gate]) -> tuple[tuple[Gate, ...], dict[int, int]]:
    """Drop the measurements that nothing follows from. Also gives the qubit that still holds each last record."""
    kept, held, changed, read = [], {}, set[int](), set[int]()
    for gate in reversed(gates):
        if gate.name == "measure" and gate.record is not None and gate.qubits[0] not in changed:
            held[gate.record] = gate.qubits[0]
            if gate.record not in read:
                continue
        elif gate.name not in IDLE:
            changed.update(gate.qubits)
            read.update(gate.condition.wires if gate.condition else ())
        kept.append(gate)
    return tuple(reversed(kept)), held


class Lowering:
    """Collects plain gates while walking down through definitions.

    An encoding of any of ``tilted_for`` gets free tilts. Gates that are kept whole can be lowered later, by
    ``with_plain_gates``.
    """

    def __init__(self, width: int, tilted_for: Collection[Parameter] = (), keep_whole: bool = False) -> None:
        self.gates: list[Gate] = []
        self.angles: list[Angle] = []
        self.memory = Memory()
        self._condition, self._next_record, self._steps = ALWAYS, width, 0
        self._used: set[int] = set()
        self._tilted_for, self._keeps_whole = set(tilted_for), keep_whole
        self._scopes: list[Mapping[Any, int]] = []  # Those of the circuits that enclose the present instruction.

    def add_circuit(self, circuit: QuantumCircuit, qubits: Sequence[int], clbits: Sequence[int]) -> None:
        """Lower a circuit on the given qubits and bits."""
        self._steps += max(len(circuit), 1)
        check_gates(len(self.gates), "The circuit", "Use a shorter one.")
        scope = dict(zip(circuit.qubits, qubits, strict=True)) | dict(zip(circuit.clbits, clbits, strict=False))
        self._scopes.append(scope)
        named = None
        for instruction in circuit.data:
            if named is None and (instruction.is_control_flow() or instruction.name == "store"):
                named = self._scope_naming(bits_read(circuit))
            self.add_instruction(instruction, tuple(scope[qubit] for qubit in instruction.qubits), named or scope)
        self._scopes.pop()

    def add_instruction(self, instruction: Any, qubits: tuple[int, ...], scope: Mapping[Any, int]) -> None:
        """Lower one instruction of the present circuit, whose conditions name the bits of ``scope``."""
        if instruction.is_standard_gate():
            self._add_standard(instruction, qubits)
        else:
            self._add_other(instruction.operation, qubits, [self._scopes[-1][bit] for bit in instruction.clbits], scope)

    def add_definition(self, gate: Gate) -> None:
        """Lower a gate that was kept whole."""
        if gate.name == "excitation":
            self._add_other(gate.operation.evolution(), gate.operation.qubits, [], {})
        else:
            self._add_other(gate.operation, gate.qubits, [], {})

    def add_gate(self, gate: Gate, angles: Sequence[Angle]) -> None:
        """Add a gate that is already lowered, with new numbers for its angles."""
        first = len(self.angles)
        self.angles.extend(angles)
        self.gates.append(replace(gate, angles=tuple(range(first, len(self.angles)))) if angles else gate)

    def _scope_naming(self, bits: set[Any]) -> Mapping[Any, int]:
        """The innermost scope that has some bits. ``compose`` leaves a block's conditions on the outer circuit's."""
        way_out = "Build the block on the circuit's own bits, with `with circuit.if_test(...)`."
        if not (scopes := [scope for scope in self._scopes if bits <= scope.keys()]):
            raise UnsupportedCircuitError(
                f"A condition reads a classical bit that neither its block nor the circuit holds. {way_out}"
            )
        if any(scope[bit] != scopes[-1][bit] for scope in scopes for bit in bits):
            warn(
                "A nested condition names a classical bit that means one bit in its block, and another in the circuit. "
                f"qshift takes the block's, which is wrong if compose(..., clbits=...) has moved the bits. {way_out}"
            )
        return scopes[-1]

    def _add_standard(self, instruction: CircuitInstruction, qubits: tuple[int, ...]) -> None:
        name, params, operation = instruction.name, instruction.params, instruction.operation
        free = any(map(is_free, params))
        if name in PAULI_ROTATIONS or name in PHASE_ROTATIONS or (name in _PORTABLE and not free):
            self._emit(name, operation, qubits, params if free else ())
        elif name == "u":
            theta, phi, lam = params
            for rotation in (RZGate(lam), RYGate(theta), RZGate(phi)):
                if is_free(rotation.params[0]) or rotation.params[0] != 0:
                    self._add_standard(CircuitInstruction(rotation), qubits)
        elif name == "cu1":  # Its definition would spread one angle over three rotations.
            self._add_standard(CircuitInstruction(CPhaseGate(params[0])), qubits)
        else:
            self.add_circuit(operation.definition, qubits, ())

    def _add_other(self, operation: Any, qubits: tuple[int, ...], clbits: list[int], scope: Mapping[Any, int]) -> None:
        free = any(map(is_free, getattr(operation, "params", ())))
        may_stay_whole = self._keeps_whole and self._condition == ALWAYS
        if isinstance(operation, Barrier | Delay) and not free:
            self._emit(operation.name, operation, qubits)
        elif _is_like(operation, Measure()):
            self._emit("measure", operation, qubits, record=self._next_record)
            self.memory.write(clbits[0], Condition.of(self._next_record), self._condition)
            self._next_record += 1
        elif _is_like(operation, Reset()):
            if qubits[0] in self._used:
                self._emit("reset", operation, qubits)
        elif isinstance(operation, ControlFlowOp):
            self._add_control_flow(operation, qubits, clbits, scope)
        elif isinstance(operation, Store):
            self.memory.store(operation, scope, self._condition)
        elif is_snapshot(operation):
            pass
        elif isinstance(operation, UnitaryGate):
            self._emit("unitary", operation, qubits)
        elif operation.name == "kraus":
            self._emit("kraus", _checked_channel(operation), qubits)
        elif free and operation.name in ENCODINGS:
            self._add_encoding(operation, qubits)
        elif free and type(operation) is MCPhaseGate and operation.ctrl_state == 2 ** (len(qubits) - 1) - 1:
            self._emit("mcphase", operation, qubits, operation.params)
        elif may_stay_whole and type(operation) is MCXGate and len(qubits) > 3:
            self._emit("mcx", operation, qubits)
        elif may_stay_whole and (whole := Excitation.of(operation, qubits)):
            self._emit("excitation", whole, whole.support, operation.params if free else ())
        elif (definition := definition_of(operation, free)) is not None:
            self.add_circuit(definition, qubits, clbits)
        elif free and not isinstance(operation, Delay):
            holder = QuantumCircuit(len(qubits))
            holder.append(operation, holder.qubits)
            self._emit("opaque", merged_modifiers(operation), qubits, holder.parameters)
        else:
            self._emit("unitary", as_unitary(operation), qubits)

    def _add_encoding(self, operation: Any, qubits: tuple[int, ...]) -> None:
        if any(not is_free(value) and complex(value).imag for value in operation.params):
            raise UnsupportedCircuitError(
                f"{operation.name!r} has both parameters and complex amplitudes. Bind them all, or keep them all real."
            )
        values = tuple(value if is_free(value) else complex(value).real for value in operation.params)
        is_varied = any(self._tilted_for & value.parameters for value in operation.params if is_free(value))
        amplitudes = Amplitudes(values, chooses_tilts=is_varied)
        for qubit in qubits:
            self._add_other(Reset(), (qubit,), [], {})
        numbers, rotation = itertools.count(), RYGate(0)
        for control, target in encoding_steps(len(qubits)):
            if control is None:
                self._emit("ry", rotation, (qubits[target],), [EncodingAngle(amplitudes, next(numbers))])
            else:
                self._emit("cx", CXGate(), (qubits[control], qubits[target]))
        for place, qubit in enumerate(qubits):
            tilt = [EncodingAngle(amplitudes, next(numbers))] if is_varied and place else []
            self._emit("ry", RYGate(TILT), (qubit,), tilt)

    def _add_control_flow(
        self, operation: ControlFlowOp, qubits: tuple[int, ...], clbits: list[int], scope: Mapping[Any, int]
    ) -> None:
        if isinstance(operation, BoxOp):
            self.add_circuit(operation.body, qubits, clbits)
        elif isinstance(operation, ForLoopOp):
            self._add_loop(operation, qubits, clbits)
        elif isinstance(operation, IfElseOp | SwitchCaseOp):
            outer = self._condition
            for condition, body in self.memory.branches(operation, scope):
                self._condition = outer & condition
                if self._condition != NEVER:
                    self.add_circuit(body, qubits, clbits)
            self._condition = outer
        else:
            raise _open_ended(operation.name)

    def _add_loop(self, operation: ForLoopOp, qubits: tuple[int, ...], clbits: list[int]) -> None:
        indices, counter, body = operation.params
        if not isinstance(indices, Sequence) or not (counter is None or isinstance(counter, ParameterExpression)):
            raise _open_ended(operation.name)
        what, way_out = f"A for_loop of {len(indices):,} turns", "Use fewer, or one gate for them all."
        check_gates(len(indices) * _unrolled_length(body), what, way_out)
        uses_counter, start = counter is not None and counter in body.parameters, self._steps
        for turn, index in enumerate(indices):
            self.add_circuit(body.assign_parameters({counter: index}) if uses_counter else body, qubits, clbits)
            if turn == 0:  # Now the definitions of the body's gates can be counted too.
                check_gates(len(indices) * (self._steps - start), what, way_out)

    def _emit(
        self,
        name: str,
        operation: Any,
        qubits: tuple[int, ...],
        angles: Sequence[Angle] = (),
        record: int | None = None,
    ) -> None:
        first = len(self.angles)
        self.angles.extend(angles)
        gate = Gate(name, operation, qubits, tuple(range(first, len(self.angles))), record)
        if name not in IDLE and name != "measure":
            self._used.update(qubits)
        if self._condition == ALWAYS:
            self.gates.append(gate)
        elif name == "opaque":
            raise UnsupportedCircuitError(
                f"The gate {operation.name!r} has parameters but no definition, so it cannot stand under a classical "
                "condition. Give it a definition."
            )
        elif name not in IDLE:
            self.gates.append(Gate("conditional", gate, qubits, gate.angles, record, self._condition))


def _unrolled_length(body: QuantumCircuit) -> int:
    """How many instructions the body of a loop holds, with its own loops unrolled. It must run to its end."""
    length = 0
    for instruction in body.data:
        if instruction.name in ("break_loop", "continue_loop"):
            raise _open_ended(instruction.name)
        turns = instruction.params[0] if instruction.name == "for_loop" else None
        blocks = instruction.operation.blocks if instruction.is_control_flow() else ()
        length += max(sum(map(_unrolled_length, blocks)), 1) * (len(turns) if isinstance(turns, Sequence) else 1)
    return length


def _is_like(operation: Any, standard: Measure | Reset) -> bool:
    """Whether this is Qiskit's instruction, or a device's own form of it, such as IBM's ``measure_2``."""
    return isinstance(operation, standard.base_class) or (
        operation.name.startswith(f"{standard.name}_")
        and (operation.num_qubits, operation.num_clbits) == (1, standard.num_clbits)
        and not operation.params
        and not isinstance(operation, Unitary)
        and operation.definition is None
    )


def _checked_channel(operation: Any) -> Any:
    operators = np.array(operation.params, dtype=complex)
    total = (operators.conj().swapaxes(1, 2) @ operators).sum(axis=0)
    if not np.allclose(total, np.eye(2**operation.num_qubits), rtol=0, atol=_KEEPS_TRACE):
        raise UnsupportedCircuitError("A channel does not preserve the trace. Give Kraus operators with Σ K†K = 1.")
    return operation


def _open_ended(name: str) -> UnsupportedCircuitError:
    return UnsupportedCircuitError(
        f"The control flow {name!r} makes a loop whose course is not fixed, so a rotation in it has no shift rule. "
        "Use a for_loop over fixed values, with an if_test in its body."
    )
