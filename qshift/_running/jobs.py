"""Jobs: a batch with its numbers bound, how it is sent, and how its result is read."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._errors import JobError
from .fingerprints import digest
from .readouts import Binder, Block, Question, Readout
from .records import Record
from .schedule import Batch


@dataclass(frozen=True)
class Order:
    """What a job asks. It is small and can be pickled, so a worker can do the reading.

    Attributes:
        questions: One for each pub.
        shots: The shots that the primitive is expected to take; 0 if none or unknown.
        is_exact: Whether the embedded sampler answers without drawing samples.
    """

    questions: tuple[Question, ...]
    shots: int
    is_exact: bool

    def send(self, primitive: Any, pubs: list[Any]) -> Any:
        """Submit the pubs, and return the primitive's job."""
        if not self.is_exact:
            return primitive.run(pubs)
        finished: Future[list[Record]] = Future()
        questions: Any = self.questions
        finished.set_result([question.exact(primitive, pub) for question, pub in zip(questions, pubs, strict=True)])
        return finished

    def read(self, result: Any) -> list[Record]:
        """One record for each pub of a result."""
        if self.is_exact:
            return list(result)
        if len(result) != len(self.questions):
            raise JobError(f"There are {len(result)} results for {len(self.questions)} pubs, and they must match.")
        metadata = getattr(result, "metadata", None) or {}
        return [
            question.read(item, metadata, self.shots) for question, item in zip(self.questions, result, strict=True)
        ]

    def run(self, primitive: Any, pubs: list[Any], nonce: str) -> list[Record]:
        """Send, wait and read, on a worker. The nonce keeps Dask from taking equal jobs for one."""
        return self.read(self.send(primitive, pubs).result())


@dataclass(frozen=True)
class Job:
    """One job. Its pubs are built when they are sent, so that only the jobs in flight take memory."""

    readout: Readout
    batch: Batch
    angles: np.ndarray
    shifted: Binder
    setup: Callable[[], str]

    @property
    def rows(self) -> int:
        """The number of bindings."""
        return len(self.batch.run)

    @cached_property
    def order(self) -> Order:
        """What the job asks."""
        profile = self.readout.compiler.profile
        is_exact = self.batch.shots is None and profile.is_embedded and profile.role == "sampler"
        return Order(tuple(b.question for b in self.batch.blocks), self.batch.shots or profile.default_shots, is_exact)

    def pubs(self) -> list[Any]:
        """The pubs to submit."""
        return [
            b.question.pub(b.template.circuit, b.template.bindings(self.table(b), b.question.shape), self.batch.shots)
            for b in self.batch.blocks
        ]

    @cached_property
    def fingerprint(self) -> str:
        """A digest of the primitive, the shots, and every circuit, observable and angle."""
        pubs = [digest(b.template.digest, *self.readout.identity(b), self.table(b)) for b in self.batch.blocks]
        return digest(self.setup(), self.order.shots, self.order.is_exact, *pubs)

    def table(self, block: Block) -> np.ndarray:
        """The angles of a block, one row for each binding."""
        point = self.batch.point[block.rows]
        shifted = self.shifted(point, self.readout.scheme.evaluation[self.batch.run[block.rows]])
        return np.hstack([self.angles[point], shifted]) if block.doubled else shifted
