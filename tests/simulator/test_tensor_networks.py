"""Tensor networks agree with the state vector on few qubits, and with closed forms on many."""

import math

import numpy as np
import pytest
from qiskit.circuit import ParameterVector, QuantumCircuit
from qiskit.circuit.library import efficient_su2
from qiskit.quantum_info import SparsePauliOp, Statevector

import qshift
from benchmarks.wide_workloads import dense_maxcut, heisenberg
from examples.workloads import brickwork, maxcut, uccsd
from qshift._adjoint import outputs
from qshift._circuit import model
from qshift._circuit.light_cones import SimulatedCones
from qshift._circuit.model import Model
from qshift._common.progress import WorkBar, listening
from qshift._simulator import estimator, threads
from qshift._simulator.tensor_networks import contraction
from qshift._simulator.tensor_networks.chain import chains
from qshift._simulator.tensor_networks.choice import choose_networks
from qshift._simulator.tensor_networks.cones import cone_by_cone
from qshift._simulator.tensor_networks.one_layer import one_layer
from qshift._simulator.tensor_networks.tensors import has_tensor
from tests.helpers import random_circuit, random_observable

WAYS = {
    "cones": lambda cones, letters: cone_by_cone(cones, letters, math.inf),
    "chain": lambda cones, letters: list(chains(cones.cut(), letters))[-1],
    "one layer": lambda cones, letters: one_layer(cones.cut(), letters),
}


def force(monkeypatch, way):
    """Pubs hold some couplings as other gates, so they may not be one layer."""

    def choose(gates, num_qubits, letters, for_derivatives=False, cones=None):
        assert all(map(has_tensor, gates))
        networks = WAYS[way](SimulatedCones.of_terms(gates, num_qubits, letters), letters)
        assert networks is not None or (way == "one layer" and not for_derivatives)
        return networks

    monkeypatch.setattr(model, "_WIDEST_COMPACT", 0)  # As on many qubits, no gate is kept whole.
    monkeypatch.setattr(outputs, "choose_networks", choose)
    monkeypatch.setattr(estimator, "choose_networks", choose)


def random_layer(rng, qubits):
    """Gates on single qubits around couplings of random pairs, with diagonal gates among those."""
    circuit, angles = random_circuit(rng, qubits, 0), iter(ParameterVector("a", 100))
    for first in range(qubits):
        for second in rng.permutation(first)[:3].tolist():
            [circuit.rzz, circuit.cp][rng.integers(2)](next(angles), first, second)
            circuit.rz(next(angles), second) if rng.random() < 0.3 else circuit.t(first)
    for qubit in rng.integers(qubits, size=qubits + 3).tolist():
        [circuit.rx, circuit.ry, circuit.p][rng.integers(3)](next(angles), qubit)
    return circuit


def derivatives(circuit, observables, points, vectors):
    f = qshift.Expectation(circuit, observables)
    estimates = f.value(points), f.gradient(points), f.hessian_product(points, vectors), f.hessian(points[0])
    return [estimate.value for estimate in estimates]


def point(circuit):
    return np.random.default_rng(0).uniform(-1, 1, circuit.num_parameters)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("seed", [*range(4), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 24))])
def test_generated_circuits_agree_with_the_state_vector(monkeypatch, way, seed):
    rng = np.random.default_rng(seed)
    length = 6 if way == "chain" else 14
    circuit = random_layer(rng, 4) if way == "one layer" else random_circuit(rng, 5, length, shared=3 * (seed % 2))
    observables = [random_observable(rng, circuit.num_qubits) for _ in range([1, 2, 8][seed % 3])]
    points, vectors = rng.uniform(-2, 2, (2, 2, circuit.num_parameters))
    from_states = derivatives(circuit, observables, points, vectors)
    states = [Statevector(circuit.assign_parameters(x)) for x in points]
    means = [[state.expectation_value(each).real for each in observables] for state in states]

    force(monkeypatch, way)
    monkeypatch.setattr(contraction, "STEP_CYCLES", 20_000)  # The kernel is interrupted within each network.
    found = derivatives(circuit, observables, points, vectors)
    np.testing.assert_allclose(found[0], means, atol=1e-11)
    for tensor, expected in zip(found, from_states, strict=True):
        np.testing.assert_allclose(tensor, expected, atol=1e-10)
    (result,) = qshift.LocalEstimator().run([(circuit, observables, points[:, None])]).result()
    np.testing.assert_allclose(result.data.evs, means, atol=1e-11)


