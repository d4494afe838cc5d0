"""Derivatives of any function by Richardson's extrapolation, and the functions themselves from Qiskit's states."""

import numpy as np
from qiskit.quantum_info import Statevector


def differentiated(function, x, order, step=0.02):
    """The tensor of an order, by nested differences whose error falls as the sixth power of the step."""
    if not order:
        return np.asarray(function(x))
    stencil = {1: 45 / 60, 2: -9 / 60, 3: 1 / 60}

    def along(axis):
        moved = [(sign * w, x + sign * k * step * axis) for k, w in stencil.items() for sign in (1, -1)]
        return sum(w * differentiated(function, point, order - 1, step) for w, point in moved) / step

    return np.stack([along(axis) for axis in np.eye(len(x))], axis=-1)


def state_at(circuit, parameters, x):
    """The state of a circuit that holds some of the parameters. Its gates are unrolled, so a Trotter step is one."""
    values = {
        parameter: value for parameter, value in zip(parameters, x, strict=True) if parameter in circuit.parameters
    }
    return Statevector(circuit.assign_parameters(values).decompose("PauliEvolution"))


def sorted_tail(chances, costs, alpha):
    """The mean of the lowest share of a distribution, from its definition."""
    order = np.argsort(costs)
    taken = np.diff(np.minimum(np.cumsum(chances[order]), alpha), prepend=0)
    return taken @ costs[order] / alpha
