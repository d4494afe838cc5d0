"""Wide circuits, each with its observable, and how they are timed."""

import itertools
import time

import numpy as np
from qiskit.circuit import ParameterVector, QuantumCircuit
from qiskit.circuit.library import efficient_su2, qaoa_ansatz
from qiskit.quantum_info import SparsePauliOp


def cpu_time(function, repeats=1):
    times = []
    for _ in range(repeats):
        start, result = time.process_time(), function()
        times.append(time.process_time() - start)
    return min(times), result


def point(circuit):
    return np.random.default_rng(0).uniform(-1, 1, circuit.num_parameters)


def heavy_hex(layers):
    """RZZ and RX on the 127-qubit heavy-hex graph, with an angle for each gate, and the Ising model on that graph."""
    from qiskit_ibm_runtime.fake_provider import FakeSherbrooke

    edges = sorted({tuple(sorted(edge)) for edge in FakeSherbrooke().configuration().coupling_map})
    circuit, angles = QuantumCircuit(127), iter(ParameterVector("t", layers * (len(edges) + 127)))
    circuit.h(range(127))
    for _ in range(layers):
        for edge in edges:
            circuit.rzz(next(angles), *edge)
        for qubit in range(127):
            circuit.rx(next(angles), qubit)
    terms = [("ZZ", edge, 1.0) for edge in edges] + [("X", [qubit], 0.7) for qubit in range(127)]
    return circuit, SparsePauliOp.from_sparse_list(terms, 127)


def heisenberg(qubits, reps):
    """Qiskit's default `efficient_su2`, and the Heisenberg chain."""
    terms = [(2 * letter, [k, k + 1], 1.0) for k in range(qubits - 1) for letter in "XYZ"]
    return efficient_su2(qubits, reps=reps), SparsePauliOp.from_sparse_list(terms, qubits)


def dense_maxcut(nodes, chance, layers=1, seed=0):
    """QAOA on a graph that has each edge with some chance."""
    rng = np.random.default_rng(seed)
    edges = [pair for pair in itertools.combinations(range(nodes), 2) if rng.random() < chance]
    cost = SparsePauliOp.from_sparse_list([("ZZ", edge, 1.0) for edge in edges], nodes)
    return qaoa_ansatz(cost, reps=layers), cost
