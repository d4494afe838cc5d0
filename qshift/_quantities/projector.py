"""Overlaps with a target state. A device runs the circuit, undoes the target's, and counts the shots that read zero."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.circuit.library import StatePreparation
from qiskit.quantum_info import Statevector

from .._adjoint.overlaps import ExactOverlap
from .._circuit.model import Model, snapshot
from .._common.errors import InputError, InputTypeError, UnsupportedCircuitError, check_size
from .._journal.subjects import Description
from .._measurement.circuits import active_qubits
from .._measurement.pubs import Frequencies
from .._measurement.sampler import SamplerReadout, distribution_circuit
from .._operators.observables import StandsAlone
from .._pipeline.quantity import FromStates, Quantity, Topic, derivatives_from_states
from .._pipeline.setup import Connection, Setup, Sizes
from .._rules.commuting_rotations import parameter_frequencies
from .._rules.derivatives import count_evaluations
from .._rules.parameter_shift import BaseRule, ParameterShift
from .._rules.requests import FEWER_ENTRIES, Request
from .._rules.variables import Variables
from .state import Distribution, StateSetup

_NORMALIZED = 1e-8  # Qiskit's own tolerance.
_SEPARABLE = 1e-13
_WIDEST_PREPARED = 14  # Qubits. A general state on more takes over 30,000 gates.


class Projector(StandsAlone):
    """The observable |target⟩⟨target|, whose expectation value is the overlap |⟨target|U(x)|0⟩|².

    It goes wherever an observable does, alone or in a list. A device measures it through a Sampler, by the circuit
    followed by the target's inverse. The embedded simulator finds it exactly, for wide shallow circuits too.

    Args:
        target: A ``Statevector``, or the circuit that prepares the state. That may share parameters with the
            circuit, and may hold its own, which come after the circuit's in ``Expectation.parameters``. Later changes
            to it have no effect.

    Raises:
        QShiftError: If the target is neither, or is a vector whose norm is not 1.

    Example:
        >>> from qiskit.quantum_info import Statevector
        >>> overlap = qshift.Expectation(circuit, qshift.Projector(Statevector.from_label("1")))  # sin²(t/2)
        >>> overlap.gradient([np.pi / 2]).value
        array([0.5])
    """

    def __init__(self, target: QuantumCircuit | Statevector) -> None:
        if isinstance(target, QuantumCircuit):
            self._target = snapshot(target)
        elif not isinstance(target, Statevector):
            raise InputTypeError(
                f"A Projector's target must be a QuantumCircuit or a Statevector, not {type(target).__name__}. Wrap "
                "amplitudes in Statevector(...), and a label in Statevector.from_label(...)."
            )
        elif not target.num_qubits:
            raise InputError(f"The target has the dimensions {target.dims()}. Give a state of qubits.")
        elif not abs((norm := np.linalg.norm(target.data)) - 1) <= _NORMALIZED:
            raise InputError(f"The target has the norm {norm:.10g}, and a state has 1. Divide it by its norm.")
        else:
            self._target = Statevector(target.data / norm)

    def __repr__(self) -> str:
        return f"<Projector on {self._target.num_qubits} qubit(s), with {len(parameters_of(self))} parameter(s)>"


def parameters_of(projector: Projector) -> Sequence[Parameter]:
    """Those of the target."""
    return projector._target.parameters if isinstance(projector._target, QuantumCircuit) else ()


class OverlapSetup(Setup):
    """A circuit and one target, on a Sampler."""

    def __init__(self, model: Model, connection: Connection, light_cones: bool, projector: Projector) -> None:
        super().__init__(model, connection, light_cones)
        self._target = _placed(projector._target, model)
        self.target_model = None
        if isinstance(self._target, QuantumCircuit):
            self.target_model = Model(self._target, model.parameters.differentiated, model.parameters.all)
            self.target_model.require_pure("A Projector's target")

    def _describe(self, description: Description) -> None:
        description.add("projector")
        if isinstance(self._target, Statevector):
            description.add_amplitudes(self._target.data)
        else:
            description.add_circuit(self._target, self.model.parameters.all)

    def quantity(self, request: Request, rule: BaseRule) -> Quantity:
        """Some derivatives of the overlap."""
        return Overlap(self, request, rule)

    def sizes(self, point: np.ndarray) -> Sizes:
        """Those of a probability, which on many qubits is mostly tiny."""
        return super().sizes(point)._replace(is_relative=True)

    @cached_property
    def frequencies(self) -> list[np.ndarray | None]:
        """For each parameter, the frequencies that the overlap can hold along it, if they can be listed."""
        setup = self if self.target_model is None else self.undoing
        return parameter_frequencies(setup.model, setup.reach)

    @cached_property
    def exact(self) -> ExactOverlap:
        """The overlap computed from the two states."""
        target = self._target.data if self.target_model is None else self.target_model.rewritten(self.defaults)
        return ExactOverlap(self.model, target)

    @cached_property
    def undoing(self) -> StateSetup:
        """The circuit followed by the target's inverse."""
        target, parameters = self._target, self.model.parameters
        undone = target if isinstance(target, QuantumCircuit) else _preparation(target)
        model = Model(self.model.circuit, parameters.differentiated, parameters.all, undone)
        return StateSetup(model, self.connection, self.light_cones)

    def evaluations(self, request: Request, rule: BaseRule) -> int:
        """What a request would take. No gate of a vector's preparation is shifted, so that is not synthesized."""
        if self.target_model is not None:
            return Survival.of(self.undoing, request, rule).evaluations()
        return count_evaluations(request, Variables(self.model, rule, self.is_literal), self.reach)


