"""What the two embedded primitives share: their random streams, their job and their table of observables."""

from __future__ import annotations

import itertools
import os
import uuid
import weakref
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from typing import Any, Self, TypeAlias, TypeVar

import numpy as np
from qiskit.primitives import BasePrimitiveJob, PrimitiveResult
from qiskit.providers import JobStatus
from qiskit.quantum_info import SparseObservable
from scipy import sparse

from .._common.errors import InputTypeError
from .._operators.paulis import pauli_terms, shared_terms
from .noise.aer_model import noise_of_model
from .noise.calibration import noise_of_backend
from .noise.source import DeviceNoise

_COPIES = 2**32 - 1  # Keeps the streams of copies apart from those of jobs, which are numbered from 0.

Seed: TypeAlias = int | np.random.Generator | None


class Source:
    """A seeded generator. Each copy of it, by pickle, ``deepcopy`` or fork, gets a stream of its own.

    Copies are numbered, so they are reproducible too, and making one does not move the original's stream. A
    generator that was made for one job already has a stream of its own, and is copied as it is.
    """

    def __init__(self, generator: np.random.Generator, is_one_job: bool = False) -> None:
        self.generator = self._first = generator  # Holding the first keeps its id from being used again.
        self._is_one_job, self._numbers = is_one_job, itertools.count()
        self._fork = 0

    @classmethod
    def of(cls, generator: np.random.Generator) -> Source:
        """The one source for a generator, however many primitives share it."""
        return _SOURCES.setdefault(id(generator), cls(generator))

    def __reduce__(self) -> tuple[Any, ...]:
        if self._is_one_job:
            return Source, (self.generator, True)
        return Source.of, (self._copy(next(self._numbers)),)

    def _copy(self, number: int) -> np.random.Generator:
        sequence: Any = self.generator.bit_generator.seed_seq
        key = (*sequence.spawn_key, _COPIES, number)
        return np.random.default_rng(np.random.SeedSequence(sequence.entropy, spawn_key=key))

    def number_fork(self) -> None:
        """Give the next number to the process that is about to be forked."""
        self._fork = next(self._numbers)

    def enter_fork(self) -> None:
        """In the forked process, become that copy."""
        self.generator = self._copy(self._fork)


_SOURCES: weakref.WeakValueDictionary[int, Source] = weakref.WeakValueDictionary()


def _for_all(action: Callable[[Source], None]) -> None:
    for source in list(_SOURCES.values()):
        action(source)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=partial(_for_all, Source.number_fork), after_in_child=partial(_for_all, Source.enter_fork)
    )


class Seeded:
    """Gives each job a random stream of its own. Copies of a primitive never share one either."""

    def __init__(self, seed: Seed) -> None:
        try:
            if isinstance(seed, np.random.RandomState):
                raise TypeError("a legacy generator cannot spawn streams")
            self._source = None if seed is None else Source.of(np.random.default_rng(seed))
        except (TypeError, ValueError) as error:
            raise InputTypeError(f"seed must be a non-negative int, a Generator or None, not {seed!r}.") from error
        self._given = seed

    @property
    def seed(self) -> Seed:
        """The seed, as it was given."""
        return self._given

    @property
    def _seed(self) -> np.random.Generator | None:
        """The generator that jobs' streams are spawned from. The adapter replaces it for a job on an executor."""
        return None if self._source is None else self._source.generator

    @_seed.setter
    def _seed(self, generator: np.random.Generator) -> None:
        self._source = Source(generator, is_one_job=True)

    def _stream(self) -> Any:
        return np.random.default_rng() if self._seed is None else self._seed.spawn(1)[0]


class Embedded(Seeded):
    """A seeded primitive that may have noise."""

    def __init__(self, seed: Seed, noise_model: Any = None) -> None:
        super().__init__(seed)
        self._noise = noise_of_model(noise_model)

    @classmethod
    def from_backend(cls, backend: Any, seed: Seed = None) -> Self:
        """A primitive that behaves as a device: with its noise, its gates and couplings, and its price of a job.

        The noise is that of Aer's ``NoiseModel.from_backend``, at the calibration of this moment. Nothing is sent to
        the backend.

        Args:
            backend: A ``BackendV2``, real or fake.
            seed: As in the constructor.

        Raises:
            QShiftError: If ``backend`` is not a backend, or has no calibration.

        Example:
            >>> from qiskit.transpiler import generate_preset_pass_manager
            >>> from qiskit_ibm_runtime.fake_provider import FakeManilaV2
            >>> backend = FakeManilaV2()
            >>> manager = generate_preset_pass_manager(1, backend, initial_layout=[0])
            >>> estimator = qshift.LocalEstimator.from_backend(backend)
            >>> 0.8 < qshift.Expectation(circuit, "Z", estimator=estimator, pass_manager=manager)([0.0]) < 0.99
            True
        """
        return with_noise(cls(seed), noise_of_backend(backend))


E = TypeVar("E", bound=Embedded)


def with_noise(primitive: E, noise: DeviceNoise | None) -> E:
    """A new primitive, once it has been given some noise."""
    primitive._noise = noise
    return primitive


def twin_of(primitive: Embedded, kind: type[E]) -> E:
    """The other embedded primitive, with the same noise. The two draw from one generator, so they never repeat."""
    twin = with_noise(kind(primitive._seed), primitive._noise)
    twin._given = primitive.seed
    return twin


class FinishedJob(BasePrimitiveJob):
    """The job of a primitive that does its work in ``run``."""

    def __init__(self, results: list[Any]) -> None:
        super().__init__(str(uuid.uuid4()))
        self._result = PrimitiveResult(results, metadata={"version": 2})

    def result(self) -> PrimitiveResult:
        """The result."""
        return self._result

    def status(self) -> JobStatus:
        """Always done."""
        return JobStatus.DONE

    def done(self) -> bool:
        """Always true."""
        return True

    def running(self) -> bool:
        """Always false, as is ``cancelled``. ``cancel`` has nothing to stop."""
        return False

    in_final_state = done
    cancelled = cancel = running


@dataclass(frozen=True)
class Table:
    """Cell (b, k) holds observable ``cells[b, k]``: its constant plus its weights on the terms."""

    cells: np.ndarray
    letters: np.ndarray
    weights: sparse.csr_array
    constants: np.ndarray

    @classmethod
    def of(cls, cells: np.ndarray, observables: list[SparseObservable], wires: tuple[int, ...], width: int) -> Table:
        """The table of observables whose qubits lie on the given wires."""
        terms, weights, constants = shared_terms([pauli_terms(observable) for observable in observables])
        letters = np.zeros((len(terms), width), dtype=np.uint8)
        letters[:, wires] = terms
        return cls(cells, letters, weights, constants)


def distinct_observables(array: np.ndarray) -> tuple[list[SparseObservable], np.ndarray, Hashable]:
    """The distinct objects in an array of observables, the number of each item, and a key for their content."""
    numbers: dict[int, int] = {}
    items = array.ravel().tolist()
    which = np.array([numbers.setdefault(id(item), len(numbers)) for item in items], dtype=np.intp)
    observables = list({id(item): item for item in items}.values())
    arrays = (part for o in observables for part in (o.coeffs, o.bit_terms, o.indices, o.boundaries))
    return observables, which.reshape(array.shape), tuple(part[:].tobytes() for part in arrays)
