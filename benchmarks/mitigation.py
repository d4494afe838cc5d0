"""Clifford calibration beside readout correction and extrapolation, on simulations of four fake backends.

Every method gets the same transpiled circuit and the same total of shots. The peers are given the true readout errors
for nothing. Means are exact, and so are variances, but for the covariances of terms on 100 qubits.
"""

import sys
import time
import warnings
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import networkx as nx
import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.circuit.library import n_local
from qiskit.primitives import BackendSamplerV2
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, coherent_unitary_error, pauli_error
from qiskit_ibm_runtime import fake_provider
from scipy.linalg import expm
from scipy.stats import gmean

import qshift
from benchmarks.common import describe, ratio, seconds, table, verdict
from examples.workloads import brickwork, maxcut, uccsd
from qshift._error_bars.propagation import combine
from qshift._pipeline.setup import setup_of

QUIET = qshift.JobOptions(progress=False)
BACKENDS = ("FakeFez", "FakeMarrakesh", "FakeKingston", "FakeSherbrooke")
WORKLOADS = {  # With the range of the parameters.
    "Brickwork, 5 qubits, 3 reps": (lambda _: brickwork(5, 3), np.pi),
    "Brickwork, 5 qubits, 6 reps, small angles": (lambda _: brickwork(5, 6), 0.3),
    "QAOA, 6 nodes, 2 layers": (lambda _: maxcut(6, 2), 1.0),
    "H₂ UCCSD, near Hartree-Fock": (lambda _: uccsd("h2")[:2], 0.2),
    "100 qubits, 2 reps": (lambda backend: on_a_tree(backend, 100, 2), np.pi),
}
ORDERS = ("value", "gradient", "Hessian")
USUAL = ("readout", "linear", "exponential")  # These triple the two-qubit gates alone.
PEERS = (*USUAL, "linear, all", "exponential, all")
TOTALS = (10**6, 10**8)
WIDE, DRAWS = 22, 200
AMPLE = qshift.ShotBudget(TOTALS[1])


@cache
def backend_of(name):
    return getattr(fake_provider, name)()


def on_a_tree(backend, qubits, reps):
    """Layers of RY, RZ and CZ on a tree of the backend's best couplers, an Ising observable, and the layout."""
    gate, graph = next(name for name in ("cz", "ecr", "cx") if name in backend.target), nx.Graph()
    for pair, known in backend.target[gate].items():
        graph.add_edge(*pair, weight=known.error + sum(backend.target["measure"][(q,)].error for q in pair))
    edges = list(nx.minimum_spanning_edges(graph, algorithm="prim", data=False))[: qubits - 1]
    layout = sorted({qubit for edge in edges for qubit in edge})
    edges = [tuple(map(layout.index, edge)) for edge in edges]
    bonds = [("ZZ", edge, 1.0) for edge in edges] + [("X", [qubit], 0.7) for qubit in range(qubits)]
    return n_local(qubits, ["ry", "rz"], "cz", edges, reps), SparsePauliOp.from_sparse_list(bonds, qubits), layout


