import numpy as np
import pytest
from hypothesis import given
from hypothesis.extra.numpy import mutually_broadcastable_shapes
from numpy.testing import assert_allclose
from qiskit import transpile
from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.circuit.library import efficient_su2
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import DensityMatrix, PauliList, SparseObservable, SparsePauliOp
from qiskit_aer.primitives import EstimatorV2

import qshift
from examples import reference
from examples.workloads import brickwork, chain, ising
from qshift._operators.paulis import measurement_groups, pauli_terms
from qshift._simulator.engines import choice as engines
from tests.helpers import assert_scatter, generators, one_rotation, random_circuit, random_observable


def run(pub, precision=None, seed=0):
    return qshift.LocalEstimator(seed).run([pub], precision=precision).result()[0]


@given(generators, mutually_broadcastable_shapes(num_shapes=2, max_dims=3, max_side=3))
def test_random_pubs_match_statevector_and_aer(rng, shapes):
    qubits = int(rng.integers(1, 8))
    circuit, (of_bindings, of_observables) = random_circuit(rng, qubits, 12, shared=3), shapes.input_shapes
    observables = np.empty(of_observables, dtype=object)
    for index in np.ndindex(of_observables):
        observables[index] = random_observable(rng, qubits)
    values = rng.choice([-1.0, 0.3, 2.0], (*of_bindings, circuit.num_parameters))  # Many shared prefixes.
    pub = (circuit, observables.tolist(), values)
    found, expected = run(pub).data, StatevectorEstimator().run([pub]).result()[0].data
    assert found.shape == expected.shape
    assert_allclose(found.evs, expected.evs, atol=1e-11)
    assert not found.stds.any()
    on_aer = (transpile(circuit, basis_gates=["rz", "sx", "cx"], optimization_level=0), *pub[1:])
    if on_aer[0].num_parameters == circuit.num_parameters:
        assert_allclose(found.evs, EstimatorV2().run([on_aer]).result()[0].data.evs, atol=1e-5)
    sampled = run(pub, 1e-3).data
    assert (np.abs(sampled.evs - found.evs) <= 6 * sampled.stds + 2e-5).all()


@pytest.mark.slow
def test_states_larger_than_a_cache_tile_on_several_threads():
    rng = np.random.default_rng(0)
    circuit = efficient_su2(16, reps=1, entanglement="circular").compose(random_circuit(rng, 16, 10))
    observable = random_observable(rng, 16) + SparsePauliOp("XYZ" * 5 + "Y")
    values = np.tile(rng.uniform(-3, 3, circuit.num_parameters), (5, 1))
    values[[1, 2, 3], [0, 40, -1]] += 1
    assert_allclose(
        run((circuit, observable, values)).data.evs, [reference.energy(circuit, observable, x) for x in values]
    )


@pytest.mark.parametrize("cheap_bond", [5, -1], ids=["matrix product state", "state vector"])
def test_aers_engines_give_the_same_results(monkeypatch, cheap_bond):
    monkeypatch.setattr(engines, "KERNEL_QUBITS", 0)
    monkeypatch.setattr(engines, "_CHEAP_BOND_BITS", cheap_bond)
    monkeypatch.setattr(engines.choose_engine, "__defaults__", (0,))
    monkeypatch.setattr("qshift._simulator.estimator.SAMPLED_KERNEL_QUBITS", 0)
    monkeypatch.setattr("qshift._simulator.sampler.KERNEL_QUBITS", 0)
    monkeypatch.setattr("qshift._simulator.engines.statevector.StatevectorEngine.__init__", None)
    rng = np.random.default_rng(cheap_bond + 1)
    circuit, observable = random_circuit(rng, 6, 25), random_observable(rng, 6)
    x, y = rng.uniform(-3, 3, (2, circuit.num_parameters))
    expected, psi = reference.energy(circuit, observable, x), qshift.VariationalState(circuit)
    assert run((circuit, observable, x)).data.evs == pytest.approx(expected, abs=1e-10)
    sampled = run((circuit, observable, x), 0.005).data
    assert abs(sampled.evs - expected) < 5 * sampled.stds
    assert_allclose(psi.probabilities(x, qubits=[4, 1]).value, reference.state(circuit, x).probabilities([4, 1]))
    overlap = reference.state(circuit, x).inner(reference.state(circuit, y))
    assert psi.fidelity(x, y).value == pytest.approx(abs(overlap) ** 2)


def test_a_wide_entangled_state_is_really_sampled():
    circuit = QuantumCircuit(70)
    circuit.ry(Parameter("t"), 0)
    circuit.cx(range(69), range(1, 70))
    total = SparsePauliOp.from_sparse_list([("Z", [k], 1) for k in range(70)], 70)
    assert_allclose(run((circuit, [total, "X" * 70], [1.0])).data.evs, [70 * np.cos(1), np.sin(1)])
    sampled = run((circuit, total, np.ones((200, 1))), 0.1).data
    assert_scatter(sampled.evs, 70**2 * np.sin(1) ** 2 / 100)
    assert np.mean(sampled.stds**2) == pytest.approx(70**2 * np.sin(1) ** 2 / 100, rel=0.05)


