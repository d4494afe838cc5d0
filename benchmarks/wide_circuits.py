"""Exact gradients of circuits on a hundred qubits: beside quimb and monoprop, with noise, and as they scale.

Name tables to run only those, as in `python -m benchmarks.wide_circuits Gradients`. Times are CPU time on one thread,
except in the table of cores.
"""

import os

# These are read on import, here and in the peers' processes.
os.environ |= dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "monoprop_NUM_THREADS"], "1")
os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"

import resource
import sys
from functools import cache, partial
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

import qshift
from benchmarks.common import best_time, describe, ratio, seconds, table, verdict
from benchmarks.wide_peers import monoprop_gradients, quimb_seconds, within_the_limit
from benchmarks.wide_workloads import cpu_time, dense_maxcut, heavy_hex, heisenberg, point
from examples.workloads import maxcut
from qshift._simulator import threads

WORKLOADS = {  # With the goal in seconds.
    "QAOA, 100 nodes of degree 3, 3 layers": (partial(maxcut, 100, 3), 0.2),
    "Heavy-hex, 127 qubits, 5 layers": (partial(heavy_hex, 5), 0.7),
    "Default `efficient_su2`, 100 qubits, 4 reps": (partial(heisenberg, 100, 4), 0.03),
    "QAOA, 1 layer, 100 nodes, edges with chance 0.1": (partial(dense_maxcut, 100, 0.1), 0.1),
    "QAOA, 1 layer, 100 nodes, edges with chance 0.5": (partial(dense_maxcut, 100, 0.5), 1),
}
QUIMB_SECONDS, MONOPROP_SECONDS = 35, 18  # For each workload.


class Timed(NamedTuple):
    f: Any
    first: float
    warm: float
    value: float


def on_cores(count):
    return patch.object(threads, "cores", lambda: count)


def ours(circuit, observable, estimator=None):
    """The function, with the times of its first gradient, a warm one and a value."""
    x = point(circuit)
    with on_cores(1):
        building, f = cpu_time(lambda: qshift.Expectation(circuit, observable, estimator=estimator))
        first, _ = cpu_time(lambda: f.gradient(x).value)
        return Timed(f, building + first, cpu_time(lambda: f.gradient(x), 5)[0], cpu_time(lambda: f(x), 5)[0])


@cache
def measured(name):
    return (work := WORKLOADS[name][0]()), ours(*work)


def gradients():
    for name, (_, goal) in WORKLOADS.items():
        _, first, warm, value = measured(name)[1]
        yield name, seconds(first), seconds(warm), ratio(warm / value), f"{seconds(goal)}, {verdict(warm <= goal)}"
    print(f"\nPeak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:,.0f} MB")


def cores():
    for name in WORKLOADS:
        (circuit, _), timed = measured(name)
        times = []
        for count in (1, 2):
            with on_cores(count):
                times.append(best_time(partial(timed.f.gradient, point(circuit)), 20, 1)[0])
        yield name, *map(seconds, times), ratio(times[0] / times[1])


def contraction():
    for name in WORKLOADS:
        work, timed = measured(name)
        found, cells = within_the_limit(QUIMB_SECONDS, quimb_seconds, *work), []
        for library in ("PyTorch", "JAX"):
            if any(elapsed == np.inf for _, elapsed in found):
                cells += "too wide", ""
            elif terms := [elapsed for used, elapsed in found if used == library]:
                theirs = np.mean(terms) * len(work[1])
                cells += f"{seconds(theirs)}, from {len(terms)} of {len(work[1]):,} terms", ratio(theirs / timed.warm)
            else:
                cells += f"no term in {QUIMB_SECONDS} s", ""
        yield name, seconds(timed.warm), *cells


def propagation():
    for name in WORKLOADS:
        work, timed = measured(name)
        exact = timed.f.gradient(point(work[0])).value
        if tries := within_the_limit(MONOPROP_SECONDS, monoprop_gradients, *work, exact):
            theirs, error = min(tries, key=lambda each: each[1])
            yield name, seconds(timed.warm), seconds(theirs), f"{error:.1%}", ratio(theirs / timed.warm)
        else:
            yield name, seconds(timed.warm), f"none in {MONOPROP_SECONDS} s", "", ""


def noise():
    from qiskit_aer.noise import NoiseModel, amplitude_damping_error, depolarizing_error

    model = NoiseModel()
    model.add_all_qubit_quantum_error(depolarizing_error(0.01, 2), "rzz")
    model.add_all_qubit_quantum_error(amplitude_damping_error(0.01), "rx")
    for name in (list(WORKLOADS)[number] for number in (0, 1, 3)):
        _, first, warm, value = ours(*WORKLOADS[name][0](), qshift.LocalEstimator(noise_model=model))
        yield name, seconds(first), seconds(warm), ratio(warm / value)


def scaling():
    for name, make in {"QAOA, degree 3, 2 layers": maxcut, "Default `efficient_su2`, 2 reps": heisenberg}.items():
        small, large = (ours(*make(qubits, 2)) for qubits in (100, 1000))
        yield name, ratio(large.first / small.first), ratio(large.warm / small.warm)


TABLES = {
    "Gradients": (["Work", "First gradient", "Warm gradient", "In values", "Goal"], gradients),
    "Cores": (["Warm gradient, by the clock", "One core", "Two cores", "Gain"], cores),
    "quimb": (["Warm gradient", "qshift", "quimb with PyTorch", "Gain", "quimb with `jax.jit`", "Gain"], contraction),
    "monoprop": (["Warm gradient", "qshift", "monoprop", "Its error", "Gain"], propagation),
    "Noise": (["Work, with noise", "First gradient", "Warm gradient", "In values"], noise),
    "Scaling": (["1,000 qubits over 100", "First gradient", "Warm gradient"], scaling),
}

if __name__ == "__main__":
    titles = sys.argv[1:] or list(TABLES)
    describe("networkx", *(peer for peer in ("quimb", "monoprop") if peer in titles))
    ours(*heisenberg(30, 2))  # The kernel is compiled or loaded.
    for title in titles:
        table(title, TABLES[title][0], TABLES[title][1]())
