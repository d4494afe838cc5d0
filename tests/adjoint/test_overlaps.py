"""Exact overlaps with a target, against ``Statevector``, dense matrices and closed forms."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from qiskit.circuit import Parameter, ParameterVector, QuantumCircuit
from qiskit.circuit.library import efficient_su2
from qiskit.quantum_info import Statevector, random_statevector

from qshift._adjoint.overlaps import ExactOverlap
from qshift._circuit.model import Model
from qshift._common.defaults import CURRENT
from qshift._rules.requests import Request
from tests.circuit.generated import FIRST, OFFSETS, SECOND, STEP, Generated, MatrixOnly


def overlap_of(circuit, target, wrt=None):
    """The exact overlap, and its parameters: the circuit's, and then those that only the target holds."""
    is_circuit = isinstance(target, QuantumCircuit)
    parameters = list(dict.fromkeys([*circuit.parameters, *(target.parameters if is_circuit else ())]))

    def model(side):
        return Model(side, wrt, parameters).rewritten(CURRENT)

    return ExactOverlap(model(circuit), model(target) if is_circuit else target), parameters


def by_statevector(circuit, target, parameters):
    def state(side, x):
        if not isinstance(side, QuantumCircuit):
            return side
        return Statevector(side.assign_parameters(dict(zip(parameters, x, strict=True)), strict=False)).data

    return lambda x: abs(np.vdot(state(target, x), state(circuit, x))) ** 2


def along(function, x, direction):
    """The first and second derivatives along a line."""
    line = np.array([function(x + k * STEP * direction) for k in OFFSETS])
    return FIRST @ line, SECOND @ line


def differences(function, x, columns):
    axes = np.eye(len(x))[columns]
    gradient, bends = np.reshape([along(function, x, axis) for axis in axes], (-1, 2)).T
    hessian = np.diag(bends)
    for i, j in combinations(range(len(axes)), 2):
        hessian[i, j] = hessian[j, i] = (along(function, x, axes[i] + axes[j])[1] - bends[i] - bends[j]) / 2
    return function(x), gradient, hessian


def check_every_form(exact, x, reference, units=1.0):
    """All that the pipeline asks for, at one point."""
    (value, gradient, hessian), points = reference, np.array([x])
    m, weights = len(gradient), np.array([[-0.7]])
    vector, units = np.linspace(-1, 2, m), np.broadcast_to(units, m)

    def agree(found, wanted, error=1e-8):
        assert_allclose(found, wanted, rtol=0, atol=error * max(1, np.abs(wanted).max(initial=0)))

    assert exact.serves_products
    agree(exact.tensors(points, Request(m, (0,)))[0], [[value]], 1e-11)
    agree(exact.tensors(points, Request(m, (1,)))[0][0, 0] * units, gradient)
    agree(exact.weighted_gradient(points, weights)[0] * units, -0.7 * gradient)
    if hessian is None:
        return
    agree(exact.tensors(points, Request(m, (2,)))[0][0, 0] * np.outer(units, units), hessian, 1e-7)
    agree(exact.tensors(points, Request(m, (2,), diagonal=True))[0][0, 0] * units**2, np.diag(hessian), 1e-7)
    chosen = exact.tensors(points, Request(m, (2,), indices=((), (0,), (m - 1, 0))))[0][0, 0]
    agree(chosen * [1, units[0], units[0] * units[-1]], [value, gradient[0], hessian[0, -1]], 1e-7)
    agree(exact.hessian_product(points, (vector * units)[None])[0, 0] * units, hessian @ vector, 1e-7)
    product = exact.weighted_hessian_product(points, weights, (vector * units)[None])[0]
    agree(product * units, -0.7 * hessian @ vector, 1e-7)


def check_pairs(exact, points, function, columns, monkeypatch, units=1.0):
    """A batch with repeated states, which must not be swept point by point."""
    m = len(columns)
    with monkeypatch.context() as patch:
        patch.setattr("qshift._adjoint.overlaps._PASSES", (1e9, 1e9))
        patch.setattr(ExactOverlap, "_in_batches", None)
        values, gradients = exact.tensors(points * units, Request(m, (0, 1)))
        assert_allclose(exact.tensors(points * units, Request(m, (0,)))[0], values, atol=1e-14)
        weights = np.arange(len(points))[:, None] - 1.5
        assert_allclose(exact.weighted_gradient(points * units, weights), weights * gradients[:, 0])
    assert_allclose(values[:, 0], [function(x) for x in points], atol=1e-11)
    slopes = [along(function, points[-1], axis)[0] for axis in np.eye(points.shape[1])[columns]]
    assert_allclose(gradients[-1, 0] * (np.ones(points.shape[1]) * units)[columns], slopes, atol=1e-8, rtol=1e-8)


def pure_case(rng):
    while True:
        case = Generated(rng, int(rng.integers(1, 4)), is_pure=True)
        case.derivatives()
        if not case.near_cut:
            return case


@pytest.mark.parametrize("seed", [*range(3), *(pytest.param(k, marks=pytest.mark.slow) for k in range(3, 25))])
def test_generated_circuits(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    first = pure_case(rng)
    monkeypatch.setattr("tests.circuit.generated.ParameterVector", lambda _, size: ParameterVector("y", size))
    second = pure_case(rng)
    u, units = np.append(first.u, second.u), np.append(first.units, second.units)
    every = [*first.parameters, *second.parameters]

    def function(u):
        return abs(np.vdot(second.state(u[3:]), first.state(u[:3]))) ** 2

    value, gradient, hessian = differences(function, u, range(6))
    grid = np.array([[*(first.u + a), *(second.u + b)] for a in (1e-3, 0) for b in (2e-3, 0)])
    for columns in ([4, 0, 1, 2, 3, 5], [2, 0], [3, 5]):
        exact, _ = overlap_of(first.circuit, second.circuit, [every[k] for k in columns])
        is_twice = first.has_second_order and second.has_second_order
        reference = value, gradient[columns], hessian[np.ix_(columns, columns)] if is_twice else None
        check_every_form(exact, u * units, reference, units[columns])
        check_pairs(exact, grid, function, columns, monkeypatch, units)