@pytest.mark.slow
def test_what_nothing_can_hold_is_refused():
    circuit = efficient_su2(60, reps=3, entanglement="full")
    with pytest.raises(qshift.QShiftError, match="60 entangled qubits"):
        run((circuit, "Z" * 60, np.ones(circuit.num_parameters)))


@given(generators)
def test_measurement_groups_are_qiskits(rng):
    labels = rng.permutation(np.unique(random_observable(rng, 6, 40).paulis.to_labels())).tolist()
    groups = measurement_groups(pauli_terms(SparseObservable(SparsePauliOp(labels)))[0])
    expected = PauliList(sorted(labels)).group_commuting(qubit_wise=True)
    assert {frozenset(np.array(labels)[groups == k]) for k in groups} == {frozenset(g.to_labels()) for g in expected}


def test_terms_measured_together_are_correlated():
    circuit = QuantumCircuit(2)
    circuit.ry(np.pi / 2, 0)
    circuit.cx(0, 1)
    result = run((circuit, [{"ZI": 1, "IZ": 1}, {"ZI": 1, "IZ": -1, "II": 5}, {"ZI": 1, "XX": 1}]), 0.01)
    assert result.metadata["shots"] == 10_000
    assert_allclose(result.metadata["covariances"][0] * 10_000, [[4, 0, 2], [0, 0, 0], [2, 0, 1]], atol=0.01)
    assert_allclose(result.data.stds**2 * 10_000, [4, 0, 1], atol=0.01)
    assert result.data.evs[1] == 5


def test_noise_is_binomial_and_independent_across_bindings_pubs_and_calls():
    estimator, pub = qshift.LocalEstimator(seed=1), (one_rotation(), "Z", np.full((4000, 1), 1.0), 1 / 3)
    draws = np.array([result.data.evs for _ in range(2) for result in estimator.run([pub, pub]).result()])
    assert_allclose(draws * 4.5 + 4.5, np.rint(draws * 4.5 + 4.5), atol=1e-12)
    assert_scatter(draws.T, np.sin(1) ** 2 / 9)
    assert np.abs(np.corrcoef(draws) - np.eye(4)).max() < 4.5 / np.sqrt(4000)


@pytest.mark.parametrize("workload", [chain(10, 2), brickwork(30, 1)])
def test_a_seed_reproduces_at_any_thread_count(monkeypatch, workload):
    values, results = np.random.default_rng(0).normal(size=(60, workload[0].num_parameters)), []
    for threads in (1, 3):
        monkeypatch.setattr("qshift._simulator.threads.cores", lambda threads=threads: threads)
        results.append(run((*workload, values), 0.1, seed=7).data.evs)
    assert results[0].tolist() == results[1].tolist() != run((*workload, values), 0.1, seed=8).data.evs.tolist()


def test_resets_and_mid_circuit_measurements_are_averaged_exactly():
    circuit, channel = QuantumCircuit(2, 1), QuantumCircuit(2)
    for each in (circuit, channel):
        each.ry(1.0, 0)
        each.cx(0, 1)
        each.reset(0)
        each.ry(0.4, [0, 1])
    circuit.measure(1, 0)
    circuit.rx(0.3, 1)
    rho = DensityMatrix(channel)
    rho = (rho + rho.evolve(SparsePauliOp("ZI"))) / 2
    tail = QuantumCircuit(2)
    tail.rx(0.3, 1)
    assert run((circuit, ising(2))).data.evs == pytest.approx(rho.evolve(tail).expectation_value(ising(2)).real)


def test_changes_in_place_are_noticed():
    circuit, observable = one_rotation(), SparsePauliOp("Z")
    assert run((circuit, observable, [0.5])).data.evs == pytest.approx(np.cos(0.5))
    circuit.ry(1e-9, 0)
    observable.coeffs[0] = 2
    assert run((circuit, observable, [0.5])).data.evs == pytest.approx(2 * np.cos(0.5 + 1e-9), abs=1e-14)
    circuit.data[1] = circuit.data[1].replace(params=[2e-9])
    assert run((circuit, observable, [0.5])).data.evs == pytest.approx(2 * np.cos(0.5 + 2e-9), abs=1e-14)


def test_precision_follows_qiskits_order_of_precedence():
    estimator, pub = qshift.LocalEstimator(default_precision=0.5), (one_rotation(), "Z", [1.0])
    job = estimator.run([pub, (*pub, 0.125)], precision=0.25)
    assert [result.metadata["shots"] for result in (*job.result(), *estimator.run([pub]).result())] == [16, 64, 4]
    assert (job.done(), job.running(), job.cancelled(), job.in_final_state()) == (True, False, False, True)
