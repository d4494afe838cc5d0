"""What IBM Runtime bills: the shots of its twirling and error mitigation, and the limits of one of its jobs.

The rules are those that its options document. ``Cost.seconds`` turns jobs and shots into time.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit

from ..._common.digests import digest, plain
from ..._common.errors import InputError, QShiftError
from ..._common.recent import Recent
from ..answers import ENOUGH_TWIRLS
from ..billing import RESULT_BYTES, Billing, JobLimits, configured_shots
from ..primitive import Primitive

IBM_EXECUTIONS = 10_000_000
_DEFAULT_SHOTS = 4096
_NUMBERS_PER_GATE = 12  # A logical gate becomes several native ones, each some tens of bytes before compression.
_NUMBERS_PER_TWIRLED_GATE = 150  # Each layer then comes with the instructions for drawing its twirls.
# The control system's instructions for each gate.
# Each binding also starts its qubits, turns them into a basis and measures them.
_INSTRUCTIONS = {"barrier": 0, "rz": 1, "delay": 1, "sx": 2, "x": 2, "cz": 5, "measure": 10, "reset": 17}
_FOR_EACH_BINDING = 50 + 7 + 10
_NOISE_FACTORS = (1.0, 3.0, 5.0)
_FEWEST_SHOTS_EACH, _MOST_RANDOMIZATIONS = 64, 32
_MAX_OVERHEAD = 100.0


@dataclass(frozen=True)
class Mitigation:
    """The options that decide the shots. A count is ``None`` where Runtime chooses it.

    Attributes:
        twirls_gates: Whether the gates are twirled.
        twirls_measurements: Whether the measurements are.
        randomizations: The number of randomizations.
        shots_each: The shots of each.
        noise_factors: Those at which each circuit runs for zero-noise extrapolation; empty without it.
        cancels: Whether errors are cancelled probabilistically.
        overhead: By how much that multiplies the randomizations, or at most can.
        calibrates: Whether each job has a circuit that calibrates the readout.
        calibrations: The randomizations of that circuit.
    """

    twirls_gates: bool = False
    twirls_measurements: bool = False
    randomizations: int | None = None
    shots_each: int | None = None
    noise_factors: tuple[float, ...] = ()
    cancels: bool = False
    overhead: float = 1.0
    calibrates: bool = False
    calibrations: int | None = None

    @classmethod
    def of(cls, options: Any, is_estimator: bool) -> Mitigation:
        """From a primitive's options, or from the copy of them in a result."""

        def count(path: str) -> int | None:
            return int(value) if isinstance(value := option(options, path), Integral) else None

        level = (1 if (level := count("resilience_level")) is None else level) if is_estimator else 0

        def is_on(path: str, from_level: float = math.inf) -> bool:
            return value if isinstance(value := option(options, path), bool) else level >= from_level

        calibrates, cancels = is_on("resilience.measure_mitigation", 1), is_on("resilience.pec_mitigation")
        extrapolates, factors = is_on("resilience.zne_mitigation", 2), option(options, "resilience.zne.noise_factors")
        injects_noise = cancels or (extrapolates and option(options, "resilience.zne.amplifier") == "pea")
        twirls_gates = is_on("twirling.enable_gates", 2) or injects_noise
        twirls_measurements = is_on("twirling.enable_measure", 1) or calibrates
        most = option(options, "resilience.pec.max_overhead")
        return cls(
            twirls_gates=twirls_gates,
            twirls_measurements=twirls_measurements,
            randomizations=count("twirling.num_randomizations"),
            shots_each=count("twirling.shots_per_randomization"),
            noise_factors=(tuple(factors) if factors and factors != "auto" else _NOISE_FACTORS) * extrapolates,
            cancels=cancels,
            overhead=math.inf if most is None else most or _MAX_OVERHEAD,
            calibrates=calibrates,
            calibrations=count("resilience.measure_noise_learning.num_randomizations"),
        )

    @property
    def twirls(self) -> bool:
        """Whether each circuit runs in several randomizations."""
        return self.twirls_gates or self.twirls_measurements

    @property
    def fixed_shots(self) -> int | None:
        """The shots of each binding, if the options fix them whatever is asked."""
        return (
            self.randomizations * self.shots_each if self.twirls and self.randomizations and self.shots_each else None
        )

    @property
    def varies_gates(self) -> bool:
        """Whether a value is a mean over twirls of the gates. With exactly one asked for, its errors are bias."""
        return self.twirls_gates and self.randomizations != 1

    def split(self, shots: int) -> tuple[int, int]:
        """The randomizations, and the shots of each. Both round up."""
        if not self.twirls:
            return 1, shots
        if self.randomizations:
            return self.randomizations, self.shots_each or math.ceil(shots / self.randomizations)
        grown = 0 if self.cancels else math.ceil(shots / _MOST_RANDOMIZATIONS)
        each = self.shots_each or max(_FEWEST_SHOTS_EACH, grown)
        return math.ceil(shots / each), each

    def spent(self, shots: int) -> int:
        """The shots that one circuit at one binding really runs."""
        randomizations, each = self.split(shots)
        if self.cancels:
            randomizations = math.ceil(randomizations * self.overhead)
        return randomizations * each * max(len(self.noise_factors), 1)

    def calibration(self, shots: int) -> int:
        """The shots of a job's calibration."""
        randomizations, each = self.split(shots)
        return (self.calibrations or randomizations) * each if self.calibrates else 0


