import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from qiskit.circuit import ParameterVector, QuantumCircuit

import qshift
from examples import reference
from examples.workloads import brickwork
from tests.helpers import COMMUTING, assert_within_errors, contract, generators, random_circuit
from tests.state.test_metric import SAMPLERS


@pytest.mark.slow
@given(generators, st.booleans(), st.sampled_from([None, COMMUTING]))
def test_random_circuits_match_statevector(rng, cones, names):
    qubits = int(rng.integers(1, 6))
    circuit = random_circuit(rng, qubits, 6, names, shared=3)
    chosen = rng.permutation(qubits)[: rng.integers(1, qubits + 1)].tolist() if rng.random() < 0.7 else None
    (x, y), psi = rng.uniform(-1, 1, (2, circuit.num_parameters)), qshift.VariationalState(circuit, light_cones=cones)
    expected = reference.along(lambda z: reference.state(circuit, z).probabilities(chosen), x, y / 2, range(4))
    for order in range(4):
        found = psi.probabilities(x, order, qubits=chosen).value
        assert_allclose(contract(found, y / 2, order), expected[order], atol=1e-10 * 30**order)
    overlap = reference.state(circuit, x).inner(reference.state(circuit, y))
    assert_allclose(psi.fidelity([x, y], y).value, [abs(overlap) ** 2, 1], atol=1e-12)


@pytest.mark.parametrize("make", [*SAMPLERS, lambda: qshift.LocalSampler(0)])
def test_bit_order_beyond_one_byte_on_every_sampler(make):
    circuit, chosen = QuantumCircuit(10, 1), [9, *range(9)]
    circuit.x([8, 2])
    circuit.ry(ParameterVector("t", 1)[0], 9)
    expected = np.zeros((1024, 1))
    expected[[2**9 + 2**3, 2**9 + 2**3 + 1], 0] = -np.sin(1) / 2, np.sin(1) / 2
    assert_within_errors(
        qshift.VariationalState(circuit, sampler=make()).probabilities([1.0], 1, qubits=chosen, shots=500), expected
    )


def test_outcomes_have_the_multinomial_covariance():
    circuit, x = brickwork(2, 1)[0], np.linspace(0.5, 2, 8)
    found = qshift.VariationalState(circuit, sampler=qshift.LocalSampler(0)).probabilities(x, shots=10**6)
    p = reference.state(circuit, x).probabilities()
    assert_allclose(found.covariance() * 1e6, np.diag(p) - np.outer(p, p), atol=2e-3)


def test_a_wide_circuit_needs_chosen_qubits():
    circuit, x = brickwork(60, 1)[0], np.linspace(0, 2, 240)
    psi = qshift.VariationalState(circuit)
    with pytest.raises(qshift.QShiftError, match="qubits="):
        psi.probabilities(x)
    slopes = psi.probabilities(x, 1, qubits=[circuit.qubits[30]]).value
    assert_allclose(
        slopes[0] - slopes[1], qshift.Expectation(circuit, "I" * 29 + "Z" + "I" * 30).gradient(x).value, atol=1e-13
    )
    step = np.eye(240)[100] * 0.7
    assert psi.fidelity(x, x + step).value == pytest.approx(
        1 - 4 * np.sin(0.35) ** 2 * psi.metric_tensor(x).value[100, 100]
    )


@pytest.mark.parametrize("qubits", [[], [0, 0], [2], [-1], 0, [0.5]])
def test_bad_qubits(qubits):
    with pytest.raises(qshift.QShiftError, match="qubit"):
        qshift.VariationalState(brickwork(2, 1)[0]).probabilities(np.zeros(8), qubits=qubits)
