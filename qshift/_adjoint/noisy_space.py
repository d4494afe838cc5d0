"""The adjoint sweep through noisy gates. Tangents ride in the imaginary part of the angles, which loses no digit."""

from __future__ import annotations

import numpy as np

from .._simulator.engines.noisy import outcome_transform
from .._simulator.noise.contraction import NoisyContraction
from .._simulator.threads import CYCLES_PER_SECOND
from .sweeps import READINGS, VALUE
from .variables import Lines

_TINY = 2.0**-100  # Its square is lost beside 1.
_NUMBERS_AT_ONCE = 2**21
_QUICKER_WHEN_DENSE = 2**16


class NoisySpace:
    """A ``Space`` whose readings are the terms of a contraction, or with ``as_outcomes`` the chances that they give.

    Args:
        contraction: The gates and the terms.
        readings: How many terms it has.
        lines: How the gates' angles follow the variables.
    """

    def __init__(self, contraction: NoisyContraction, readings: int, lines: Lines, as_outcomes: bool = False) -> None:
        self.variables, (slopes, offsets) = lines.of(contraction.angles)
        self.first_use = np.zeros(len(self.variables) + 1, dtype=np.intp)
        self.readings, self.reading_cycles, self.tangents = readings, readings, max(1, len(self.variables))
        self.cycles = int(contraction.seconds * CYCLES_PER_SECOND)
        self._slopes = slopes.toarray() if len(offsets) * len(self.variables) <= _QUICKER_WHEN_DENSE else slopes
        self._contraction, self._offsets, self._as_outcomes = contraction, offsets, as_outcomes

    def sweep(
        self,
        mode: int,
        values: np.ndarray,
        weights: np.ndarray,
        directions: np.ndarray,
        births: np.ndarray,
        out: np.ndarray,
    ) -> None:
        """As ``Space.sweep``. Each point, observable and direction is one binding of the contraction."""
        angles, found, tangents = self._moved(values) + self._offsets, out[:, :, 0], directions.shape[2]
        if mode == VALUE:
            found[:, :, 0, -1] = (weights @ self._read(angles)[:, :, None])[..., 0]
            return
        if mode != READINGS and not tangents and found.shape[:2] == weights.shape[:2] == (len(angles), 1):
            found[:, 0, 0] = self._slopes_of(angles, weights[:, 0])
            return
        shape = (*found.shape[:2], max(tangents, 1))
        step, count = max(1, _NUMBERS_AT_ONCE // (angles.shape[1] + self.readings)), found[:, :, 0, 0].size * shape[2]
        for start in range(0, count, step):
            point, output, tangent = np.unravel_index(np.arange(start, min(start + step, count)), shape)
            bound = angles[point]
            if tangents:
                moves = self._moved(directions[point % len(directions), 0, tangent])
                unit = np.abs(moves).max(axis=1, keepdims=True, initial=0)
                bound = bound + 1j * _TINY * (moves / np.where(unit > 0, unit, 1))
            rows = (
                self._read(bound) if mode == READINGS else self._slopes_of(bound, weights[point % len(weights), output])
            )
            found[point, output, 0] = rows.real
            if tangents:
                found[point, output, 1 + tangent] = rows.imag / _TINY * unit / (2 if mode == READINGS else 1)

    def _moved(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(self._slopes @ values.T).T

    def _read(self, angles: np.ndarray) -> np.ndarray:
        means = self._contraction.means(angles)
        return outcome_transform(means) if self._as_outcomes else means

    def _slopes_of(self, angles: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The slopes of a sum of the readings by the variables, and last the sum itself."""
        weights = outcome_transform(weights) if self._as_outcomes else weights
        means, slopes = self._contraction.gradients(angles, weights)
        return np.concatenate([slopes @ self._slopes, (means * weights).sum(axis=1, keepdims=True)], axis=1)
