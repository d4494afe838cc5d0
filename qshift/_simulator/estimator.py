"""The embedded Estimator, and its plans for a table of observables: exact, or from shots."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit.circuit.library import RXGate, RYGate
from qiskit.primitives import BaseEstimatorV2, BasePrimitiveJob, DataBin, EstimatorPubLike, PubResult
from qiskit.primitives.containers.estimator_pub import EstimatorPub
from scipy import sparse

from .._circuit.gates import Gate
from .._circuit.light_cones import SimulatedCones, Subcircuit
from .._common.arrays import distinct_rows, groups_of, pack, row_items, unpack
from .._common.errors import MAX_COVARIANCES, InputError, TooLargeError, positive_number
from .._common.precision import shots_for
from .._operators.bases import RY_RX_TO_Z
from .._operators.paulis import measurement_groups
from .clusters import clusters
from .engines.choice import MOST_SECONDS, TYPICAL_SHOTS, WITH_SHOTS, WITHOUT_SHOTS, choose_engine
from .engines.engine import Engine, Means
from .engines.noisy import NoisyEngine, has_noise
from .noise.source import DeviceNoise
from .prepared import Prepared, prepare
from .primitive import Embedded, FinishedJob, Seed, Table, distinct_observables
from .tensor_networks.choice import choose_networks
from .threads import in_turn

_NUMBERS_AT_ONCE = 2**22

SAMPLED_KERNEL_QUBITS = 18
"""Beyond this a matrix product state, where it is cheap, beats drawing from all 2ⁿ outcomes."""

_ONE_SIMULATION_QUBITS = 8  # Up to this many, all groups share one engine.

_FINEST_PRECISION = 1e-8


def _exact_means(circuit: Prepared, letters: np.ndarray, bindings: int) -> list[tuple[np.ndarray, Means]]:
    """The terms that share a simulation, each set with what finds their means."""
    gates, num_qubits, every_term = circuit.gates_before(letters), circuit.lowered.num_qubits, np.arange(len(letters))
    if has_noise(gates):  # That engine shares out its own work.
        return [(every_term, NoisyEngine(Subcircuit(gates, range(circuit.lowered.num_wires))).means(letters))]
    cones = SimulatedCones.of_terms(gates, num_qubits, letters)
    if networks := choose_networks(gates, num_qubits, letters, cones=cones):
        return [(every_term, networks.means)]
    return [(terms, choose_engine(cone).means(letters[terms])) for terms, cone in clusters(cones, bindings)]


class ExactPlan:
    """How to find the exact value of every cell of a table."""

    def __init__(self, circuit: Prepared, table: Table) -> None:
        self._table, self._clusters = table, _exact_means(circuit, table.letters, len(table.cells))
        longest = int(np.diff(table.weights.indptr).max()) * table.cells.shape[1]
        self._step = max(1, _NUMBERS_AT_ONCE // max(longest, len(table.letters), 1))
        self._only = self._selection(table.cells) if len(table.cells) <= self._step else None

    def __call__(self, angles: np.ndarray) -> np.ndarray:
        """The values, shape ``(B, K)``."""
        spans = [slice(start, start + self._step) for start in range(0, len(angles), self._step)]
        return np.concatenate(in_turn(lambda span: self._values(self._table.cells[span], angles[span]), spans))

    def _values(self, cells: np.ndarray, angles: np.ndarray) -> np.ndarray:
        matrix, wanted = self._only or self._selection(cells)
        means = np.zeros((len(cells), len(self._table.letters)))

        def measure(number: int) -> None:
            (terms, find), (rows, needed) = self._clusters[number], wanted[number]
            if len(rows):
                means[rows[:, None], terms] = find(angles[rows], needed)

        in_turn(measure, range(len(wanted)))
        return np.asarray(self._table.constants[cells] + (matrix @ means.ravel()).reshape(cells.shape))

    def _selection(self, cells: np.ndarray) -> tuple[sparse.csr_array, list[tuple[np.ndarray, np.ndarray]]]:
        """The map from the means of (binding, term) to cells, and what each cluster must find for it."""
        weights, count = self._table.weights, len(self._table.letters)
        cell, item = row_items(weights.indptr, cells.ravel())
        places = cell // cells.shape[1] * count + weights.indices[item]
        indptr = np.searchsorted(cell, np.arange(cells.size + 1))
        needed = np.zeros((len(cells), count), dtype=bool)
        needed.ravel()[places] = True
        wanted = []
        for terms, _ in self._clusters:
            rows = np.flatnonzero(needed[:, terms].any(axis=1))
            wanted.append((rows, needed[rows[:, None], terms]))
        return sparse.csr_array((weights.data[item], places, indptr), (cells.size, needed.size)), wanted


@dataclass(frozen=True)
class _Simulation:
    """The groups that one engine measures. ``spans`` and ``turns`` have a row for each (binding, group)."""

    engine: Engine
    qubits: list[int]
    spans: np.ndarray
    turns: np.ndarray
    masks: np.ndarray

    def batches(self, angles: int) -> list[slice]:
        """Its rows, in batches whose tables of angles stay small."""
        step = max(1, _NUMBERS_AT_ONCE // (angles + self.turns.shape[1] + 1))
        return [slice(start, start + step) for start in range(0, len(self.spans), step)]


class SampledPlan:
    """How to estimate every cell of a table from shots."""

    def __init__(self, circuit: Prepared, table: Table) -> None:
        self._table, self._simulations = table, list[_Simulation]()
        # Bindings with the same observables have the same groups. An item is one term of one cell.
        kinds, kind_of = distinct_rows(table.cells)
        cell, item = row_items(table.weights.indptr, kinds.ravel())
        kind, column = np.divmod(cell, kinds.shape[1])
        term, group = table.weights.indices[item], np.zeros(len(item), dtype=np.intp)
        known: dict[bytes, np.ndarray] = {}
        for items in groups_of(kind):
            terms, position = np.unique(term[items], return_inverse=True)
            if (key := terms.tobytes()) not in known:
                known[key] = measurement_groups(table.letters[terms])
            group[items] = known[key][position]
        groups, group = distinct_rows(np.column_stack([kind, group]))
        order = np.argsort(group, kind="stable")
        term, self._columns, self._weights = term[order], column[order], table.weights.data[item[order]]
        bounds = np.searchsorted(group[order], np.arange(len(groups) + 1))
        binding, group_of = row_items(np.searchsorted(groups[:, 0], np.arange(len(kinds) + 1)), kind_of)
        if not len(groups):
            return

        cones = SimulatedCones.of_terms(circuit.lowered.gates, circuit.lowered.num_qubits, table.letters)
        qubits = cones.wires
        bases = np.maximum.reduceat(table.letters[term], bounds[:-1])
        widths = np.bitwise_or.reduceat(pack(qubits)[term], bounds[:-1])
        if qubits.any(axis=0).sum() <= _ONE_SIMULATION_QUBITS:
            widths[:] = np.bitwise_or.reduce(widths)
        widths, simulation_of = distinct_rows(widths)
        for rows in groups_of(simulation_of[group_of]):
            simulation, members = simulation_of[group_of[rows[0]]], group_of[rows]
            terms = np.unique(term[simulation_of[group[order]] == simulation])
            measured = np.flatnonzero(table.letters[terms].any(axis=0))
            turns = RY_RX_TO_Z[bases[:, measured]].reshape(len(groups), -1)
            turning = np.flatnonzero(turns[np.unique(members)].any(axis=0))
            changes = [
                Gate(*(("ry", RYGate(0)), ("rx", RXGate(0)))[k % 2], (int(measured[k // 2]),), (angle,))
                for angle, k in enumerate(turning.tolist(), len(circuit.lowered.angles))
            ]
            wires = np.flatnonzero(unpack(widths[simulation], qubits.shape[1])).tolist()
            turned = circuit.turned(Subcircuit(cones.cut(terms).gates, wires), changes, measured.tolist())
            engine = choose_engine(turned, SAMPLED_KERNEL_QUBITS)
            spans = np.column_stack([binding[rows], bounds[members], bounds[members + 1]])
            masks = pack(table.letters[:, measured] > 0)[term]
            self._simulations.append(_Simulation(engine, measured.tolist(), spans, turns[:, turning][members], masks))

    def fits(self, shots: int) -> bool:
        """Whether every group can be sampled so often."""
        return all(each.engine.seconds(each.qubits, shots) <= MOST_SECONDS for each in self._simulations)

    def __call__(
        self, angles: np.ndarray, shots: int, rng: np.random.Generator | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        """The estimates ``(B, K)``, their variances, and their covariances ``(B, K, K)`` unless too many.

        Without ``rng``, each is its own expectation.
        """
        from .kernel.sampling import add_moments

        means = self._table.constants[self._table.cells]
        count, width = means.shape
        is_full = count * width**2 <= MAX_COVARIANCES
        squares = np.zeros((count, width, width if is_full else 1))
        room = np.empty((3, width)), np.empty(width, dtype=np.intp)

        def measure(task: tuple[_Simulation, slice]) -> None:
            simulation, batch = task
            spans, terms = simulation.spans[batch], (simulation.masks, self._columns, self._weights)
            table = np.hstack([angles[spans[:, 0]], simulation.turns[batch]])
            for rows, outcomes, counts in simulation.engine.counts(table, simulation.qubits, shots, rng):
                add_moments(np.ascontiguousarray(counts), outcomes, spans[rows], *terms, means, squares, *room)

        in_turn(
            measure,
            [(simulation, batch) for simulation in self._simulations for batch in simulation.batches(angles.shape[1])],
        )
        squares /= shots * (shots if rng is None else max(shots - 1, 1))
        return means, np.einsum("bkk->bk", squares) if is_full else squares[..., 0], squares if is_full else None


class LocalEstimator(Embedded, BaseEstimatorV2):
    """A V2 Estimator, ideal or noisy, that is fast on large batches of bindings, and whose shot noise is real.

    With precision 0 it is exact. Otherwise each qubit-wise commuting group of a binding's terms is sampled
    ⌈1/precision²⌉ times, and ``stds`` include the covariance of terms measured together. A sampled pub's metadata
    holds ``shots``, and ``covariances`` between the K results of each of the B bindings, shape ``(B, K, K)`` (or
    ``None`` above 16 million numbers). Final measurements are ignored; those in mid-circuit, resets, conditions
    and channels are averaged over.

    Args:
        seed: Makes the noise reproducible, at any thread count. It still differs between bindings, pubs, calls
            and copies of the estimator.
        default_precision: The precision of pubs that name none.
        noise_model: Aer's ``NoiseModel``, as it is now: errors on gates, labels and given qubits, relaxation during
            delays, and readout errors. Nothing is mitigated, and the turns into a term's basis are ideal.

    Raises:
        QShiftError: If the noise model holds what cannot be modelled. From ``run``, if a circuit has a
            ``while_loop``, or is too large to simulate.

    Example:
        >>> job = qshift.LocalEstimator(seed=1).run([(circuit, "Z", [[0.0], [np.pi]])])  # RY(t)
        >>> job.result()[0].data.evs
        array([ 1., -1.])
    """

    def __init__(self, seed: Seed = None, *, default_precision: float = 0.0, noise_model: Any = None) -> None:
        super().__init__(seed, noise_model)
        self.default_precision = default_precision and positive_number("default_precision", default_precision)

    def run(self, pubs: Iterable[EstimatorPubLike], *, precision: float | None = None) -> BasePrimitiveJob:
        """Estimate each pub's observables, broadcast against its bindings. The job returned is already done."""
        coerced = [EstimatorPub.coerce(pub, self.default_precision if precision is None else precision) for pub in pubs]
        rng = self._stream() if any(pub.precision for pub in coerced) else None
        return FinishedJob(in_turn(lambda pub: _estimate(pub, rng, self._noise), coerced))


