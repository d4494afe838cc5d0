"""Tensor networks as a space: a pass back through each tree of contractions takes the place of the adjoint sweep."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._simulator.spreading import is_spreading, on_executor
from .._simulator.tensor_networks.contraction import NetworkSum
from .._simulator.threads import CYCLES_PER_SECOND, even_ranges, in_turn
from .sweeps import DERIVATIVES, READINGS, AdjointSweeps
from .variables import KernelVariables, Lines

_FEWEST_TASKS = 16
# Seconds for a task's values; Hessians take nine times as long. One that has begun cannot be stopped.
_LONGEST_TASK, _OVERHEAD = 0.1, 2e-4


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
        places = np.indices((points, sums, max(1, rows - 1))).reshape(3, -1).T

        def asking(networks: NetworkSum, span: slice) -> _Questions:
            point, observable, tangent = places[span].T
            summing = None if mode == READINGS else weights[point % len(weights), observable]
            along = directions[point % len(directions), 0, tangent] if rows > 1 else None
            return _Questions(networks, self._lines, values[point], summing, along, tangent > 0, mode == DERIVATIVES)

        def add(span: slice, answers: list[np.ndarray]) -> None:
            for (point, observable, tangent), found in zip(places[span].tolist(), answers, strict=True):
                if tangent == 0:
                    out[point, observable, 0, 0] += found[0]
                if rows > 1:
                    out[point, observable, 0, 1 + tangent] += found[1]

        if is_spreading():
            shares = list(_shared_out(self._networks, len(places)))
            for (_, span), answers in zip(shares, on_executor(lambda share: asking(*share), shares), strict=True):
                add(span, answers)
        else:
            spans = [slice(place, place + 1) for place in range(len(places))]
            in_turn(lambda span: add(span, asking(self._networks, span)()), spans)


@dataclass(frozen=True)
class _Questions:
    """Contractions, one for each row of the arrays: of the sum with some ``weights``, or without those of each term."""

    networks: NetworkSum
    lines: Lines
    values: np.ndarray
    weights: np.ndarray | None
    directions: np.ndarray | None
    only_tangents: np.ndarray
    goes_back: bool

    def __call__(self) -> list[np.ndarray]:
        """For each, a row of the sweep's result, and one more for its direction."""
        return [self._answer(row) for row in range(len(self.values))]

    def _answer(self, row: int) -> np.ndarray:
        (slopes, offsets), networks = self.lines, self.networks
        angles = slopes @ self.values[row] + offsets
        direction = None if self.directions is None else slopes @ self.directions[row]
        if self.weights is None:
            means = networks.read(angles, np.ones(networks.terms), direction)
            return np.asarray(means / [[1], [2]][: len(means)])  # Re⟨ψ|O|d⟩ is half of a slope.
        found = networks.contract(angles, self.weights[row], direction, self.goes_back, bool(self.only_tangents[row]))
        return np.column_stack([found.slopes @ slopes, found.total])


def _shared_out(networks: NetworkSum, questions: int) -> Iterator[tuple[NetworkSum, slice]]:
    """The tasks of an executor. Each answers some of the questions for some of the terms."""
    for part in (parts := networks.parts):
        count = max(-(-_FEWEST_TASKS // len(parts)), 1 + int(questions * (part.seconds + _OVERHEAD) / _LONGEST_TASK))
        yield from ((part, slice(*span)) for span in even_ranges(questions, count))
