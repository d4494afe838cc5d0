"""The bill to reach a CVaR, in IBM's seconds: `method="auto"`, untuned, beside COBYLA at the best point of a grid.

Arrival and tuning are as in `benchmarks.optimizers`. Points are judged by the exact distribution of their cost.
"""

import numpy as np
from qiskit.circuit.library import qaoa_ansatz
from qiskit.quantum_info import SparsePauliOp

import qshift
from benchmarks.common import describe, ratio, table, verdict
from benchmarks.optimizers import peer_cell, spread
from benchmarks.optimizing import ours, peers
from benchmarks.optimizing.devices import MaxCut
from benchmarks.optimizing.problems import Problem, small_angles, two_percent
from examples.workloads import maxcut

GRID = {"shots": (1024, 4096, 256, 16384, 64), "radius": (0.1, 0.2, 0.4, 0.05)}
MOST_SECONDS, MOST_RATIO = 200, 0.5


class Tails:
    """A stand-in for a Sampler and the usual sorting of its shots. `chances` gives those of the ascending `levels`."""

    def __init__(self, levels, chances, alpha):
        self._levels, self._chances, self._alpha = levels, chances, alpha

    def exact(self, x):
        return self._tail(self._chances(x))

    def exact_gradient(self, x, step=1e-3):
        return np.array([self.exact(x + h) - self.exact(x - h) for h in step * np.eye(len(x))]) / (2 * step)

    def values(self, points, shots, rng):
        counts = [rng.multinomial(shots, self._chances(x)) for x in np.atleast_2d(points)]
        return np.array([self._tail(each / shots) for each in counts]), len(counts) * shots

    def _tail(self, chances):
        return np.diff(np.minimum(np.cumsum(chances), self._alpha), prepend=0) @ self._levels / self._alpha


def on_a_graph(nodes, layers, alpha, seed=0):
    """MaxCut on a 3-regular graph."""
    circuit, cost = maxcut(nodes, layers, seed)
    device = MaxCut(circuit, cost)
    tails = Tails(device.readout.levels[0], lambda x: _normalized(device.outcomes([x])[0, 0]), alpha)
    return _problem(f"{nodes} nodes, α = {alpha}", circuit, cost, alpha, tails, small_angles)


def on_a_chain(nodes, layers, alpha, seed=0):
    """Couplings and fields of ±1."""
    couplings, fields = np.random.default_rng(seed).choice([-1, 1], (2, nodes))
    bonds = [("ZZ", [k, k + 1], couplings[k]) for k in range(nodes - 1)]
    cost = SparsePauliOp.from_sparse_list(bonds + [("Z", [k], fields[k]) for k in range(nodes)], nodes)
    levels = np.arange(-2 * nodes + 1, 2 * nodes, 2)
    tails = Tails(levels, lambda x: _along_chain(x, couplings, fields), alpha)
    return _problem(f"Chain of {nodes}, α = {alpha}", qaoa_ansatz(cost, layers), cost, alpha, tails, small_angles)


def _problem(name, circuit, cost, alpha, tails, draw_start):
    workload, limits = (circuit, qshift.CVaR(cost, alpha)), (MOST_SECONDS, 0)
    return Problem(name, workload, draw_start, two_percent, limits, lambda *_: tails, range(9), GRID)


def _along_chain(x, couplings, fields):
    """The chances of the cost, from its generating function. A site's index holds its spin before each layer."""
    betas, gammas = np.split(np.asarray(x), 2)
    spins = 1 - 2 * np.indices((2,) * (len(betas) + 1)).reshape(len(betas) + 1, -1)
    mixing = np.where(spins[:-1] == spins[1:], np.cos(betas)[:, None], -1j * np.sin(betas)[:, None]).prod(axis=0)
    last, count = spins[-1], 2 * len(fields)
    marks = np.exp(1j * np.pi * np.arange(count) / count)[:, None, None]  # A term of +1 gains the square of a mark.
    state = np.broadcast_to(np.ones((len(last),) * 2), (count, len(last), len(last)))
    for site, field in enumerate(fields):
        if site:
            bond = np.exp(-1j * couplings[site - 1] * (spins[:-1].T * gammas) @ spins[:-1])
            state = (bond * marks ** (1 + couplings[site - 1] * np.outer(last, last))) @ state @ bond.conj()
        amplitudes = mixing * np.exp(-1j * field * gammas @ spins[:-1])
        state = state * np.outer(amplitudes, amplitudes.conj()) * np.equal.outer(last, last) / 2
        state = state * marks ** (1 + field * last)
    return _normalized(np.fft.fft(state.sum(axis=(1, 2))).real)


def _normalized(chances):
    chances = np.maximum(chances.astype(float), 0)
    return chances / chances.sum()


def row(problem):
    runs = [ours.run(problem, seed, 0, MOST_SECONDS) for seed in problem.seeds]
    (setting, _), (median, _) = peers.tuned(problem, "COBYLA", problem.limits)
    share = np.median(runs) / median
    facts = f"{problem.target:.1f}", spread(runs, 1), peer_cell(setting, median)
    return [problem.name, *facts, f"{ratio(share)}, {verdict(share <= MOST_RATIO)}"]


if __name__ == "__main__":
    describe("qiskit-algorithms")
    header = ["Two layers of QAOA", "Target", "qshift, with quartiles", "COBYLA (radius, shots)", "Ratio"]
    table("Median seconds to the target", header, map(row, [on_a_graph(16, 2, 0.1), on_a_chain(60, 2, 0.1)]))
