"""Circuits as libraries build them: what the kernel recognizes in them, and that it changes no result."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from qiskit.circuit import Parameter, ParameterVector, QuantumCircuit
from qiskit.circuit.library import MCPhaseGate, PauliEvolutionGate, efficient_su2, qaoa_ansatz
from qiskit.quantum_info import SparsePauliOp, random_pauli

import qshift
from examples import reference
from examples.workloads import uccsd
from qshift._adjoint.outputs import ExactExpectation
from qshift._adjoint.subspace import Subspace
from qshift._circuit.model import Model
from qshift._pipeline.setup import setup_of
from qshift._simulator.kernel.fusion import Fused
from tests.adjoint.test_states import check_all
from tests.helpers import SpyEstimator, generators, random_observable


def fused(circuit):
    return Fused(Model(circuit, None).gates, range(circuit.num_qubits))


def check_along_a_line(circuit, observable, rng, orders=(0, 1, 2)):
    """States and pubs alike, beside Qiskit's state along a random line."""
    x, v = rng.uniform(-1, 1, (2, circuit.num_parameters))
    flat, v = circuit.decompose(), v / np.linalg.norm(v)
    expected = reference.along(lambda y: reference.energy(flat, observable, y), x, v, orders, 0.03, 8)
    f = qshift.Expectation(circuit, observable)
    assert_allclose([f(x), f.gradient(x) @ v, f.hessian_product(x, v) @ v], expected, atol=1e-7)
    assert qshift.Expectation(circuit, observable, estimator=SpyEstimator())(x) == pytest.approx(f(x), abs=1e-12)


@pytest.fixture
def subspaces(monkeypatch):
    """The subspaces that are made."""
    made, make = [], Subspace.__init__
    monkeypatch.setattr(Subspace, "__init__", lambda self, *parts: made.append(self) or make(self, *parts))
    return made


def test_an_excitation_is_one_operation_also_in_the_submitted_template():
    circuit, hamiltonian, _ = uccsd("lih")
    spy = SpyEstimator()
    qshift.Expectation(circuit, hamiltonian, estimator=spy).value(np.ones(24))
    for found in (fused(circuit), fused(spy.pubs[0].circuit)):
        assert (len(found.operations), found.width) == (24, 8)  # The parity of each spin is fixed.


@pytest.mark.slow
@pytest.mark.parametrize("mapper", ["JordanWignerMapper", "ParityMapper", "BravyiKitaevMapper"])
@pytest.mark.filterwarnings("ignore")
def test_the_uccsd_of_qiskit_nature(mapper, subspaces):
    mappers = pytest.importorskip("qiskit_nature.second_q.mappers")
    from qiskit_nature.second_q.circuit.library import UCCSD, HartreeFock

    system, rng = (4, (1, 1), getattr(mappers, mapper)()), np.random.default_rng(0)
    circuit = UCCSD(*system, initial_state=HartreeFock(*system))
    assert len(fused(circuit).operations) == circuit.num_parameters == 15
    observable = SparsePauliOp([random_pauli(8, seed=rng) for _ in range(200)], rng.normal(size=200))
    check_along_a_line(circuit.decompose(reps=2), observable, rng)
    assert len(subspaces) == 1


def test_a_cost_layer_is_one_operation():
    rng = np.random.default_rng(0)
    couplings = [("ZZ", [i, j], rng.normal()) for i in range(9) for j in range(i)]
    cost = SparsePauliOp.from_sparse_list([*couplings, ("ZZZZ", [0, 3, 4, 8], 0.6), ("Z", [2], -0.4)], 9)
    circuit = qaoa_ansatz(cost, reps=2)
    assert len(fused(circuit).operations) == 9 + 2 * (1 + 9)
    check_along_a_line(circuit, cost, rng)


def test_entangling_layers_take_no_operation():
    assert len(fused(efficient_su2(6, reps=3, entanglement="full")).operations) <= 6 * 4


def test_a_phase_on_many_qubits():
    circuit, rng = efficient_su2(10, reps=0), np.random.default_rng(0)
    circuit.append(MCPhaseGate(3 * Parameter("a"), 9), range(10))
    circuit.h(range(10))
    check_along_a_line(circuit, SparsePauliOp(["Z" * 10, "IIIIIIIIIZ"], [30, 30]), rng)


@settings(max_examples=settings().max_examples // 4)
@given(generators, st.integers(2, 6))
def test_evolutions_under_random_strings(rng, qubits):
    circuit, times = QuantumCircuit(qubits), ParameterVector("t", 3)
    circuit.ry(0.4, range(qubits))
    for time in [*times, times[0], 0.3]:
        circuit.append(PauliEvolutionGate(random_observable(rng, qubits, 3), time), range(qubits))
        circuit.h(rng.integers(qubits))
    check_along_a_line(circuit, random_observable(rng, qubits), rng)


@settings(max_examples=settings().max_examples // 4)
@given(generators)
def test_a_subspace_agrees_with_the_shift_rule(rng):
    circuit, (a, b, c) = QuantumCircuit(8), ParameterVector("t", 3)
    circuit.x([0, 1])
    circuit.ry(a * b.sin(), 7)
    hops = [(0, 2), (1, 3), (2, 4), (3, 5), (4, 6), *(rng.permutation(7)[:2].tolist() for _ in range(3))]
    for qubits, angle in zip(hops, [a, b, 0.7, c, a, a - 2 * c + 0.3, b, -c], strict=True):
        generator = SparsePauliOp(["XY", "YX"], rng.uniform(0.3, 1) * np.array([1, -1]))
        circuit.append(PauliEvolutionGate(generator, angle), qubits)
    observables = [random_observable(rng, 8, 30) + SparsePauliOp("XZZXXZYY") for _ in range(rng.choice([1, 3]))]
    f, points = qshift.Expectation(circuit, observables, estimator=SpyEstimator()), rng.uniform(-2, 2, (2, 3))
    expected, setup = [estimate.value for estimate in f.derivatives_up_to(points, 2)], setup_of(f)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("qshift._adjoint.choice.FullSpace", None)
        check_all(ExactExpectation(setup.model, setup.terms), points, setup.request, expected, rng)