@pytest.mark.parametrize(
    ("way", "reps"), [("cones", 3), ("chain", 4), pytest.param("chain", 7, marks=pytest.mark.slow)]
)
def test_products_of_large_matrices_agree_with_the_state_vector(monkeypatch, way, reps):
    circuit, observable = heisenberg(7, reps)
    x = point(circuit)
    f = qshift.Expectation(circuit, observable)
    expected = f.gradient(x).value, f.hessian_product(x, x).value
    force(monkeypatch, way)
    f = qshift.Expectation(circuit, observable)
    np.testing.assert_allclose([f.gradient(x).value, f.hessian_product(x, x).value], expected, atol=1e-10)


@pytest.mark.parametrize("chance", [0.1, pytest.param(0.5, marks=pytest.mark.slow)])
def test_one_layer_of_qaoa_on_a_dense_graph_has_its_closed_form(chance):
    circuit, cost = dense_maxcut(100, chance)
    u, v = np.nonzero(cost.paulis.z)[1].reshape(-1, 2).T
    adjacency = np.zeros((100, 100), dtype=int)
    adjacency[u, v] = adjacency[v, u] = 1
    d, e, triangles = adjacency.sum(axis=0)[u] - 1, adjacency.sum(axis=0)[v] - 1, (adjacency @ adjacency)[u, v]

    def energy(beta, gamma):
        c = np.cos(2 * gamma)
        edges = np.sin(4 * beta) * np.sin(2 * gamma) * (c**d + c**e)
        loops = np.sin(2 * beta) ** 2 * c ** (d + e - 2 * triangles) * (1 - np.cos(4 * gamma) ** triangles)
        return (edges + loops).sum() / 2

    x = np.array([0.4, 0.06])
    value, gradient = qshift.Expectation(circuit, cost).derivatives_up_to(x, 1)
    assert value.value == pytest.approx(energy(*x))
    np.testing.assert_allclose(gradient.value, [energy(*(x + step)).imag / 1e-20 for step in 1e-20j * np.eye(2)])


def test_a_chain_of_a_hundred_qubits_has_its_closed_form():
    """After RY and a ladder of CX, the last qubit holds the parity of all."""
    circuit = QuantumCircuit(100)
    for qubit, angle in enumerate(ParameterVector("t", 100)):
        circuit.ry(angle, qubit)
    circuit.cx(range(99), range(1, 100))
    f, x = qshift.Expectation(circuit, "Z" + "I" * 99), point(circuit) / 4
    value, slopes = np.cos(x).prod(), -np.tan(x)
    np.testing.assert_allclose(f.gradient(x).value, value * slopes, atol=1e-12)
    hessian = value * (np.outer(slopes, slopes) - np.diag(1 + slopes**2))
    np.testing.assert_allclose(f.hessian(x).value, hessian, atol=1e-12)


def test_a_ladder_that_no_network_serves_is_swept_with_few_qubits_at_once(monkeypatch):
    circuit, observable = heisenberg(32, 2)
    points, vectors = np.random.default_rng(0).uniform(-1, 1, (2, 2, circuit.num_parameters))
    monkeypatch.delattr(qshift.LocalEstimator, "run")

    def products():
        f = qshift.Expectation(circuit, [observable, observable[:2]])
        return f(points), f.gradient(points).value, f.hessian_product(points, vectors).value

    from_networks = products()
    monkeypatch.setattr(outputs, "choose_networks", lambda *_: None)
    for found, expected in zip(products(), from_networks, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-10)


def test_a_ladder_reports_its_progress_on_the_way_forward_and_back(monkeypatch):
    circuit, observable = heisenberg(32, 2)
    monkeypatch.setattr(outputs, "choose_networks", lambda *_: None)
    monkeypatch.setattr(threads, "_QUIET_SECONDS", -1)
    monkeypatch.setattr(WorkBar, "show", lambda _, fraction: shown.append(fraction))
    shown = []
    qshift.Expectation(circuit, observable).gradient(point(circuit))
    assert shown[-1] > 0.95
    assert 0 <= np.diff(shown).min() <= np.diff(shown).max() < 0.05


