import numpy as np
import pytest
from hypothesis import given
from hypothesis.extra.numpy import array_shapes
from qiskit import transpile
from qiskit.circuit import ClassicalRegister, Parameter, QuantumCircuit
from qiskit.primitives import StatevectorSampler
from qiskit_aer.primitives import SamplerV2

import qshift
from examples import reference
from tests.helpers import assert_scatter, generators, one_rotation, random_circuit


def frequencies(bits):
    return np.bincount(bits.array[:, 0], minlength=2**bits.num_bits) / bits.num_shots


@given(generators, array_shapes(min_dims=0, max_dims=2, max_side=2))
def test_random_pubs_match_statevector_and_aer(rng, shape):
    qubits, shots = int(rng.integers(1, 7)), 2000
    circuit = random_circuit(rng, qubits, 10, shared=2)
    chosen = rng.permutation(qubits)[: rng.integers(1, qubits + 1)].tolist()
    measured = circuit.copy()
    measured.add_register(register := ClassicalRegister(len(chosen), "out"))
    measured.measure(chosen, register)
    values = rng.uniform(-2, 2, (*shape, circuit.num_parameters))
    bits = qshift.LocalSampler(rng).run([(measured, values)], shots=shots).result()[0].data.out
    assert (bits.shape, bits.num_shots) == (shape, shots)
    for index in np.ndindex(shape):
        p = reference.state(circuit, values[index]).probabilities(chosen).clip(0, 1)
        tolerance = 5.5 * np.sqrt(p * (1 - p) / shots) + 4 / shots
        assert (np.abs(frequencies(bits[index]) - p) < tolerance).all()
    bound = transpile(measured.assign_parameters(values[index]), basis_gates=["u", "cx"], optimization_level=0)
    on_aer = SamplerV2(seed=1).run([bound], shots=shots).result()[0].data.out
    assert (np.abs(frequencies(bits[index]) - frequencies(on_aer)) < np.sqrt(2) * tolerance).all()


def test_registers_are_laid_out_as_qiskit_does():
    circuit = QuantumCircuit(5)
    circuit.add_register(long := ClassicalRegister(11, "long"), short := ClassicalRegister(2, "short"))
    circuit.x([0, 3])
    circuit.measure([0, 1, 3, 3, 0, 4], [long[9], long[1], long[2], short[1], short[0], short[0]])
    ours, theirs = (
        sampler.run([circuit], shots=3).result()[0].data for sampler in (qshift.LocalSampler(), StatevectorSampler())
    )
    assert (ours.long, ours.short) == (theirs.long, theirs.short)


def test_shots_come_in_random_order_and_differ_between_bindings():
    pub = (one_rotation().measure_all(inplace=False), np.full((2000, 1), np.pi / 2), 40)
    bits = qshift.LocalSampler(3).run([pub]).result()[0].data.meas
    assert_scatter(bits.array[:, :20, 0].sum(axis=1), 20 / 4)
    assert bits == qshift.LocalSampler(3).run([pub]).result()[0].data.meas


def test_a_wide_circuit():
    circuit = QuantumCircuit(100)
    circuit.h(0)
    circuit.cx(range(99), range(1, 100))
    circuit.x(70)
    circuit.measure_all()
    counts = qshift.LocalSampler(0).run([circuit]).result()[0].data.meas.get_int_counts()
    assert set(counts) == {2**70, 2**100 - 1 - 2**70}


def test_dynamic_circuits_go_to_aer():
    circuit = QuantumCircuit(40, 2)
    circuit.x(1)
    circuit.cry(Parameter("t"), 1, 0)
    circuit.measure(0, 0)
    with circuit.if_test((0, 1)):
        circuit.x(1)
    circuit.measure(1, 1)
    bits = qshift.LocalSampler(0).run([(circuit, [[0.0], [np.pi]])], shots=10).result()[0].data.c
    assert [bits.get_counts(0), bits.get_counts(1)] == [{"10": 10}, {"01": 10}]


def test_classical_stores_are_carried_out():
    circuit = QuantumCircuit(1, 2)
    circuit.x(0)
    circuit.measure(0, 0)
    circuit.store(circuit.clbits[1], circuit.clbits[0])
    assert qshift.LocalSampler().run([circuit], shots=5).result()[0].data.c.get_counts() == {"11": 5}


def test_a_circuit_with_no_register_warns():
    with pytest.warns(qshift.QShiftWarning, match="no classical register"):
        qshift.LocalSampler().run([QuantumCircuit(1)])
