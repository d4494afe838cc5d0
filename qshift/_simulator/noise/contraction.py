"""The exact means of Pauli terms after noisy gates, their slopes, and samples.

The state runs forward through the blocks, and the observable runs back through their transposes. The slope by the
entries of a block is the outer product of the two where they meet. A channel cannot be undone stably, so the way back
takes its states from memory, or computes them again from checkpoints where they do not all fit.

Every step is a real-analytic function of the angles, so complex angles carry an exact tangent in their imaginary part.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np

from ..._circuit.gates import Gate
from ..threads import paced
from .blocks import BlockMatrices, fused
from .steps import Applying, Finishing, Step, plan_steps

MOST_QUBITS = 12
MOST_NUMBERS = 4**MOST_QUBITS
_MOST_BYTES = 1400 * 2**20
_WORKING_STATES = 4  # What a step takes. The rest of the memory is for checkpoints.
_NUMBERS_AT_ONCE = 2**19  # Batches of this size stay in the processor's cache.
_BRANCH_NUMBERS = 2**22
_SECONDS_PER_STEP, _SECONDS_PER_NUMBER = 5e-6, 2e-9


class NoisyContraction:
    """Some gates, and terms by their ``letters`` on the wires that are ``read``; or with no terms, those wires' bits.

    Attributes:
        angles: Those of the circuit's angles that the gates hold. Methods take the values of these alone.
        read: The wires that are read.
        length: The number of its steps.
        size: The most numbers that one state holds.
        seconds: Roughly how long one binding takes; infinite if a state is too large.
    """

    def __init__(self, gates: Sequence[Gate], read: Sequence[int], letters: np.ndarray | None) -> None:
        self._blocks, self.read, self._terms = fused(gates, read), list(read), 0 if letters is None else len(letters)
        self.angles = np.array(sorted(angle for gate in gates for angle in gate.angles), dtype=np.intp)
        self._steps = list(plan_steps(self._blocks, read, letters))
        self.size, self._total = max((step.size for step in self._steps), default=1), sum(s.size for s in self._steps)
        self.length, fits = len(self._steps), self.size <= MOST_NUMBERS
        self.seconds = _SECONDS_PER_STEP * len(self._steps) + _SECONDS_PER_NUMBER * self._total if fits else math.inf

    @property
    def is_small(self) -> bool:
        """Whether its time goes into the steps themselves, and not into their numbers."""
        return self.seconds < 2 * _SECONDS_PER_STEP * len(self._steps)

    def means(self, angles: np.ndarray) -> np.ndarray:
        """The mean of each term ``(B, terms)``."""
        means = np.ones((len(angles), self._terms), angles.dtype)
        for rows in self._batches(len(angles), self.size) if self._steps and len(angles) else ():
            matrices, state = self._matrices.at(angles[rows]).matrices, np.ones(len(means[rows]), angles.dtype)
            for step in paced(self._steps) if len(angles) == 1 else self._steps:
                state = step.advanced(step.gathering.gathered(state), matrices, means[rows])
        return means

    def gradients(self, angles: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means, and the slopes ``(B, angles)`` of their sum with ``weights`` ``(B, terms)``."""
        means, slopes = np.ones(weights.shape, angles.dtype), np.zeros(angles.shape, angles.dtype)
        for rows in self._batches(len(angles), self._total) if self._steps and len(angles) else ():
            bound, count = self._matrices.at(angles[rows]), len(means[rows])
            pace = paced(2 * self._steps) if len(angles) == 1 else ()  # Several bindings report their batches.
            sweep = _Sweep(bound.matrices, means[rows], weights[rows], bound.blank(), iter(pace))
            room = _MOST_BYTES // (count * angles.itemsize) - _WORKING_STATES * self.size
            sweep.run(self._steps, np.ones(count, angles.dtype), room)
            slopes[rows] = bound.slopes(sweep.by_entry)
        return means, slopes

    def sample(self, angles: np.ndarray, shots: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """For one binding, some outcomes ``(branches, read)`` and how often each came up. They may repeat.

        Shots that have read the same bits so far share a branch, whose state is conditional on those bits.
        """
        matrices, column = self._matrices.at(angles[None]).matrices, {w: k for k, w in enumerate(self.read)}
        waiting, leaves = [(0, np.ones((1, 1)), np.zeros((1, len(column)), bool), np.array([shots]))], []
        while waiting:
            number, state, bits, counts = waiting.pop()
            if number == len(self._steps):
                leaves.append((bits, counts))
            elif len(counts) * (step := self._steps[number]).size > _BRANCH_NUMBERS and (half := len(counts) // 2):
                waiting += [(number, state[part], bits[part], counts[part]) for part in (np.s_[:half], np.s_[half:])]
            elif isinstance(step, Finishing) and step.wire in column:
                state = step.gathering.gathered(state)
                ones = rng.binomial(counts, np.clip((1 - state[:, 1, 0]) / 2, 0, 1))
                bit, parent = np.nonzero(split := np.array([counts - ones, ones]))
                state, bits = state[parent, 0] + (1 - 2 * bit)[:, None] * state[parent, 1], bits[parent]
                bits[:, column[step.wire]] = bit
                waiting.append((number + 1, state / state[:, :1], bits, split[bit, parent]))
            else:
                state = step.advanced(step.gathering.gathered(state), matrices, np.zeros((len(counts), 0)))
                waiting.append((number + 1, state, bits, counts))
        return np.concatenate([bits for bits, _ in leaves]), np.concatenate([counts for _, counts in leaves])

    def _batches(self, count: int, numbers: int) -> Iterable[slice]:
        step = max(1, _NUMBERS_AT_ONCE // (numbers + self._matrices.numbers))
        return [slice(None)] if count <= step else paced([slice(at, at + step) for at in range(0, count, step)])

    @cached_property
    def _matrices(self) -> BlockMatrices:
        return BlockMatrices(self._blocks, self.angles)


class _Sweep:
    """One way forward and back, for a batch of bindings. It fills ``by_entry`` with the slopes by each matrix."""

    def __init__(
        self,
        matrices: list[np.ndarray],
        means: np.ndarray,
        weights: np.ndarray,
        by_entry: list[np.ndarray],
        pace: Iterator[Step],
    ) -> None:
        self._matrices, self._means, self._weights, self.by_entry = matrices, means, weights, by_entry
        self._observable: np.ndarray = np.zeros(0)
        self._pace, self._seen = pace, set[int]()

    def run(self, steps: list[Step], start: np.ndarray, room: int) -> None:
        """Carry the observable back through some steps, given the state before them and room for so many numbers."""
        while len(steps) > 1 and sum(step.gathering.size for step in steps) > room:
            cut = self._checkpoint(steps, room)
            self.run(steps[cut:], self._forward(steps[:cut], start), room - steps[cut].gathering.size)
            steps = steps[:cut]
        stored = [steps[0].gathering.gathered(start)]
        for step, following in itertools.pairwise(steps):
            stored.append(following.gathering.gathered(self._advanced(step, stored[-1])))
        if isinstance(steps[-1], Finishing):
            steps[-1].advanced(stored[-1], self._matrices, self._means)
        for step in reversed(steps):
            self._back(step, stored.pop())

    @staticmethod
    def _checkpoint(steps: list[Step], room: int) -> int:
        """Where to keep a state so that steps are repeated least, by Griewank's binomial rule.

        With c states to spare and each step taken r more times, (c + 1 + r)!/((c + 1)!·r!) steps can be reversed.
        """
        spare = max(0, room // max(step.gathering.size for step in steps))
        repeats = next(r for r in itertools.count(1) if math.comb(spare + 1 + r, r) >= len(steps))
        return max(1, len(steps) - math.comb(spare + repeats, repeats))

    def _forward(self, steps: list[Step], state: np.ndarray) -> np.ndarray:
        for step in steps:
            state = step.gathering.gathered(state)
            state = self._advanced(step, state)
        return state

    def _advanced(self, step: Step, state: np.ndarray) -> np.ndarray:
        """The state after a step. Progress counts each step once forward and once back."""
        if id(step) not in self._seen:
            self._seen.add(id(step))
            next(self._pace, None)
        return step.advanced(state, self._matrices, self._means)

    def _back(self, step: Step, state: np.ndarray) -> None:
        next(self._pace, None)
        count, _, rest = state.shape
        after = self._observable = self._observable.reshape(count, step.size // rest, rest)
        if isinstance(step, Applying):
            np.matmul(after, state.swapaxes(1, 2), out=self.by_entry[step.stack][step.entries])
            before = self._matrices[step.stack][step.entries].swapaxes(1, 2) @ after
        else:
            before = np.zeros(state.shape, state.dtype)
            before[:, step.kept] = after
            before[:, step.at, 0] += self._weights.take(step.terms, axis=1)
        self._observable = step.gathering.scattered(before)
