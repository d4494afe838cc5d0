import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from qiskit.circuit import Parameter, QuantumCircuit
from qiskit.circuit.library import HamiltonianGate, efficient_su2
from qiskit.primitives import BackendSamplerV2, StatevectorSampler
from qiskit.quantum_info import random_hermitian
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2

import qshift
from examples import reference
from examples.workloads import brickwork, maxcut
from tests.helpers import COMMUTING, SpySampler, assert_within_errors, generators, one_rotation, random_circuit

RULES = [
    qshift.ParameterShift(),
    qshift.ParameterShift(diagonal="symmetric"),
    qshift.ParameterShift(0.8, diagonal="symmetric"),
]
SAMPLERS = [
    lambda: StatevectorSampler(seed=np.random.default_rng(0)),
    lambda: SamplerV2(seed=1),
    lambda: BackendSamplerV2(backend=AerSimulator(), options={"seed_simulator": 1}),
]


@pytest.mark.slow
@given(generators, st.booleans(), st.sampled_from([0, 3]), st.sampled_from([None, COMMUTING]), st.sampled_from(RULES))
def test_random_circuits_match_state_derivatives(rng, cones, shared, names, rule):
    circuit = random_circuit(rng, int(rng.integers(1, 7)), 10 if names else 5, names, shared)
    x, psi = rng.uniform(-1.5, 1.5, circuit.num_parameters), qshift.VariationalState(circuit, light_cones=cones)
    expected = reference.metric(circuit, x)
    assert_allclose(psi.metric_tensor(x, rule=rule).value, expected, atol=1e-8)
    assert_allclose(
        psi.metric_tensor(x, approximation="diagonal", rule=rule).value, np.diag(np.diag(expected)), atol=1e-8
    )
    blocks = psi.metric_tensor(x, approximation="block-diagonal").value
    kept = (np.abs(blocks) > 1e-9) | np.eye(len(x), dtype=bool)
    assert_allclose(blocks[kept], expected[kept], atol=1e-8)
    assert np.linalg.eigvalsh(blocks).min() > -1e-9


def test_the_metric_is_indexed_by_parameter():
    circuit = QuantumCircuit(2)
    circuit.rx(Parameter("t"), [0, 1])
    assert_allclose(qshift.VariationalState(circuit).metric_tensor([0.3]).value, [[0.5]])
    assert_allclose(
        qshift.VariationalState(one_rotation(lambda t: t**2)).metric_tensor([[3.0], [0.0]]).value, [[[9]], [[0]]]
    )


@pytest.mark.parametrize("cones", [True, False])
@pytest.mark.parametrize(("circuit", "block"), [(efficient_su2(4, reps=2), 4), (maxcut(6, 2)[0], 1)])
def test_each_layers_block_comes_from_one_circuit(circuit, block, cones):
    x, layers = np.linspace(0.2, 2, circuit.num_parameters), circuit.num_parameters // block
    found = qshift.VariationalState(circuit, light_cones=cones).metric_tensor(x, approximation="block-diagonal")
    assert_allclose(
        found.value, reference.metric(circuit, x) * np.kron(np.eye(layers), np.ones((block, block))), atol=1e-8
    )
    assert found.cost.evaluations == layers


@pytest.mark.parametrize("rule", [qshift.CentralDifference(1e-3), qshift.ForwardDifference(1e-5)])
@pytest.mark.parametrize("width", [2, 3])
def test_differences_serve_gates_with_no_definition(rule, width):
    circuit = random_circuit(np.random.default_rng(0), 4, 5, ["ry", "cx", "rzz"], shared=2)
    circuit.append(HamiltonianGate(random_hermitian(2**width, seed=0), Parameter("h")), range(width))
    x, psi = np.linspace(0.3, 0.9, circuit.num_parameters), qshift.VariationalState(circuit)
    assert_allclose(psi.metric_tensor(x, rule=rule).value, reference.metric(circuit, x), atol=2e-3)


def test_the_papers_scheme_runs_one_circuit_with_no_ancilla():
    spy, m = SpySampler(), 12
    found = qshift.VariationalState(efficient_su2(3, reps=1), sampler=spy, light_cones=False).metric_tensor(
        np.ones(m), shots=10
    )
    assert found.cost == qshift.Cost(2 * m * m - m, 10 * (2 * m * m - m), 1)
    assert [(pub.circuit.num_qubits, pub.size) for pub in spy.pubs] == [(3, 2 * m * m - m)]