class ExpectedEstimator(LocalEstimator):
    """Reports the exact values, with the exact errors that sampling would have."""

    def _stream(self) -> None:
        return None


def _other_way(plan: Callable[[Any], tuple[np.ndarray, Any]], shots: int) -> str:
    """The advice to leave out shots, or to give some, if the pub could then be simulated."""
    try:
        if shots:
            plan(ExactPlan)
            return WITHOUT_SHOTS
        return WITH_SHOTS if plan(SampledPlan)[1].fits(TYPICAL_SHOTS) else ""
    except TooLargeError:
        return ""


def _estimate(pub: EstimatorPub, rng: np.random.Generator | None, noise: DeviceNoise | None) -> PubResult:
    metadata: dict[str, Any] = {"target_precision": pub.precision, "circuit_metadata": pub.circuit.metadata}
    if pub.precision != 0 and not _FINEST_PRECISION <= pub.precision < math.inf:
        raise InputError(f"The precision must be 0, for exact values, or at least 1e-8, not {pub.precision}.")
    shots = shots_for(pub.precision)
    evs, stds = np.zeros(pub.size), np.zeros(pub.size)
    if pub.size:
        circuit, bindings = prepare(pub.circuit, noise, is_sampled=False), pub.parameter_values
        observables, which, content = distinct_observables(pub.observables.sparse_observables_array())

        def plan(kind: type[ExactPlan | SampledPlan]) -> tuple[np.ndarray, Any]:
            binding = np.broadcast_to(np.arange(bindings.size).reshape(bindings.shape), pub.shape)
            places = np.argsort(binding, axis=None, kind="stable").reshape(bindings.size, -1)
            cells = np.broadcast_to(which, pub.shape).ravel()[places]
            table = Table.of(cells, observables, tuple(range(pub.circuit.num_qubits)), pub.circuit.num_qubits)
            return places, kind(circuit, table)

        key = (content, which.shape, which.tobytes(), bindings.shape, shots > 0)
        try:
            places, run = circuit.plans.get(key, lambda: plan(SampledPlan if shots else ExactPlan))
            found = run(circuit.angles(bindings), shots, rng) if shots else run(circuit.angles(bindings))
        except TooLargeError as error:
            raise TooLargeError(f"{error}{_other_way(plan, shots)}") from None
        if shots:
            evs[places], variances, covariances = found
            stds[places] = np.sqrt(variances)
            metadata |= {"shots": shots, "covariances": covariances}
        else:
            evs[places] = found
    return PubResult(DataBin(evs=evs.reshape(pub.shape), stds=stds.reshape(pub.shape), shape=pub.shape), metadata)
