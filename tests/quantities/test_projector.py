"""Overlaps as observables. The exact engine has its own tests in tests/adjoint."""

import numpy as np
import pytest
from hypothesis import given, settings
from qiskit.circuit import Parameter, ParameterVector, QuantumCircuit
from qiskit.circuit.library import HamiltonianGate, PauliEvolutionGate, efficient_su2, real_amplitudes
from qiskit.primitives import StatevectorEstimator, StatevectorSampler
from qiskit.quantum_info import DensityMatrix, SparsePauliOp, Statevector, random_statevector
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from qiskit_machine_learning.circuit.library import raw_feature_vector

import qshift
from tests.helpers import SpySampler, assert_within_errors, generators, random_circuit
from tests.quantities.reference import differentiated, state_at

A, B, C = (Parameter(name) for name in "abc")
BY_PUBS = {"rule": qshift.CentralDifference(1e-5)}


def circuit():
    built = QuantumCircuit(2)
    built.ry(A, 0)
    built.cx(0, 1)
    built.rx(B, 1)
    return built


def with_gate(gate):
    built = QuantumCircuit(2)
    built.h(0)
    built.sx(1)
    built.append(gate, [0, 1])
    return built


TARGETS = {
    "vector": lambda: random_statevector(4, seed=1),
    "product": lambda: Statevector.from_label("r-"),
    "fixed": lambda: circuit().assign_parameters([1.0, 2.0]),
    "shared": lambda: circuit().assign_parameters([B * C, 0.5 * A + 1]),
    "trotter step": lambda: with_gate(PauliEvolutionGate(SparsePauliOp(["XX", "ZI", "IY"], [1, 0.7, 0.4]), C)),
    "matrix": lambda: with_gate(HamiltonianGate(SparsePauliOp(["XX", "ZI"]).to_matrix(), C)),
    "encoding": lambda: raw_feature_vector(4).assign_parameters([C, 0.3, A, -0.8]),
}


def reference(f, built, target, name=None):
    def overlap(x):
        if name == "encoding":
            state = np.array([x[2], 0.3, x[0], -0.8]) / np.linalg.norm([x[2], 0.3, x[0], -0.8])
        else:
            state = (target if isinstance(target, Statevector) else state_at(target, f.parameters, x)).data
        return abs(np.vdot(state, state_at(built, f.parameters, x).data)) ** 2

    return overlap


@pytest.fixture(params=["states", "pubs"])
def _both_ways(request, monkeypatch):
    if request.param == "pubs":
        monkeypatch.setattr("qshift._pipeline.setup.Setup._allows_states", lambda self: False)


@pytest.mark.usefixtures("_both_ways")
@pytest.mark.parametrize("name", TARGETS)
def test_derivatives_match_differences_of_qiskits_states(name):
    f = qshift.Expectation(circuit(), qshift.Projector(target := TARGETS[name]()))
    x, overlap = np.array([0.4, -0.9, 0.7])[: len(f.parameters)], reference(f, circuit(), target, name)
    value, gradient, hessian = f.derivatives_up_to(x, 2)
    np.testing.assert_allclose(value, overlap(x), atol=1e-10)
    np.testing.assert_allclose(gradient, differentiated(overlap, x, 1), atol=1e-7)
    np.testing.assert_allclose(f.gradient(x, **BY_PUBS), gradient, atol=1e-7)
    np.testing.assert_allclose(hessian, differentiated(f.gradient, x, 1), atol=1e-7)
    np.testing.assert_allclose(f.hessian_product(x, x), hessian.value @ x, atol=1e-10)
    np.testing.assert_allclose(f.derivative(x, 3), differentiated(f.hessian, x, 1), atol=1e-6)
    assert f.gradient(x).cost.evaluations == f.plan().evaluations


@settings(max_examples=12)
@given(generators)
def test_a_sampler_undoes_any_generated_target(rng):
    built, target = (random_circuit(rng, 3, 7) for _ in range(2))
    target.assign_parameters(ParameterVector("y", target.num_parameters), inplace=True)
    f = qshift.Expectation(built, qshift.Projector(target), sampler=StatevectorSampler(seed=rng))
    x = rng.uniform(-2, 2, len(f.parameters))
    assert f.parameters == (*built.parameters, *target.parameters)
    assert qshift.Expectation(built, qshift.Projector(target))(x, **BY_PUBS) == pytest.approx(
        reference(f, built, target)(x)
    )
    assert_within_errors(f.value(x, shots=200), reference(f, built, target)(x))


