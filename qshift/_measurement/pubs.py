"""What one pub asks of an Estimator or of a Sampler, and how its result is read."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.primitives import BindingsArray, ObservablesArray
from qiskit.primitives.containers.estimator_pub import EstimatorPub
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.quantum_info import SparseObservable
from scipy import sparse

from .._common.precision import precision_for
from .._devices.answers import Answer, Asked, Reported, ResultError, check_shape
from .._devices.recognition import true_errors
from .._simulator.noise.source import DeviceNoise
from .._simulator.sampler import exact_means, exact_probabilities


@dataclass(frozen=True)
class Observables:
    """K observables for each of B bindings. The arrays have shape ``(B, K)``, or ``(1, K)`` if all rows agree.

    Attributes:
        shape: The shape of the bindings, ``(B, 1)``.
        array: The observables, on the submitted circuit's qubits.
        units: What each result is multiplied by. Tiny observables are scaled up, or Qiskit would drop them.
        terms: The number of terms in each.
        hidden: A bound on the error that the primitive has but does not report, if any.
    """

    shape: tuple[int, int]
    array: ObservablesArray
    units: np.ndarray
    terms: np.ndarray
    hidden: np.ndarray | None = None

    def pub(self, circuit: QuantumCircuit, bindings: BindingsArray, shots: int | None) -> EstimatorPub:
        """The pub. It is valid by construction, and Qiskit's check would spell out every label."""
        return EstimatorPub(circuit, self.array, bindings, shots and precision_for(shots), validate=False)

    def supports(self) -> sparse.csr_array:
        """Which of the circuit's qubits each observable acts on, with a row for each of the B·K results."""
        qubits = [np.unique(observable.indices) for observable in self.array.sparse_observables_array().ravel()]
        starts = np.cumsum([0, *map(len, qubits)])
        table = sparse.csr_array(
            (np.ones(starts[-1]), np.concatenate(qubits), starts), (len(qubits), self.array.num_qubits)
        )
        return table[np.arange(self.shape[0] * self.array.shape[1]) % len(qubits)]

    def read(self, result: Any, job_metadata: Mapping[str, Any], asked: Asked) -> Answer:
        """The answer in a pub's result, in the user's units."""
        data, units = result.data, self.units
        if not hasattr(data, "evs"):
            raise ResultError("The estimator's result has no evs. It must be that of a V2 Estimator.")
        check_shape(np.shape(data.evs), (self.shape[0], self.array.shape[1]))
        reported = Reported(data, result.metadata, job_metadata, self.array, self.terms, asked)
        answer, values = true_errors(reported), reported.values

        answer = replace(answer, values=answer.values * units)
        if answer.variances is not None:
            answer = replace(answer, variances=answer.variances * units**2)
        if answer.covariances is not None:
            answer = replace(answer, covariances=answer.covariances * units[:, :, None] * units[:, None, :])
        if answer.miscalibration is not None:
            answer = replace(answer, miscalibration=answer.miscalibration * units)
        if self.hidden is None or reported.shots:
            return answer
        variances = self.hidden**2 + (np.zeros_like(values) if answer.variances is None else answer.variances)
        return replace(answer, variances=variances, relation="unknown", is_bound=True)


@dataclass(frozen=True)
class Sampled:
    """Something read from the bits of B bindings. ``shape`` is ``(B,)``."""

    shape: tuple[int]

    @property
    def fewest_shots(self) -> int:
        """The fewest shots that give an answer."""
        return 1

    @property
    def spread(self) -> np.ndarray:
        """The single-shot variance to expect of each reading."""
        raise NotImplementedError

    @property
    def peak(self) -> np.ndarray:
        """The part of that which one term alone can have."""
        return self.spread

    @property
    def extent(self) -> np.ndarray:
        """Half the range of each reading."""
        return np.sqrt(self.spread)

    def identity(self) -> list[Any]:
        """What it asks, for a job's fingerprint. These words and their order are fixed by the journal's formats."""
        raise NotImplementedError

    def pub(self, circuit: QuantumCircuit, bindings: BindingsArray, shots: int | None) -> SamplerPub:
        """The pub."""
        return SamplerPub(circuit, bindings, shots, validate=False)

    def read(self, result: Any, job_metadata: Mapping[str, Any], asked: Asked) -> Answer:
        """The answer in a pub's result."""
        if "bits" not in result.data:
            raise ResultError("The sampler returned no register named 'bits'. It must keep each circuit's registers.")
        bits = result.data["bits"]
        check_shape(bits.shape, self.shape)
        return self.from_bytes(bits.array, bits.num_shots)

    def exact(self, pub: SamplerPub, noise: DeviceNoise | None) -> Answer:
        """The answer from the embedded sampler, with no shot noise."""
        raise NotImplementedError

    def from_bytes(self, packed: np.ndarray, shots: int) -> Answer:
        """The answer, from big-endian bytes of shape ``(B, shots, bytes)``."""
        raise NotImplementedError


