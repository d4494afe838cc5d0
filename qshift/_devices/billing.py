"""What a primitive spends on a job, and how much one job can hold. These are the assumptions for any V2 primitive.

Options are read afresh each time, since users change them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit

from .._common.errors import warn
from .._common.precision import shots_for
from .primitive import Primitive
from .trajectories import INDEPENDENT_SHOTS, shares_random_numbers, simulation_options

SAMPLES_IN_MEMORY = 10_000_000
RESULT_BYTES = 700_000_000  # For reading one job. The rest of 1 GB is left to the program.
_MORE_SPLITS = 8  # Up to this many times the fewest splits are accepted, if they then divide the shots evenly.


class Billing:
    """The shots that a primitive really runs.

    Attributes:
        charges_by_circuit: Whether, on a backend, each circuit may have a price of its own.
    """

    charges_by_circuit = True

    def __init__(self, primitive: Primitive) -> None:
        self.primitive, self._has_warned = primitive, False

    @property
    def default_shots(self) -> int:
        """The shots taken when none are asked for; 0 if the result is exact or the number is unknown."""
        return configured_shots(self.primitive.core) or 0

    @property
    def groups_terms(self) -> bool:
        """Whether the terms of one basis share a circuit. If not, each term runs a circuit of its own."""
        return True

    @property
    def sorts_terms(self) -> bool:
        """Whether it groups terms by their labels on the device, and not in the order given."""
        return True

    def spending(self, circuit: Callable[[], QuantumCircuit]) -> Callable[[int], int]:
        """The shots really spent on a circuit, given those asked for. It is built only if they depend on it."""
        return int

    def calibration(self, shots: int) -> int:
        """The further shots of each job whose circuits are asked for that many."""
        return 0

    @property
    def depends_on_circuit(self) -> bool:
        """Whether ``spending`` differs between circuits."""
        return False

    def gate_twirls(self, shots: int) -> int:
        """Among how many random twirls of its gates a binding's shots are divided; 0 if gates are not twirled."""
        return 0

    @property
    def way_to_even_readout(self) -> str | None:
        """The option that would make a 0 and a 1 equally likely to be misread, if it has one that is off."""
        return None

    def shortest_binding(self, total: int) -> int:
        """The fewest shots that a binding should have, in a request of that many, for its mean and error to be true."""
        return 0

    @property
    def uncounted(self) -> str | None:
        """What it may spend that cannot be known beforehand."""
        return None

    def warn_of_uncounted(self, is_sending: bool = False) -> None:
        """Say, once, that the shots really spent cannot be known beforehand. ``is_sending`` rules out a replay."""
        if not self._has_warned and (reason := self.uncounted):
            self._has_warned = True
            warn(f"{reason} So cost.shots, budgets and the limits of a job may differ from what is really spent.")


class JobLimits:
    """How much one job may hold, by the vendor's rules and by this machine's memory.

    Attributes:
        max_numbers: The most bound values in one job.
        max_instructions: The most instructions of the control system for one qubit, over all bindings of a job.
        are_fixed: Whether the limits stay as they are when the primitive's options change.
    """

    max_numbers, max_instructions, are_fixed = 2**24, math.inf, True

    def __init__(self, primitive: Primitive) -> None:
        self.primitive, self._qubits = primitive, primitive.workload.qubits

    @property
    def max_executions(self) -> float:
        """The most circuits × shots in one job, calibration included."""
        is_estimator = self.primitive.role == "estimator"
        return math.inf if is_estimator else min(SAMPLES_IN_MEMORY, RESULT_BYTES // self._bytes_per_shot)

    def payload(self, angles: np.ndarray | int, bases: np.ndarray, readings: np.ndarray, qubits: int) -> np.ndarray:
        """How many of ``max_numbers`` each run takes, given the angles that its circuit binds."""
        return readings + angles

    def circuit_payload(self, gates: np.ndarray | int) -> np.ndarray | float:
        """How many of ``max_numbers`` a circuit of that many logical gates takes, once for each job that holds it."""
        return 0.0

    def instructions(self, circuit: QuantumCircuit) -> float:
        """How many of ``max_instructions`` one binding of a transpiled circuit takes."""
        return 0.0

    def splits(self, circuits: Iterable[QuantumCircuit], shots: int) -> tuple[int, int]:
        """How often to bind each row, and for how many shots, so that they are independent and fit in memory."""
        if shares_random_numbers(circuits, shots, self._simulation_options, bool(self.primitive.workload.dynamics)):
            return _divided(shots, INDEPENDENT_SHOTS)
        return _divided(shots, self._most_shots_drawn)

    @property
    def _bytes_per_shot(self) -> int:
        """The memory that a shot takes while a result is read. Qiskit's samplers hold each as a string."""
        return 240 + 4 * self._qubits

    @property
    def _most_shots_drawn(self) -> float:
        """The most that it can draw for one binding within a modest memory."""
        return math.inf

    @property
    def _simulation_options(self) -> dict[str, Any] | None:
        """The options with which Aer draws its shots, if it does."""
        return simulation_options(self.primitive.backend)


def configured_shots(core: Any) -> int | None:
    """The default that a primitive or its options name, as shots or as a precision."""
    for holder in (core, getattr(core, "options", None)):
        if isinstance(shots := getattr(holder, "default_shots", None), int):
            return shots
        if isinstance(precision := getattr(holder, "default_precision", None), int | float):
            return shots_for(precision)
    return None


def _divided(shots: int, most: float) -> tuple[int, int]:
    """Equal splits of at most that size. If no number of them divides the shots, the few left over are dropped."""
    if shots <= most:
        return 1, shots
    fewest = math.ceil(shots / most)
    count = min(range(fewest, min(_MORE_SPLITS * fewest, fewest + 1000)), key=lambda count: shots % count)
    return count, shots // count
