"""Templates: the parameterized circuits that are submitted. Each is built and transpiled once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from qiskit import transpile
from qiskit.circuit import ClassicalRegister, Parameter, ParameterVector, QuantumCircuit
from qiskit.primitives import BindingsArray
from qiskit.transpiler import TranspilerError

from .._analysis.model import Model
from .._circuits.angles import AngleMap
from .._circuits.emission import emit
from .._circuits.gates import IDLE, Gate
from .._errors import InputTypeError, UnsupportedCircuitError
from .devices import check_fits, fold_rzz, translated, warn_of_lost_noise, with_rzz_folded
from .fingerprints import circuit_digest
from .primitives import Profile
from .stand_ins import append_stand_in, stand_in_angles, stand_in_size

_Deriver = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Blueprint:
    """What a template does.

    Attributes:
        gates: The positions of the model's gates to apply.
        undo: Whether to undo them afterwards, at a second set of angles.
        measure: The qubits to measure, each with the letter of its basis, in the order of the bits.
    """

    gates: tuple[int, ...]
    undo: bool = False
    measure: tuple[tuple[int, str], ...] = ()


@dataclass(frozen=True)
class Template:
    """A circuit ready for its primitive.

    Attributes:
        circuit: The circuit to submit.
        logical: The same before transpilation.
        wires: Where each of the model's qubits ends up.
        derivers: Each appends, to a table of angles, the columns that follow from it.
        columns: The column of that table for each of the circuit's parameters.
    """

    circuit: QuantumCircuit
    logical: QuantumCircuit
    wires: list[int]
    derivers: tuple[_Deriver, ...]
    columns: np.ndarray

    def bindings(self, angles: np.ndarray, shape: tuple[int, ...]) -> BindingsArray:
        """The bindings for a table of angles, with one row for each."""
        for derive in self.derivers:
            angles = np.column_stack([angles, derive(angles)])
        return BindingsArray({self._names: angles.take(self.columns, axis=1).reshape(*shape, -1)}, shape)

    @cached_property
    def digest(self) -> str:
        """What identifies the logical circuit from one process to the next."""
        return circuit_digest(self.logical)

    @cached_property
    def _names(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in self.circuit.parameters)


class Compiler:
    """Makes and keeps the templates of one circuit on one primitive."""

    def __init__(self, model: Model, profile: Profile, pass_manager: Any) -> None:
        if pass_manager is not None and (not hasattr(pass_manager, "run") or hasattr(pass_manager, "target")):
            raise InputTypeError(
                f"pass_manager must be a PassManager, not {type(pass_manager).__name__}. Make one with "
                "generate_preset_pass_manager(optimization_level=2, backend=backend)."
            )
        self.model, self.profile, self.pass_manager = model, profile, pass_manager
        self._angles = list(ParameterVector("angle", 2 * len(model.angles)))
        self._templates: dict[Blueprint, Template] = {}

    @cached_property
    def whole(self) -> Blueprint:
        """The user's circuit, gate for gate."""
        return Blueprint(tuple(range(len(self.model.gates))))

    def active_qubits(self, positions: Sequence[int]) -> list[int]:
        """The qubits that some gates act on."""
        gates = (self.model.gates[position] for position in positions)
        return sorted({qubit for gate in gates if gate.name not in IDLE for qubit in gate.qubits})

    def template(self, blueprint: Blueprint) -> Template:
        """The template of a blueprint. It takes the model's angles, twice over if it undoes its gates."""
        if blueprint not in self._templates:
            self._templates[blueprint] = self._compile(blueprint)
        return self._templates[blueprint]

    @property
    def _is_physical(self) -> bool:
        return self.pass_manager is not None or self.model.circuit.layout is not None or self.profile.is_strict

    def _compile(self, blueprint: Blueprint) -> Template:
        profile, original = self.profile, self.model.circuit
        parameters = self._angles[: len(self.model.angles) * (1 + blueprint.undo)]
        derivers: list[_Deriver] = []
        circuit = logical = self._build(blueprint, parameters, derivers)
        wires = list(range(logical.num_qubits))
        if self.pass_manager is not None:
            circuit = self._transpiled(logical)
            wires = wires if circuit.layout is None else circuit.layout.final_index_layout()
        elif profile.is_strict:
            check_fits(original, profile.target)
        if profile.family == "runtime" and profile.target is None:  # Its twirling knows only IBM's gates.
            circuit = transpile(circuit, basis_gates=["rz", "sx", "x", "cx", "cz", "ecr"], optimization_level=0)
        known = set((original if self.pass_manager is None else circuit).count_ops())
        folds = self._is_physical and "rzz" in circuit.count_ops()
        if folds:
            circuit, angles, added = with_rzz_folded(circuit)
            derivers.append(partial(_folded, AngleMap(angles, parameters)))
            parameters += added
        if folds or (self._is_physical and self.pass_manager is None):
            circuit = translated(circuit, profile.target, known & {"rx", "ry", "p", "h", "id", "u", "u1", "u2", "u3"})
        if not circuit.num_parameters:  # A batch of bindings needs something to bind.
            circuit = circuit.copy()
            circuit.compose(self._idle_rotation(parameters, derivers), [wires[0]], front=True, inplace=True)
        if profile.is_strict:
            check_fits(circuit, profile.target)
        if self.pass_manager is None and blueprint.gates == self.whole.gates:
            warn_of_lost_noise(original, circuit, profile.backend)
        circuit.global_phase = 0  # Runtime fails on a parameter that is left only there.
        column = {parameter: index for index, parameter in enumerate(parameters)}
        return Template(circuit, logical, wires, tuple(derivers), np.array([column[p] for p in circuit.parameters]))

    def _transpiled(self, circuit: QuantumCircuit) -> QuantumCircuit:
        try:
            return self.pass_manager.run(circuit)
        except TranspilerError as error:
            cure = "Check that it suits this circuit."
            if self.model.circuit.layout is not None:
                cure = "The circuit has been transpiled already, so leave out pass_manager=."
            raise UnsupportedCircuitError(f"The pass manager failed: {error}. {cure}") from error

    def _idle_rotation(self, parameters: list[Parameter], derivers: list[_Deriver]) -> QuantumCircuit:
        parameters.append(Parameter("idle"))
        derivers.append(_zeros)
        rotation = QuantumCircuit(1)
        rotation.rz(parameters[-1], 0)
        return translated(rotation, self.profile.target if self._is_physical else None, ())

    def _build(self, blueprint: Blueprint, parameters: list[Parameter], derivers: list[_Deriver]) -> QuantumCircuit:
        """The logical circuit. Adds to ``parameters`` and ``derivers`` what its stand-ins need."""
        model, gates, measure = self.model, [self.model.gates[k] for k in blueprint.gates], blueprint.measure
        if measure and self.profile.family == "statevector" and not self._is_physical:
            # This sampler would simulate the idle qubits too.
            kept = sorted({*self.active_qubits(blueprint.gates), *dict(measure)})
            wire = {qubit: index for index, qubit in enumerate(kept)}
            gates = [replace(g, qubits=tuple(map(wire.__getitem__, g.qubits))) for g in gates if g.name not in IDLE]
            circuit, measure = QuantumCircuit(len(kept)), tuple((wire[qubit], basis) for qubit, basis in measure)
        else:
            circuit = QuantumCircuit(model.circuit.qubits, *model.circuit.qregs)
        runs_matrices = self.profile.family in ("local", "statevector") and not self._is_physical
        for inverse in (False, True)[: 1 + blueprint.undo]:
            first = inverse * len(model.angles)
            angles = self._angles[first:]
            for gate in gates[:: -1 if inverse else 1]:
                if gate.name == "opaque" and not (runs_matrices and len(gate.qubits) > 2):
                    _add_stand_in(circuit, gate, inverse, first, parameters, derivers)
                else:
                    emit(circuit, gate, angles, inverse=inverse)
        if measure:
            _add_measurements(circuit, measure)
        return circuit


def _add_stand_in(
    circuit: QuantumCircuit,
    gate: Gate,
    inverse: bool,
    first: int,
    parameters: list[Parameter],
    derivers: list[_Deriver],
) -> None:
    added = list(ParameterVector(f"matrix{len(derivers)}", stand_in_size(gate)))
    append_stand_in(circuit, gate.qubits, added)
    parameters += added
    derivers.append(partial(stand_in_angles, gate, inverse, [first + angle for angle in gate.angles]))


def _add_measurements(circuit: QuantumCircuit, measure: tuple[tuple[int, str], ...]) -> None:
    for qubit, basis in measure:
        if basis == "Y":
            circuit.sx(qubit)
        elif basis == "X":
            circuit.h(qubit)
    register = ClassicalRegister(len(measure), "bits")
    circuit.add_register(register)
    circuit.barrier([qubit for qubit, _ in measure])
    circuit.measure([qubit for qubit, _ in measure], register)


def _folded(angles: AngleMap, table: np.ndarray) -> np.ndarray:
    return fold_rzz(angles(table))


def _zeros(table: np.ndarray) -> np.ndarray:
    return np.zeros(len(table))
