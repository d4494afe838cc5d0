"""Median shots to a target energy: qshift's four methods, untuned, beside tuned ones from qiskit-algorithms.

All run on the embedded estimator with real sampling, from the same starts. A run arrives at the first of five
points in a row whose exact energy is below the target: a single hit can be the luck of a random walk. COBYLA
arrives as soon as its best point is there. Each peer is shown at the best point of a grid of settings.
"""

import contextlib
import itertools

import numpy as np
from qiskit.circuit.library import real_amplitudes
from qiskit_algorithms.optimizers import COBYLA, SPSA, GradientDescent
from qiskit_algorithms.utils import algorithm_globals

import qshift
from benchmarks.common import describe, ratio, table
from examples.workloads import ising, maxcut, molecule

SEEDS = range(15)
MOST_SHOTS, MOST_EVALUATIONS = 3e7, 2000
METHODS = ("gradient-descent", "diagonal-newton", "newton", "natural-gradient")


class Arrived(Exception):
    pass


class Problem:
    def __init__(self, name, circuit, observable, draw_start, margin):
        self.name, self.circuit, self.observable = name, circuit, observable
        self.exact = qshift.Expectation(circuit, observable)
        self.starts = [draw_start(np.random.default_rng(seed), circuit.num_parameters) for seed in SEEDS]
        self.target = margin(min(qshift.minimize(self.exact, start).fun for start in self.starts))

    def noisy(self, seed):
        return qshift.Expectation(self.circuit, self.observable, estimator=qshift.LocalEstimator(seed))


def problems():
    def anywhere(rng, count):
        return rng.uniform(-np.pi, np.pi, count)

    def small(rng, count):
        return rng.uniform(0, 0.6, count) * np.repeat([-1, 1], count // 2)

    return [
        Problem("H₂", *molecule("h2")[:2], anywhere, lambda best: best + 1.6e-3),
        Problem("Ising", real_amplitudes(6, reps=1), ising(6), anywhere, lambda best: 0.98 * best),
        Problem("MaxCut", *maxcut(8, layers=2), small, lambda best: 0.98 * best),
    ]


class Watch:
    """Raises `Arrived` once enough points in a row are below the target, with the shots spent before the first."""

    def __init__(self, problem, needed=5):
        self.problem, self.needed, self.streak = problem, needed, []

    def __call__(self, x, shots):
        self.streak = [*self.streak, shots] if self.problem.exact(x) < self.problem.target else []
        if len(self.streak) == self.needed:
            raise Arrived(self.streak[0])


def ours(problem, seed, **options):
    watch = Watch(problem)
    try:
        qshift.minimize(
            problem.noisy(seed),
            problem.starts[seed],
            shots="adaptive",
            max_shots=MOST_SHOTS,
            callback=lambda so_far: watch(so_far.x, so_far.history.shots[-2]),
            **options,
        )
    except Arrived as arrival:
        return arrival.args[0]
    return np.inf


def theirs(problem, seed, kind, shots, setting, limit):
    f, spent, calls, lowest = problem.noisy(seed), 0, 0, np.inf
    plain = qshift.Expectation(
        problem.circuit, problem.observable, estimator=qshift.LocalEstimator(seed), light_cones=False
    )

    def pay(estimate):
        nonlocal spent, calls
        spent, calls = spent + estimate.cost.shots, calls + 1
        if (spent > limit and not watch.streak) or calls > MOST_EVALUATIONS:
            raise TimeoutError
        return np.array(estimate.value)[()]

    watch = Watch(problem, 1 if kind == "COBYLA" else 5)

    def check(x):
        watch(x, spent)

    def value(x):
        nonlocal lowest
        found = pay(f.value(x, shots=shots))
        if kind == "COBYLA" and found < lowest:
            lowest = found
            check(x)
        return found

    def gradient(x):
        check(x)
        return pay(plain.gradient(x, shots=shots))

    algorithm_globals.random_seed = seed
    if kind == "SPSA":
        gains = {} if setting is None else {
            "learning_rate": lambda: (setting / (k + 1) ** 0.602 for k in itertools.count()),
            "perturbation": lambda: (0.3 / (k + 1) ** 0.101 for k in itertools.count()),
        }  # fmt: skip
        optimizer = SPSA(maxiter=MOST_EVALUATIONS, **gains)
        # Its callback would cost an evaluation of its own, and this hook costs none.
        optimizer.termination_checker = lambda _, x, *rest: check(x)
    elif kind == "COBYLA":
        optimizer = COBYLA(maxiter=MOST_EVALUATIONS, rhobeg=setting)
    else:
        optimizer = GradientDescent(maxiter=300, learning_rate=setting, tol=0)
    try:
        with contextlib.suppress(TimeoutError):
            optimizer.minimize(value, problem.starts[seed], jac=gradient)
    except Arrived as arrival:
        return arrival.args[0]
    return np.inf


GRIDS = {
    "SPSA": ((256, 64, 16, 4), (None, 0.03, 0.1, 0.3, 1, 3)),
    "COBYLA": ((16384, 4096, 1024, 256, 64), (0.3, 1.0)),
    "gradient descent": ((64, 16, 4, 1), (0.003, 0.01, 0.03, 0.1, 0.3, 1)),
}


def tuned(problem, kind, limit):
    """The best median on the grid, and its settings. Runs that cannot beat the best so far are cut short."""
    best = (np.inf, "no setting arrives")
    for shots, setting in itertools.product(*GRIDS[kind]):
        runs = []
        for seed in SEEDS:
            runs.append(theirs(problem, seed, kind, shots, setting, min(best[0], limit)))
            if np.isinf(runs).sum() > len(SEEDS) // 2:
                break
        else:
            best = min(best, (np.median(runs), f"{shots} shots, {setting or 'calibrated'}"), key=lambda pair: pair[0])
    return tuned(problem, kind, 8 * limit) if np.isinf(best[0]) and limit < MOST_SHOTS else best


def main():
    describe("qiskit-algorithms")
    chosen, best = problems(), {}

    def rows():
        for label, options in [(method, {"method": method}) for method in METHODS] + [
            ("natural-gradient, block-diagonal", {"method": "natural-gradient", "approximation": "block-diagonal"})
        ]:
            runs = [[ours(problem, seed, **options) for seed in SEEDS] for problem in chosen]
            best["ours"] = np.minimum(best.get("ours", np.inf), np.median(runs, axis=1))
            yield [f"qshift {label}", *(f"{np.median(r):,.0f} ({np.isfinite(r).sum()} arrive)" for r in runs)]
        for kind in GRIDS:
            found = [tuned(problem, kind, 150_000) for problem in chosen]
            best["theirs"] = np.minimum(best.get("theirs", np.inf), [median for median, _ in found])
            yield [f"{kind}, tuned", *(f"{median:,.0f} ({settings})" for median, settings in found)]
        yield ["Best of qshift ÷ best peer (aim: 0.5×)", *map(ratio, best["ours"] / best["theirs"])]

    table(f"Median shots to the target over {len(SEEDS)} seeds", ["Method", *(p.name for p in chosen)], rows())


if __name__ == "__main__":
    main()