@pytest.mark.parametrize("method", ["l-bfgs", "newton"])
def test_minimize_and_jax_need_no_pubs(monkeypatch, method):
    import jax

    from qshift.interop.jax import as_function

    monkeypatch.delattr(qshift.LocalEstimator, "run")
    f = qshift.Expectation(*dense_maxcut(36, 0.4))
    best = qshift.minimize(f, [-0.3, 0.1], method=method).x
    with jax.enable_x64():
        gradient, hessian = jax.grad(as_function(f))(best), jax.hessian(as_function(f))(best)
    np.testing.assert_allclose(gradient, 0, atol=1e-2)
    differences = [(f.gradient(best + step).value - f.gradient(best - step).value) / 2e-6 for step in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(hessian, differences, rtol=1e-6, atol=1e-4)
    assert (np.linalg.eigvalsh(hessian) > 0).all()


@pytest.mark.slow
def test_the_default_ansatz_on_a_hundred_qubits_agrees_with_aer():
    from qiskit_aer.primitives import EstimatorV2

    circuit, observable = heisenberg(100, 3)
    options = {"method": "matrix_product_state", "matrix_product_state_truncation_threshold": 1e-28}
    x, aer = point(circuit), EstimatorV2(options={"backend_options": options})
    up, down = aer.run([(circuit, observable, [1.00001 * x, 0.99999 * x])]).result()[0].data.evs
    assert qshift.Expectation(circuit, observable).gradient(x).value @ x == pytest.approx((up - down) / 2e-5, rel=1e-5)


def test_three_layers_of_qaoa_are_trained_alike_on_any_number_of_threads(monkeypatch):
    circuit, cost = maxcut(30, 3)
    f, x = qshift.Expectation(circuit, cost), np.array([-0.5, -0.4, -0.2, 0.2, 0.4, 0.5])
    monkeypatch.setattr(threads, "_WORTH_A_THREAD", 1)
    gradients = []
    for count in (1, 3):
        monkeypatch.setattr(threads, "cores", lambda count=count: count)
        gradients.append(f.gradient(x).value)
    np.testing.assert_array_equal(*gradients)
    monkeypatch.undo()
    result = qshift.minimize(f, x)
    assert result.fun < f(x)
    assert np.abs(f.gradient(result.x).value).max() < 1e-2


def test_a_contraction_reports_its_progress_and_can_be_interrupted(monkeypatch):
    gates, letters = Model(efficient_su2(30, reps=2), None).gates, np.ones((1, 30), dtype=np.uint8)
    networks, heard = choose_networks(gates, 30, letters), []
    monkeypatch.setattr(contraction, "STEP_CYCLES", 2000)
    monkeypatch.setattr(threads, "_QUIET_SECONDS", -1)

    def interrupt(fraction):
        heard.append(fraction)
        if fraction > 0.5:
            raise KeyboardInterrupt

    with listening(interrupt), pytest.raises(KeyboardInterrupt):
        networks.contract(np.ones(len(networks.angles)), np.ones(1))
    assert heard[0] < 0.5 < heard[-1] < 1


@pytest.mark.parametrize("work", [lambda: brickwork(100), lambda: maxcut(16, 3), lambda: uccsd("h2")[:2]])
def test_narrow_cones_stay_with_states(work):
    circuit, observable = work()
    letters = (observable.paulis.z + 2 * observable.paulis.x).astype(np.uint8)
    assert choose_networks(Model(circuit, None).gates, circuit.num_qubits, letters[letters.any(axis=1)]) is None


def test_errors_of_the_readout_are_not_lost_on_a_wide_circuit():
    from qiskit_aer.noise import NoiseModel, ReadoutError

    noise, circuit = NoiseModel(), QuantumCircuit(20)
    noise.add_readout_error(ReadoutError([[0.9, 0.1], [0.1, 0.9]]), [19])
    circuit.ry(0.1, range(20))
    circuit.cx(range(19), range(1, 20))
    (result,) = qshift.LocalEstimator(noise_model=noise).run([(circuit, "Z" + "I" * 19)]).result()
    assert result.data.evs == pytest.approx(0.8 * np.cos(0.1) ** 20)


def test_what_is_too_wide_is_refused_with_its_size():
    circuit, _ = dense_maxcut(60, 0.3, layers=2)
    with pytest.raises(qshift.QShiftError, match=r"60 entangled qubits.*tensor network.*shallower"):
        qshift.Expectation(circuit, SparsePauliOp("I" * 58 + "ZZ")).gradient(point(circuit))
