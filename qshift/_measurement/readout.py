"""Readouts: how the runs of a scheme become pubs. This module holds what all of them share."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
from scipy import sparse

from .._common.arrays import row_items
from .._common.errors import InputError
from .._devices.answers import Answer
from .._rules.scheme import Scheme
from .circuits import Compiler, Recipe, Template
from .pubs import Observables, Sampled

_LOST_TO_ROUNDING = 1e-4
_TURNS_PER_QUBIT = 2  # The angles that turn a qubit into its measurement basis.

Question: TypeAlias = Observables | Sampled
Binder: TypeAlias = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From the point and the evaluation of each row to its angles."""


@dataclass(frozen=True)
class PubLayout:
    """The rows of one pub, apart from the numbers to bind.

    Attributes:
        rows: Which of the runs on offer it takes, shape ``(B,)``.
        readings: The reading that each of its results is, or −1 for padding, shape ``(B, K)``.
        template: Its circuit.
        question: What is asked of the primitive, and how the answer is read.
        doubled: Whether the circuit takes the point's own angles first, and the shifted ones after.
    """

    rows: np.ndarray
    readings: np.ndarray
    template: Template
    question: Question
    doubled: bool = False


class AnsweredPub(NamedTuple):
    """A pub with its answer, and the point of each of its rows."""

    points: np.ndarray
    pub: PubLayout
    answer: Answer


class Readout(ABC):
    """A scheme, with the circuits and observables that measure it on one primitive."""

    fewest_shots = 1

    def __init__(self, compiler: Compiler, scheme: Scheme) -> None:
        self.compiler, self.scheme = compiler, scheme

    @property
    def bases(self) -> np.ndarray:
        """How many circuits each run executes."""
        return np.ones(len(self.scheme.evaluation), dtype=np.intp)

    @property
    @abstractmethod
    def spread(self) -> np.ndarray:
        """The single-shot variance to expect of each reading, with nothing known of the state."""

    @property
    def peak(self) -> np.ndarray:
        """The part of that variance which one term alone can have."""
        return self.spread

    @property
    @abstractmethod
    def extent(self) -> np.ndarray:
        """Half the range of each reading: no single shot has a larger standard deviation."""

    @property
    def ample_shots(self) -> np.ndarray:
        """The shots that each run should get whatever its weight, because its readings would otherwise be biased."""
        return np.zeros(len(self.scheme.evaluation))

    @property
    def coupling(self) -> sparse.csr_array | None:
        """Which parts can be correlated when read from one run. ``None`` if any can."""
        return None

    @property
    def recipes(self) -> tuple[Sequence[Recipe], np.ndarray]:
        """The distinct circuits, and which one each run executes."""
        return [self.compiler.full_circuit], np.zeros(len(self.scheme.evaluation), dtype=np.intp)

    @property
    def sizes(self) -> np.ndarray:
        """The angles that each of the distinct circuits binds, and its gates: shape ``(2, circuits)``."""
        model = self.compiler.model
        angles = np.array([len(gate.angles) for gate in model.gates], dtype=np.intp)
        sizes = [(1 + r.undo) * np.array([angles[list(r.gates)].sum(), len(r.gates)]) for r in self.recipes[0]]
        is_turned = self.compiler.device.role == "sampler" and self.scheme.basis is not None
        return np.reshape(sizes, (-1, 2)).T + np.array([[is_turned * _TURNS_PER_QUBIT * model.num_qubits], [0]])

    @property
    def is_curved(self) -> bool:
        """Whether an angle or a coefficient is not linear, so that it may have no value or no slope at some points."""
        return bool(self.compiler.model.angles.curved) or not self.scheme.chain.is_constant

    def unshifted(self) -> Self:
        """The same runs, all at the point itself."""
        twin = copy.copy(self)
        twin.scheme = replace(self.scheme, shifts=sparse.csr_array(self.scheme.shifts.shape))
        return twin

    def settled(self, answered: Sequence[AnsweredPub]) -> list[Answer]:
        """The answers to all pubs of some points. A readout may need them all before it can give any reading."""
        return [each.answer for each in answered]

    def by_basis(self) -> Readout:
        """A readout with a run for each measurement basis where that lets shots be shared out better."""
        return self

    @abstractmethod
    def pubs(self, runs: np.ndarray) -> Iterator[PubLayout]:
        """Sort some runs into pubs."""

    @abstractmethod
    def identity(self, pub: PubLayout) -> list[Any]:
        """Plain data and arrays that say what a pub measures, apart from its circuit and angles."""

    def binder(self, points: np.ndarray) -> tuple[np.ndarray, Binder]:
        """The angles of the points themselves, and the binder of the shifted ones."""
        model, shifts = self.compiler.model, self.scheme.shifts
        angles = model.angles(points)
        unshifted = angles[:, model.is_radians] if self.scheme.shifts_angles else points[:, model.parameters.wrt]
        largest, smallest = np.abs(unshifted).max(initial=0), self.scheme.smallest_shift
        if np.spacing(largest) > _LOST_TO_ROUNDING * smallest:
            raise InputError(
                f"A shift of {smallest:.3g} is lost to rounding beside a value of {largest:.3g}. Use a longer step, "
                "or smaller angles."
            )

        def shifted(point: np.ndarray, evaluation: np.ndarray) -> np.ndarray:
            row, item = row_items(shifts.indptr, evaluation)
            if self.scheme.shifts_angles:
                moved = angles[point]
                moved[row, shifts.indices[item]] += shifts.data[item]
                return moved
            moved = points[point]
            moved[row, model.parameters.wrt[shifts.indices[item]]] += shifts.data[item]
            return model.angles(moved)

        return angles, shifted

    def check(self, points: np.ndarray) -> None:
        """Raise now what a later job would: an angle with no value or no derivative at a point, or at a shifted one."""
        _, shifted = self.binder(points)
        if self.is_curved:
            self.scheme.linear_map(points)
            if not self.scheme.shifts_angles:
                for evaluation in range(self.scheme.evaluations):
                    shifted(np.arange(len(points)), np.full(len(points), evaluation))

    def correction(self, points: np.ndarray) -> Callable[[Any], Any] | None:
        """What finds a correction from the readings at some points, if they hold a calibration."""
        return None

    def _readings_of(self, runs: np.ndarray) -> np.ndarray:
        starts, stops = self.scheme.starts[runs, None], self.scheme.starts[runs + 1, None]
        readings = starts + np.arange((stops - starts).max())
        return np.where(readings < stops, readings, -1)