class Case(NamedTuple):
    """A circuit as it runs on a backend, its observable with no constant, and a point."""

    backend: object
    circuit: QuantumCircuit
    observable: SparsePauliOp
    x: np.ndarray
    ideal: qshift.Expectation
    is_wide: bool

    @classmethod
    def of(cls, backend, workload, size, seed=1):
        circuit, observable, layout = (*workload(backend), None)[:3]
        observable = observable[(observable.paulis.x | observable.paulis.z).any(axis=1)]
        placed = generate_preset_pass_manager(2, backend, initial_layout=layout, seed_transpiler=1).run(circuit)
        x = np.random.default_rng(seed).uniform(-size, size, circuit.num_parameters)
        ideal = qshift.Expectation(circuit, observable)
        return cls(backend, placed, observable.apply_layout(placed.layout), x, ideal, circuit.num_qubits > WIDE)

    def on_device(self, circuit, observable, seed=1, **options):
        estimator = qshift.LocalEstimator.from_backend(self.backend, seed=seed)
        return qshift.Expectation(circuit, observable, estimator=estimator, jobs=QUIET, **options)

    def ask(self, f, order, shots=None):
        """On 100 qubits, the Hessian's diagonal."""
        if order == 2:
            return f.hessian(self.x, diagonal=self.is_wide, shots=shots)
        return f.derivative(self.x, order, shots=shots)

    def moments(self, f, order):
        """The mean of each entry, and its variance times the shots of a budget."""
        if not self.is_wide:
            prediction = qshift.statistics.predict(f, self.x, order, shots=AMPLE)
            return prediction.truth + prediction.bias, prediction.variance * AMPLE.total
        setup, points = setup_of(f), self.x[None]
        experiment = setup.derivatives(setup.request(order, diagonal=order == 2), qshift.ParameterShift())
        readout = experiment.shots.readout_for(AMPLE, 1)
        linear_map, readings = readout.scheme.linear_map(points), experiment.measure(readout, points, None)
        allotted = experiment.shots.allot(AMPLE, linear_map[0], 1)
        variances = (readout.extent**2 - readings.values**2) / (allotted.shots * allotted.times[0, readout.scheme.run])
        (estimate,) = combine(readout, linear_map, replace(readings, variances=variances), (), None)
        return estimate.value, estimate.std_error**2 * AMPLE.total

    def by_terms(self, circuit, corrects_readout):
        """From an order to the moments of each term, and then those of their sum."""
        flips = np.array([self.backend.target["measure"][(q,)].error for q in range(self.backend.num_qubits)])
        damping = 1 - 2 * flips * corrects_readout
        terms = [term / damping[(term.paulis.x | term.paulis.z)[0]].prod() for term in self.observable]
        f = self.on_device(circuit, terms if self.is_wide else [*terms, SparsePauliOp.sum(terms)])

        def moments(order):
            found = self.moments(f, order)
            return (
                [np.concatenate([each, each.sum(axis=0, keepdims=True)]) for each in found] if self.is_wide else found
            )

        return moments

    def tripled(self, narrowest):
        """The circuit with G·G†·G for each noisy gate on so many qubits or more. All but SX are their own inverses."""
        folded = self.circuit.copy_empty_like()
        for instruction in self.circuit.data:
            folded.append(instruction)
            for _ in range(2 if instruction.name != "rz" and len(instruction.qubits) >= narrowest else 0):
                if instruction.name == "sx":
                    folded.rz(np.pi, instruction.qubits)
                folded.append(instruction)
        return folded


def linear(once, thrice):
    return 1.5 * once - 0.5 * thrice


def exponential(once, thrice, most=20):
    """It falls back on the line where the two do not show a decay, or show one that is too steep to trust."""
    decay = np.divide(once, thrice, np.zeros(once.shape), where=thrice != 0)
    return np.where((decay > 1) & (decay < most), once * np.sqrt(np.abs(decay)), linear(once, thrice))


