"""The analysed circuit: its gates, its slots, and how the slots follow the parameters."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import chain

import numpy as np
from qiskit.circuit import Parameter, QuantumCircuit
from scipy import sparse

from .._common.defaults import Defaults
from .._common.errors import InputTypeError, UnsupportedCircuitError
from .amplitude_encoding import EncodingAngle
from .angles import Angle, AngleMap
from .classical_control import Condition
from .gates import IDLE, WHOLE, Gate, Lowered
from .inversion import followed_by_inverse
from .lowering import Lowering, lower, with_plain_gates
from .matrix_gates.derivatives import with_matrix_gates_expanded
from .parameters import Parameters, WrtLike
from .purification import Purification, ancillas_needed, can_purify

_DIAGONAL_ROTATIONS = ("rz", "p", "rzz", "cp", "mcphase")
_KEEP_BIT_STRINGS = ("x", "y", "z", "s", "sdg", "t", "tdg", "u1", "cx", "cy", "cz", "swap", "ccx")
_WIDEST_COMPACT = 24  # On more qubits, the choice of an engine needs the plain gates.
_SPARE_ANCILLAS = 8  # A gradient from states is about 2⁸ times quicker, number for number, than one from shifts.
_DYNAMICS = {
    "measure": "a mid-circuit measurement",
    "reset": "a mid-circuit reset",
    "if_else": "an if_else",
    "kraus": "a noise channel",
}


def snapshot(circuit: QuantumCircuit) -> QuantumCircuit:
    """A copy of a user's circuit, once it is clear that it is one."""
    if not isinstance(circuit, QuantumCircuit):
        raise InputTypeError(f"circuit must be a QuantumCircuit, not {type(circuit).__name__}.")
    if circuit.num_qubits == 0:
        raise UnsupportedCircuitError("The circuit has no qubits. Give it at least one.")
    copied = circuit.copy()
    if "annotated" in circuit.count_ops():  # QPY loses track of such gates' parameters; appending finds them.
        copied.clear()
        for instruction in circuit.copy().data:
            copied.append(instruction.operation, instruction.qubits, instruction.clbits)
    return copied


