"""The overlap |⟨t|ψ⟩|² of a circuit's state with a target, and its derivatives.

It is the mean of the projector |t⟩⟨t|, so one sweep gives its gradient if the target stands still. A target that moves
is undone after the circuit, and the projector is then that on |0…0⟩. In that form a wide, shallow pair is a tensor
network. Batches that pair few states in many ways take inner products in place of either.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from .._circuit.gates import IDLE
from .._circuit.light_cones import Subcircuit
from .._circuit.matrix_gates.derivatives import GateWithTangents
from .._circuit.model import Model
from .._common.defaults import CURRENT
from .._rules.requests import Request
from .._simulator.engines.statevector import statevector_seconds
from .._simulator.kernel.fusion import Fused
from .._simulator.tensor_networks.amplitude import AllZeros, all_zeros_network
from .amplitudes import CircuitStates, GivenState
from .choice import states_fit
from .inner_products import StatePairs
from .network_space import network_sweeps
from .outputs import ExactOutputs
from .projector_space import ProjectorSpace
from .sweeps import AdjointSweeps, Contribution

_ALWAYS_STATES = 16  # Qubits.
_PASSES = (1, 4)  # Over the state, for a value and for a gradient.
_NETWORK_OVERHEAD = 500_000  # Cycles for each point.


class ExactOverlap(ExactOutputs):
    """The one output |⟨target|ψ⟩|².

    Args:
        model: The circuit of ψ.
        target: A pure circuit of the same width and with the same parameters, or a normalized vector.
    """

    def __init__(self, model: Model, target: Model | np.ndarray) -> None:
        self._circuit, self._network = model, None
        if isinstance(target, np.ndarray):
            self._qubits, self._target = list(range(model.num_qubits)), GivenState(target)
            self._fits, is_undone = self._can_hold(model), False
        else:
            gates = [gate for side in (model, target) for gate in side.compact.gates if gate.name not in IDLE]
            self._qubits = sorted({qubit for gate in gates for qubit in gate.qubits})
            self._target, self._fits = CircuitStates(target, self._qubits), all(map(self._can_hold, (model, target)))
            is_undone = model.is_pure and bool(target.compact.is_slot.any())
            if is_undone or (model.is_pure and len(self._qubits) > _ALWAYS_STATES):
                joined = _followed_by_inverse(model, target)
                self._network = self._quicker_network(joined, joined if is_undone else model)
                if is_undone := is_undone or self._network is not None:
                    model = joined
        self._projected_on = GivenState(np.ones(1)) if is_undone else self._target
        super().__init__(model.compact, np.zeros(1))

    def serves(self, request: Request) -> bool:
        """Whether states can answer a request. Shifted evaluations, which undo the target each time, are slower."""
        return request.orders[-1] <= 2 and self.serves_products

    def tensors(self, points: np.ndarray, request: Request) -> list[np.ndarray]:
        """Each requested tensor, with the axes ``(P, 1)`` in front."""
        if len(points) > 1 and request.indices is None and (found := self._in_pairs(points, request.orders[-1])):
            return [found[order][:, None] for order in request.orders]
        return super().tensors(points, request)

    def weighted_gradient(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The gradient ``(P, m)`` at each point, times its entry of ``weights`` ``(P, 1)``."""
        if len(points) > 1 and (found := self._in_pairs(points, 1)):
            return np.asarray(weights * found[1])
        return super().weighted_gradient(points, weights)

    def _in_pairs(self, points: np.ndarray, order: int) -> list[np.ndarray] | None:
        """The overlaps and perhaps their gradients from inner products, if that is quicker than point by point."""
        if order > 1 or not self._fits or self._clusters is None:
            return None
        each = _PASSES[order] * self._clusters[0].sweeps.space.cycles + _NETWORK_OVERHEAD * (self._network is not None)
        return self._pairs.overlaps(points, order, to_beat=len(points) * each)

    @cached_property
    def _pairs(self) -> StatePairs:
        return StatePairs(CircuitStates(self._circuit, self._qubits), self._target, len(self._model.axes))

    def _can_hold(self, model: Model) -> bool:
        """Whether a state is pure and fits, and all its slopes are those of rotations."""
        model = model.compact
        opaque = [gate for gate in model.gates if gate.name == "opaque" and not isinstance(gate, GateWithTangents)]
        has_slopes = not any(model.is_slot[list(gate.angles)].any() for gate in opaque)
        return model.is_pure and has_slopes and states_fit(Subcircuit(model.gates, self._qubits))

    def _quicker_network(self, joined: Model, swept: Model) -> AllZeros | None:
        """The network of the joined circuits, if it is quicker than the state of the one that would be swept."""
        if len(self._qubits) <= _ALWAYS_STATES:
            return None
        to_beat = statevector_seconds(Subcircuit(swept.compact.gates, self._qubits), (), 0) if self._fits else np.inf
        return all_zeros_network(joined.compact.gates, to_beat)

    @cached_property
    def _pure(self) -> Model | None:
        return self._model if self._model.is_pure else None

    def _cut(self, pure: Model, for_jets: bool = False) -> list[Contribution] | None:
        variables = self._variables
        if self._network is not None and not for_jets:
            sweeps = network_sweeps(self._network, variables)
        elif self._fits:
            fused = Fused(pure.gates, self._qubits, variables.line, mixes_axes=not for_jets)
            space = ProjectorSpace(fused, variables.axes, self._qubits, self._projected_on)
            sweeps = AdjointSweeps(space, variables.axes)
        else:
            return None
        return [Contribution(sweeps, sparse.eye_array(1, format="csr"))]


def _followed_by_inverse(model: Model, target: Model) -> Model:
    parameters = model.parameters
    return Model(model.circuit, parameters.differentiated, parameters.all, target.circuit).rewritten(CURRENT)
