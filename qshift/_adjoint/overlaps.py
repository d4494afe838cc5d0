"""The overlap |⟨t|ψ⟩|² of a circuit's state with a target, and its derivatives.

It is the mean of the projector |t⟩⟨t|, so one sweep gives its gradient if the target stands still. A target that moves
is undone after the circuit, and the projector is then that on |0…0⟩. In that form a wide, shallow pair is a tensor
network. Batches that pair few states in many ways take inner products in place of either.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from .._circuit.gates import IDLE
from .._circuit.light_cones import Subcircuit
from .._circuit.matrix_gates.derivatives import GateWithTangents
from .._circuit.model import Model
from .._common.defaults import CURRENT
from .._rules.requests import Request
from .._simulator.kernel.fusion import Fused
from .._simulator.tensor_networks.amplitude import FEWEST_QUBITS, AllZeros, all_zeros_network, state_seconds
from .amplitudes import CircuitStates, GivenState
from .choice import states_fit
from .inner_products import StatePairs
from .network_space import network_sweeps
from .outputs import ExactOutputs
from .projector_space import projector_sweeps
from .sweeps import Contribution

_PASSES = (1, 4)  # Over the state, for a value and for a gradient.
_PRODUCT_IN_ROWS = 3  # A Hessian's product takes as long as so many rows of the whole matrix.
_NETWORK_OVERHEAD = 500_000  # Cycles for each point.


class ExactOverlap(ExactOutputs):
    """The one output |⟨target|ψ⟩|².

    Args:
        model: The circuit of ψ.
        target: A pure circuit of the same width and with the same parameters, or a normalized vector.
    """

    def __init__(self, model: Model, target: Model | np.ndarray) -> None:
        circuits = [model, target] if isinstance(target, Model) else [model]
        active = {qubit for each in circuits for g in each.compact.gates if g.name not in IDLE for qubit in g.qubits}
        self._qubits = sorted(active if isinstance(target, Model) else range(model.num_qubits))
        self._kets, self._fits = CircuitStates(model, self._qubits), all(map(self._can_hold, circuits))
        self._target = CircuitStates(target, self._qubits) if isinstance(target, Model) else GivenState(target)
        self._network: AllZeros | None = None
        self._projected_on = self._target
        if isinstance(target, Model) and model.is_pure:
            moves, is_wide = target.compact.is_slot.any(), len(self._qubits) >= FEWEST_QUBITS
            joined = _followed_by_inverse(model, target) if moves or is_wide else model
            if is_wide:
                self._network = all_zeros_network(joined.compact.gates, self._seconds(joined if moves else model))
            if moves or self._network is not None:
                model, self._projected_on = joined, GivenState(np.ones(1))
        super().__init__(model.compact, np.zeros(1))

    def serves(self, request: Request) -> bool:
        """Whether states can answer a request. Shifted evaluations, which undo the target each time, are slower."""
        return request.orders[-1] <= 2 and self.serves_products

    def tensors(self, points: np.ndarray, request: Request) -> list[np.ndarray]:
        """Each requested tensor, with the axes ``(P, 1)`` in front."""
        if request.indices is not None and request.orders[-1] == 2:
            rows = {entry[0] for entry in request.indices if len(entry) == 2}
            if _PRODUCT_IN_ROWS * len(rows) < request.m:
                return [self._entries(points, request.indices, rows)]
        elif len(points) > 1 and request.indices is None and (found := self._in_pairs(points, request.orders[-1])):
            return [found[order][:, None] for order in request.orders]
        return super().tensors(points, request)

    def weighted_gradient(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The gradient ``(P, m)`` at each point, times its entry of ``weights`` ``(P, 1)``."""
        if len(points) > 1 and (found := self._in_pairs(points, 1)):
            return np.asarray(weights * found[1])
        return super().weighted_gradient(points, weights)

    def _entries(self, points: np.ndarray, indices: Sequence[tuple[int, ...]], rows: set[int]) -> np.ndarray:
        """Chosen entries up to second order, with one product for each of the Hessian's rows that they lie in."""
        m = len(self._model.axes)
        hessian = {row: self.hessian_product(points, np.eye(1, m, row).repeat(len(points), axis=0)) for row in rows}
        lower = self.tensors(points, Request(m, (0, 1))) if min(map(len, indices)) < 2 else []
        found = [hessian[at[0]][..., at[1]] if len(at) == 2 else lower[len(at)].T[at].T for at in indices]
        return np.stack(found, axis=-1)

    def _in_pairs(self, points: np.ndarray, order: int) -> list[np.ndarray] | None:
        """The overlaps and perhaps their gradients from inner products, if that is quicker than point by point."""
        if order > 1 or not self._fits or self._clusters is None:
            return None
        each = _PASSES[order] * self._clusters[0].sweeps.space.cycles + _NETWORK_OVERHEAD * (self._network is not None)
        return self._pairs.overlaps(points, order, to_beat=len(points) * each)

    @cached_property
    def _pairs(self) -> StatePairs:
        return StatePairs(self._kets, self._target, len(self._model.axes))

    def _can_hold(self, model: Model) -> bool:
        """Whether a state is pure and fits, and all its slopes are those of rotations."""
        model = model.compact
        opaque = [gate for gate in model.gates if gate.name == "opaque" and not isinstance(gate, GateWithTangents)]
        has_slopes = not any(model.is_slot[list(gate.angles)].any() for gate in opaque)
        return model.is_pure and has_slopes and states_fit(Subcircuit(model.gates, self._qubits))

    def _seconds(self, model: Model) -> float:
        """Roughly how long the state of a model takes."""
        return state_seconds(Subcircuit(model.compact.gates, self._qubits)) if self._fits else math.inf

    @cached_property
    def _pure(self) -> Model | None:
        return self._model if self._model.is_pure else None

    def _cut(self, pure: Model, for_jets: bool = False) -> list[Contribution] | None:
        variables = self._variables
        if self._network is not None and not for_jets:
            sweeps = network_sweeps(self._network, variables)
        elif self._fits:
            fused = Fused(pure.gates, self._qubits, variables.line, mixes_axes=not for_jets)
            sweeps = projector_sweeps(fused, variables.axes, self._qubits, self._projected_on, for_jets)
        else:
            return None
        return [Contribution(sweeps, sparse.eye_array(1, format="csr"))]


def _followed_by_inverse(model: Model, target: Model) -> Model:
    parameters = model.parameters
    return Model(model.circuit, parameters.differentiated, parameters.all, target.circuit).rewritten(CURRENT)