@pytest.mark.usefixtures("_both_ways")
def test_nested_lists_keep_each_observable_in_its_place():
    projectors, x = [qshift.Projector(TARGETS[name]()) for name in ("vector", "shared")], np.array([0.4, -0.9, 0.7])
    observables = [[projectors[0], "ZZ", qshift.CVaR("ZI", 0.5)], [{"XX": C}, projectors[1], {"II": 2.0}]]
    f = qshift.Expectation(circuit(), observables)
    together = f.derivatives_up_to([x, -x], 1)
    for row, column in np.ndindex(2, 3):
        alone = qshift.Expectation(circuit(), observables[row][column])
        m = len(alone.parameters)
        value, gradient = alone.derivatives_up_to([x[:m], -x[:m]], 1)
        np.testing.assert_allclose(together[0][:, row, column], value, atol=1e-12)
        np.testing.assert_allclose(together[1][:, row, column], np.pad(gradient, ((0, 0), (0, 3 - m))), atol=1e-12)
    assert qshift.Expectation(circuit(), [[projectors[0]]]).gradient(x[:2]).shape == (1, 1, 2)


def test_a_mixed_state_has_an_overlap_too():
    built = circuit()
    built.reset(0)
    built.ry(B, 0)
    target, x = random_statevector(4, seed=2), [0.4, -0.9]
    truth = DensityMatrix(built.assign_parameters(x)).expectation_value(target.to_operator()).real
    assert qshift.Expectation(built, qshift.Projector(target))(x) == pytest.approx(truth)


@pytest.mark.parametrize("shots", [None, qshift.ShotBudget(400_000)])
def test_deflation_finds_the_first_excited_state(shots):
    hamiltonian, ansatz = SparsePauliOp(["ZZ", "XI", "IX", "IZ"], [1, 0.6, 0.4, 0.3]), real_amplitudes(2, reps=1)
    energies, states = np.linalg.eigh(hamiltonian.to_matrix())
    observables = [hamiltonian, qshift.Projector(Statevector(states[:, 0]))]
    f = qshift.Expectation(ansatz, observables, estimator=qshift.LocalEstimator(seed=5))
    result = qshift.minimize(f, [0.3, 1.0, -0.4, 0.8], method="auto", loss=lambda y: y[0] + 3 * y[1], shots=shots)
    np.testing.assert_allclose(f(result.x), [energies[1], 0], atol=1e-6 if shots is None else 0.03)


@pytest.mark.parametrize("method", ["rotosolve", "newton", "natural-gradient"])
def test_methods_train_the_parameters_of_the_circuit_and_of_the_target(method):
    target = circuit().assign_parameters([2 * C, 0.8])
    f = qshift.Expectation(circuit(), [qshift.Projector(target), "IZ"])
    result = qshift.minimize(f, [0.4, 0.2, 0.5], method=method, loss=lambda y: y[1] - y[0], max_steps=300)
    assert result.fun == pytest.approx(-2, abs=1e-4)


@pytest.mark.parametrize("loss", [lambda overlap: -np.log(overlap), lambda overlap: 1 - overlap], ids=["log", "plain"])
@pytest.mark.parametrize("method", ["auto", "newton"])
def test_a_tiny_overlap_is_not_taken_for_a_minimum(method, loss):
    f, x0 = qshift.Expectation(real_amplitudes(8, reps=0), qshift.Projector(QuantumCircuit(8))), np.linspace(2.5, 3, 8)
    assert f(x0) < 1e-11
    result = qshift.minimize(f, x0, method, loss=loss)
    assert result.success
    assert f(result.x) == pytest.approx(1)


def test_a_loss_of_one_overlap_is_called_as_often_for_any_number_of_parameters():
    def calls(reps):
        f, seen = qshift.Expectation(real_amplitudes(2, reps=reps), qshift.Projector(QuantumCircuit(2))), []
        qshift.minimize(f, np.ones(len(f.parameters)), "adam", loss=lambda y: seen.append(y) or -y, max_steps=3)
        return len(seen)

    assert calls(50) == calls(10)


def test_fifty_qubits_by_pubs_agree_with_states(path):
    ansatz = efficient_su2(50, reps=1, entanglement="pairwise")
    x, projector = np.linspace(0, 1, 200), qshift.Projector(ansatz.assign_parameters(np.linspace(0.1, 1, 200)))
    by_states, by_pubs = (
        qshift.Expectation(ansatz, projector, wrt="θ[60]", jobs=qshift.JobOptions(journal=j)) for j in (None, path)
    )
    np.testing.assert_allclose(by_pubs.gradient(x), by_states.gradient(x))


def test_an_energy_and_an_overlap_share_one_job_and_one_budget():
    spy, x = SpySampler(qshift.LocalSampler(seed=1)), [0.4, -0.9]
    observables = [{"ZZ": 1.0, "XI": 0.5}, qshift.Projector(TARGETS["fixed"]())]
    f = qshift.Expectation(circuit(), observables, sampler=spy, jobs=qshift.JobOptions(job_overhead=8000))
    gradient = f.gradient(x, shots=qshift.ShotBudget(9000))
    assert len(spy.jobs) == 1
    assert gradient.cost == f.plan(shots=qshift.ShotBudget(9000)).cost
    assert 8500 < sum(pub.size * pub.shots for pub in spy.pubs) == gradient.cost.shots <= 9000
    assert_within_errors(gradient, qshift.Expectation(circuit(), observables).gradient(x).value)


