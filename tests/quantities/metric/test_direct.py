"""The direct method, the complex tensor and the force, against states that Qiskit evolves."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from qiskit import transpile
from qiskit.circuit import Parameter, ParameterVector, QuantumCircuit
from qiskit.circuit.library import efficient_su2
from qiskit.primitives import StatevectorSampler
from qiskit.quantum_info import SparsePauliOp

import qshift
from examples import reference
from examples.workloads import brickwork, chain, maxcut, uccsd
from qshift._operators.observables import analyse_observables
from qshift._pipeline.setup import setup_of
from tests.helpers import COMMUTING, SpySampler, assert_within_errors, generators, random_circuit, random_observable

FEW = settings(max_examples=settings().max_examples // 5)


def slopes(circuit, x):
    return reference.state(circuit, x).data, reference.jacobian(lambda y: reference.state(circuit, y).data, x)


def true_tensor(circuit, x):
    psi, d = slopes(circuit, x)
    overlap = psi.conj() @ d
    return d.conj().T @ d - np.outer(overlap.conj(), overlap)


def on_circuits(circuit, **options):
    """A state whose exact results come from its circuits, and never straight from states."""
    psi = qshift.VariationalState(circuit, sampler=qshift.LocalSampler(0), **options)
    setup_of(psi)._allows_states = lambda: False
    return psi


def mixed_circuit():
    """Generators on one, two and three qubits, controlled phases, a shared parameter and an expression."""
    a, b, c = ParameterVector("t", 3)
    circuit = QuantumCircuit(3)
    circuit.u(1.1, 0.3, 0.2, range(3))
    circuit.rzx(a, 0, 1)
    circuit.mcp(b, [0, 1], 2)
    circuit.ry(c, 2)
    circuit.rx(a * c, 0)
    circuit.ryy(-2 * b, 1, 2)
    return circuit, np.array([0.7, 1.9, -0.8])


@FEW
@given(generators, st.booleans(), st.sampled_from([0, 3]), st.sampled_from([None, COMMUTING]))
def test_random_circuits_match_state_derivatives(rng, cones, shared, names):
    circuit = random_circuit(rng, int(rng.integers(1, 6)), 8 if names else 3, names, shared)
    x, psi = rng.uniform(-1.5, 1.5, circuit.num_parameters), on_circuits(circuit, light_cones=cones)
    expected = true_tensor(circuit, x)
    for method in ("direct", "survival"):
        assert_allclose(psi.geometric_tensor(x, method=method).value, expected, atol=1e-8)
    assert_allclose(qshift.VariationalState(circuit).geometric_tensor(x).value, expected, atol=1e-8)
    for approximation in (None, "diagonal", "block-diagonal"):
        direct, survival = (psi.metric_tensor(x, approximation=approximation, method=m) for m in ("direct", "survival"))
        assert_allclose(direct.value, survival.value, atol=1e-10)
        assert direct.cost.evaluations <= survival.cost.evaluations


@pytest.mark.slow
@pytest.mark.parametrize(
    "circuit",
    [
        maxcut(6, 2)[0],
        uccsd("h2")[0].decompose(),
        transpile(
            efficient_su2(3, reps=1, entanglement="full"),
            basis_gates=["rz", "sx", "cz"],
            coupling_map=[[0, 1], [1, 2], [2, 3]],
            seed_transpiler=0,
        ),
    ],
    ids=["qaoa", "uccsd", "transpiled"],
)
def test_the_ansatzes_of_other_libraries(circuit):
    x = np.linspace(0.3, 1.7, circuit.num_parameters)
    found = on_circuits(circuit).geometric_tensor(x, method="direct")
    assert_allclose(found.value, true_tensor(circuit, x), atol=1e-8)


def test_a_bloch_sphere_has_its_closed_form_at_every_point_of_a_batch():
    circuit = QuantumCircuit(1)
    circuit.ry(Parameter("a"), 0)
    circuit.rz(Parameter("b"), 0)
    sin = np.sin([0.4, 2.0])
    for psi in (qshift.VariationalState(circuit), on_circuits(circuit)):
        found = psi.geometric_tensor([[0.4, 1.0], [2.0, 3.0]])
        assert_allclose(found.value, np.array([[sin**0, 1j * sin], [-1j * sin, sin**2]]).transpose(2, 0, 1) / 4)
        assert not found.std_error.any()


@pytest.mark.parametrize(("workload", "most"), [(chain(8, 2), 126), (brickwork(20), 100), (brickwork(100), 100)])
def test_the_circuits_are_about_a_hundred_at_any_width(workload, most):
    assert qshift.VariationalState(workload[0]).plan(method="direct").evaluations <= most


@pytest.mark.slow
@pytest.mark.parametrize("circuit", [brickwork(20, 1)[0], maxcut(20, 1)[0]], ids=["brickwork", "qaoa"])
def test_a_wide_tensor_is_the_same_from_narrow_circuits_and_from_circuits(circuit):
    circuit = circuit.copy()
    circuit.cp(circuit.parameters[0] * circuit.parameters[1], 0, 1)
    x = np.linspace([0.3, 1], [7, 4], circuit.num_parameters).T
    exact, measured = qshift.VariationalState(circuit), on_circuits(circuit)
    assert_allclose(exact.geometric_tensor(x).value, measured.geometric_tensor(x, method="direct").value, atol=1e-10)
    for options in ({}, {"approximation": "block-diagonal"}):
        survival = measured.metric_tensor(x, method="survival", **options)
        assert_allclose(exact.metric_tensor(x, **options).value, survival.value, atol=1e-10)


def test_no_circuit_has_an_ancilla_or_more_entangling_gates_than_the_ansatz():
    circuit = chain(5, 2)[0]
    for pub in qshift.VariationalState(circuit).plan("geometric_tensor", shots=10).pubs(np.ones(30)):
        counts = pub.circuit.count_ops()
        assert pub.circuit.num_qubits == 5
        assert counts.get("cx", 0) <= 8
        assert pub.circuit.depth(lambda i: i.name in ("ry", "rz", "cx")) <= circuit.depth()


@pytest.mark.parametrize(("shots", "count"), [(1, 3000), (2, 3000), (60, 500)])
def test_nothing_is_biased_and_the_covariance_is_that_of_the_scatter(shots, count):
    circuit, x = mixed_circuit()
    psi = qshift.VariationalState(circuit, sampler=qshift.LocalSampler(0))
    found = psi.geometric_tensor(np.tile(x, (count, 1)), method="direct", shots=shots)
    error = (found.value - true_tensor(circuit, x)).reshape(count, 9)
    assert (np.abs(error.mean(axis=0)) <= 4 * error.std(axis=0) / np.sqrt(count)).all()
    if shots > 2:
        claimed = np.mean([psi.geometric_tensor(x, method="direct", shots=shots).covariance() for _ in range(8)], 0)
        sizes, tolerance = error.std(axis=0), 4.5 * np.sqrt(2 / count)
        assert_allclose((found.std_error**2).mean(axis=0).ravel() / sizes**2, 1, atol=tolerance)
        difference = claimed.reshape(9, 9) - error.T @ error.conj() / count
        assert np.abs(difference / np.outer(sizes, sizes)).max() < tolerance


def test_budgets_and_targets_are_kept():
    circuit, x = mixed_circuit()
    psi, truth = qshift.VariationalState(circuit, sampler=qshift.LocalSampler(1)), true_tensor(circuit, x)
    plan = psi.plan(method="direct", shots=qshift.ShotBudget(60_000))
    split = psi.metric_tensor(x, method="direct", shots=qshift.ShotBudget(60_000))
    even = psi.metric_tensor(x, method="direct", shots=60_000 // plan.evaluations)
    assert 59_000 < split.cost.shots <= 60_000
    assert_within_errors(split, truth.real)
    assert (split.std_error**2).sum() < (even.std_error**2).sum()

    reached = psi.geometric_tensor(x, shots=qshift.TargetError(0.005))
    assert_within_errors(reached, truth)
    assert 0.004 < np.sqrt(np.mean(reached.std_error**2)) < 0.0056


def test_a_large_metric_has_true_errors_without_the_covariances_that_nobody_can_ask_for():
    circuit = QuantumCircuit(45)
    for qubit, (a, b) in enumerate(np.reshape(ParameterVector("t", 90), (45, 2))):
        circuit.ry(a, qubit)
        circuit.rz(b, qubit)
    psi, x = qshift.VariationalState(circuit, sampler=qshift.LocalSampler(2)), np.linspace(0.6, 1.2, 90)
    found = psi.metric_tensor(x, method="direct", shots=400)
    truth, noisy = np.diag(np.where(np.arange(90) % 2, np.sin(np.roll(x, 1)) ** 2, 1)) / 4, found.std_error > 0
    scores = ((found.value - truth) / np.where(noisy, found.std_error, 1))[np.triu(noisy)]
    assert found.cost.evaluations == 3
    assert 0.5 < np.mean(scores**2) < 1.4


def test_the_complex_tensor_comes_from_a_sampler_that_cannot_measure_in_mid_circuit():
    circuit, x = mixed_circuit()
    psi = qshift.VariationalState(circuit, sampler=StatevectorSampler(seed=np.random.default_rng(0)))
    found = psi.geometric_tensor(x, shots=500)
    assert_within_errors(found, true_tensor(circuit, x))
    assert_allclose(found.value, found.value.conj().T, atol=1e-15)
    assert "j" in repr(found)
    assert "±" in found._repr_html_()


@FEW
@given(generators, st.booleans(), st.sampled_from([0, 3]))
def test_the_force_matches_state_derivatives(rng, cones, shared):
    circuit = random_circuit(rng, int(rng.integers(1, 5)), 6, COMMUTING, shared)
    x, observable = rng.uniform(-1.5, 1.5, circuit.num_parameters), random_observable(rng, circuit.num_qubits)
    psi, d = slopes(circuit, x)
    # With its mean taken out, the observable does not see the global phase.
    observable -= SparsePauliOp("I" * circuit.num_qubits, reference.energy(circuit, observable, x))
    terms, expected = analyse_observables(observable, circuit), (psi.conj() @ observable.to_matrix() @ d).imag
    for state in (qshift.VariationalState(circuit), on_circuits(circuit, light_cones=cones)):
        assert_allclose(setup_of(state).force(terms, x[None]).value[0], expected, atol=1e-8)


@pytest.mark.parametrize("sampler", [qshift.LocalSampler(0), StatevectorSampler(seed=np.random.default_rng(0))])
def test_the_force_and_the_phases_take_generators_as_traceless(sampler):
    circuit, x = mixed_circuit()
    circuit.p(circuit.parameters[0], 1)
    circuit.global_phase = -circuit.parameters[0] / 2 - circuit.parameters[1] / 8
    observable, (psi, d) = SparsePauliOp(["XZI", "IYY", "ZIZ", "III"], [0.5, -1, 0.3, 2]), slopes(circuit, x)
    terms, expected = analyse_observables(observable, circuit), (psi.conj() @ observable.to_matrix() @ d).imag
    exact, sampled = (setup_of(qshift.VariationalState(circuit, sampler=s)) for s in (None, sampler))
    assert_allclose(exact.force(terms, x[None]).value[0], expected, atol=1e-8)
    assert_allclose(exact.phases(x[None])[0], (psi.conj() @ d).imag, atol=1e-8)
    assert_within_errors(sampled.force(terms, x[None], 1000), expected)
    assert_allclose(sampled.phases(x[None], 1000)[0], (psi.conj() @ d).imag, atol=5 * 1.5 / np.sqrt(1000))


def test_a_plan_costs_what_the_call_does_and_can_be_run_by_hand():
    circuit, spy = efficient_su2(3, reps=1), SpySampler()
    psi, x = qshift.VariationalState(circuit, sampler=spy), np.linspace(0.1, 2, 12)
    for name, options in [
        ("metric_tensor", {}),
        ("metric_tensor", {"approximation": "block-diagonal"}),
        ("geometric_tensor", {"method": "survival"}),
        ("probabilities", {"order": 1, "qubits": [2]}),
    ]:
        jobs, plan = len(spy.jobs), psi.plan(name, shots=200, **options)
        assert len(spy.jobs) == jobs
        assert getattr(psi, name)(x, shots=200, **options).cost == plan.cost
        by_hand = plan.combine(qshift.LocalSampler(0).run(plan.pubs(x)).result(), x)
        assert_within_errors(by_hand, getattr(qshift.VariationalState(circuit), name)(x, **options).value)
