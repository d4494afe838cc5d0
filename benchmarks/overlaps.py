"""Exact overlaps: the gradient of a kernel matrix, one gradient beside a Pauli term's, and compiling a chain.

Name tables to run only those, as in `python -m benchmarks.overlaps Kernel`. Times are CPU time, so set
`OMP_NUM_THREADS=1` and `NUMBA_NUM_THREADS=1`.
"""

import sys
from functools import partial

import numpy as np
from qiskit.circuit import ParameterVector, QuantumCircuit
from qiskit.circuit.library import efficient_su2, zz_feature_map
from qiskit.quantum_info import SparsePauliOp, random_statevector
from scipy import optimize

import qshift
from benchmarks.common import describe, ratio, seconds, table, verdict
from benchmarks.wide_workloads import cpu_time, point

QUBITS, ROWS = 8, 200
SITES, TIME, STEPS = 50, 0.4, 100


def first_and_warm(make, use, repeats=7):
    """The time to make a function and use it once, the least time of later uses, and their result."""
    building, f = cpu_time(make)
    return building + cpu_time(lambda: use(f))[0], *cpu_time(lambda: use(f), repeats)


def feature_map(weights, name):
    """A trainable layer, and then the ZZ feature map, as in qiskit-machine-learning's tutorial on kernel training."""
    circuit = QuantumCircuit(len(weights))
    for qubit, weight in enumerate(weights):
        circuit.ry(weight, qubit)
    return circuit.compose(zz_feature_map(len(weights), parameter_prefix=name))


def kernel_function(weights):
    return qshift.Expectation(feature_map(weights, "x"), qshift.Projector(feature_map(weights, "y")), wrt=weights)


def kernel():
    from qiskit_machine_learning.kernels import FidelityStatevectorKernel

    rng, weights = np.random.default_rng(0), ParameterVector("w", QUBITS)
    w, (first_set, second_set) = rng.uniform(-1, 1, QUBITS), rng.uniform(0, np.pi, (2, ROWS, QUBITS))
    peer = FidelityStatevectorKernel(feature_map=feature_map(weights, "x").assign_parameters({weights: w}))
    for name, other in {"One set with itself, as in training": None, "Two sets": second_set}.items():
        theirs, matrix = cpu_time(partial(peer.evaluate, first_set, other), 3)
        pairs = np.concatenate(np.broadcast_arrays(w, first_set[:, None], first_set if other is None else other), -1)
        first, warm, _ = first_and_warm(partial(kernel_function, weights), lambda f, x=pairs: f.gradient(x).value)
        value, ours = cpu_time(partial(kernel_function(weights), pairs), 5)
        np.testing.assert_allclose(ours, matrix, atol=1e-12)
        times = map(seconds, (theirs, value, first, warm))
        yield name, *times, f"{ratio(theirs / warm)}, {verdict(theirs >= 20 * warm)}"


