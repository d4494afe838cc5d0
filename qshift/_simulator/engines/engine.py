"""The interface of an engine: what a question would cost it, and its answers.

To add one, subclass ``Engine`` in a file of its own, and list it in ``choice``.
"""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np

from ..._circuit.light_cones import Subcircuit

Means: TypeAlias = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From angles, and flags ``(bindings, terms)`` on the means that are needed, to at least those means."""

Counts: TypeAlias = Iterator[tuple[slice, np.ndarray, np.ndarray]]
"""For some bindings at a time: their rows, some packed outcomes, and the counts of those in each row."""


class Engine(ABC):
    """One way to simulate a subcircuit.

    Making one is cheap, since most are only asked for their cost. ``angles`` are those of the circuit, with a row for
    each binding. ``read`` names wires, which may be records; the first is an outcome's least significant bit.

    An engine leaves out the answers that it cannot give, and ``seconds`` is infinite for those questions.
    """

    def __init__(self, circuit: Subcircuit) -> None:
        self.circuit = circuit

    @abstractmethod
    def seconds(self, read: Sequence[int], shots: int = 0) -> float:
        """Roughly how long it takes to read some wires at one binding, exactly or with shots; infinite if it cannot."""

    def means(self, letters: np.ndarray) -> Means:
        """The function that finds the exact means of a table of Pauli terms."""
        raise NotImplementedError

    def probabilities(self, angles: np.ndarray, read: Sequence[int], count: int) -> np.ndarray:
        """The exact probabilities of the first ``count`` outcomes, shape ``(bindings, count)``."""
        raise NotImplementedError

    def counts(self, angles: np.ndarray, read: Sequence[int], shots: int, rng: np.random.Generator | None) -> Counts:
        """The outcomes of some shots. Without ``rng`` the counts are the expected ones, which is an exact question."""
        raise NotImplementedError


def advice(read: int, options: str = "") -> str:
    """The ways out, where so many qubits cannot be read exactly. The cone of one or two is as local as any."""
    fewer = ", or measure fewer qubits together" if read > 2 else ""
    aer = f"{{'method': 'matrix_product_state', 'matrix_product_state_max_bond_dimension': 16{options}}}"
    return (
        f"Use a shallower circuit{fewer}. For an approximate result, pass one of Aer's primitives with "
        f"options={{'backend_options': {aer}}}."
    )


def support(letters: np.ndarray) -> list[int]:
    """The wires on which some of a table's terms act."""
    return list(map(int, np.flatnonzero(letters.any(axis=0))))


def all_outcomes(width: int) -> np.ndarray:
    """Every outcome on so many wires, packed."""
    return np.arange(2**width, dtype=np.uint64)[:, None]


def multinomial_counts(chances: np.ndarray, shots: int, rng: np.random.Generator | None) -> np.ndarray:
    """The counts of some shots from each row of chances, which it normalizes in place; or their expectations."""
    chances /= chances.sum(axis=1, keepdims=True)
    return shots * chances if rng is None else rng.multinomial(shots, chances)


def physical_memory() -> int:
    """The machine's memory, in bytes."""
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):
        return 8 * 2**30