@dataclass(frozen=True)
class Overlap(Quantity):
    """Some derivatives of |⟨target|ψ⟩|²."""

    setup: OverlapSetup
    request: Request
    rule: BaseRule

    @property
    def topic(self) -> Topic:
        return Topic(("overlap",), self.rule, self.request)

    def readout(self) -> SamplerReadout:
        return self._survival.readout()

    def from_states(self) -> FromStates | None:
        setup, request, rule = self.setup, self.request, self.rule
        if not isinstance(rule, ParameterShift):
            return None
        variables = Variables(setup.model, rule)
        return derivatives_from_states(setup.exact, request, (), variables, lambda: setup.evaluations(request, rule))

    def heeding_noise(self) -> Quantity | None:
        return None if self.setup.noise is None else self._survival.heeding_noise()

    @property
    def _survival(self) -> Survival:
        return Survival.of(self.setup.undoing, self.request, self.rule)


@dataclass(frozen=True)
class Survival(Distribution):
    """Some derivatives of the chance that all the wires read zero."""

    @classmethod
    def of(cls, setup: StateSetup, request: Request, rule: BaseRule) -> Survival:
        """On the qubits that a gate touches. Reading the others could only add errors."""
        return cls(setup, request, tuple(active_qubits(setup.model.gates)) or (setup.model.logical_qubits[0],), rule)

    def readout(self) -> SamplerReadout:
        check_size(self.request.size, f"a derivative by {self.request.m} parameters", FEWER_ENTRIES)
        recipe = distribution_circuit(compiler := self.setup.compiler, self.wires)[0]
        return SamplerReadout(compiler, self.scheme(()), [(recipe, Frequencies((0,), 1))])

    def from_noisy_states(self) -> None:
        return None


def _placed(target: QuantumCircuit | Statevector, model: Model) -> QuantumCircuit | Statevector:
    """The target on the qubits where the circuit leaves its state."""
    circuit, logical, layout = model.circuit, model.logical_qubits, getattr(target, "layout", None)
    if layout is not None:
        if (target.num_qubits, list(layout.final_index_layout())) != (circuit.num_qubits, logical):
            raise UnsupportedCircuitError(
                "The target has been transpiled to other qubits than the circuit. Give both as they were before, with "
                "pass_manager=, which then routes them together."
            )
        return target
    if target.num_qubits != len(logical):
        raise InputError(
            f"The target has {target.num_qubits} qubits, but the circuit has {len(logical)}"
            f"{' before transpiling' * (circuit.layout is not None)}. Give a state of them all."
        )
    if logical == list(range(circuit.num_qubits)):
        return target
    target = target if isinstance(target, QuantumCircuit) else _preparation(target)
    return QuantumCircuit(circuit.num_qubits, target.num_clbits).compose(target, logical)


def _preparation(state: Statevector) -> QuantumCircuit:
    """A circuit that prepares a vector. A product state gets one gate for each qubit."""
    circuit, width, largest = QuantumCircuit(state.num_qubits), state.num_qubits, int(np.abs(state.data).argmax())
    pairs = [state.data[[largest & ~(1 << qubit), largest | 1 << qubit]] for qubit in range(width)]
    factors = [pair / np.linalg.norm(pair) for pair in pairs]
    product = reduce(np.kron, factors[::-1])
    if np.linalg.norm(state.data - np.vdot(product, state.data) * product) <= _SEPARABLE:
        for qubit, (zero, one) in enumerate(factors):
            if one:
                circuit.u(2 * np.arctan2(abs(one), abs(zero)), np.angle(one) - np.angle(zero), 0, qubit)
        return circuit
    way_out = "Give the target as the circuit that prepares it; or leave out shots, rule= and jobs= for exact results."
    check_size(2**width, f"a circuit that prepares a general state of {width} qubits", way_out, 2**_WIDEST_PREPARED)
    circuit.append(StatePreparation(state), circuit.qubits)
    return circuit