def peer_errors(plain, folded, truth):
    """For each peer, its squared bias and its mean squared error at each total. Each keeps its best setting."""
    (once, first), (thrice, second) = plain, folded
    for variance in (first, second):  # The terms are drawn independently, so their variances are made to add up.
        variance[:-1] *= variance[-1] / np.maximum(variance[:-1].sum(axis=0), 1e-300)
    is_live, rng = (first[:-1] > 0) | (once[:-1] != 0), np.random.default_rng(0)
    entry = np.nonzero(is_live.reshape(len(is_live), -1))[1]

    def by_term(extrapolate):
        def estimate(a, b):
            return np.array([np.bincount(entry, row, np.size(truth)) for row in extrapolate(a, b)])

        return [each[:-1][is_live] for each in (once, first, thrice, second)], estimate

    def by_entry(extrapolate):
        return [np.ravel(each[-1]) for each in (once, first, thrice, second)], extrapolate

    def error(way, total, share=0.7):
        (a, a_variance, b, b_variance), estimate = way
        noise = rng.normal(size=(2, DRAWS if np.isfinite(total) else 1, len(a)))
        a, b = (
            a + noise[0] * np.sqrt(a_variance / share / total),
            b + noise[1] * np.sqrt(b_variance / (1 - share) / total),
        )
        return ((estimate(a, b) - np.ravel(truth)) ** 2).sum(axis=1).mean()

    ways = [way(lambda a, b, most=most: exponential(a, b, most)) for way in (by_term, by_entry) for most in (3, 20)]
    totals, deviations = (np.inf, *TOTALS), 1.5 * np.sqrt(first[-1].sum()) + 0.5 * np.sqrt(second[-1].sum())
    return {
        "readout": [((once[-1] - truth) ** 2).sum() + first[-1].sum() / total for total in totals],
        "linear": [((linear(once, thrice)[-1] - truth) ** 2).sum() + deviations**2 / total for total in totals],
        "exponential": [min(error(way, total) for way in ways) for total in totals],
    }


class Row(NamedTuple):
    """Relative errors: ``errors`` has the root of each method's squared bias, and of its MSE at each total."""

    lost: float
    variance: float
    errors: dict

    def against(self, peers, column):
        return min(self.errors[peer][column] for peer in peers) / self.errors["clifford"][column]


def rows_of(case):
    """A row for each order."""
    plain, ours = (
        case.by_terms(case.circuit, False),
        case.on_device(case.circuit, case.observable, mitigation="clifford"),
    )
    peers = [case.by_terms(circuit, True) for circuit in (case.circuit, case.tripled(2), case.tripled(1))]
    for order in range(len(ORDERS)):
        truth, found = case.ask(case.ideal, order).value, {"none": [each[-1] for each in plain(order)]}
        found["clifford"] = case.moments(ours, order)
        errors = {
            name: [((mean - truth) ** 2).sum() + variance.sum() / total for total in (np.inf, *TOTALS)]
            for name, (mean, variance) in found.items()
        }
        unfolded, usual, whole = (moments(order) for moments in peers)
        errors |= peer_errors(unfolded, usual, truth)
        errors |= {f"{name}, all": each for name, each in peer_errors(unfolded, whole, truth).items()}
        size = (truth**2).sum()
        yield Row(
            1 - (found["none"][0] * truth).sum() / size,
            found["clifford"][1].sum() / found["none"][1].sum(),
            {name: np.sqrt(np.array(each) / size) for name, each in errors.items()},
        )


def percent(value):
    return f"{100 * value:.2g}%" if value < 0.0995 else f"{value:.0%}"


