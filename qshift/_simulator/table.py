"""The observables of a pub as a table: K of them for each of B bindings."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
from qiskit.quantum_info import SparseObservable
from scipy import sparse

from .._circuits.paulis import pauli_terms, shared_terms


@dataclass(frozen=True)
class Table:
    """Cell (b, k) holds observable ``cells[b, k]``: its constant plus its weights on the terms."""

    cells: np.ndarray
    letters: np.ndarray
    weights: sparse.csr_array
    constants: np.ndarray

    @classmethod
    def of(cls, cells: np.ndarray, observables: list[SparseObservable], wires: tuple[int, ...], width: int) -> Table:
        """The table of observables whose qubits lie on the given wires."""
        terms, weights, constants = shared_terms([pauli_terms(observable) for observable in observables])
        letters = np.zeros((len(terms), width), dtype=np.uint8)
        letters[:, wires] = terms
        return cls(cells, letters, weights, constants)


def distinct_observables(array: np.ndarray) -> tuple[list[SparseObservable], np.ndarray, Hashable]:
    """The distinct objects in an array of observables, the number of each item, and a key for their content."""
    numbers: dict[int, int] = {}
    items = array.ravel().tolist()
    which = np.array([numbers.setdefault(id(item), len(numbers)) for item in items], dtype=np.intp)
    observables = list({id(item): item for item in items}.values())
    arrays = (part for o in observables for part in (o.coeffs, o.bit_terms, o.indices, o.boundaries))
    return observables, which.reshape(array.shape), tuple(part[:].tobytes() for part in arrays)
