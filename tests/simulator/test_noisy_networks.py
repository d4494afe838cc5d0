"""Networks of noisy cones agree with Aer's density matrix on few qubits, and with a closed form on many."""

import math

import numpy as np
import pytest
from qiskit.circuit import ParameterVector
from qiskit.circuit.library import efficient_su2
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer.noise import amplitude_damping_error, depolarizing_error, pauli_error

import qshift
from benchmarks.wide_workloads import dense_maxcut
from examples.workloads import ising, maxcut
from qshift._pipeline.setup import setup_of
from qshift._simulator.engines import noisy
from qshift._simulator.tensor_networks.noisy import noisy_cones
from tests.simulator.noisy_reference import (
    confusions,
    density_matrix,
    model_of,
    random_circuit,
    random_model,
    read_value,
)

OBSERVABLES = [SparsePauliOp(["IZZI", "IIXX", "YYIZ", "IIII"], [1, 0.5, -0.7, 2]), SparsePauliOp(["XIIY", "ZIII"])]


def has_networks(f):
    return setup_of(f).noisy.exact.is_beyond_states


def force_networks(monkeypatch):
    monkeypatch.setattr(noisy, "choose_noisy_networks", lambda cones, letters, _: noisy_cones(cones, letters, math.inf))


def derivatives(circuit, model, x):
    f = qshift.Expectation(circuit, OBSERVABLES, estimator=qshift.LocalEstimator(noise_model=model))
    return has_networks(f), [f(x), f.gradient(x).value, f.hessian(x).value, f.hessian_product(x, x).value]


@pytest.mark.parametrize("seed", [*range(4), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 24))])
def test_generated_models_agree_with_aer_and_with_the_sweeps(monkeypatch, seed):
    rng = np.random.default_rng(seed)
    circuit, x = random_circuit(rng, 4, ParameterVector("t", 3)), rng.uniform(-3, 3, 3)
    pauli = model_of(rzz=depolarizing_error(0.1, 2), cx=depolarizing_error(0.2, 2), h=amplitude_damping_error(0.3))
    model = pauli if seed % 2 else random_model(rng, 4)
    state = density_matrix(circuit.assign_parameters(x), model, [0, 1, 2, 3])
    means = [read_value(state, confusions(model, range(4)), observable) for observable in OBSERVABLES]
    was_contracted, from_sweeps = derivatives(circuit, model, x)

    force_networks(monkeypatch)
    is_contracted, found = derivatives(circuit, model, x)
    assert is_contracted > was_contracted
    (result,) = qshift.LocalEstimator(noise_model=model).run([(circuit, OBSERVABLES, x)]).result()
    np.testing.assert_allclose([found[0], result.data.evs], [means, means], atol=1e-10)
    for tensor, expected in zip(found, from_sweeps, strict=True):
        np.testing.assert_allclose(tensor, expected, atol=1e-10)


def test_faulty_measurements_and_conditions_agree_with_the_sweeps(monkeypatch):
    from qiskit.circuit import ClassicalRegister

    rng, (a, b) = np.random.default_rng(1), ParameterVector("t", 2)
    circuit, model = random_circuit(rng, 4, [a, b], 6), model_of((0.1, 0.2), cx=depolarizing_error(0.1, 2))
    circuit.add_register(ClassicalRegister(1))
    circuit.measure(1, 0)
    with circuit.if_test((0, 1)):
        circuit.rx(a + b, 2)
    circuit.cx([2, 1], [3, 0])
    _, from_sweeps = derivatives(circuit, model, x := np.array([0.7, -1.2]))
    force_networks(monkeypatch)
    is_contracted, found = derivatives(circuit, model, x)
    assert is_contracted
    for tensor, expected in zip(found, from_sweeps, strict=True):
        np.testing.assert_allclose(tensor, expected, atol=1e-10)


@pytest.mark.parametrize(("nodes", "chance"), [(24, 0.3), pytest.param(100, 0.1, marks=pytest.mark.slow)])
def test_a_dephased_layer_of_qaoa_on_a_dense_graph_has_its_closed_form(nodes, chance):
    """Each coupling damps the Y of its two qubits, and the mixer's error damps all letters."""
    circuit, cost = dense_maxcut(nodes, chance)
    flip = pauli_error([("Z", 0.01), ("I", 0.99)])
    estimator = qshift.LocalEstimator(noise_model=model_of(rzz=flip.tensor(flip), rx=depolarizing_error(0.05, 1)))
    u, v = np.nonzero(cost.paulis.z)[1].reshape(-1, 2).T
    adjacency = np.zeros((nodes, nodes), dtype=int)
    adjacency[u, v] = adjacency[v, u] = 1
    d, e, triangles = adjacency.sum(axis=0)[u] - 1, adjacency.sum(axis=0)[v] - 1, (adjacency @ adjacency)[u, v]

    def energy(beta, gamma):
        c = np.cos(2 * gamma)
        edges = np.sin(4 * beta) * np.sin(2 * gamma) * (c**d * 0.98 ** (d + 1) + c**e * 0.98 ** (e + 1))
        loops = np.sin(2 * beta) ** 2 * c ** (d + e - 2 * triangles) * (1 - np.cos(4 * gamma) ** triangles)
        return 0.95**2 * (edges + loops * 0.98 ** (d + e + 2)).sum() / 2

    f, x = qshift.Expectation(circuit, cost, estimator=estimator), np.array([0.4, 0.1])
    assert has_networks(f)
    np.testing.assert_allclose(f.gradient(x).value, [energy(*(x + step)).imag / 1e-20 for step in 1e-20j * np.eye(2)])
    assert estimator.run([(circuit, cost, x)]).result()[0].data.evs == pytest.approx(energy(*x))


@pytest.mark.slow
def test_three_layers_of_qaoa_on_a_hundred_nodes_differ_from_the_ideal_by_their_readout():
    (circuit, cost), x = maxcut(100, 3), np.linspace(-0.5, 0.5, 6)
    model = model_of((0.05, 0.05), rzz=depolarizing_error(1e-10, 2))
    f = qshift.Expectation(circuit, cost, estimator=qshift.LocalEstimator(noise_model=model))
    np.testing.assert_allclose(f.gradient(x).value, 0.81 * qshift.Expectation(circuit, cost).gradient(x).value, 1e-6)


def test_a_ladder_stays_with_the_sweeps():
    estimator = qshift.LocalEstimator(noise_model=model_of(cx=depolarizing_error(0.02, 2)))
    assert not has_networks(qshift.Expectation(efficient_su2(30, reps=2), ising(30), estimator=estimator))