def against_peers():
    rows = {}
    for name, workload in WORKLOADS.items():
        for backend in BACKENDS:
            for order, row in zip(ORDERS, rows_of(Case.of(backend_of(backend), *workload)), strict=True):
                rows[name, backend, order] = row

    def of(*words):
        return [row for key, row in rows.items() if set(words) <= set(key)]

    def against(chosen, peers, column):
        return gmean([row.against(peers, column) for row in chosen]) ** -2

    def summary(chosen):
        methods = ("none", *USUAL, "exponential, all", "clifford")
        biases = [percent(gmean([row.errors[method][0] for row in chosen])) for method in methods]
        errors = [ratio(against(chosen, PEERS, column)) for column in (1, 2)]
        return *biases, ratio(gmean([row.variance for row in chosen])), *errors

    header = ["None", "Readout", "Linear", "Exp.", "Exp., all", "Clifford", "Variance", "MSE, 10⁶", "MSE, 10⁸"]
    groups = [*WORKLOADS, *ORDERS, *BACKENDS]
    table("Bias, and ratios", ["Cases", *header], [*((g, *summary(of(g))) for g in groups), ("All", *summary(of()))])
    gains, mild = [row.against(["none"], 0) for row in of()], {k: r.variance for k, r in rows.items() if r.lost < 0.2}
    over = {key: variance for key, variance in mild.items() if variance > 2}
    goals = [
        ("Less bias, geometric mean", "5×", ratio(gmean(gains)), verdict(gmean(gains) >= 5)),
        (f"Less bias, least of {len(gains)}", "1×", ratio(min(gains)), verdict(min(gains) >= 1)),
        (f"Variance, geometric mean of {len(mild)}", "2×", ratio(gmean([*mild.values()])), ""),
        (f"Variance, largest; {len(over)} are above", "2×", ratio(max(mild.values())), verdict(not over)),
    ]
    for peers, words in ((USUAL, "two-qubit gates tripled"), (PEERS, "any gates tripled")):
        for column, shots, goal in ((1, "10⁶", 1), (2, "10⁸", 0.5)):
            found = against(of(), peers, column)
            goals.append((f"MSE at {shots} shots, {words}", f"{goal}×", ratio(found), verdict(found <= goal)))
    table("Goals", ["Measure", "Goal", "Found", ""], goals)
    table("Variances above the goal", ["Case", "Variance"], [(", ".join(k), ratio(v)) for k, v in over.items()])


def scatter(repeats=400):
    """Seeded runs through a Sampler. The ratio is pooled over the entries."""
    names, backend = list(WORKLOADS), backend_of(BACKENDS[0])
    for name, order, shots in [
        (names[0], 0, qshift.ShotBudget(20_000)),
        (names[0], 1, 100),
        (names[2], 1, qshift.ShotBudget(20_000)),
        (names[3], 0, 200),
        (names[3], 2, qshift.TargetError(0.1)),
    ]:
        case, sampler = Case.of(backend, *WORKLOADS[name]), qshift.LocalSampler.from_backend(backend, seed=1)
        f = qshift.Expectation(case.circuit, case.observable, sampler=sampler, jobs=QUIET, mitigation="clifford")
        runs = [case.ask(f, order, shots) for _ in range(repeats)]
        seen, claimed = np.var([run.value for run in runs], axis=0, ddof=1), [run.std_error**2 for run in runs]
        found = np.sqrt(seen.sum() / np.mean(claimed, axis=0).sum())
        yield name, ORDERS[order], shots, f"{found:.2f}", verdict(0.9 <= found <= 1.1)


def relative(estimate, truth):
    return percent(np.linalg.norm(estimate.value - truth) / np.linalg.norm(truth))


def on_aer(shots=20_000):
    """Aer's own model of a backend, really sampled, beside the rehearsal's exact mean."""
    backend = backend_of("FakeManilaV2")
    for name, workload, size, order in [
        ("Brickwork, 3 qubits, 2 reps", lambda _: brickwork(3, 2), np.pi, 1),
        ("QAOA, 4 nodes, 1 layer", lambda _: maxcut(4, 1), 1.0, 2),
        ("H₂ UCCSD", lambda _: uccsd("h2")[:2], 0.2, 0),
    ]:
        case, options = Case.of(backend, workload, size), {"jobs": QUIET, "mitigation": "clifford"}
        simulator = AerSimulator.from_backend(backend, method="density_matrix", max_parallel_threads=1)
        aer, own = (
            qshift.Expectation(case.circuit, case.observable, sampler=sampler, **options)
            for sampler in (
                BackendSamplerV2(backend=simulator, options={"seed_simulator": 1}),
                qshift.LocalSampler.from_backend(backend),
            )
        )
        run, mean, truth = case.ask(aer, order, shots), case.ask(own, order), case.ask(case.ideal, order).value
        apart = np.linalg.norm(run.value - mean.value) / np.linalg.norm(run.std_error)
        noise = percent(np.linalg.norm(run.std_error) / np.linalg.norm(truth))
        yield (
            name,
            ORDERS[order],
            *(relative(each, truth) for each in (run.unmitigated, run, mean)),
            noise,
            f"{apart:.1f}",
        )