class Model:
    """A snapshot of a circuit, lowered so that every free angle belongs to one gate.

    A *slot* is an angle that depends on a differentiated parameter. With ``expand_matrix_gates``, those of gates that
    have no definition become the angles of rotations, where they can. With ``choose_tilts``, an encoding that
    holds slots is tilted anew at each point. Excitations and ``mcx`` gates are lowered only when the plain ``gates``
    are first needed.

    Args:
        parameters: All that a point holds, if there are more than the circuit's.
        undone: A circuit of the same width that prepares a pure state. Its inverse follows the circuit's gates.

    Attributes:
        circuit: A copy of the user's circuit.
        num_qubits: Its width.
        dynamics: Which of "measure", "reset", "if_else" and "kraus" it holds.
        measurements: The qubit whose final value each measured classical bit holds.
        recorded_bits: The other classical bits that are written: no qubit holds their value at the end.
        parameters: Its parameters, and those to differentiate by.
        axes: The derivative axis of each differentiated column.
    """

    def __init__(
        self,
        circuit: QuantumCircuit,
        wrt: WrtLike,
        parameters: Sequence[Parameter] | None = None,
        undone: QuantumCircuit | None = None,
        *,
        expand_matrix_gates: bool = False,
        choose_tilts: bool = False,
    ) -> None:
        self.circuit, self.undone, width = snapshot(circuit), undone, circuit.num_qubits
        parameters = self.circuit.parameters if parameters is None else parameters
        holder = "the circuit" if len(parameters) == self.circuit.num_parameters else "the function"
        self.parameters = Parameters(parameters, wrt, holder)
        varied = set(self.parameters.differentiated)
        tilted, is_compact = varied if choose_tilts else (), width <= _WIDEST_COMPACT and not expand_matrix_gates
        lowered = replace(lower(self.circuit, Lowering(width, tilted, is_compact)), parameters=self.parameters.all)
        if undone is not None:
            lowered = followed_by_inverse(lowered, lower(undone, Lowering(width, tilted)))
        if expand_matrix_gates:
            lowered = with_matrix_gates_expanded(lowered, varied)
        self._adopt(lowered)
        finals = {Condition.of(qubit): qubit for qubit in range(self.num_qubits)}
        self.measurements = {clbit: finals[value] for clbit, value in lowered.bits.items() if value in finals}
        self.recorded_bits = sorted(lowered.bits.keys() - self.measurements.keys())
        self.axes = {column: axis for axis, column in enumerate(self.parameters.wrt.tolist())}
        _ = self.compact.angles  # A bad angle is refused now.

    def _adopt(self, lowered: Lowered) -> None:
        self._lowered, self.num_qubits = lowered, lowered.num_qubits
        names = {name for gate in lowered.gates if not gate.is_unitary for name in (gate.name, gate.body.name)}
        self.dynamics = frozenset(_DYNAMICS) & {"if_else" if name == "conditional" else name for name in names}

    @property
    def compact(self) -> Model:
        """The model with its excitations and ``mcx`` gates kept whole. Only the adjoint method can run it."""
        return self._compact or self

    @cached_property
    def _compact(self) -> Model | None:
        if not self.is_pure or not self._has_whole_gates:
            return None
        model = copy.copy(self)
        model._plain, model._compact = self._lowered, None
        return model

    @property
    def _has_whole_gates(self) -> bool:
        return any(gate.name in WHOLE for gate in self._lowered.gates)

    @cached_property
    def _plain(self) -> Lowered:
        return with_plain_gates(self._lowered) if self._has_whole_gates else self._lowered

    @cached_property
    def gates(self) -> tuple[Gate, ...]:
        """Its plain gates."""
        return self._plain.gates

    @cached_property
    def angles(self) -> AngleMap:
        """The map from points to angles."""
        return AngleMap(self._plain.angles, self._plain.parameters)

    @cached_property
    def gate_of(self) -> np.ndarray:
        """The gate that holds each angle."""
        return np.array([k for k, gate in enumerate(self.gates) for _ in gate.angles], dtype=np.intp)

    @cached_property
    def dependence(self) -> sparse.csr_array:
        """Which angles depend on which differentiated parameter, shape ``(m, angles)``."""
        columns = [self.angles.columns(angle) for angle in range(len(self.angles))]
        starts = np.cumsum([0, *map(len, columns)])
        read = np.fromiter(chain.from_iterable(columns), dtype=np.intp, count=starts[-1])
        shape = len(self.parameters.all), len(columns)
        return sparse.csc_array((np.ones(len(read), dtype=bool), read, starts), shape).tocsr()[self.parameters.wrt]

    def rewritten(self, defaults: Defaults) -> Model:
        """The model with its differentiated matrix gates and encodings in the form that some defaults ask for."""
        compact = self.compact
        slots = (compact.angles.expressions[slot] for slot in np.flatnonzero(compact.is_slot))
        expands = defaults.rewrites_matrix_gates and compact.has_opaque_slots
        tilts = defaults.chooses_encoding_tilts and any(isinstance(slot, EncodingAngle) for slot in slots)
        if not expands and not tilts:
            return self
        return self.by(self.parameters.differentiated, expand_matrix_gates=expands, choose_tilts=tilts)

    def by(self, wrt: Sequence[Parameter], **options: bool) -> Model:
        """A new model of the same circuit, differentiated by other parameters."""
        return Model(self.circuit, wrt, self.parameters.all, self.undone, **options)

    def with_angles_of(self, others: Sequence[Model], coefficients: Sequence[Angle] = ()) -> Model:
        """A model that also holds the angles of others with the same parameters, and coefficients as angles.

        It is for measuring distances between points, and can never be run.
        """
        if not others and not coefficients:
            return self
        joined = Lowering(self.num_qubits)
        for lowered in (each._lowered for each in (self, *others)):
            for gate in lowered.gates:
                joined.add_gate(gate, [lowered.angles[angle] for angle in gate.angles])
        for coefficient in coefficients:
            joined.add_gate(Gate("coefficient", None, (0,)), [coefficient])
        model = Model.__new__(Model)
        model.circuit, model.parameters, model.axes = self.circuit, self.parameters, self.axes
        model._adopt(replace(self._lowered, gates=tuple(joined.gates), angles=tuple(joined.angles)))
        return model

    def with_gates(self, gates: tuple[Gate, ...], num_qubits: int | None = None) -> Model:
        """This model with other plain gates, which hold the same angles in the same order."""
        model = copy.copy(self)
        model._adopt(replace(self._plain, num_qubits=num_qubits or self.num_qubits, gates=gates))
        model._plain, model.gates, model.angles = model._lowered, gates, self.angles
        vars(model).pop("gate_of", None)
        return model

    @property
    def is_pure(self) -> bool:
        """Whether every gate is unitary, so that the circuit prepares one pure state."""
        return not self.dynamics

    @cached_property
    def purified(self) -> Model | None:
        """A pure model with the same angles, whose first qubits end in the state that this one's do.

        It is for simulation only: its ``circuit`` is still the user's. ``None`` if a channel is too wide, or if
        the ancillas are so many that density matrices are cheaper.
        """
        if not can_purify(self.gates) or ancillas_needed(self.gates) > self.num_qubits + _SPARE_ANCILLAS:
            return None
        purification = Purification(self.gates, range(self.num_qubits))
        purification.seal(range(self.num_qubits))
        order = dict.fromkeys([*map(purification.places.get, range(self.num_qubits)), *purification.line])
        number = {qubit: place for place, qubit in enumerate(order)}
        gates = tuple(replace(gate, qubits=tuple(number[q] for q in gate.qubits)) for gate in purification.gates)
        return self.with_gates(gates, len(order))

    @cached_property
    def is_slot(self) -> np.ndarray:
        """Whether each angle depends on a differentiated parameter."""
        return np.bincount(self.dependence.indices, minlength=len(self.angles)) > 0

    @cached_property
    def leverage(self) -> np.ndarray:
        """The radians that each angle's fastest rotation turns by for one unit: 1, but for an excitation's time."""
        gates = (self.gates[position] for position in self.gate_of.tolist())
        return np.array([2 * max(map(abs, g.operation.coefficients)) if g.name == "excitation" else 1.0 for g in gates])

    @cached_property
    def is_coefficient(self) -> np.ndarray:
        """Whether each angle is in truth a coefficient, which ``with_angles_of`` has added."""
        return np.array([self.gates[position].name == "coefficient" for position in self.gate_of.tolist()], dtype=bool)

    @cached_property
    def is_radians(self) -> np.ndarray:
        """Whether each angle is that of a rotation. Those of an opaque gate are its parameters, in any units."""
        return np.array([self.gates[position].has_shift_rule for position in self.gate_of.tolist()], dtype=bool)

    @property
    def has_opaque_slots(self) -> bool:
        """Whether a gate with no definition holds a differentiated parameter."""
        return any(self.gates[position].name == "opaque" for position in self.gate_of[self.is_slot].tolist())

    @cached_property
    def moves_state(self) -> np.ndarray:
        """Whether each angle can matter. A diagonal rotation of a bit string only adds a global phase."""
        definite = set(range(self.num_qubits))
        moves = np.ones(len(self.angles), dtype=bool)
        for gate in self.gates:
            if gate.name in _DIAGONAL_ROTATIONS:
                moves[list(gate.angles)] = not definite.issuperset(gate.qubits)
            elif gate.name not in IDLE and not (gate.name in _KEEP_BIT_STRINGS and definite.issuperset(gate.qubits)):
                definite.difference_update(gate.qubits)
        return moves

    @cached_property
    def logical_qubits(self) -> list[int]:
        """Where each qubit that the user wrote ends up: itself, unless the circuit was transpiled."""
        layout = self.circuit.layout
        return list(range(self.num_qubits)) if layout is None else list(layout.final_index_layout())

    def require_pure(self, what: str) -> None:
        """Refuse a circuit whose state is mixed. ``what`` is the subject of the message, such as "The metric"."""
        if not self.is_pure:
            found = " and ".join(words for name, words in _DYNAMICS.items() if name in self.dynamics)
            raise UnsupportedCircuitError(
                f"{what} needs a pure state, but the circuit has {found}. Use controlled gates and fresh qubits in "
                "their place; noise belongs in the primitive's noise model."
            )

    def require_shift_rule(self, slots: np.ndarray) -> None:
        """Refuse slots that are not the angle of a rotation."""
        for position in self.gate_of[slots].tolist():
            if not (gate := self.gates[position]).has_shift_rule:
                raise UnsupportedCircuitError(
                    f"The gate {gate.operation.name!r} on qubits {list(gate.qubits)} has no parameter-shift rule, "
                    "because it has no definition in terms of rotations. Give it one, or use finite differences: "
                    "rule=qshift.CentralDifference(step)."
                )
