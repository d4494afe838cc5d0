"""Pauli terms as rows of letters, and the bases in which they are measured together.

A table of terms has shape ``(terms, qubits)`` and holds 0, 1, 2, 3 for I, Z, X, Y: the codes of Qiskit's
``SparseObservable``.
"""

from __future__ import annotations

import numpy as np
import rustworkx as rx
from qiskit.quantum_info import SparseObservable

LETTERS = "IZXY"
_ALPHABETICAL = np.array([0, 3, 1, 2], dtype=np.uint8)


def pauli_terms(observable: SparseObservable) -> tuple[np.ndarray, np.ndarray]:
    """The letters and complex coefficients of an observable's terms, with projectors expanded."""
    if (np.asarray(observable.bit_terms) > 3).any():
        observable = observable.as_paulis()
    lengths: np.ndarray = np.diff(np.asarray(observable.boundaries, dtype=np.intp))
    letters = np.zeros((len(lengths), observable.num_qubits), dtype=np.uint8)
    letters[np.repeat(np.arange(len(lengths)), lengths), np.asarray(observable.indices)] = observable.bit_terms
    return letters, np.array(observable.coeffs)


def pauli_sum(letters: np.ndarray, coefficients: np.ndarray) -> SparseObservable:
    """The observable with the given terms, however small their coefficients."""
    terms, qubits = np.nonzero(letters)
    return SparseObservable.from_raw_parts(
        letters.shape[1],
        coefficients.astype(complex),
        letters[terms, qubits],
        qubits.astype(np.uint32),
        np.searchsorted(terms, np.arange(len(letters) + 1)).astype(np.uintp),
        check=False,
    )


def label_order(letters: np.ndarray) -> np.ndarray:
    """The order that sorts terms by their Qiskit labels."""
    return np.lexsort(_ALPHABETICAL[letters].T)


def clashes(letters: np.ndarray) -> np.ndarray:
    """Which pairs of terms need different bases on some qubit: shape ``(terms, terms)``."""
    letters = letters[:, letters.any(axis=0)]
    used = (letters > 0).astype(np.float32)
    alike = np.concatenate([letters == code for code in (1, 2, 3)], axis=1).astype(np.float32)
    return used @ used.T > alike @ alike.T


def measurement_groups(letters: np.ndarray) -> np.ndarray:
    """For each of some distinct terms, the number of the qubit-wise commuting group that measures it.

    The groups are those that Qiskit's sampling estimators form (a greedy colouring in label order), so their
    number is the number of circuits that one evaluation runs.
    """
    if (letters.max(axis=0, initial=0) * (letters > 0) == letters).all():
        return np.zeros(len(letters), dtype=np.intp)
    order = label_order(letters)
    colours = rx.graph_greedy_color(rx.PyGraph.from_adjacency_matrix(clashes(letters[order]).astype(float)))
    groups = np.empty(len(letters), dtype=np.intp)
    groups[order[list(colours)]] = list(colours.values())
    return groups
