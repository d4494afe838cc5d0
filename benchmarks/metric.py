"""The metric: time beside PennyLane and qiskit-algorithms, and hardware cost beside the Hadamard test."""

import time

import numpy as np
import pennylane as qml
from qiskit_algorithms.gradients import DerivativeType, ReverseQGT

import qshift
from benchmarks.common import best_time, describe, ratio, seconds, table, verdict
from benchmarks.peers import angle_slopes, on_lightning, tape
from examples.workloads import brickwork, chain

SHOTS, REPETITIONS = 1000, 3


def point(circuit):
    return np.random.default_rng(0).uniform(-3, 3, circuit.num_parameters)


def speed():
    circuit, observable = chain(8, 2)
    x, psi, reverse = point(circuit), qshift.VariationalState(circuit), ReverseQGT(derivative_type=DerivativeType.REAL)
    elapsed, metric = best_time(lambda: psi.metric_tensor(x).value)
    yield "qshift", seconds(elapsed), "", ""
    yield (
        "qshift, new object, with planning",
        seconds(best_time(lambda: qshift.VariationalState(circuit).metric_tensor(x))[0]),
        "",
        "",
    )
    for name, (theirs, found), target in [
        ("PennyLane `metric_tensor` on Lightning", on_lightning(circuit, observable, x, "metric"), 3),
        ("qiskit-algorithms `ReverseQGT`", best_time(lambda: reverse.run([circuit], [x]).result().qgts[0]), 20),
    ]:
        np.testing.assert_allclose(found, metric, atol=1e-8)
        yield name, seconds(theirs), ratio(theirs / elapsed), f"{target}×, {verdict(theirs / elapsed >= target)}"


def growth():
    for qubits in (10, 20, 40):
        circuit, start = brickwork(qubits, 1)[0], time.perf_counter()
        cost, m = qshift.VariationalState(circuit).metric_tensor(point(circuit)).cost, circuit.num_parameters
        elapsed = time.perf_counter() - start
        yield (
            qubits,
            f"{2 * m * m - m:,}",
            f"{cost.evaluations:,}",
            seconds(elapsed),
            f"30 s, {verdict(elapsed < 30)}" * (qubits == 40),
        )


class Recording(qshift.LocalSampler):
    def run(self, pubs, **options):
        self.pubs = pubs
        return super().run(pubs, **options)


def depth(gates):
    """The depth in gates on two or more qubits, given the qubits of each gate."""
    levels = {}
    for wires in gates:
        if len(wires) > 1:
            levels |= dict.fromkeys(wires, 1 + max(levels.get(wire, 0) for wire in wires))
    return max(levels.values(), default=0)


def hardware_cost():
    for name, (circuit, observable) in [
        ("linear, 8 qubits, 2 reps", chain(8, 2)),
        ("brickwork, 12 qubits, 1 rep", brickwork(12, 1)),
    ]:
        x, sampler, slopes = point(circuit), Recording(seed=1), angle_slopes(circuit)
        psi = qshift.VariationalState(circuit, sampler=sampler)
        truth = psi.metric_tensor(x).value
        estimates = [psi.metric_tensor(x, shots=SHOTS).value for _ in range(REPETITIONS)]
        depths = [
            depth(i.qubits for i in pub.circuit.data if i.name != "barrier")
            for pub in sampler.pubs
            for _ in range(pub.size)
        ]
        ours = "qshift", len(sampler.pubs), depths, estimates

        width = circuit.num_qubits
        scripts, combine = qml.metric_tensor(tape(circuit, observable, x, SHOTS), aux_wire=width)
        device = qml.device("lightning.qubit", wires=width + 1, seed=1)
        estimates = [slopes.T @ combine(qml.execute(scripts, device, cache=False)) @ slopes for _ in range(REPETITIONS)]
        theirs = (
            "Hadamard test",
            len(scripts),
            [depth(op.wires for op in script.operations) for script in scripts],
            estimates,
        )
        for tool, distinct, depths, estimates in (ours, theirs):
            shots = len(depths) * SHOTS * np.mean((np.array(estimates) - truth) ** 2) / 0.001**2
            yield (
                name,
                tool,
                f"{len(depths):,}",
                f"{distinct:,}",
                f"{np.mean(depths):.1f}, {max(depths)}",
                f"{shots:.2g}",
            )


if __name__ == "__main__":
    describe("pennylane", "pennylane-lightning", "qiskit-algorithms")
    table("The exact metric, 8 qubits, 48 parameters", ["Tool", "Time", "qshift is faster by", "Target"], speed())
    table("Brickwork with 1 rep", ["Qubits", "Plain evaluations", "qshift", "Time, with planning", "Target"], growth())
    header = [
        "Ansatz",
        "Method",
        "Circuits run",
        "To transpile",
        "Two-qubit depth: mean, most",
        "Shots for an RMS error of 0.001",
    ]
    table("On hardware", header, hardware_cost())
