"""Twirls: other bindings that prepare the user's state but for a known Pauli string, its *frame*.

Z on a fresh qubit does nothing, and adding π to an angle applies that rotation's axis. The frame so made passes a later
rotation if that angle's sign is changed where the two anticommute, and at the end it only changes the signs of terms.
Relaxation and uneven readout push towards |0⟩ whatever the frame is, so most of their bias cancels in the mean.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._circuit.model import Model
from .._operators.gf2 import odd_for_most, parity, sums
from .._operators.paulis import PauliString
from .paths import axes_of

MOST_TWIRLS = 8


@dataclass(frozen=True)
class Twirls:
    """A group of frames. The first changes nothing, and the first 2 or 4 are a group too.

    Attributes:
        slopes: The sign that each angle takes, shape ``(twirls, angles)``.
        offsets: What is then added to it.
        signs: The sign that each term takes, shape ``(twirls, terms)``.
    """

    slopes: np.ndarray
    offsets: np.ndarray
    signs: np.ndarray

    @classmethod
    def of(cls, model: Model, letters: np.ndarray) -> Twirls:
        """Frames that flip as many as they can of some terms, and then of their single letters.

        A frame is chosen by some bits: one for each angle, and then one for the Z on each qubit.
        """
        (axes, cliffords), (term, qubit) = axes_of(model), np.nonzero(letters)
        strings = [cliffords.pulled_back(row, range(len(row))) for row in letters.tolist()]
        singles = np.unique(np.column_stack([letters[term, qubit], qubit]), axis=0).tolist()
        strings += [cliffords.pulled_back([letter], [place]) for letter, place in singles]
        masks = [_flipping_bits(axes, string) for string in strings]
        rng, unflipped, generators = np.random.default_rng(0), masks, list[int]()
        while 2 ** len(generators) < MOST_TWIRLS:
            generators.append(odd_for_most(unflipped, len(axes) + model.num_qubits, rng))
            unflipped = [mask for mask in unflipped if not parity(mask & generators[-1])]
        frames = sums(generators)
        return cls(
            np.array([_slopes(axes, bits) for bits in frames]),
            np.pi * np.array([[bits >> k & 1 for k in range(len(axes))] for bits in frames]),
            np.array([[1 - 2 * parity(bits & mask) for mask in masks[: len(letters)]] for bits in frames]),
        )

    def applied(self, angles: np.ndarray, twirl: np.ndarray) -> np.ndarray:
        """Rows of angles, each under its twirl."""
        return np.asarray(self.slopes[twirl] * angles + self.offsets[twirl])


def _flipping_bits(axes: list[PauliString], string: PauliString) -> int:
    """The bits of a frame that each change the sign of a string."""
    return sum(1 << k for k, axis in enumerate(axes) if not axis.commutes(string)) | string.x << len(axes)


def _slopes(axes: list[PauliString], bits: int) -> list[int]:
    frame, slopes = PauliString(0, bits >> len(axes)), []
    for k, axis in enumerate(axes):
        slopes.append(1 if frame.commutes(axis) else -1)
        if bits >> k & 1:
            frame = PauliString(frame.x ^ axis.x, frame.z ^ axis.z)
    return slopes
