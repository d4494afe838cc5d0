"""Expectation values and probabilities on a noisy device, and their derivatives, from the submitted circuit."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .._circuit.light_cones import TermProbes, light_cones
from .._circuit.model import Model
from .._operators.observables import Terms
from .._rules.requests import Request
from .._simulator.engines.noisy import NoisyEngine, networks_or_sweeps
from .._simulator.prepared import NoisyPrepared
from .network_space import NetworkSpace
from .noisy_space import NoisySpace
from .outputs import ExactOutputs
from .sweeps import AdjointSweeps, Contribution
from .variables import KernelVariables, Lines, matrix_of


@dataclass(frozen=True)
class NoisyCircuit:
    """A model's circuit as it is submitted, with its errors.

    Attributes:
        columns: The model's angle that each of the submitted circuit's parameters is; beyond those, a derived number.
    """

    model: Model
    prepared: NoisyPrepared
    columns: np.ndarray

    @cached_property
    def links(self) -> sparse.csr_array | None:
        """The weight of each of the model's angles in each submitted angle; ``None`` unless all are affine."""
        angles = self.prepared.angle_map
        if angles.curved or (self.columns >= len(self.model.angles)).any():
            return None
        lines = [{int(self.columns[k]): w for k, w in angles.slopes[angle].items()} for angle in range(len(angles))]
        return matrix_of(lines, len(self.model.angles))

    @property
    def spreads_angles(self) -> bool:
        """Whether some rotation has become several, so that errors between them can add frequencies."""
        return self.links is not None and bool((np.bincount(self.links.indices, minlength=1) > 1).any())

    def reach(self, letters: np.ndarray) -> np.ndarray | None:
        """Whether each of the model's angles is in each placed term's noisy light cone, if that can be told."""
        if self.links is None:
            return None
        gates = self.prepared.gates_before(letters)
        inside = light_cones(gates, letters.shape[1], TermProbes(letters, len(gates))).gates
        holders = sorted((gate.angles[0], position) for position, gate in enumerate(gates) if gate.angles)
        return np.asarray(abs(self.links).T @ inside[[position for _, position in holders]] > 0)

    def lines(self, variables: KernelVariables) -> Lines:
        """The submitted angles as weights on the variables."""
        assert self.links is not None
        slopes, offsets = variables.lines()
        return Lines(self.links @ slopes, self.prepared.angle_map.offsets + self.links @ offsets)


class _NoisyOutputs(ExactOutputs):
    def __init__(self, circuit: NoisyCircuit, constants: np.ndarray) -> None:
        super().__init__(circuit.model, constants)
        self._circuit = circuit

    def serves(self, request: Request) -> bool:
        """Up to order 2. Shifted circuits would be a little less exact where a gate has been spelled out."""
        return request.orders[-1] <= 2 and self.serves_products

    def serves_contracted(self, order: int) -> bool:
        """Never: noisy sweeps carry no jets."""
        return False

    @cached_property
    def _clusters(self) -> list[Contribution] | None:
        return None if self._circuit.links is None else self._cut(self._model)


class NoisyExpectation(_NoisyOutputs):
    """The values that a noisy Estimator reads, for terms with the given ``letters`` on the submitted circuit."""

    def __init__(self, circuit: NoisyCircuit, terms: Terms, letters: np.ndarray) -> None:
        super().__init__(circuit, terms.constants)
        self._weights, self._letters = terms.weights, letters

    def _cut(self, pure: Model, for_jets: bool = False) -> list[Contribution]:
        lines, axes = self._circuit.lines(self._variables), self._variables.axes
        found = networks_or_sweeps(self._circuit.prepared.gates_before(self._letters), self._letters)
        if not isinstance(found, list):
            return [Contribution(AdjointSweeps(NetworkSpace(found, lines), axes), self._weights)]
        return [
            Contribution(AdjointSweeps(NoisySpace(contraction, len(terms), lines), axes), self._weights[:, terms])
            for terms, contraction in found
        ]


class NoisyDistribution(_NoisyOutputs):
    """The chances of what a noisy Sampler reads on some wires of the submitted circuit."""

    def __init__(self, circuit: NoisyCircuit, wires: list[int]) -> None:
        super().__init__(circuit, np.zeros(2 ** len(wires)))
        self._wires = wires

    def _cut(self, pure: Model, for_jets: bool = False) -> list[Contribution]:
        contraction = NoisyEngine(self._circuit.prepared.cone(self._wires)).all_parities(self._wires)
        space = NoisySpace(contraction, len(self._constants), self._circuit.lines(self._variables), as_outcomes=True)
        return [
            Contribution(AdjointSweeps(space, self._variables.axes), sparse.eye_array(space.readings, format="csr"))
        ]
