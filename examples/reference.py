"""References that share no code with qshift: Qiskit's ``Statevector``, differentiated numerically."""

import numpy as np
from numpy.polynomial import Chebyshev
from qiskit.quantum_info import Statevector


def state(circuit, x):
    return Statevector(circuit.assign_parameters(x))


def energy(circuit, observable, x):
    return state(circuit, x).expectation_value(observable).real


def along(function, x, direction, orders, reach=0.25, degree=18):
    """The derivatives of function(x + t·direction) at t = 0, from a Chebyshev interpolant."""
    nodes = reach * np.cos(np.pi * (np.arange(degree + 1) + 0.5) / (degree + 1))
    values = np.array([function(np.asarray(x) + t * np.asarray(direction)) for t in nodes])
    basis = [Chebyshev.basis(k, domain=[-reach, reach]) for k in range(degree + 1)]
    coefficients = np.linalg.solve(np.array([b(nodes) for b in basis]).T, values.reshape(len(nodes), -1))
    return [(np.array([b.deriv(k)(0) for b in basis]) @ coefficients).reshape(values.shape[1:]) for k in orders]


def jacobian(function, x):
    """The derivative by each parameter, along a last axis."""
    return np.stack([along(function, x, axis, [1], 0.02, 8)[0] for axis in np.eye(len(x))], axis=-1)


def hessian(function, x):
    axes = np.eye(len(x))
    curve = {
        (i, j): along(function, x, axes[i] + axes[j], [2], 0.05, 10)[0] for i in range(len(x)) for j in range(i + 1)
    }
    lower = np.zeros_like(axes)
    for (i, j), both in curve.items():
        lower[i, j] = (both - curve[i, i] / 4 - curve[j, j] / 4) / 2
    return lower + np.tril(lower, -1).T


def metric(circuit, x):
    """Re[⟨∂ψ|∂ψ⟩ − ⟨∂ψ|ψ⟩⟨ψ|∂ψ⟩]."""
    psi, slopes = state(circuit, x).data, jacobian(lambda y: state(circuit, y).data, x)
    overlap = psi.conj() @ slopes
    return (slopes.conj().T @ slopes - np.outer(overlap.conj(), overlap)).real
