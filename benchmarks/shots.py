"""Shots for equal error, all really sampled on the embedded estimator."""

import time

import numpy as np

import qshift
from benchmarks.common import describe, ratio, seconds, table, verdict
from examples.workloads import PAPER_POINT, brickwork, maxcut, molecule, paper


def price(f, x, order, shots, repetitions):
    """Shots × mean squared error of one estimate: the shots that a summed squared error of 1 would take."""
    estimate = f.derivative(np.tile(x, (repetitions, 1)), order, shots=shots)
    squares = (estimate.value - f.derivative(x, order).value) ** 2
    spread = np.sqrt(2 * (estimate.std_error**4).sum() * order) / squares.sum()  # Relative, for Gaussian errors.
    return estimate.cost.shots / repetitions * squares.sum() / repetitions, spread


def gain(worse, better):
    value = worse[0] / better[0]
    return value, f"{ratio(value)} ± {value * np.hypot(worse[1], better[1]):.2g}"


def light_cones():
    for qubits, target in ((50, 70), (100, 250)):
        workload, x = brickwork(qubits), np.random.default_rng(0).uniform(-np.pi, np.pi, 6 * qubits)
        plain, coloured = (
            qshift.Expectation(*workload, estimator=qshift.LocalEstimator(1), light_cones=on) for on in (False, True)
        )
        value, text = gain(price(plain, x, 1, 100, 200 // qubits), price(coloured, x, 1, 100, 10))
        yield f"Brickwork gradient, {qubits} qubits", text, f"{target}×, {verdict(value >= target)}"


def budgets():
    for name, workload, order, scale, repetitions in [
        ("LiH gradient, near Hartree-Fock", molecule("lih")[:2], 1, 0.1, 100),
        ("LiH gradient, random angles", molecule("lih")[:2], 1, np.pi, 100),
        ("QAOA Hessian, 8 nodes, 2 layers", maxcut(8, 2), 2, 1.0, 100),
    ]:
        f = qshift.Expectation(*workload, estimator=qshift.LocalEstimator(1))
        x = np.random.default_rng(0).uniform(-scale, scale, len(f.parameters))
        budget = qshift.ShotBudget(f.plan(order, shots=1000).cost.shots)
        even, split = (qshift.statistics.predict(f, x, order, shots=shots).total_mse for shots in (1000, budget))
        whole = qshift.ShotBudget(budget.total * repetitions)
        yield (
            name,
            gain(price(f, x, order, 1000, repetitions), price(f, x, order, whole, repetitions))[1],
            ratio(even / split),
        )


def study():
    f = qshift.Expectation(*paper(), light_cones=False)
    f.gradient(PAPER_POINT, shots=10)
    start, rules = time.perf_counter(), [qshift.CentralDifference(h) for h in np.linspace(0.02, 2, 100)]
    qshift.statistics.measure(f, PAPER_POINT, rules=rules, shots=1000, repetitions=1000)
    elapsed = time.perf_counter() - start
    yield "1,000 repetitions × 100 steps on the paper's circuit", seconds(elapsed), f"10 s, {verdict(elapsed < 10)}"


if __name__ == "__main__":
    describe()
    table("Fewer shots than the plain rule, for equal error", ["Work", "Measured", "Target"], light_cones())
    table("Fewer shots with `ShotBudget` than with an even split", ["Work", "Measured", "Predicted"], budgets())
    table("A study", ["Work", "Measured", "Target"], study())
