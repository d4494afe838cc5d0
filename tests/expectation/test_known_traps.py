"""Inputs on which other tools have gone wrong, with answers in closed form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from qiskit.circuit import Parameter, ParameterVector, QuantumCircuit
from qiskit.circuit.library import PauliEvolutionGate, RXXGate
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import Operator, SparsePauliOp
from qiskit_aer.primitives import EstimatorV2

import qshift
from tests.helpers import SpyEstimator, one_rotation

T, U = Parameter("t"), Parameter("u")
t = 0.7


@pytest.fixture(params=[qshift.LocalEstimator, StatevectorEstimator, EstimatorV2])
def make(request):
    return lambda circuit, observable: qshift.Expectation(circuit, observable, estimator=request.param())


def test_a_controlled_rotation_needs_more_than_two_terms(make):
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.cry(T, 0, 1)
    assert_allclose(make(circuit, "IX").hessian([t]).value, [[-np.cos(t / 2) / 4]])


def test_an_added_control_changes_the_spectrum(make):
    circuit = QuantumCircuit(3)
    circuit.h(0)
    circuit.append(RXXGate(T).control(1, annotated=True), [0, 1, 2])
    value, gradient = make(circuit, {"IIX": 1, "IZI": 1}).derivatives_up_to([t], 1)
    assert value.value == pytest.approx(np.cos(t / 2) + (1 + np.cos(t)) / 2)
    assert_allclose(gradient.value, [-np.sin(t / 2) / 2 - np.sin(t) / 2])


def test_a_controlled_phase_is_bound_correctly(make):
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.x(1)
    circuit.cp(T, 0, 1)
    gradient = make(circuit, "IX").gradient([t])
    assert_allclose(gradient.value, [-np.sin(t)])
    assert gradient.cost.evaluations == 2


def test_the_hessian_is_symmetric(make):
    circuit = QuantumCircuit(1)
    circuit.h(0)
    circuit.rz(T, 0)
    circuit.rx(U, 0)
    assert_allclose(make(circuit, "Z").hessian([t, 0.2]).value[[0, 1], [1, 0]], np.cos(t) * np.cos(0.2))


def test_the_chain_rule_keeps_every_term(make):
    assert_allclose(make(one_rotation(lambda x: x**2), "Z").hessian([t]).value, [[-2.671]], atol=5e-4)
    found = make(one_rotation(lambda p: (2 * p) ** 3), "Z").gradient([t])
    assert_allclose(found.value, [-24 * t**2 * np.sin(8 * t**3)])


def test_a_rational_angle_at_third_order(make):
    u, u1, u2, u3 = t / (1 + t), (1 + t) ** -2, -2 * (1 + t) ** -3, 6 * (1 + t) ** -4
    expected = np.sin(u) * u1**3 - 3 * np.cos(u) * u1 * u2 - np.sin(u) * u3
    assert_allclose(make(one_rotation(lambda a: a / (1 + a)), "Z").derivative([t], 3).value, [[[expected]]])


def test_shapes_are_never_squeezed(make):
    assert [np.shape(e.value) for e in make(one_rotation(), "Z").derivatives_up_to([t], 4)] == [
        (1,) * d for d in range(5)
    ]


def test_vector_elements_keep_their_numeric_order(make):
    circuit, x = QuantumCircuit(12), np.linspace(0.1, 1.2, 12)
    for qubit, angle in enumerate(ParameterVector("θ", 12)):
        circuit.ry(angle, qubit)
    total = SparsePauliOp.from_sparse_list([("Z", [k], 1) for k in range(12)], 12)
    assert_allclose(make(circuit, total).gradient(x).value, -np.sin(x))


def test_value_and_derivative_describe_one_function(make):
    circuit = QuantumCircuit(1)
    circuit.append(PauliEvolutionGate(SparsePauliOp(["X", "Z"]), T), [0])
    value, gradient = make(circuit, "Z").derivatives_up_to([t], 1)
    assert_allclose([value.value, gradient.value[0]], [np.cos(2 * t), -2 * np.sin(2 * t)])


@pytest.mark.parametrize("shots", [None, 10, qshift.ShotBudget(100), qshift.TargetError(0.1)])
@pytest.mark.parametrize("cones", [True, False])
@pytest.mark.parametrize(
    ("observable", "constant"), [(SparsePauliOp("Z", 0), 0), (SparsePauliOp(["Z", "Z"], [1, -1]), 0), ({"I": 3}, 3)]
)
def test_an_empty_observable_needs_no_job(observable, constant, cones, shots):
    spy = SpyEstimator()
    found = qshift.Expectation(one_rotation(), observable, estimator=spy, light_cones=cones).derivatives_up_to(
        [t], shots=shots
    )
    assert [np.ravel(e.value).tolist() for e in found] == [[constant], [0], [0]]
    assert not spy.jobs
    assert found[0].cost == qshift.Cost(0, 0, 0)


@pytest.mark.parametrize("form", [SparsePauliOp, Operator])
def test_tiny_coefficients_are_kept(make, form):
    tiny = SparsePauliOp("Z", 1e-10)
    assert_allclose(make(one_rotation(), form(tiny)).gradient([t]).value, [-1e-10 * np.sin(t)], rtol=1e-9)
    mixed = make(one_rotation(), form(tiny + SparsePauliOp("Y"))).gradient([t])
    assert_allclose(mixed.value, [-1e-10 * np.sin(t)], rtol=1e-4)


def test_a_change_in_place_reaches_only_later_objects(make):
    circuit = one_rotation()
    first = make(circuit, "Z")
    first.gradient([t])
    circuit.x(0)
    assert_allclose(make(circuit, "Z").gradient([t]).value, [np.sin(t)])
    assert_allclose(first.gradient([t]).value, [-np.sin(t)])
    assert_allclose(first.hessian([t]).value, [[-np.cos(t)]])
