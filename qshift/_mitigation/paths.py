"""Pauli paths: the ways in which a term can run backward through a circuit of Clifford gates and rotations.

At a rotation about A that it anticommutes with, a string P *goes on* with the amplitude cos φ, or *turns* into iAP with
sin φ. The term's mean is the sum of the amplitudes of the paths that end on Z and I alone, and Pauli noise damps each
path by a factor of its own. At multiples of π/2 only one path is left, so the mean is 0 or ±1.

All Clifford gates are moved to the end of the circuit first, so that only the rotations change a string.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._circuit.cliffords import Frame
from .._circuit.light_cones import TermProbes, light_cones
from .._circuit.model import Model
from .._operators.gf2 import set_bits
from .._operators.paulis import PauliString, product

PASSES, GOES_ON, TURNS = 0, 1, 2
"""What a path does at a rotation. It passes one that it commutes with."""

_WALKERS = 64  # For each binding.


@dataclass(frozen=True)
class TermPaths:
    """The paths of one term.

    Attributes:
        term: The term, before all Clifford gates.
        angles: The angles in its light cone, in an order in which a path can meet them.
        axes: The axis of each of those, before all Clifford gates.
    """

    term: PauliString
    angles: np.ndarray
    axes: Sequence[PauliString]
    qubits: int

    def follow(self, quarters: np.ndarray) -> tuple[int, int]:
        """With each angle at some quarter turns: the term's ideal mean, and the angles on its path as bits."""
        string, on_path = self.term, 0
        for angle, axis, turns in zip(self.angles.tolist(), self.axes, quarters[self.angles].tolist(), strict=True):
            if not string.commutes(axis):
                on_path |= 1 << angle
                string = product([axis, string] if turns % 2 else [string], turns)
        return 0 if string.x else string.sign, on_path

    def draw(self, chances: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """For each row of chances to turn at the ``angles``, one of the paths that end on Z and I alone.

        Few paths do. So walkers are forced to make the choices that leave such an end within reach, and are then
        resampled by the chance of what they were forced to do. That is sequential Monte Carlo.

        Returns:
            What each row's path does at each angle; and the logarithm of the chance of such an end, which is minus
            infinity if none was found.
        """
        rows, tests = len(chances), self._tests
        steps, likelihood = np.zeros((len(self.angles), rows, _WALKERS), dtype=np.uint8), np.zeros(rows)
        if tests is None:
            return steps[..., 0].T, likelihood - np.inf
        strings, row = (
            np.tile(_words([self.term.x], [self.term.z], self.qubits)[0], (1, rows, _WALKERS)),
            np.arange(rows),
        )
        parents = {}
        for k, (axis, dual, test) in enumerate(zip(*self._axis_words, tests, strict=True)):
            anticommutes = _parity(strings & dual)
            chance = anticommutes * chances[:, k, None]
            turns = _parity(strings & test) if test.any() else rng.random(chance.shape) < chance
            strings ^= axis * turns
            steps[k] = anticommutes.view(np.uint8) + turns
            if test.any():
                weights = np.where(turns, chance, 1 - chance)
                with np.errstate(divide="ignore"):
                    likelihood += np.log(weights.mean(axis=1))
                parents[k] = _resampled(weights, rng)
                strings = strings[:, row[:, None], parents[k]]
        walker, path = rng.integers(_WALKERS, size=rows), np.empty((rows, len(steps)), dtype=np.uint8)
        for k in reversed(range(len(steps))):
            walker = parents[k][row, walker] if k in parents else walker
            path[:, k] = steps[k, row, walker]
        return path, likelihood

    @property
    def vanishes(self) -> bool:
        """Whether it is certain that the term's ideal mean is zero at all angles."""
        return self._tests is None

    @cached_property
    def _tests(self) -> np.ndarray | None:
        """For each rotation that is the last chance to clear some X or Y, the parity of a string that must turn there.

        It is Gaussian elimination on the X parts of the axes. ``None`` if no choice of turns clears the term's.
        """
        basis: dict[int, int] = {}  # By its pivot, a bit that no other member has.

        def reduced(x: int) -> int:
            for pivot in set_bits(x):
                x ^= basis.get(pivot, 0)
            return x

        tests = []
        for axis in reversed(self.axes):
            test = 0
            if rest := reduced(axis.x):
                pivot = rest.bit_length() - 1
                for other in [other for other, member in basis.items() if member >> pivot & 1]:
                    basis[other], test = basis[other] ^ rest, test | 1 << other
                basis[pivot], test = rest, test | 1 << pivot
            tests.append(test)
        return None if reduced(self.term.x) else _words(tests[::-1], [0] * len(tests), self.qubits)

    @cached_property
    def _axis_words(self) -> tuple[np.ndarray, np.ndarray]:
        """The axes; and the same with X and Z exchanged, whose overlap with a string is odd if the two anticommute."""
        x, z = [axis.x for axis in self.axes], [axis.z for axis in self.axes]
        return _words(x, z, self.qubits), _words(z, x, self.qubits)


def axes_of(model: Model) -> tuple[list[PauliString], Frame]:
    """The axis of each rotation before all Clifford gates, and the product of those. The model has no other gates."""
    frame, axes = Frame(), []
    for gate in model.gates:
        if gate.angles:
            axes.append(frame.axis(gate))
        else:
            frame.append(gate)
    return axes, frame


def paths_of_terms(model: Model, letters: np.ndarray) -> list[TermPaths]:
    """Those of each term, through a model of Clifford gates and Pauli rotations."""
    axes, frame = axes_of(model)
    cones = light_cones(model.gates, model.num_qubits, TermProbes(letters, len(model.gates))).gates[model.gate_of]
    paths, order = [], _backward_order(axes, model.num_qubits)
    for term, cone in zip(letters, cones.T, strict=True):
        qubits, angles = np.flatnonzero(term), order[cone[order]]
        string = frame.pulled_back(term[qubits].tolist(), qubits.tolist())
        paths.append(TermPaths(string, angles, [axes[angle] for angle in angles], model.num_qubits))
    return paths


def _backward_order(axes: list[PauliString], qubits: int) -> np.ndarray:
    """From the last rotation to the first; but where they commute, one first rotation is reached before the next.

    The walkers that cannot end well on a qubit are then replaced while the others still have choices to make.
    """
    x, z, stage = [axis.x for axis in axes], [axis.z for axis in axes], np.arange(len(axes))
    strings, duals = (_words(*halves, qubits)[..., 0, 0].T for halves in ((x, z), (z, x)))
    for k in range(len(axes)):
        stage[k] = stage[:k][_parity(strings[:, :k] & duals[:, k, None])].min(initial=k)
    return np.lexsort([-np.arange(len(axes)), stage])


def _words(x: list[int], z: list[int], qubits: int) -> np.ndarray:
    """Strings as 64-bit words, shape ``(strings, words, 1, 1)``."""
    words = -(-2 * qubits // 64)
    joined = b"".join((low | high << qubits).to_bytes(8 * words, "little") for low, high in zip(x, z, strict=True))
    return np.frombuffer(joined, dtype="<u8").reshape(len(x), words, 1, 1)


def _parity(words: np.ndarray) -> np.ndarray:
    return np.asarray(np.bitwise_count(np.bitwise_xor.reduce(words)) & 1).view(bool)


def _resampled(weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each row, as many walkers again, picked by their weights at evenly spaced points."""
    rows, count = weights.shape
    ends = np.cumsum(weights + ~weights.any(axis=1, keepdims=True), axis=1)
    offspring = np.diff(np.floor(ends / ends[:, -1:] * count + rng.uniform(1e-6, 1 - 1e-6, (rows, 1))), prepend=0)
    return np.repeat(np.tile(np.arange(count), rows), offspring.astype(np.intp).ravel()).reshape(rows, count)