class RuntimeBilling(Billing):
    """Twirls and mitigates, and so spends more shots than it is asked for."""

    charges_by_circuit = False

    def __init__(self, primitive: Primitive, is_free: bool) -> None:
        super().__init__(primitive)
        self._is_free, self._overheads = is_free, Recent(256)

    @property
    def mitigation(self) -> Mitigation:
        """Its present options."""
        return Mitigation.of(self.primitive.core.options, self.primitive.role == "estimator")

    @property
    def fixed_shots(self) -> int | None:
        """The shots of each binding, if the options fix them whatever is asked."""
        return self.mitigation.fixed_shots

    @property
    def default_shots(self) -> int:
        shots = self.fixed_shots or configured_shots(self.primitive.core)
        return _DEFAULT_SHOTS if shots is None else shots

    @property
    def sorts_terms(self) -> bool:
        return False

    def spending(self, circuit: Callable[[], QuantumCircuit]) -> Callable[[int], int]:
        mitigation = self.mitigation
        if mitigation.cancels:
            mitigation = replace(mitigation, overhead=min(mitigation.overhead, self._cancellation_overhead(circuit)))
        fixed = mitigation.fixed_shots
        return mitigation.spent if fixed is None else lambda shots: math.ceil(shots / fixed) * mitigation.spent(fixed)

    def calibration(self, shots: int) -> int:
        return self.mitigation.calibration(shots) if shots else 0

    @property
    def depends_on_circuit(self) -> bool:
        return self.mitigation.cancels

    def gate_twirls(self, shots: int) -> int:
        mitigation = self.mitigation
        return mitigation.split(shots)[0] * mitigation.varies_gates

    @property
    def way_to_even_readout(self) -> str | None:
        asked = Mitigation.of(self.primitive.core.options, self.primitive.role == "estimator")
        return None if asked.twirls_measurements else "options.twirling.enable_measure = True"

    def shortest_binding(self, total: int) -> int:
        """The spread between twirls shows only within a binding, and a fit's bias does not fall with repeats.

        An extrapolation from n shots is biased by about 1/n, and t repeats have the error 1/√(tn). With n above
        16·√total, t/n is below 1/256, and so the bias is a small part of the error.
        """
        mitigation = self.mitigation
        for_twirls = ENOUGH_TWIRLS * (mitigation.shots_each or _FEWEST_SHOTS_EACH) * (not mitigation.randomizations)
        for_fit = max(1024, 16 * math.isqrt(total))
        return max(for_twirls * mitigation.twirls_gates, for_fit * bool(mitigation.noise_factors))

    def _cancellation_overhead(self, submitted: Callable[[], QuantumCircuit]) -> float:
        """γ², which follows from the circuit's layers and their noise. Runtime works it out as it prepares a job."""

        circuit = submitted()

        def worked_out() -> float:
            import qiskit_ibm_runtime as ibm

            if (prepare := getattr(sys.modules[ibm.EstimatorV2.__module__], "prepare", None)) is None:
                raise QShiftError(
                    "To count the shots of error cancellation, qshift needs the function prepare, which this version "
                    "of qiskit_ibm_runtime lacks. Upgrade qshift, or go back to an earlier version of that package."
                )
            pub = (circuit, "Z".rjust(circuit.num_qubits, "I"), np.zeros(circuit.num_parameters))
            try:
                program, _ = prepare(
                    [pub], self.primitive.core.options, 1.0, add_tags=self._is_free, backend=self.primitive.backend
                )
            except Exception as error:
                raise InputError(
                    f"Runtime cannot cancel the errors of this circuit: {error} The layers that need a noise model "
                    "are estimator.find_unique_layers(f.plan().pubs(x))."
                ) from error
            return float(program.passthrough_data["qiskit_mitigation"][0]["pec_gamma"]) ** 2

        return self._overheads.get(
            (digest(plain(self.primitive.core.options)), id(circuit)), lambda: (worked_out(), circuit)
        )[0]


