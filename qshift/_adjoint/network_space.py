"""Tensor networks as a space: a pass back through each tree of contractions takes the place of the adjoint sweep."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from .._simulator.spreading import is_spreading, on_executor
from .._simulator.tensor_networks.contraction import NetworkSum
from .._simulator.threads import CYCLES_PER_SECOND, even_ranges, in_turn
from .sweeps import DERIVATIVES, READINGS, AdjointSweeps
from .variables import KernelVariables, Lines

_FEWEST_TASKS = 16
_LONGEST_TASK = 0.3  # Seconds for its values. A task that has begun cannot be stopped, and reports no progress.


def network_sweeps(networks: NetworkSum, variables: KernelVariables) -> AdjointSweeps:
    """The derivatives of the terms that some networks hold."""
    return AdjointSweeps(NetworkSpace(networks, variables.lines()), variables.axes)


class NetworkSpace:
    """A ``Space`` that holds no state. Its readings are the means of the terms."""

    def __init__(self, networks: NetworkSum, lines: Lines) -> None:
        self.variables, self._lines = lines.of(networks.angles)
        self._networks, self.readings = networks, networks.terms
        self.first_use, self.tangents = np.zeros(len(self.variables) + 1, dtype=np.intp), max(1, len(self.variables))
        self.cycles = int(networks.seconds * CYCLES_PER_SECOND)
        self.reading_cycles = 2 * self.cycles  # A tangent takes three values' time.

    def sweep(
        self,
        mode: int,
        values: np.ndarray,
        weights: np.ndarray,
        directions: np.ndarray,
        births: np.ndarray,
        out: np.ndarray,
    ) -> None:
        """One contraction for each point, observable and direction. There is one block, and no ``GEOMETRY``."""
        points, sums, _, rows, _ = out.shape
        places = list(np.ndindex(points, sums, max(1, rows - 1)))

        def question(point: int, observable: int, tangent: int) -> _Question:
            summing = None if mode == READINGS else weights[point % len(weights), observable]
            direction = directions[point % len(directions), 0, tangent] if rows > 1 else None
            return _Question(values[point], summing, direction, mode == DERIVATIVES, only_tangent=tangent > 0)

        def add(found: np.ndarray, point: int, observable: int, tangent: int) -> None:
            if tangent == 0:
                out[point, observable, 0, 0] += found[0]
            if rows > 1:
                out[point, observable, 0, 1 + tangent] += found[1]

        if not is_spreading():
            in_turn(lambda place: add(question(*place).answer(self._networks, self._lines), *place), places)
            return
        shares = list(_shared_out(self._networks, len(places)))
        tasks = [
            partial(_answers, part, self._lines, [question(*place) for place in places[span]]) for part, span in shares
        ]
        for (_, span), answers in zip(shares, on_executor(tasks), strict=True):
            for place, found in zip(places[span], answers, strict=True):
                add(found, *place)


class _Question(NamedTuple):
    """One contraction: of the sum with some ``weights``, or without those of each term."""

    values: np.ndarray
    weights: np.ndarray | None
    direction: np.ndarray | None
    goes_back: bool
    only_tangent: bool

    def answer(self, networks: NetworkSum, lines: Lines) -> np.ndarray:
        """A row of the sweep's result, and one more for the direction."""
        angles = lines.slopes @ self.values + lines.offsets
        direction = None if self.direction is None else lines.slopes @ self.direction
        if self.weights is None:
            means = networks.read(angles, np.ones(networks.terms), direction)
            return np.asarray(means / [[1], [2]][: len(means)])  # Re⟨ψ|O|d⟩ is half of a slope.
        total, slopes, _ = networks.contract(angles, self.weights, direction, self.goes_back, self.only_tangent)
        return np.column_stack([slopes @ lines.slopes, total])


def _answers(networks: NetworkSum, lines: Lines, questions: Sequence[_Question]) -> list[np.ndarray]:
    return [question.answer(networks, lines) for question in questions]


def _shared_out(networks: NetworkSum, questions: int) -> Iterator[tuple[NetworkSum, slice]]:
    """The tasks of an executor. Each answers some of the questions for some of the terms."""
    for part in (parts := networks.parts):
        count = max(-(-_FEWEST_TASKS // len(parts)), 1 + int(questions * part.seconds / _LONGEST_TASK))
        yield from ((part, slice(*span)) for span in even_ranges(questions, count))