@pytest.mark.slow
def test_a_shallow_circuit_costs_linearly_and_measures_few_qubits():
    counts = []
    for qubits in (20, 30, 40):
        spy = SpySampler()
        qshift.VariationalState(brickwork(qubits, 1)[0], sampler=spy).metric_tensor(np.ones(4 * qubits), shots=1)
        counts.append(spy.evaluations)
        assert max(pub.circuit.num_clbits for pub in spy.pubs) <= 6
        assert len(spy.pubs) <= 2 * qubits
    assert counts[2] - counts[1] == counts[1] - counts[0]


@pytest.mark.parametrize("approximation", [None, "block-diagonal"])
@pytest.mark.parametrize("make", SAMPLERS)
def test_other_samplers_agree_whatever_the_registers(make, approximation):
    circuit = QuantumCircuit(3, 2)
    circuit.h([0, 2])
    circuit.cry(Parameter("a"), 0, 1)
    circuit.cp(Parameter("b"), 1, 2)
    exact = qshift.VariationalState(circuit).metric_tensor([1.0, 2.0], approximation=approximation).value
    circuit.measure([2, 0], [0, 1])
    circuit.measure_all()
    found = qshift.VariationalState(circuit, sampler=make()).metric_tensor([1.0, 2.0], approximation=approximation)
    assert_within_errors(found, exact)
    assert found.cost.shots == 1024 * found.cost.evaluations


def test_a_wide_shallow_metric_fits_the_statevector_sampler():
    circuit = brickwork(40, 1)[0]
    wrt, x = circuit.parameters[118:122], np.ones(160)
    found = qshift.VariationalState(circuit, sampler=SAMPLERS[0](), wrt=wrt).metric_tensor(x, shots=200)
    assert_within_errors(found, qshift.VariationalState(circuit, wrt=wrt).metric_tensor(x).value)


@pytest.mark.parametrize("approximation", [None, "block-diagonal"])
def test_errors_match_the_scatter_and_nothing_is_biased(approximation):
    psi, count = qshift.VariationalState(maxcut(4, 2)[0], sampler=qshift.LocalSampler(0)), 600
    x = np.array([0.3, 0.9, 0.4, 0.7])
    found = psi.metric_tensor(np.tile(x, (count, 1)), approximation=approximation, shots=50)
    error, noisy = found.value - psi.metric_tensor(x, approximation=approximation).value, found.std_error[0] > 0
    assert (np.abs(error.mean(axis=0)) <= 4.5 * error.std(axis=0) / np.sqrt(count) + 1e-12).all()
    ratio = (found.std_error**2).mean(axis=0)[noisy] / error.var(axis=0)[noisy]
    assert np.abs(ratio - 1).max() < 4.5 * np.sqrt(2 / count) + 0.1  # Plug-in errors run a little high at 50 shots.


@pytest.mark.parametrize("shots", [100, qshift.ShotBudget(1000), qshift.TargetError(0.01)])
def test_only_structure_gives_zero_uncertainty(shots):
    circuit = QuantumCircuit(2)
    circuit.ry(Parameter("a"), 0)
    circuit.ry(Parameter("b"), 1)
    psi = qshift.VariationalState(circuit)
    for approximation in (None, "block-diagonal"):
        found = psi.metric_tensor([0.3, 0.4], approximation=approximation, shots=shots)
        assert (found.std_error > 0).tolist() == [[True, False], [False, True]]
        assert_within_errors(found, np.eye(2) / 4)
    same = psi.fidelity([0.3, 0.4], [0.3, 0.4], shots=shots)
    assert same.value == 1
    assert same.std_error > 0


def test_bad_input():
    psi = qshift.VariationalState(one_rotation())
    with pytest.raises(qshift.QShiftError, match="'block-diagonal'"):
        psi.metric_tensor([0.1], approximation="block-diag")
    with pytest.raises(qshift.QShiftError, match="shots=2"):
        psi.metric_tensor([0.1], approximation="diagonal", shots=1)
    with pytest.raises(qshift.QShiftError, match="V2 Sampler"):
        qshift.VariationalState(one_rotation(), sampler=qshift.LocalEstimator())
