"""Pauli strings: tables of terms and their qubit-wise groups, products, matrices, and Pauli transfer matrices.

A table of terms has shape ``(terms, qubits)`` and holds 0, 1, 2, 3 for I, Z, X, Y: the codes of Qiskit's
``SparseObservable``. A single ``PauliString`` holds its letters as the bits of two integers.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from functools import cache, reduce
from typing import NamedTuple

import numpy as np
from qiskit.quantum_info import SparseObservable
from scipy import sparse

from .._common.arrays import distinct_rows
from .._common.errors import check_size

LETTERS = "IZXY"

PAULI_MATRICES = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]]])
"""The matrices of the letters 0, 1, 2, 3: I, Z, X, Y."""

_MOST_PROJECTOR_TERMS = 2**15
_PAIRS_AT_ONCE = 2**22
_ALPHABETICAL = np.array([0, 3, 1, 2], dtype=np.uint8)


def pauli_terms(observable: SparseObservable) -> tuple[np.ndarray, np.ndarray]:
    """The letters and complex coefficients of an observable's terms, with projectors expanded."""
    if (is_projector := np.asarray(observable.bit_terms) > 3).any():
        counts = np.diff(np.cumsum([0, *is_projector])[np.asarray(observable.boundaries, dtype=np.intp)])
        way_out = "For the probability of a bit string, use qshift.Projector(circuit that prepares it)."
        check_size(sum(2**n for n in counts.tolist()), "a projector as Pauli terms", way_out, _MOST_PROJECTOR_TERMS)
        observable = observable.as_paulis()
    lengths: np.ndarray = np.diff(np.asarray(observable.boundaries, dtype=np.intp))
    letters = np.zeros((len(lengths), observable.num_qubits), dtype=np.uint8)
    letters[np.repeat(np.arange(len(lengths)), lengths), np.asarray(observable.indices)] = observable.bit_terms
    return letters, np.array(observable.coeffs)


def shared_terms(
    observables: Sequence[tuple[np.ndarray, np.ndarray]],
) -> tuple[np.ndarray, sparse.csr_array, np.ndarray]:
    """Put observables, each given as letters and coefficients, on one table of terms.

    Returns the distinct terms other than the identity, each observable's real weights on them, and its constant.
    """
    tables, coefficients = zip(*observables, strict=True)
    owner = np.repeat(np.arange(len(tables)), [len(table) for table in tables])
    letters, term = distinct_rows(np.concatenate(tables))
    weights = sparse.csr_array((np.concatenate(coefficients).real, (owner, term)), (len(tables), len(letters)))
    acts = letters.any(axis=1)
    return letters[acts], weights[:, np.flatnonzero(acts)], weights @ (~acts).astype(float)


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


def clashes(letters: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Which pairs of terms need different bases on some qubit: shape ``(terms, others)``."""
    qubits = letters.any(axis=0)
    first, second = letters[:, qubits], others[:, qubits]
    has = np.concatenate([first == code for code in (1, 2, 3)], axis=1)
    differs = np.concatenate([(second > 0) & (second != code) for code in (1, 2, 3)], axis=1)
    return has.astype(np.float32) @ differs.T.astype(np.float32) > 0


def measurement_groups(letters: np.ndarray) -> np.ndarray:
    """For each of some distinct terms, the number of the qubit-wise commuting group that measures it.

    The groups are those that Qiskit's sampling estimators form (first fit, most clashes first), so their
    number is the number of circuits that one evaluation runs.
    """
    if (letters.max(axis=0, initial=0) * (letters > 0) == letters).all():
        return np.zeros(len(letters), dtype=np.intp)
    letters = letters[:, letters.any(axis=0)]
    chunks = np.array_split(letters, 1 + len(letters) ** 2 // _PAIRS_AT_ONCE)
    degrees, order = np.concatenate([clashes(chunk, letters).sum(axis=1) for chunk in chunks]), label_order(letters)
    bases, groups, count = np.zeros_like(letters.T), np.empty(len(letters), dtype=np.intp), 0
    for term in order[np.argsort(-degrees[order], kind="stable")].tolist():
        (qubits,) = letters[term].nonzero()
        held, wanted = bases[qubits, : count + 1], letters[term, qubits]
        groups[term] = group = int(((held == 0) | (held == wanted[:, None])).all(axis=0).argmax())
        bases[qubits, group], count = wanted, max(count, group + 1)
    return groups


class PauliString(NamedTuple):
    """``sign`` times a product of letters. Qubit q holds X if bit q is set in ``x`` alone, Z for ``z``, Y for both."""

    x: int
    z: int
    sign: int = 1

    @classmethod
    def of(cls, letters: Iterable[int], qubits: Iterable[int], sign: int = 1) -> PauliString:
        """The string with the given letters, as codes 0 to 3, on the given qubits."""
        x = z = 0
        for letter, qubit in zip(letters, qubits, strict=True):
            x, z = x | (letter >> 1) << qubit, z | (letter & 1) << qubit
        return cls(x, z, sign)

    def letter(self, qubit: int) -> int:
        """The code of the letter on a qubit."""
        return 2 * (self.x >> qubit & 1) + (self.z >> qubit & 1)

    def commutes(self, other: PauliString) -> bool:
        """Whether it commutes with another string."""
        return not (self.x & other.z ^ self.z & other.x).bit_count() & 1


def product(strings: Iterable[PauliString], quarter_turns: int = 0) -> PauliString:
    """The product of some strings, times i to the power ``quarter_turns``. It must be Hermitian."""
    x = z = 0
    for string in strings:  # Each string is ± i^(its Ys) X^x Z^z.
        quarter_turns += (string.x & string.z).bit_count() + 2 * (z & string.x).bit_count() + 1 - string.sign
        x, z = x ^ string.x, z ^ string.z
    return PauliString(x, z, 1 - (quarter_turns - (x & z).bit_count()) % 4)


@cache
def pauli_matrices(width: int) -> np.ndarray:
    """The matrix of each string on a few qubits. String n has the letter ``n >> 2 * k & 3`` on qubit k."""
    strings = [[n >> 2 * k & 3 for k in reversed(range(width))] for n in range(4**width)]
    return np.array([reduce(np.kron, PAULI_MATRICES[string]) for string in strings])


@cache
def pauli_strings(width: int) -> list[tuple[int, ...]]:
    """Every string of the letters I, Z, X, Y on a gate's qubits. The first qubit's letter changes most slowly."""
    return list(itertools.product(range(4), repeat=width))


def transfer_matrices(operators: np.ndarray) -> np.ndarray:
    """T[p, q] = tr(P Σ K Q K†)/d in the order of ``pauli_strings``, for Kraus operators ``(sets, K, d, d)``."""
    size = operators.shape[-1]
    basis, operators = _transfer_basis(size.bit_length() - 1), operators[:, :, None]
    images = (operators.conj().swapaxes(3, 4) @ basis @ operators).sum(axis=1)
    return np.asarray(np.einsum("upij,qji->upq", images, basis).real / size)


@cache
def _transfer_basis(width: int) -> np.ndarray:
    """The ``pauli_matrices`` in the order of ``pauli_strings``, which counts the qubits the other way."""
    return pauli_matrices(width)[np.array(pauli_strings(width)) @ 4 ** np.arange(width)]