def test_a_plan_can_be_run_by_hand():
    f, x = (
        qshift.Expectation(circuit(), ["XX", qshift.Projector(TARGETS["vector"]()), qshift.CVaR("ZZ", 0.3)]),
        [0.4, 2],
    )
    plan = f.plan(shots=2000)
    assert_within_errors(plan.combine(qshift.LocalSampler(seed=1).run(plan.pubs(x)).result(), x), f.gradient(x).value)


def test_noise_acts_on_the_inverse_too():
    noise, built = NoiseModel(), QuantumCircuit(2)
    noise.add_all_qubit_quantum_error(depolarizing_error(0.1, 2), "cx")
    built.ry(A, 0)
    built.cx(0, 1)
    projector = qshift.Projector(built.assign_parameters([1.0]))
    f = qshift.Expectation(built, projector, estimator=qshift.LocalEstimator(noise_model=noise))
    value, gradient = f.derivatives_up_to([0.3], 1)
    np.testing.assert_allclose([value, gradient[0]], [0.81 * np.cos(0.35) ** 2 + 0.19 / 4, 0.81 * np.sin(0.7) / 2])
    prediction = qshift.statistics.predict(f, [0.3], 0, shots=100)
    assert prediction.truth == pytest.approx(np.cos(0.35) ** 2)
    assert prediction.variance == pytest.approx(value * (1 - value) / 100)


def test_idle_qubits_are_not_read():
    noise, built = NoiseModel(), QuantumCircuit(3)
    noise.add_all_qubit_readout_error(ReadoutError([[0.9, 0.1], [0, 1]]))
    built.ry(A, 1)
    f = qshift.Expectation(
        built, qshift.Projector(Statevector.from_label("000")), sampler=qshift.LocalSampler(noise_model=noise)
    )
    assert f([0.0]) == pytest.approx(0.9)


def test_transpiled_circuits_overlap_as_their_originals_do():
    ansatz, rng = efficient_su2(3, reps=1), np.random.default_rng(0)
    x, y = rng.normal(size=(2, 12))
    manager = generate_preset_pass_manager(1, FakeManilaV2(), initial_layout=[3, 1, 2], seed_transpiler=1)
    isa, target = manager.run(ansatz), ansatz.assign_parameters(y)
    truth = qshift.Expectation(ansatz, qshift.Projector(target)).gradient(x)
    for f in (
        qshift.Expectation(ansatz, qshift.Projector(target), pass_manager=manager),
        qshift.Expectation(isa, qshift.Projector(target)),
        qshift.Expectation(isa, qshift.Projector(Statevector(target))),
        qshift.Expectation(isa, qshift.Projector(isa.assign_parameters(y))),
    ):
        np.testing.assert_allclose(f.gradient(x), truth, atol=1e-9)
    elsewhere = generate_preset_pass_manager(1, FakeManilaV2(), initial_layout=[0, 1, 2]).run(target)
    with pytest.raises(qshift.QShiftError, match="transpiled to other qubits"):
        qshift.Expectation(isa, qshift.Projector(elsewhere))


def test_later_changes_to_the_target_have_no_effect():
    target = circuit().assign_parameters([0.4, 0.2])
    projector = qshift.Projector(target)
    target.x(0)
    assert qshift.Expectation(circuit(), projector)([0.4, 0.2]) == pytest.approx(1)


def measured():
    built = QuantumCircuit(2, 1)
    built.h(0)
    built.measure(0, 0)
    built.h(0)
    return built


@pytest.mark.parametrize(
    ("target", "options", "message"),
    [
        ([1, 0, 0, 0], {}, r"Wrap amplitudes in Statevector"),
        (Statevector([1, 1, 0, 0]), {}, "norm 1.41"),
        (Statevector([np.nan, 1, 0, 0]), {}, "norm nan"),
        (Statevector([1, 0, 0]), {}, "state of qubits"),
        (Statevector.from_label("0"), {}, "has 1 qubits, but the circuit has 2"),
        (measured(), {}, "target needs a pure state"),
        (with_gate(HamiltonianGate(np.eye(4), Parameter("a"))), {}, "Two different parameters"),
        (Statevector.from_label("00"), {"estimator": StatevectorEstimator()}, "Pass sampler="),
    ],
)
def test_bad_targets_are_refused(target, options, message):
    with pytest.raises(qshift.QShiftError, match=message):
        qshift.Expectation(circuit(), qshift.Projector(target), **options)
