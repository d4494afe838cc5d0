import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.quantum_info import Pauli

import qshift
from examples import reference
from examples.workloads import PAPER_POINT, brickwork, paper, paper_derivative
from tests.helpers import COMMUTING, contract, generators, one_rotation, random_circuit, random_observable

X = PAPER_POINT


@pytest.mark.parametrize("cones", [True, False])
@pytest.mark.parametrize(
    "rule",
    [
        qshift.ParameterShift(),
        qshift.ParameterShift(diagonal="pi"),
        qshift.ParameterShift(diagonal="symmetric"),
        qshift.ParameterShift(-4.0),
        qshift.ParameterShift([0.4, 1.0, 2.0, np.pi / 2, 7.0], diagonal="symmetric"),
    ],
)
def test_every_order_matches_the_closed_form(rule, cones):
    f = qshift.Expectation(*paper(), light_cones=cones)
    for order, shared in enumerate(f.derivatives_up_to(X, 5, rule=rule)):
        assert_allclose(shared.value, paper_derivative(X, order), atol=1e-12)
        assert_allclose(f.derivative(X, order, rule=rule).value, paper_derivative(X, order), atol=1e-12)


def test_diagonals_and_chosen_entries():
    f = qshift.Expectation(*paper())
    assert_allclose(f.hessian(X, diagonal=True).value, np.diag(paper_derivative(X, 2)), atol=1e-14)
    third = f.derivatives_up_to(X, 3, diagonal=True)[3]
    assert_allclose(third.value, np.einsum("iii->i", paper_derivative(X, 3)), atol=1e-14)
    entries = [(0, 0, 2), (1, 4, 4), (2, 0, 0), (3,), ()]
    expected = [paper_derivative(X, len(entry))[entry] for entry in entries]
    assert_allclose(f.derivative(X, indices=entries).value, expected, atol=1e-14)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_differences_match_their_closed_forms(order):
    f, h = qshift.Expectation(*paper()), 0.3
    central = f.derivative(X, order, rule=qshift.CentralDifference(h))
    assert_allclose(central.value, (np.sin(h) / h) ** order * paper_derivative(X, order), atol=1e-11)
    forward = f.derivative(X, order, rule=qshift.ForwardDifference(h)).value
    for entry in itertools.combinations_with_replacement(range(5), order):
        midpoint = X + h / 2 * np.bincount(entry, minlength=5)
        expected = (2 * np.sin(h / 2) / h) ** order * paper_derivative(midpoint, order)[entry]
        assert forward[entry] == pytest.approx(expected, abs=1e-10)


@given(generators, st.booleans(), st.sampled_from([0, 3]), st.sampled_from([None, COMMUTING]))
def test_random_circuits_match_statevector(rng, cones, shared, names):
    qubits = int(rng.integers(1, 6))
    circuit, observable = random_circuit(rng, qubits, 6, names, shared), random_observable(rng, qubits)
    x, direction = rng.uniform(-1, 1, (2, circuit.num_parameters))
    expected = reference.along(lambda y: reference.energy(circuit, observable, y), x, direction / 2, range(4))
    for order, found in enumerate(qshift.Expectation(circuit, observable, light_cones=cones).derivatives_up_to(x, 3)):
        assert contract(found.value, direction / 2, order) == pytest.approx(expected[order], abs=1e-10 * 30**order)


@pytest.mark.slow
@given(generators, st.sampled_from([COMMUTING, ["rzz", "rz", "cz", "cp", "rx"], ["rxx", "cx", "rx", "rzx", "rz"]]))
def test_cones_lose_nothing_among_commuting_gates(rng, names):
    circuit = random_circuit(rng, 7, 22, names)
    observables = [random_observable(rng, 7, 2) for _ in range(2)]
    x, direction = rng.uniform(-3, 3, circuit.num_parameters), rng.uniform(-0.4, 0.4, circuit.num_parameters)

    def energies(y):
        state = reference.state(circuit, y)
        return [state.expectation_value(observable).real for observable in observables]

    found = qshift.Expectation(circuit, observables).derivatives_up_to(x, 2)
    for order, expected in enumerate(reference.along(energies, x, direction, range(3), degree=14)):
        assert_allclose(contract(found[order].value, direction, order), expected, atol=1e-8)


