"""The choice of a way through a subcircuit: whether the sweeps can take it, and in which space."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from .._circuit.light_cones import Subcircuit
from .._simulator.engines.choice import pure_engine
from .._simulator.engines.engine import physical_memory
from .._simulator.engines.matrix_product_state import AerStatevectorEngine
from .._simulator.engines.statevector import KERNEL_QUBITS
from .._simulator.kernel.fusion import Fused
from .full_space import FullSpace
from .subspace import Subspace
from .sweeps import AdjointSweeps, Contribution
from .variables import KernelVariables

_MOST_QUBITS = 30
_STATES = 4  # A Hessian needs so many, which may fill half of the memory.


def can_sweep(circuit: Subcircuit, variables: KernelVariables) -> bool:
    """Whether the states fit, no matrix product state would be cheaper, and no opaque gate is differentiated."""
    if not states_fit(circuit) or any(variables.moves(gate) for gate in circuit.gates if gate.name == "opaque"):
        return False
    return len(circuit.wires) <= KERNEL_QUBITS or isinstance(pure_engine(circuit, KERNEL_QUBITS), AerStatevectorEngine)


def states_fit(circuit: Subcircuit) -> bool:
    """Whether the kernel can hold the states of a sweep."""
    if (width := len(circuit.wires)) <= KERNEL_QUBITS:
        return True
    is_allowed = width <= _MOST_QUBITS and not circuit.has_opaque_gates
    return is_allowed and _STATES * 16 * 2**width <= physical_memory() // 2


def choose_sweeps(
    circuit: Subcircuit,
    variables: KernelVariables,
    read: np.ndarray | tuple[int, ...],
    weights: sparse.csr_array,
    for_jets: bool = False,
) -> Contribution:
    """The sweeps through a subcircuit that ``can_sweep`` accepts: in a subspace if there is one, else in full.

    Args:
        circuit: The gates.
        variables: How their angles follow the parameters.
        read: A table of terms, or a tuple of qubits whose outcomes are read.
        weights: The weight of each term or outcome in each output, shape ``(K, readings)``.
        for_jets: Whether the sweeps must be able to carry jets.
    """
    fused, axes = Fused(circuit.gates, circuit.wires, variables.line, mixes_axes=not for_jets), variables.axes
    if not isinstance(read, tuple) and not for_jets:
        outputs = np.flatnonzero(np.diff(weights.indptr))
        if subspace := Subspace.of(fused, read, weights[outputs]):
            return Contribution(
                AdjointSweeps(subspace, axes), sparse.eye_array(weights.shape[0], format="csr")[:, outputs]
            )
    return Contribution(AdjointSweeps(FullSpace(fused, axes, read), axes), weights)
