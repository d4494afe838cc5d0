"""Evaluations, the time and memory of planning, and qshift's own time beside Aer's."""

import time

import numpy as np
from qiskit_aer.primitives import EstimatorV2

import qshift
from benchmarks.common import best_time, describe, in_new_process, ratio, seconds, table, verdict
from examples.workloads import brickwork, chain, maxcut, paper


def evaluations():
    for name, workload, options, target in [
        ("Paper's circuit, value + gradient + Hessian", paper(), {"order": 2, "up_to": True}, 33),
        ("Brickwork, 100 qubits, gradient", brickwork(100), {"order": 1}, 72),
        ("Brickwork, 100 qubits, gradient + Hessian", brickwork(100), {"order": 2, "up_to": True}, 2593),
        ("One QAOA layer, 100 nodes, gradient", maxcut(100), {"order": 1}, 24),
    ]:
        plain, ours = (
            qshift.Expectation(*workload, light_cones=on).plan(**options).evaluations for on in (False, True)
        )
        yield name, f"{plain:,}", f"{ours:,}", f"{target:,}, {verdict(ours <= target)}"


def planning():
    def plan(qubits, order):
        workload, x = brickwork(qubits), np.zeros(6 * qubits)
        return best_time(lambda: qshift.Expectation(*workload).plan(order).pubs(x))[0]

    small, hessian, large = plan(100, 1), plan(100, 2), plan(1000, 1)
    peak = in_new_process("qshift.Expectation(*brickwork(100)).plan(2).pubs(np.zeros(600))")["megabytes"]
    yield "Gradient, 100 qubits", seconds(small), f"1 s, {verdict(small < 1)}"
    yield "Hessian, 100 qubits", seconds(hessian), f"5 s, {verdict(hessian < 5)}"
    yield "Its peak memory, whole process", f"{peak:.0f} MB", f"1 GB, {verdict(peak < 1000)}"
    yield "Gradient, 1,000 qubits ÷ 100 qubits", ratio(large / small), f"about 10×, {verdict(large / small < 15)}"


class Timed(EstimatorV2):
    def run(self, pubs, **options):
        start = time.perf_counter()
        job = super().run(pubs, **options)
        job.result()
        self.seconds = time.perf_counter() - start
        return job


def overhead():
    for qubits, order in [(8, 1), (8, 2), (12, 1), (16, 1)]:
        aer, shares = Timed(), []
        f = qshift.Expectation(*chain(qubits, 2), estimator=aer)
        for _ in range(2):
            start = time.perf_counter()
            f.derivative(np.linspace(0, 1, 6 * qubits), order)
            shares.append((time.perf_counter() - start) / aer.seconds - 1)
        yield f"{qubits} qubits, order {order}", f"{shares[1]:.2%}", f"5%, {verdict(shares[1] < 0.05)}"


if __name__ == "__main__":
    describe()
    table("Evaluations", ["Work", "Plain rule", "qshift", "Target"], evaluations())
    table("Planning, from the circuit to its pubs", ["Work", "Measured", "Target"], planning())
    table("qshift's own time ÷ Aer's, on a second call", ["Work", "Measured", "Target"], overhead())