def other_noise():
    """Errors that the backends' models lack, on the first brickwork with no transpiling."""
    (circuit, observable), models = brickwork(5, 3), {}
    x = np.random.default_rng(1).uniform(-np.pi, np.pi, circuit.num_parameters)
    truths = qshift.Expectation(circuit, observable).derivatives_up_to(x, 1)
    turn, angle = SparsePauliOp("ZZ").to_matrix(), 0.1
    for name, error in [
        ("RZZ(0.1) after each CX", coherent_unitary_error(expm(-0.5j * angle * turn))),
        ("The same, twirled", pauli_error([("ZZ", np.sin(angle / 2) ** 2), ("II", np.cos(angle / 2) ** 2)])),
    ]:
        models[name] = NoiseModel()
        models[name].add_all_qubit_quantum_error(error, "cx")
    models["Readout flips 1% of zeros and 5% of ones"] = uneven = NoiseModel()
    uneven.add_all_qubit_readout_error([[0.99, 0.01], [0.05, 0.95]])
    for name, model in models.items():
        estimator = qshift.LocalEstimator(noise_model=model)
        f = qshift.Expectation(circuit, observable, estimator=estimator, mitigation="clifford")
        pairs = zip((f.value(x), f.gradient(x)), truths, strict=True)
        yield name, *(relative(each, truth.value) for found, truth in pairs for each in (found.unmitigated, found))


def with_cancelling_paths():
    """One of the circuits on which the constants were chosen. Symmetry cancels many of its observable's paths."""
    bonds = [(letter * 2, [k, k + 1], 1.0) for k in range(3) for letter in "XYZ"]
    workload = uccsd("h2")[0], SparsePauliOp.from_sparse_list(bonds, 4)
    case = Case.of(backend_of("FakeBrisbane"), lambda _: workload, 0.5, seed=7)
    f = case.on_device(case.circuit, case.observable, mitigation="clifford")
    pairs = [(case.ask(f, order), case.ask(case.ideal, order).value) for order in (0, 1)]
    errors = (relative(each, truth) for found, truth in pairs for each in (found.unmitigated, found))
    return "UCCSD with a Heisenberg chain, on FakeBrisbane", *errors


def bills():
    """The evaluations that the calibration adds, and the CPU time of finding its bindings at a new point."""
    for name, workload in WORKLOADS.items():
        case = Case.of(backend_of(BACKENDS[0]), *workload)
        plain, ours = (case.on_device(case.circuit, case.observable, mitigation=each) for each in (None, "clifford"))
        counts = [f"{plain.plan(order).evaluations} → {ours.plan(order).evaluations}" for order in (0, 1)]
        plan = ours.plan(shots=1000)
        plan.pubs(case.x)
        start = time.process_time()
        plan.pubs(case.x / 2)
        yield name, *counts, seconds(time.process_time() - start)


if __name__ == "__main__":
    describe()
    warnings.filterwarnings("ignore", "BackendSamplerV2 has the fixed seed")
    chosen = sys.argv[1:] or ["peers", "scatter", "aer", "noise", "bills"]
    if "peers" in chosen:
        against_peers()
    if "scatter" in chosen:
        table("Scatter over std_error", ["Circuit", "Order", "Shots", "Ratio", ""], scatter())
    if "aer" in chosen:
        header = ["Circuit", "Order", "Unmitigated", "Mitigated", "Rehearsed", "Shot noise", "Errors apart"]
        table("On Aer", header, on_aer())
    if "noise" in chosen:
        header = ["Case", "Value", "Mitigated", "Gradient", "Mitigated"]
        table("Where it helps less", header, [*other_noise(), with_cancelling_paths()])
    if "bills" in chosen:
        table("Evaluations", ["Circuit", "Value", "Gradient", "Time for a gradient's pubs"], bills())
    print(f"\n{time.process_time():.0f} CPU seconds")
