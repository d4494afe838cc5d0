"""The readouts through a Sampler: of distributions and overlaps, and of expectation values by their parities."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.primitives import BindingsArray
from qiskit.primitives.containers.sampler_pub import SamplerPub

from .._common.arrays import distinct_rows, groups_of, pack, ragged, row_items, unpack
from .._common.errors import MAX_COVARIANCES, check_size
from .._devices.answers import Answer
from .._operators.paulis import pauli_sum
from .._rules.scheme import Scheme
from .._simulator.engines.engine import all_outcomes
from .._simulator.noise.source import DeviceNoise
from .._simulator.sampler import exact_means, exact_probabilities
from .circuits import Compiler, Recipe
from .observables import PartsReadout, with_turns
from .pubs import Frequencies, Sampled, outcomes_of
from .readout import Binder, PubLayout, Readout

Circuit = tuple[Recipe, Sampled]


def distribution_circuit(compiler: Compiler, qubits: Sequence[int]) -> Circuit:
    """The user's circuit, with the outcomes on some of its qubits."""
    recipe = replace(compiler.full_circuit, measure=tuple((qubit, "Z") for qubit in qubits))
    return recipe, Frequencies((0,), 2 ** len(qubits))


class SamplerReadout(Readout):
    """Reads bits from the given circuits. ``circuit_of`` says which one each evaluation runs."""

    def __init__(
        self, compiler: Compiler, scheme: Scheme, circuits: Sequence[Circuit], circuit_of: np.ndarray | None = None
    ) -> None:
        super().__init__(compiler, scheme)
        self._circuits = circuits
        self._circuit_of = np.zeros(scheme.evaluations, dtype=np.intp) if circuit_of is None else circuit_of
        self.fewest_shots = max((question.fewest_shots for _, question in circuits), default=1)

    @property
    def recipes(self) -> tuple[Sequence[Recipe], np.ndarray]:
        """The distinct circuits, and which one each run executes."""
        return [recipe for recipe, _ in self._circuits], self._circuit_of

    @cached_property
    def spread(self) -> np.ndarray:
        """The single-shot variance to expect of each reading."""
        return self._for_each_reading([question.spread for _, question in self._circuits])

    @cached_property
    def peak(self) -> np.ndarray:
        """The part of that which one term alone can have."""
        return self._for_each_reading([question.peak for _, question in self._circuits])

    @cached_property
    def extent(self) -> np.ndarray:
        """Half the range of each reading."""
        return self._for_each_reading([question.extent for _, question in self._circuits])

    def _for_each_reading(self, for_each_circuit: list[np.ndarray]) -> np.ndarray:
        return np.concatenate([np.zeros(0), *(for_each_circuit[circuit] for circuit in self._circuit_of.tolist())])

    def pubs(self, runs: np.ndarray) -> Iterator[PubLayout]:
        """One pub for each circuit."""
        for rows in groups_of(self._circuit_of[runs]):
            recipe, question = self._circuits[self._circuit_of[runs[rows[0]]]]
            template = self.compiler.template(recipe)
            yield PubLayout(
                rows, self._readings_of(runs[rows]), template, replace(question, shape=(len(rows),)), recipe.undo
            )

    def identity(self, pub: PubLayout) -> list[Any]:
        """The question, field by field."""
        assert isinstance(pub.question, Sampled)
        return pub.question.identity()


class FidelityReadout(SamplerReadout):
    """Reads |⟨ψ(y)|ψ(x)⟩|². Each of its points is an x followed by a y."""

    def binder(self, points: np.ndarray) -> tuple[np.ndarray, Binder]:
        """The angles of x, and a binder that gives those of y."""
        x, y = map(self.compiler.model.angles, np.hsplit(points, 2))
        return x, lambda point, _: y[point]