def one_point():
    """The term has Y on every qubit, so that it depends on every gate, as an overlap does. The goal is 1×."""
    for reps, qubits in ((reps, qubits) for reps in (3, 12) for qubits in (10, 14, 17, 20)):
        circuit = efficient_su2(qubits, reps=reps, entanglement="circular")
        x, state = point(circuit), random_statevector(2**qubits, seed=0)
        observables = [SparsePauliOp("Y" * qubits), *map(qshift.Projector, (state, circuit.assign_parameters(x + 0.1)))]
        functions = [cpu_time(partial(qshift.Expectation, circuit, each)) for each in observables]
        calls = [partial(f.gradient, x) for _, f in functions]
        # The three take turns, so that a disturbance meets them all.
        times = np.array([[cpu_time(call)[0] for call in calls] for _ in range(4 + 2 ** (20 - qubits) // 2)])
        firsts, (term, *overlaps) = times[0] + [building for building, _ in functions], times.min(axis=0)
        shares = [f"{seconds(time)}, {time / term:.2f}×" for time in overlaps]
        yield qubits, reps, seconds(term), *shares, ", ".join(map(seconds, firsts))


def trotter(steps, sites=SITES):
    """Second-order steps of a Heisenberg chain with random couplings, from the Néel state."""
    couplings, circuit = np.random.default_rng(0).uniform(0.5, 1.5, sites - 1), QuantumCircuit(sites)
    circuit.x(range(0, sites, 2))
    for layer, share in enumerate([0.5, *[1] * (2 * steps - 1), 0.5]):
        for site in range(layer % 2, sites - 1, 2):
            for rotation in (circuit.rxx, circuit.ryy, circuit.rzz):
                rotation(share * TIME / steps * couplings[site], site, site + 1)
    return circuit


def by_qshift(target, ansatz, start):
    """The times of the first gradient, of a warm one and of all the work, and where the descent ends."""
    building, f = cpu_time(lambda: qshift.Expectation(ansatz, qshift.Projector(target)))
    first = building + cpu_time(lambda: f.gradient(start))[0]
    warm, _ = cpu_time(lambda: f.gradient(start), 5)
    options = {"loss": lambda y: 1 - y, "loss_gradient": lambda y: -1.0, "max_steps": STEPS}
    descent, result = cpu_time(lambda: qshift.minimize(f, start, "auto", **options))
    return first, warm, first + descent, result.x


def by_aqc_tensor(settings, steps, target, ansatz, start):
    from qiskit_addon_aqc_tensor.objective import MaximizeStateFidelity
    from qiskit_addon_aqc_tensor.simulation import tensornetwork_from_circuit

    def make():
        return MaximizeStateFidelity(tensornetwork_from_circuit(target, settings), ansatz, settings).loss_function

    building, loss = cpu_time(make)
    first = building + cpu_time(lambda: loss(start))[0]
    warm, _ = cpu_time(lambda: loss(start), 5 if steps else 1)
    if not steps:
        return first, warm, None, None
    options = {"jac": True, "method": "L-BFGS-B", "options": {"maxiter": steps}}
    descent, result = cpu_time(lambda: optimize.minimize(loss, start, **options))
    return first, warm, first + descent, result.x


def compiling():
    """The ansatz is the add-on's own. It has a general gate for each coupling of one Trotter step, and starts there."""
    import jax
    from qiskit_addon_aqc_tensor import generate_ansatz_from_circuit
    from qiskit_addon_aqc_tensor.simulation.quimb import QuimbSimulator
    from qiskit_aer import AerSimulator
    from quimb.tensor import CircuitMPS

    jax.config.update("jax_enable_x64", True)
    target, (ansatz, start) = trotter(2), generate_ansatz_from_circuit(trotter(1), qubits_initially_zero=True)
    fidelity, on_jax = qshift.Expectation(ansatz, qshift.Projector(target)), QuimbSimulator(CircuitMPS, "jax")
    ways = {
        "qshift": by_qshift,
        "AQC-Tensor, on quimb and JAX": partial(by_aqc_tensor, on_jax, STEPS),
        "AQC-Tensor, on Aer": partial(by_aqc_tensor, AerSimulator(method="matrix_product_state"), 0),
    }
    for name, way in ways.items():
        first, warm, total, x = way(target, ansatz, np.array(start))
        descent = ("not run", "") if x is None else (seconds(total), f"{fidelity(start):.5f} to {fidelity(x):.5f}")
        yield name, seconds(first), seconds(warm), *descent


TABLES = {
    "Kernel": (["200 × 200", "Peer's value", "Value", "First gradient", "Warm gradient", "Goal: 20×"], kernel),
    "Gradient": (["Qubits", "Reps", "Pauli term", "Vector", "Circuit", "First calls of the three"], one_point),
    "Compiling": (["Library", "First gradient", "Warm gradient", f"All, with {STEPS} steps", "Fidelity"], compiling),
}

if __name__ == "__main__":
    describe("qiskit-machine-learning", "qiskit-addon-aqc-tensor", "quimb", "jax")
    for qubits in (3, 30):  # The kernels are compiled or loaded.
        circuit = efficient_su2(qubits, reps=1)
        qshift.Expectation(circuit, qshift.Projector(circuit)).gradient(point(circuit))
    for title in sys.argv[1:] or TABLES:
        table(title, TABLES[title][0], TABLES[title][1]())