def test_simultaneous_shifts_agree_with_the_plain_rule_for_every_rule():
    circuit, observable = brickwork(12)
    x = np.random.default_rng(0).uniform(-3, 3, 72)
    coloured, plain = (qshift.Expectation(circuit, observable, light_cones=cones) for cones in (True, False))
    for rule in (qshift.ParameterShift(np.linspace(0.5, 2, 72)), qshift.ForwardDifference(0.2)):
        assert_allclose(coloured.hessian(x, rule=rule).value, plain.hessian(x, rule=rule).value, atol=1e-11)


@pytest.mark.parametrize(
    "expression",
    [
        lambda a, b: a.tan() * b.exp(),
        lambda a, b: a.arcsin() - (a * b).arccos() + b.arctan(),
        lambda a, b: a**b + 2**a + (a + 2).log() * b.cos(),
        lambda a, b: abs(a - 2) * (b - 3).sign() + a**-1.5,
        lambda a, b: (np.pi - a) * (np.pi - b) + (a - a) + (1 / (1 + a * a)).conjugate(),
    ],
)
def test_every_function_of_parameters_through_fourth_order(expression):
    circuit = QuantumCircuit(1)
    circuit.ry(expression(Parameter("a"), Parameter("b")), 0)
    x, direction = np.array([0.6, 0.5]), np.array([0.15, -0.2])
    expected = reference.along(lambda y: reference.energy(circuit, Pauli("Z"), y), x, direction, range(5), 0.6, 24)
    for order, found in enumerate(qshift.Expectation(circuit, "Z").derivatives_up_to(x, 4)):
        assert contract(found.value, direction, order) == pytest.approx(expected[order], rel=1e-5, abs=1e-7)


def test_high_orders_of_a_shared_parameter():
    circuit = one_rotation()
    for _ in range(2):
        circuit.ry(circuit.parameters[0], 0)
    estimate = qshift.Expectation(circuit, "Z").derivative([0.2], 21)
    assert estimate.value.item() == pytest.approx(-(3**21) * np.sin(0.6), rel=1e-9)
    assert estimate.cost.evaluations <= 3**3


@pytest.mark.slow
@given(generators)
def test_a_reconstruction_holds_everywhere(rng):
    circuit = random_circuit(rng, 3, 4, ["rx", "ry", "rzz", "cx", "cry", "cp"], shared=2)
    f = qshift.Expectation(circuit, [random_observable(rng, 3), "III"])
    x, elsewhere = rng.uniform(-2, 2, circuit.num_parameters), rng.uniform(-2, 2, (2, circuit.num_parameters))
    g = f.reconstruct(x, rule=qshift.ParameterShift(rng.uniform(1, 2)))
    assert_allclose(g(elsewhere), f(elsewhere), atol=1e-10)
    assert_allclose(g.gradient(elsewhere), f.gradient(elsewhere).value, atol=1e-9)
    assert_allclose(g.hessian(x, diagonal=True), f.hessian(x, diagonal=True).value, atol=1e-9)
    assert_allclose(g.derivative(elsewhere, order=3), f.derivative(elsewhere, order=3).value, atol=1e-7)


def test_a_reconstruction_refuses_to_move_what_it_held_fixed():
    circuit, observable = paper()
    g = qshift.Expectation(circuit, observable, wrt=circuit.parameters[:2]).reconstruct(X)
    assert g([0, 0, *X[2:]]) == pytest.approx(np.cos(X[2]) * np.cos(X[3]))
    with pytest.raises(qshift.QShiftError, match="outside wrt"):
        g(X + 0.1)


def test_a_reconstruction_of_a_constant():
    assert qshift.Expectation(one_rotation(), {"I": 3}).reconstruct([0.1])([2.0]) == 3
    fixed = qshift.Expectation(one_rotation(), "Z", wrt=[]).reconstruct([0.1])
    assert fixed([0.1]) == pytest.approx(np.cos(0.1))