def outcome_counts(packed: np.ndarray, count: int) -> np.ndarray:
    """How often each of ``count`` outcomes occurs in each row of big-endian bytes ``(B, shots, bytes)``."""
    place_values = 256 ** np.arange(packed.shape[2])[::-1]
    return np.array([np.bincount(row @ place_values, minlength=count) for row in packed])


@dataclass(frozen=True)
class Frequencies(Sampled):
    """The probabilities of the outcomes 0 to ``count`` − 1. With one, that is the overlap with |0…0⟩."""

    count: int

    def identity(self) -> list[Any]:
        """What it asks, in the words of the journal's formats."""
        return ["Outcomes", self.shape, self.count]

    @property
    def spread(self) -> np.ndarray:
        """The largest variance of a probability."""
        return np.full(self.count, 0.25)

    def exact(self, pub: SamplerPub, noise: DeviceNoise | None) -> Answer:
        """The answer from the embedded sampler, with no shot noise."""
        return Answer(exact_probabilities(pub, self.count, noise))

    def expected(self, pub: SamplerPub, noise: DeviceNoise | None, shots: int) -> Answer:
        """The exact probabilities, with the variances that so many shots would give them."""
        p = exact_probabilities(pub, self.count, noise)
        return Answer(p, shots, p * (1 - p) / shots, "known" if self.count == 1 else "multinomial")

    def from_bytes(self, packed: np.ndarray, shots: int) -> Answer:
        """The frequencies."""
        if self.count == 1:
            counts = (~packed.any(axis=2)).sum(axis=1, keepdims=True)
        else:
            counts = outcome_counts(packed, self.count)
        p = counts / shots
        return Answer(p, shots, p * (1 - p) / max(shots - 1, 1), "multinomial")


@dataclass(frozen=True)
class Covariances(Sampled):
    """The covariances of pairs of generators, each a ±1 function of some bits.

    Attributes:
        bits: Which bits each generator reads, shape ``(generators, bits)``.
        all_ones: Whether a generator is −1 only when its bits are all 1, as against when their parity is odd.
        pairs: The pairs of generators, shape ``(K, 2)``.
    """

    bits: np.ndarray
    all_ones: np.ndarray
    pairs: np.ndarray

    def identity(self) -> list[Any]:
        """What it asks, in the words of the journal's formats."""
        return ["Covariances", self.shape, self.bits, self.all_ones, self.pairs]

    @property
    def fewest_shots(self) -> int:
        """A sample covariance needs two."""
        return 2

    @property
    def spread(self) -> np.ndarray:
        """The largest variance of a product of generators."""
        return np.ones(len(self.pairs))

    def exact(self, pub: SamplerPub, noise: DeviceNoise | None) -> Answer:
        """The answer from the embedded sampler, with no shot noise."""
        width, generators = self.bits.shape[1], []
        for bits, all_ones in zip(map(np.flatnonzero, self.bits), self.all_ones, strict=True):
            terms = [("", bits[:0], 1), ("1" * len(bits), bits, -2)] if all_ones else [("Z" * len(bits), bits, 1)]
            generators.append(SparseObservable.from_sparse_list(terms, width).as_paulis())
        products = [generators[a].compose(generators[b]) for a, b in self.pairs]
        means = exact_means(pub, generators + products, noise)
        return Answer(means[:, len(generators) :] - means[:, self.pairs].prod(axis=2))

    def from_bytes(self, packed: np.ndarray, shots: int) -> Answer:
        """The sample covariances."""
        values, covariances = map(np.array, zip(*(self._of_one_run(row, shots) for row in packed), strict=True))
        return Answer(values, shots, np.einsum("bkk->bk", covariances).copy(), "known", covariances)

    def _of_one_run(self, packed: np.ndarray, shots: int) -> tuple[np.ndarray, np.ndarray]:
        """The unbiased sample covariances, and the covariance of their errors."""
        distinct, counts = np.unique(packed, axis=0, return_counts=True)
        ones = np.unpackbits(distinct[:, ::-1], axis=1, count=self.bits.shape[1], bitorder="little") @ (
            1.0 * self.bits.T
        )
        values = 1.0 - 2 * np.where(self.all_ones, ones == self.bits.sum(axis=1), ones % 2)
        centred = values - counts @ values / shots
        s = (centred.T * counts) @ centred / (shots - 1)
        a, b = self.pairs.T
        products = centred[:, a] * centred[:, b]
        products -= counts @ products / shots
        # The second term is all that is left when both means are zero.
        second = s[np.ix_(a, a)] * s[np.ix_(b, b)] + s[np.ix_(a, b)] * s[np.ix_(b, a)]
        return s[a, b], (products.T * counts) @ products / shots**2 + second / (shots * (shots - 1))


def outcomes_of(packed: np.ndarray, shots: int, words: int) -> Iterator[np.ndarray]:
    """Each binding's shots in 64-bit words, from a Sampler's bytes. The one array is overwritten by the next."""
    outcomes = np.zeros((shots, words), dtype=np.uint64)
    for row in packed:
        outcomes.view(np.uint8)[:, : packed.shape[2]] = row[:, ::-1]
        yield outcomes