class ServerSideBilling(RuntimeBilling):
    """The deprecated primitives, whose mitigation is the service's own affair. In local mode there is none."""

    @property
    def mitigation(self) -> Mitigation:
        return Mitigation() if self._is_free else super().mitigation

    @property
    def sorts_terms(self) -> bool:
        return self._is_free

    def calibration(self, shots: int) -> int:
        mitigation = self.mitigation
        each = option(self.primitive.core.options, "resilience.measure_noise_learning.shots_per_randomization")
        each = each if isinstance(each, int) else mitigation.split(shots)[1]
        return (mitigation.calibrations or 32) * each if shots and mitigation.calibrates else 0

    @property
    def uncounted(self) -> str | None:
        mitigation = self.mitigation
        if not (mitigation.calibrates or mitigation.cancels or mitigation.noise_factors):
            return None
        return (
            "The server-side EstimatorV2 mitigates and learns noise out of sight, which qshift counts by IBM's "
            "documented defaults. qiskit_ibm_runtime.EstimatorV2 is counted exactly."
        )

    def _cancellation_overhead(self, submitted: Callable[[], QuantumCircuit]) -> float:
        return 100.0 if option(self.primitive.core.options, "resilience.pec.max_overhead") is None else math.inf


class RuntimeLimits(JobLimits):
    """IBM's limits on executions and payload, and this machine's on reading the bits that come back."""

    max_numbers = 4_000_000  # 43 MB once encoded, under the 50 MB that is the lower of IBM's two payload limits.
    max_instructions, are_fixed = 26.8e6, False

    def __init__(self, billing: RuntimeBilling) -> None:
        super().__init__(billing.primitive)
        self._billing, self._target = billing, billing.primitive.target

    @property
    def max_executions(self) -> float:
        only_means_come_back = isinstance(self._billing, ServerSideBilling) and self.primitive.role == "estimator"
        return IBM_EXECUTIONS if only_means_come_back else min(IBM_EXECUTIONS, RESULT_BYTES // self._bytes_per_shot)

    def payload(self, angles: np.ndarray | int, bases: np.ndarray, readings: np.ndarray, qubits: int) -> np.ndarray:
        # It sends the bindings once for each basis. Each observable, padding included, goes as a label as wide as
        # the device.
        width = qubits if self._target is None else self._target.num_qubits
        label = 2 * (width + 16) / 8 if self.primitive.role == "estimator" else 0
        return self._numbers_per_angle * angles * bases + label * readings

    def circuit_payload(self, gates: np.ndarray | int) -> np.ndarray | float:
        mitigation = self._billing.mitigation
        each = _NUMBERS_PER_TWIRLED_GATE if mitigation.twirls_gates else _NUMBERS_PER_GATE
        return each * max(sum(mitigation.noise_factors), 1) * gates

    def instructions(self, circuit: QuantumCircuit) -> float:
        """Those of the busiest qubit. Gate folding repeats the gates for each noise factor."""
        counts = dict.fromkeys(circuit.qubits, _FOR_EACH_BINDING)
        for instruction in circuit.data:
            for qubit in instruction.qubits:
                counts[qubit] += _INSTRUCTIONS.get(instruction.name, _INSTRUCTIONS["cz"])
        return float(max(counts.values()) * max(sum(self._billing.mitigation.noise_factors), 1))

    def splits(self, circuits: Iterable[QuantumCircuit], shots: int) -> tuple[int, int]:
        if fixed := self._billing.fixed_shots:
            return math.ceil(shots / fixed), fixed
        count, _ = super().splits(circuits, self._billing.mitigation.split(shots)[1])
        return count, shots // count

    @property
    def _bytes_per_shot(self) -> int:
        """A byte for each bit, in several copies. The estimator measures every qubit of the device."""
        if self.primitive.role == "sampler":
            return 8 + 3 * self._qubits
        copies = 3.4 if self._billing.mitigation.noise_factors else 2.4
        return math.ceil(copies * (self._qubits if self._target is None else self._target.num_qubits)) + 8

    @property
    def _numbers_per_angle(self) -> int:
        """A folded RZZ angle takes three, and gate folding sends all once for each noise factor."""
        folds = self._target is None or "rzz" in self._target.operation_names
        return (3 if folds else 1) * max(len(self._billing.mitigation.noise_factors), 1)


def option(options: Any, path: str) -> Any:
    """A nested option, of an object or of a dictionary."""
    for name in path.split("."):
        options = options.get(name) if isinstance(options, Mapping) else getattr(options, name, None)
    return options
