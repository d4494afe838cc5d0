"""Observables as real weights on one shared table of Pauli terms."""

from __future__ import annotations

import operator
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any, NoReturn

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.primitives import ObservablesArray
from qiskit.quantum_info import Operator, Pauli, PauliList, SparseObservable, SparsePauliOp
from scipy import sparse

from .._common.arrays import distinct_rows
from .._common.errors import InputError, InputTypeError
from .paulis import label_order, pauli_terms, shared_terms

_ROUNDING = 1e-14
_HERMITIAN = 1e-8
_SLIGHT = 1e-4  # Beside the largest term. Qiskit drops terms by their size alone, which depends on the units.
_QISKIT_DROPS, _QISKIT_TAKES_AS_REAL = 1e-8, 100 * np.finfo(float).eps


@dataclass(frozen=True)
class Terms:
    """Observable o is ``constants[o]`` + Σ_t ``weights[o, t]`` · P_t.

    Attributes:
        letters: The terms P_t other than the identity, in label order, shape ``(terms, qubits)``.
        weights: Shape ``(observables, terms)``.
        constants: Shape ``(observables,)``.
        shape: The observable axes of a result: ``()`` unless a list was given.
    """

    letters: np.ndarray
    weights: sparse.csr_array
    constants: np.ndarray
    shape: tuple[int, ...]


class StandsAlone:
    """An observable that is no Pauli sum, and so cannot be part of one."""

    def __add__(self, other: object) -> NoReturn:
        raise InputTypeError(
            f"A {type(self).__name__} cannot be scaled or added to. Give Expectation a list of the observables, and "
            "combine their values, as with minimize(..., loss=lambda y: y[0] + 5 * y[1])."
        )

    __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __add__


def analyse_observables(observable: Any, circuit: QuantumCircuit | None) -> Terms:
    """Check the observables against the circuit, if there is one yet, and gather their terms."""
    items, shape = flattened(observable)
    if not items:
        raise InputError("The list of observables is empty. Give at least one.")
    letters, weights, constants = shared_terms([_real_terms(item, circuit) for item in items])
    order = label_order(letters)
    return Terms(letters[order], weights[:, order].sorted_indices(), constants, shape)


def flattened(observable: Any) -> tuple[list[Any], tuple[int, ...]]:
    """One observable or any nested lists of them, as a flat list and its shape."""
    if isinstance(observable, ObservablesArray):
        return list(observable.sparse_observables_array().ravel()), observable.shape
    if isinstance(observable, np.ndarray) and observable.dtype.kind in "OU":
        return observable.ravel().tolist(), observable.shape
    if not isinstance(observable, list | tuple | PauliList):
        return [observable], ()
    parts = [flattened(item) for item in observable]
    shapes = {shape for _, shape in parts} or {()}
    if len(shapes) > 1:
        raise InputError("The nested lists of observables have unequal lengths. Give one flat list.")
    return [item for items, _ in parts for item in items], (len(parts), *shapes.pop())


def _real_terms(item: Any, circuit: QuantumCircuit | None) -> tuple[np.ndarray, np.ndarray]:
    """The distinct terms of one observable. Only what cancels to rounding is dropped, never what is small."""
    observable = _as_sparse(item)
    if circuit is not None:
        check_width(observable.num_qubits, circuit)
    letters, coefficients = pauli_terms(observable)
    if not np.isfinite(coefficients).all():
        raise InputError("The observable has a coefficient that is NaN or infinite. Make them all finite.")
    letters, term = distinct_rows(letters)
    real, imaginary, size = (
        np.bincount(term, part, len(letters)) for part in (coefficients.real, coefficients.imag, abs(coefficients))
    )
    is_real = abs(imaginary) <= _HERMITIAN * size[letters.any(axis=1)].max(initial=0) + _ROUNDING * size
    is_slight = abs(imaginary).max(initial=0) <= _SLIGHT * size.max(initial=0)
    if not is_real.all() and not (is_slight and _passes_in_qiskit(real + 1j * imaginary)):
        raise InputError(
            f"The observable is not Hermitian: a coefficient has the imaginary part {abs(imaginary).max():.3g}. "
            "Pass (H + H.adjoint()) / 2, or its two Hermitian parts as a list."
        )
    kept = abs(real) > _ROUNDING * size
    return letters[kept], real[kept]


def _passes_in_qiskit(coefficients: np.ndarray) -> bool:
    """Whether Qiskit's estimators take these as real. They drop small terms first, and need some to be left."""
    left = coefficients[abs(coefficients) > _QISKIT_DROPS]
    return bool(len(left) and (abs(left.imag) < _QISKIT_TAKES_AS_REAL).all())


def _as_sparse(item: Any) -> SparseObservable:
    try:
        if isinstance(item, Operator):
            scale = np.abs(item.data).max() or 1.0
            if not np.isfinite(scale):
                raise ValueError("it holds NaN or infinite entries")
            paulis = SparsePauliOp.from_operator(item.data / scale, atol=1e-15, rtol=1e-15)
            return SparseObservable(paulis) * scale
        if isinstance(item, Mapping):
            return reduce(operator.iadd, [_as_sparse(key) * complex(c) for key, c in item.items()])
        if isinstance(item, str):
            return SparseObservable.from_label(item)
        if isinstance(item, SparsePauliOp) and item.coeffs.dtype == object:  # Its parameters have all been bound.
            return SparseObservable(SparsePauliOp(item.paulis, item.coeffs.astype(complex)))
        if isinstance(item, SparseObservable | SparsePauliOp | Pauli):
            return SparseObservable(item)
    except (QiskitError, TypeError, ValueError) as error:
        raise InputError(
            f"Cannot read the observable: {error}. Give Pauli labels of one length with numeric coefficients."
        ) from error
    raise InputTypeError(
        f"An observable must be a SparsePauliOp, SparseObservable, Pauli, label, mapping, Operator, Projector or "
        f"CVaR, or a list of those, not {type(item).__name__}. Wrap a matrix in Operator(...), a state or a circuit "
        "in qshift.Projector(...), and (label, coefficient) pairs in SparsePauliOp.from_list(...)."
    )


def check_width(width: int, circuit: QuantumCircuit) -> None:
    """Refuse an observable on another number of qubits than the circuit's."""
    if width == circuit.num_qubits:
        return
    way_out = "Pad it with identities." if circuit.layout is None else "Pass observable.apply_layout(circuit.layout)."
    raise InputError(f"The observable acts on {width} qubits, but the circuit has {circuit.num_qubits}. {way_out}")