@dataclass(frozen=True)
class Parities(Sampled):
    """For each of B bindings, K weighted sums of parities. Bindings of one *kind* have the same sums.

    Attributes:
        width: K.
        bits: The number of bits that are measured.
        kind: The kind of each binding.
        turns: The angles that turn the qubits into each kind's basis.
        starts: Where the terms of each kind start, shape ``(kinds + 1,)``.
        masks: The packed bits whose parity is each term.
        columns: The sum that each term belongs to.
        weights: Its weight there.
    """

    width: int
    bits: int
    kind: np.ndarray
    turns: np.ndarray
    starts: np.ndarray
    masks: np.ndarray
    columns: np.ndarray
    weights: np.ndarray

    def identity(self) -> list[Any]:
        """What it asks, in the words of the journal's formats."""
        arrays = [self.kind, self.turns, self.starts, self.masks, self.columns, self.weights]
        return ["parities", self.shape, self.width, self.bits, *arrays]

    @property
    def extent(self) -> np.ndarray:
        """Half the range of each sum, shape ``(B, K)``."""
        sums = np.zeros((len(self.starts) - 1, self.width))
        np.add.at(sums, (ragged(np.diff(self.starts))[0], self.columns), np.abs(self.weights))
        return np.asarray(sums[self.kind])

    def pub(self, circuit: QuantumCircuit, bindings: BindingsArray, shots: int | None) -> SamplerPub:
        """The pub, with each binding turned into its basis."""
        return super().pub(circuit, with_turns(bindings, self.turns[self.kind]), shots)

    def exact(self, pub: SamplerPub, noise: DeviceNoise | None) -> Answer:
        """The answer from the embedded sampler, with no shot noise."""
        values, letters = np.zeros((len(self.kind), self.width)), unpack(self.masks, self.bits).view(np.uint8)
        for rows in groups_of(self.kind):
            terms = np.arange(*self.starts[self.kind[rows[0]] :][:2])
            sums = [pauli_sum(letters[terms[k]], self.weights[terms[k]]) for k in groups_of(self.columns[terms])]
            own = SamplerPub(pub.circuit, pub.parameter_values[rows], 1, False)
            values[rows, : len(sums)] = exact_means(own, sums, noise)
        return Answer(values)

    def expected(self, pub: SamplerPub, noise: DeviceNoise | None, shots: int) -> Answer:
        """The exact means, with the covariances that so many shots would give them."""
        check_size(len(self.kind) * 2**self.bits, "the chances of all outcomes", "Measure fewer qubits together.")
        chances, outcomes = exact_probabilities(pub, 2**self.bits, noise), all_outcomes(self.bits)
        return self._moments(((shots * row[None], outcomes) for row in chances), shots, shots)

    def from_bytes(self, packed: np.ndarray, shots: int) -> Answer:
        """The means and their covariances."""
        once = np.ones((1, shots))
        drawn = ((once, outcomes) for outcomes in outcomes_of(packed, shots, self.masks.shape[1]))
        return self._moments(drawn, shots, max(shots - 1, 1))

    def _moments(self, rows: Iterable[tuple[np.ndarray, np.ndarray]], shots: int, freedom: int) -> Answer:
        """From the counts and outcomes of each binding. Only the variances are kept of thousands of sums."""
        from .._simulator.kernel.sampling import add_moments

        count, width, is_full = len(self.kind), self.width, self.width**2 <= MAX_COVARIANCES
        means, squares = np.zeros((count, width)), np.zeros((count, width, width if is_full else 1))
        spans = np.column_stack([np.arange(count), self.starts[self.kind], self.starts[self.kind + 1]])
        terms, room = (self.masks, self.columns, self.weights), (np.empty((3, width)), np.empty(width, dtype=np.intp))
        for row, (counts, outcomes) in enumerate(rows):
            add_moments(counts, outcomes, spans[row : row + 1], *terms, means, squares, *room)
        squares /= shots * freedom
        if not is_full:
            return Answer(means, shots, squares[..., 0], "unknown")
        return Answer(means, shots, np.einsum("bkk->bk", squares).copy(), "known", squares)


class ParityReadout(PartsReadout):
    """Works out parts of an observable from a Sampler's bits. Each run is one basis."""

    def identity(self, pub: PubLayout) -> list[Any]:
        """The question, field by field."""
        assert isinstance(pub.question, Sampled)
        return pub.question.identity()

    @property
    def _most_covariances(self) -> int:
        return MAX_COVARIANCES

    def _pub(self, rows: np.ndarray, runs: np.ndarray) -> PubLayout:
        readings, bases = self._readings_of(runs), self._basis_of(runs)
        kinds, kind = distinct_rows(np.column_stack([bases, np.where(readings < 0, -1, self.scheme.part[readings])]))
        template, read, turns = self._changes.measured(kinds[:, 0])
        owner, column = np.nonzero(kinds[:, 1:] >= 0)
        cell, item = row_items(self._parts.indptr, kinds[owner, 1 + column])
        terms, signs = self._changes.carried(self._changes.circuit_of[bases[0]], self._parts.indices[item])
        question = Parities(
            shape=(len(rows),),
            width=readings.shape[1],
            bits=len(read),
            kind=kind,
            turns=turns,
            starts=np.searchsorted(owner[cell], np.arange(len(kinds) + 1)),
            masks=pack(terms[:, read] > 0),
            columns=column[cell],
            weights=signs * self._parts.data[item],
        )
        return PubLayout(rows, readings, template, question)
