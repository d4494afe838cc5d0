"""The correction: a term's reading y is nearly λ times its ideal mean plus an offset b, so it becomes (y − b)/λ.

Both λ and b are linear in the readings of the calibration, and their noise is carried through the tangent. A *channel*
is a term at the end of one circuit, and has a λ and a b of its own.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .._common.errors import caveat
from .._error_bars.readings import Readings

LEAST_SIGNAL = 0.05
"""Below this λ, what is left of a reading is mostly not in proportion to the ideal one."""

_CLEAR = 3  # Standard errors of λ above zero.
_NOTABLE, _NOTABLE_IF_BORROWED = 1e-3, 0.2  # Of the summed squares of an observable's coefficients.
_PAIRS_AT_ONCE = 2**22


@dataclass(frozen=True)
class Calibration:
    """What some Clifford bindings tell of each channel.

    Attributes:
        factors: From the calibration's readings to each channel's λ.
        offsets: From those to its b.
        is_borrowed: Whether a channel is never ±1, and so takes the λ of others.
    """

    factors: sparse.csr_array
    offsets: sparse.csr_array
    is_borrowed: np.ndarray

    @classmethod
    def of(cls, channel: np.ndarray, means: np.ndarray, mirror: np.ndarray, supports: np.ndarray) -> Calibration:
        """From the ``channel`` of each reading, its ideal mean, and the same reading at its binding's ``mirror``.

        ``supports`` holds the qubits on which each channel's term acts, shape ``(channels, qubits)``.
        """

        def mean_over(is_counted: np.ndarray) -> sparse.csr_array:
            (readings,) = np.nonzero(is_counted)
            shares = 1 / np.bincount(channel[readings])[channel[readings]]
            return sparse.csr_array((shares, (channel[readings], readings)), (len(supports), len(channel)))

        offsets = mean_over(means * means[mirror] < 0)
        signed = mean_over(means != 0) @ sparse.diags_array(means.astype(float))
        factors = signed - sparse.diags_array(signed.sum(axis=1)) @ offsets
        is_known = np.bincount(channel, means != 0, len(supports)) > 0
        return cls(_from_the_most_alike(supports, is_known) @ factors, offsets, ~is_known)


def _from_the_most_alike(supports: np.ndarray, is_known: np.ndarray) -> sparse.csr_array:
    """Each known channel keeps its own λ. Any other takes the mean of those whose qubits differ least from its own."""
    known, unknown = np.flatnonzero(is_known), np.flatnonzero(~is_known)
    takers, givers, theirs = [known], [known], supports[known].astype(np.float32)
    for some in np.array_split(unknown, 1 + len(unknown) * len(known) // _PAIRS_AT_ONCE) if len(known) else ():
        distance = theirs.sum(axis=1) - 2 * supports[some].astype(np.float32) @ theirs.T
        taker, giver = np.nonzero(distance == distance.min(axis=1, keepdims=True))
        takers.append(some[taker])
        givers.append(known[giver])
    taker, giver = np.concatenate(takers), np.concatenate(givers)
    return sparse.csr_array((1 / np.bincount(taker)[taker], (taker, giver)), (len(supports),) * 2)


@dataclass(frozen=True)
class Rescaling:
    """The correction that follows from some readings, of which the calibration's come last.

    Attributes:
        channel: The channel of each reading before those.
        untwirling: From those readings, once rescaled, to the ones that the scheme's linear map weighs.
        importance: Each channel's part of the summed squares of each observable's coefficients.
    """

    calibration: Calibration
    readings: Readings
    channel: np.ndarray
    untwirling: sparse.csr_array
    importance: sparse.csr_array

    @cached_property
    def values(self) -> np.ndarray:
        """The corrected readings."""
        return np.asarray(self.untwirling @ self._rescaled)

    def tangent(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """How ``matrix @ values`` follows the readings."""
        count, calibration = len(self.channel), self.calibration
        direct = matrix @ self.untwirling @ sparse.diags_array(self._gains[self.channel])

        def summed(amounts: np.ndarray) -> sparse.csr_array:
            by_channel = amounts * self._is_corrected[self.channel], (np.arange(count), self.channel)
            return direct @ sparse.csr_array(by_channel, (count, len(self._gains)))

        indirect = summed(np.ones(count)) @ calibration.offsets + summed(self._rescaled) @ calibration.factors
        return sparse.hstack([direct, -indirect], format="csr")

    def warn(self) -> None:
        """Say so if terms that matter were not corrected, or not by a calibration of their own."""
        is_known = np.diff(self.calibration.factors.indptr) > 0
        is_lost = is_known & ~self._is_corrected & (self._factors + _CLEAR * self._errors < 3 * LEAST_SIGNAL)
        if self._share(is_lost) > _NOTABLE:
            caveat(
                f"The signal is lost: the noise leaves under {LEAST_SIGNAL:.0%} of some terms, or too little to tell "
                "from zero. Those are not mitigated, and are far from their ideal values. Use a shallower circuit."
            )
        if self._share(is_known & ~self._is_corrected & ~is_lost) > _NOTABLE:
            caveat(
                "The calibration has too few shots to tell the signal of some terms from zero, so those are not "
                "mitigated. Use more shots, or a shallower circuit."
            )
        if self._share(self.calibration.is_borrowed) > _NOTABLE_IF_BORROWED:
            caveat(
                "No Clifford binding was found for some large terms, so they are corrected as the terms most like "
                "them are, if there are any. Their bias may remain, unless they are zero at all angles."
            )

    def _share(self, is_chosen: np.ndarray) -> float:
        return float((self.importance @ is_chosen).max(initial=0))

    @cached_property
    def _rescaled(self) -> np.ndarray:
        offsets = self._is_corrected * (self.calibration.offsets @ self.readings.values[self._calibrating])
        return np.asarray(
            (self.readings.values[: len(self.channel)] - offsets[self.channel]) * self._gains[self.channel]
        )

    @cached_property
    def _gains(self) -> np.ndarray:
        """What stands for 1/λ. The inverse of a noisy λ is too large on average, by the part σ²/λ², and this is not."""
        floors = self.readings.floors
        variances = self._errors**2 - (0 if floors is None else self._variance_from(floors))
        gains = np.ones(len(self._factors))
        return np.divide(self._factors, self._factors**2 + variances, gains, where=self._is_corrected)

    @cached_property
    def _is_corrected(self) -> np.ndarray:
        return np.asarray(self._factors >= np.maximum(LEAST_SIGNAL, _CLEAR * self._errors))

    @cached_property
    def _factors(self) -> np.ndarray:
        return np.asarray(self.calibration.factors @ self.readings.values[self._calibrating])

    @cached_property
    def _errors(self) -> np.ndarray:
        variances = self.readings.variances
        return np.zeros(len(self._factors)) if variances is None else np.sqrt(self._variance_from(variances))

    def _variance_from(self, variances: np.ndarray) -> np.ndarray:
        return np.asarray(self.calibration.factors.power(2) @ variances[self._calibrating])

    @property
    def _calibrating(self) -> slice:
        return slice(len(self.channel), None)
