"""The choice of an engine for a subcircuit: each is asked what a question would cost it, and the quickest answers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from ..._circuit.light_cones import SimulatedCones, Subcircuit
from ..._common.errors import TooLargeError
from ..._common.recent import Recent
from .density_matrix import DensityMatrixEngine
from .engine import Counts, Engine, Means, advice, support
from .matrix_product_state import AerStatevectorEngine, MatrixProductStateEngine
from .noisy import NoisyEngine, has_noise
from .purified import PurifiedEngine
from .statevector import KERNEL_QUBITS, StatevectorEngine
from .trajectories import TrajectoryEngine

MOST_SECONDS = 3600
"""The longest that one binding may be expected to take."""

TYPICAL_SHOTS = 1024
"""The shots by which it is judged whether sampling would help."""

WITH_SHOTS, WITHOUT_SHOTS = " It can be sampled, so you can also give shots.", " You can also leave out shots."
"""What a refusal adds, once it is sure that this would work."""

_CHEAP_BOND_BITS = 5
# Seconds for one binding.
_NOT_WORTH_COMPARING = 0.2  # For a unitary circuit on Aer.
_QUICK_SECONDS = 1e-4  # For the first engine in the list.
_WORTH_HALVING = 1e-3


def _engines(circuit: Subcircuit, kernel_qubits: int) -> list[Engine]:
    """The engines that compete for each question. Of equally quick ones, the first is taken."""
    return [
        PurifiedEngine(circuit, partial(pure_engine, kernel_qubits=kernel_qubits)),
        DensityMatrixEngine(circuit),
        TrajectoryEngine(circuit),
    ]


def choose_engine(circuit: Subcircuit, kernel_qubits: int = KERNEL_QUBITS) -> Engine:
    """The kernel or a quick pure state, if one serves; else whatever is quickest. If nothing is, using it says so."""
    if circuit.is_unitary:
        engine = pure_engine(circuit, kernel_qubits)
        if isinstance(engine, StatevectorEngine) or engine.seconds(()) < _NOT_WORTH_COMPARING:
            return engine
    return NoisyEngine(circuit) if has_noise(circuit.gates) else QuickestEngine(circuit, kernel_qubits)


def pure_engine(circuit: Subcircuit, kernel_qubits: int) -> Engine:
    """How to hold the state of unitary gates: on the kernel up to ``kernel_qubits``; beyond, by its bonds and width."""
    if len(circuit.wires) <= kernel_qubits:
        return StatevectorEngine(circuit)
    product_state = MatrixProductStateEngine(circuit)
    if product_state.bond_bits <= _CHEAP_BOND_BITS:
        return product_state
    if len(circuit.wires) <= KERNEL_QUBITS:
        return StatevectorEngine(circuit)
    on_aer = AerStatevectorEngine(circuit)
    return on_aer if math.isfinite(on_aer.seconds(())) else product_state


class QuickestEngine(Engine):
    """Hands each question to the engine that is quickest at it, and raises ``TooLargeError`` if that is too slow."""

    def __init__(self, circuit: Subcircuit, kernel_qubits: int) -> None:
        super().__init__(circuit)
        self._kernel_qubits, self._engines, self._choices = kernel_qubits, _engines(circuit, kernel_qubits), Recent(16)

    def seconds(self, read: Sequence[int], shots: int = 0) -> float:
        """The least time that any engine takes."""
        return self._quickest(read, shots)[0]

    def means(self, letters: np.ndarray) -> Means:
        """From one engine, or from one for each half of the terms if that is quicker."""
        read = support(letters)
        if len(letters) > 1 and (together := self.seconds(read)) > _WORTH_HALVING:
            if together > MOST_SECONDS:  # A refusal need not wait for all the halvings.
                sizes = SimulatedCones.of_terms(self.circuit.gates, letters.shape[1], letters).sizes
                self._for_terms(largest := letters[sizes.argmax(axis=0, keepdims=True)])._chosen(support(largest))
            # Terms that a pure state serves at once can be far cheaper apart, since a density matrix grows as 4ⁿ.
            order = np.argsort((letters > 0).argmax(axis=1), kind="stable")
            halves = [(terms, self._for_terms(letters[terms])) for terms in np.array_split(order, 2)]
            apart = sum(engine.seconds(support(letters[terms])) for terms, engine in halves)
            if apart < together or together > MOST_SECONDS:
                return partial(_joined_means, [(terms, engine.means(letters[terms])) for terms, engine in halves])
        return self._chosen(read).means(letters)

    def probabilities(self, angles: np.ndarray, read: Sequence[int], count: int) -> np.ndarray:
        """The probabilities from the quickest exact engine."""
        if self.seconds(read) > MOST_SECONDS >= self.seconds(read, TYPICAL_SHOTS):
            raise TooLargeError(self._refusal(read, self.seconds(read)) + WITH_SHOTS)
        return self._chosen(read).probabilities(angles, read, count)

    def counts(self, angles: np.ndarray, read: Sequence[int], shots: int, rng: np.random.Generator | None) -> Counts:
        """The counts from the quickest engine, which must be an exact one without ``rng``."""
        return self._chosen(read, 0 if rng is None else shots).counts(angles, read, shots, rng)

    def _for_terms(self, letters: np.ndarray) -> QuickestEngine:
        """The engine for the cones of some terms."""
        cones = SimulatedCones.of_terms(self.circuit.gates, letters.shape[1], letters)
        return QuickestEngine(cones.cut(), self._kernel_qubits)

    def _chosen(self, read: Sequence[int], shots: int = 0) -> Engine:
        seconds, engine = self._quickest(read, shots)
        if seconds > MOST_SECONDS:
            raise TooLargeError(self._refusal(read, seconds))
        return engine

    def _quickest(self, read: Sequence[int], shots: int) -> tuple[float, Engine]:
        def compare() -> tuple[float, Engine]:
            costs = ((engine.seconds(read, shots), engine) for engine in self._engines)
            first = next(costs)
            return first if first[0] < _QUICK_SECONDS else min([first, *costs], key=lambda cost: cost[0])

        return self._choices.get((tuple(read), shots), compare)

    def _refusal(self, read: Sequence[int], seconds: float) -> str:
        width = len({qubit for gate in self.circuit.gates for qubit in gate.qubits})
        events = sum(not gate.body.is_unitary for gate in self.circuit.gates)
        cause = f"{width} entangled qubits" + (f" and {events} measurements, resets or channels" if events else "")
        limit = (
            "The limits are 24 qubits at once for a pure state (more if memory allows), 12 for a mixed one, a bond "
            "dimension of 256 for a matrix product state, and 2²⁴ numbers for the tensor network of an exact mean."
            if math.isinf(seconds)
            else f"One binding would take about {seconds:,.0f} s, and the limit is {MOST_SECONDS:,} s."
        )
        return f"Too large to simulate: what is measured depends on {cause}. {limit} {advice(len(read))}"


def _joined_means(halves: list[tuple[np.ndarray, Means]], angles: np.ndarray, needed: np.ndarray) -> np.ndarray:
    means = np.zeros(needed.shape)
    for terms, find in halves:
        rows = np.flatnonzero(needed[:, terms].any(axis=1))
        if len(rows):
            means[rows[:, None], terms] = find(angles[rows], needed[rows[:, None], terms])
    return means
