"""What can be asked of a state: its distribution and its fidelities here, and its geometry in ``metric``."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from qiskit.circuit import Qubit
from scipy import sparse

from .._adjoint.outputs import ExactDistribution, ExactOutputs
from .._circuit.light_cones import angles_in_cones, readout_cone
from .._common.digests import digest
from .._common.errors import InputError, InputTypeError, check_size, whole_number
from .._common.recent import Recent
from .._estimate import Estimate
from .._measurement.sampler import FidelityReadout, SamplerReadout, distribution_circuit
from .._operators.observables import Terms
from .._pipeline.experiment import Experiment
from .._pipeline.quantity import FromStates, Quantity, Topic, derivatives_from_states
from .._pipeline.setup import Setup
from .._rules.derivatives import count_evaluations, distribution_scheme
from .._rules.parameter_shift import DEFAULT_RULE, BaseRule, ParameterShift
from .._rules.requests import Request
from .._rules.scheme import Scheme
from .._rules.variables import Variables
from .._shots.forms import Shots, checked_shots
from .metric.force import ExactForce, Force
from .metric.geometric_tensor import GeometricTensor, Method, check_method
from .metric.overlap import MetricCircuit, metric_circuit
from .noisy import caveat_of_spread_angles, noisy_distribution

MAX_OUTCOMES = 2**22
_FEWER_QUBITS = "Choose fewer with qubits=[...]."


class StateSetup(Setup):
    """A circuit on a Sampler."""

    def metric(
        self,
        approximation: str | None,
        rule: BaseRule,
        method: Method = None,
        shots: Shots = None,
        is_rehearsal: bool = False,
    ) -> Experiment:
        """The experiment that measures the metric.

        The choice of a method depends on the form of the shots. In a rehearsal, which runs nothing, a fake backend
        chooses as its device would, whether or not it could simulate the circuits.
        """
        if not (approximation is None or approximation in ("diagonal", "block-diagonal")):
            raise InputError(f"approximation must be None, 'diagonal' or 'block-diagonal', not {approximation!r}.")
        self.model.require_pure("The metric")
        if isinstance(rule, ParameterShift):  # The metric takes its slots one by one, and has no choice of rules.
            rule = replace(rule, fewest=DEFAULT_RULE.fewest)
        return self.experiment(replace(self._tensor(rule, method, shots, is_rehearsal), approximation=approximation))

    def geometric_tensor(self, method: Method = None, shots: Shots = None, is_rehearsal: bool = False) -> Experiment:
        """The experiment that measures the complex tensor."""
        self.model.require_pure("The geometric tensor")
        return self.experiment(replace(self._tensor(DEFAULT_RULE, method, shots, is_rehearsal), is_complex=True))

    def _tensor(self, rule: BaseRule, method: Method, shots: Shots, is_rehearsal: bool) -> GeometricTensor:
        check_method(method, rule, device := self.device)
        each = checked_shots(shots) or device.billing.default_shots
        is_sampled = bool(each) or not (device.gives_ideal_states or device.gives_noisy_states)
        is_simulated = device.capabilities.is_simulator or (device.transport.is_free and not is_rehearsal)
        return GeometricTensor(self.compiler, self.light_cones, rule, method, is_sampled, each == 1, is_simulated)

    def force(self, terms: Terms, points: np.ndarray, shots: Shots = None) -> Estimate:
        """Im⟨ψ|M|∂ψ⟩, shape ``(P, m)``, for one observable and with traceless generators."""
        self.model.require_pure("The force of real-time evolution")
        key = digest(terms.letters, terms.weights.toarray())
        exact = partial(self.kept.get, key, partial(ExactForce, self.model, terms))
        experiment = self.experiment(Force(self.compiler, self.light_cones, (key, terms.constants[0]), terms, exact))
        return experiment.estimate(points, (len(points),), shots, None)[0]

    def phases(self, points: np.ndarray, shots: Shots = None) -> np.ndarray:
        """Im⟨ψ|∂ψ⟩, shape ``(P, m)``, with traceless generators."""
        no_terms = np.zeros((0, self.model.num_qubits), dtype=np.uint8)
        return np.asarray(self.force(Terms(no_terms, sparse.csr_array((1, 0)), np.ones(1), ()), points, shots).value)

    def fidelity(self) -> Experiment:
        """The experiment whose points are each an x followed by a y."""
        self.model.require_pure("The fidelity")
        return self.experiment(Fidelity(self))

    def distribution(self, request: Request, wires: tuple[int, ...], rule: BaseRule) -> Experiment:
        """The experiment that measures a derivative of the distribution on some wires."""
        return self.experiment(Distribution(self, request, wires, rule))

    @cached_property
    def kept(self) -> Recent:
        """What computes distributions and forces from states. Several requests share each."""
        return Recent(4)

    def wires(self, qubits: Iterable[int | Qubit] | None = None) -> tuple[int, ...]:
        """Where the qubits of a distribution are at the end of the circuit. By default all are measured."""
        circuit, logical = self.model.circuit, self.model.logical_qubits
        if qubits is None:
            qubits = range(len(logical))
        if not isinstance(qubits, Iterable) or isinstance(qubits, set | frozenset):
            raise InputTypeError(f"qubits must be a list such as [0, 2], not {qubits!r}.")
        original = circuit.qubits if circuit.layout is None else list(circuit.layout.input_qubit_mapping)
        chosen = [original.index(q) if q in original else whole_number("A qubit", q, 0) for q in qubits]
        if not chosen or len(set(chosen)) < len(chosen) or max(chosen) >= len(logical):
            raise InputError(f"qubits must list distinct qubits from 0 to {len(logical) - 1}, but is {chosen}.")
        check_size(2 ** len(chosen), f"the distribution of {len(chosen)} qubits", _FEWER_QUBITS, limit=MAX_OUTCOMES)
        return tuple(logical[qubit] for qubit in chosen)


@dataclass(frozen=True)
class Distribution(Quantity):
    """A derivative of the probabilities of the outcomes on some wires."""

    setup: StateSetup
    request: Request
    wires: tuple[int, ...]
    rule: BaseRule
    heeds_noise: bool = False

    @property
    def topic(self) -> Topic:
        return Topic(("distribution", list(map(int, self.wires))), self.rule, self.request)

    def readout(self) -> SamplerReadout:
        compiler, outcomes = self.setup.compiler, 2 ** len(self.wires)
        what = f"this derivative of the distribution of {len(self.wires)} qubits"
        check_size(outcomes * self.request.size, what, _FEWER_QUBITS)
        return SamplerReadout(compiler, self.scheme((outcomes,)), [distribution_circuit(compiler, self.wires)])

    def scheme(self, axes: tuple[int, ...]) -> Scheme:
        """The scheme for some means of functions of the bits."""
        if self._is_noisy and self.request.orders[-1] and isinstance(self.rule, ParameterShift):
            caveat_of_spread_angles(self.setup.compiler)
        return distribution_scheme(self.request, self._variables, self._reach(), axes)

    def evaluations(self) -> int:
        """Those of the scheme, found without it."""
        return count_evaluations(self.request, self._variables, self._reach())

    def from_states(self) -> FromStates | None:
        return self._by_sweeps(self.setup.kept.get(self.wires, lambda: ExactDistribution(self.setup.model, self.wires)))

    def from_noisy_states(self) -> FromStates | None:
        setup = self.setup
        return self._by_sweeps(setup.kept.get(self.wires, lambda: noisy_distribution(setup.compiler, self.wires)))

    def heeding_noise(self) -> Quantity | None:
        return None if self.setup.noise is None or self._is_noisy else replace(self, heeds_noise=True)

    @property
    def _is_noisy(self) -> bool:
        return self.heeds_noise or self.setup.heeds_noise

    def _by_sweeps(self, exact: ExactOutputs) -> FromStates | None:
        return derivatives_from_states(exact, self.request, (2 ** len(self.wires),), self._variables, self.evaluations)

    @property
    def _variables(self) -> Variables:
        return self.setup.variables(self.rule, self.heeds_noise)

    def _reach(self) -> np.ndarray:
        model, has_cones = self.setup.model, self.setup.light_cones and not self._is_noisy
        return angles_in_cones(model, readout_cone(model, self.wires) if has_cones else None, 1)


@dataclass(frozen=True)
class Fidelity(Quantity):
    """|⟨ψ(y)|ψ(x)⟩|², whose points are each an x followed by a y."""

    setup: StateSetup

    @property
    def topic(self) -> Topic:
        return Topic(("fidelity",), points=2)

    def readout(self) -> FidelityReadout:
        model, compiler = self.setup.model, self.setup.compiler
        reach = np.zeros((len(model.angles), 1), dtype=bool)
        scheme = distribution_scheme(self.setup.request(0), Variables(model, DEFAULT_RULE), reach, ())
        return FidelityReadout(compiler, scheme, [metric_circuit(compiler, MetricCircuit(np.arange(len(model.gates))))])
