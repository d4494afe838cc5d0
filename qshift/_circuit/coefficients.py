"""Observables whose coefficients hold parameters, as sums Σⱼ cⱼ(x)·Mⱼ of fixed observables.

Numbers are taken out of the expressions and put into the Mⱼ. So H + E·μ has two of those, however many terms μ has.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from qiskit.circuit import Parameter, ParameterExpression, QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import SparsePauliOp
from scipy import sparse

from .._common.arrays import distinct_rows
from .._common.errors import DomainError, InputError, warn
from .._operators.observables import Terms, analyse_observables
from .formulas import OPERATORS, QISKIT_ZERO, Formula, steps_of
from .lowering import is_free
from .taylor_series import Monomial


@dataclass(frozen=True)
class _Number:
    """A constant in a formula that serves as a key. As a float, 2.0 would equal the column 2."""

    value: float


_Step: TypeAlias = int | str | _Number
_Sum: TypeAlias = dict[tuple[_Step, ...], complex]
"""Formulas, each with its factor. The empty formula stands for 1."""

Partial: TypeAlias = tuple[int, Monomial]
"""The derivative of cⱼ by some axes."""

_SLIGHTLY_COMPLEX = 1e-14
_NEGLIGIBLE, _CANCELLED = 1e-8, 1e-12
_PROBED_FROM = np.repeat([[0], [-1]], 8, axis=0)  # Half the points are positive, for roots and logarithms.


@dataclass(frozen=True)
class VaryingTerms(Terms):
    """The terms of the Mⱼ, one for each row. Output ``owner[j]`` holds Mⱼ times ``formulas[j]``.

    Attributes:
        axes: The observable axes of a result.
        written: Each observable as the user gave it, if it holds parameters, or else ``None``.
    """

    axes: tuple[int, ...]
    owner: np.ndarray
    formulas: tuple[Formula, ...]
    written: tuple[SparsePauliOp | None, ...]

    def coefficients(self, points: np.ndarray, axes: Mapping[int, int], partials: Sequence[Partial]) -> np.ndarray:
        """Some derivatives of the cⱼ at P points, shape ``(P, partials)``."""
        order = max((len(monomial) for _, monomial in partials), default=0)
        series = {j: self.formulas[j].expand(points, axes, order) for j in {j for j, _ in partials}}
        values = np.empty((len(points), len(partials)))
        for place, (j, monomial) in enumerate(partials):
            values[:, place] = series[j].derivative(monomial)
        if len(bad := np.argwhere(~np.isfinite(values))):
            (j, monomial), point = partials[bad[0, 1]], points[bad[0, 0]]
            raise DomainError(
                f"A coefficient of the observable has no finite {'derivative' if monomial else 'value'} where its "
                f"parameters are {point[self.formulas[j].columns].tolist()}. Choose a point inside its domain."
            )
        return values

    def factors(self, points: np.ndarray) -> np.ndarray:
        """The cⱼ at P points, shape ``(P, J)``."""
        return self.coefficients(points, {}, [(j, ()) for j in range(len(self.formulas))])

    def summing(self, point: np.ndarray) -> sparse.csr_array:
        """The map from the Mⱼ to the flat outputs at one point."""
        shape = (len(self.written), len(self.owner))
        return sparse.csr_array((self.factors(point[None])[0], (self.owner, np.arange(shape[1]))), shape)

    def at(self, point: np.ndarray) -> Terms:
        """The observables at one point."""
        summing = self.summing(point)
        return Terms(self.letters, summing @ self.weights, summing @ self.constants, self.axes)

    def strongest(self, points: np.ndarray) -> np.ndarray:
        """The one among some points at which a term has the largest coefficient."""
        row = 0 if len(points) == 1 else (np.abs(self.factors(points)) * self._largest_weights).max(axis=1).argmax()
        return np.asarray(points[row])

    def steepness(self, points: np.ndarray, axes: Mapping[int, int]) -> np.ndarray:
        """The largest first and second derivative of any term's coefficient or constant, shape ``(2, axes)``."""
        found = np.zeros((2, len(axes)))
        for formula, size in zip(self.formulas, np.maximum(self._largest_weights, abs(self.constants)), strict=True):
            for monomial in (series := formula.expand(points, axes, 2)).terms:
                if len(set(monomial)) == 1:
                    place = len(monomial) - 1, monomial[0]
                    found[place] = np.fmax(found[place], size * np.abs(series.derivative(monomial)).max())
        return found

    @cached_property
    def _largest_weights(self) -> np.ndarray:
        entries, largest = self.weights.tocoo(), np.zeros(len(self.owner))
        np.maximum.at(largest, entries.row, np.abs(entries.data))
        return largest


def with_expressions(observable: Any) -> SparsePauliOp | None:
    """A copy of an operator or a mapping, if a coefficient holds a parameter."""
    if isinstance(observable, Mapping) and any(map(is_free, observable.values())):
        try:
            return SparsePauliOp(list(observable), np.array(list(observable.values()), dtype=object))
        except (QiskitError, TypeError, ValueError) as error:
            raise InputError(f"Cannot read the observable: {error}. Give Pauli labels of one length.") from error
    is_symbolic = isinstance(observable, SparsePauliOp) and observable.coeffs.dtype == object
    return observable.copy() if is_symbolic and any(map(is_free, observable.coeffs)) else None


def analyse_terms(
    items: list[Any], shape: tuple[int, ...], circuit: QuantumCircuit, parameters: Sequence[Parameter]
) -> Terms:
    """The terms of a flat list of observables, which stood in some ``shape``."""
    written, columns = tuple(map(with_expressions, items)), {p: column for column, p in enumerate(parameters)}
    if all(operator is None for operator in written):
        return replace(analyse_observables(items, circuit), shape=shape)
    owners, formulas, fixed = [], [], []
    for owner, (item, operator) in enumerate(zip(items, written, strict=True)):
        for steps, part in ({(): item} if operator is None else _by_formula(operator, columns)).items():
            owners.append(owner)
            formulas.append(_formula(steps))
            fixed.append(part)
    terms = analyse_observables(fixed, circuit)
    return VaryingTerms(
        terms.letters, terms.weights, terms.constants, terms.shape, shape, np.array(owners), tuple(formulas), written
    )


def _by_formula(operator: SparsePauliOp, columns: Mapping[Parameter, int]) -> dict[Any, SparsePauliOp]:
    """The fixed operator that goes with each formula."""
    found: dict[Any, dict[int, complex]] = defaultdict(dict)
    sums = [_as_sum(coefficient, columns) for coefficient in operator.coeffs]
    _warn_of_lost_factors(operator, sums)
    for term, own in enumerate(sums):
        for steps, factor in own.items():
            found[steps][term] = factor
    part = np.real if _imaginary_parts_cancel(found, operator, len(columns)) else np.asarray
    return {steps: SparsePauliOp(operator.paulis[list(own)], part(list(own.values()))) for steps, own in found.items()}


def _formula(steps: tuple[_Step, ...]) -> Formula:
    return Formula(tuple(step.value if isinstance(step, _Number) else step for step in steps) or (1.0,))


def _imaginary_parts_cancel(found: Mapping[Any, Mapping[int, complex]], operator: SparsePauliOp, width: int) -> bool:
    """Whether a sum is Hermitian though its parts are not, as where H @ H holds both a·b and b·a.

    Analytic formulas that cancel at generic points do so everywhere.
    """
    entries = [(j, term, factor) for j, own in enumerate(found.values()) for term, factor in own.items()]
    formula, term, factors = map(np.array, zip(*entries, strict=True))
    if not factors.imag.any() or any({"ABS", "SIGN"}.intersection(steps) for steps in found):
        return False
    points = np.random.default_rng(0).uniform(_PROBED_FROM, 1, (len(_PROBED_FROM), width))
    values = np.column_stack([_formula(steps).expand(points, {}, 0).value + np.zeros(len(points)) for steps in found])
    values = values[np.isfinite(values).all(axis=1)]
    string = distinct_rows(np.hstack([operator.paulis.x, operator.paulis.z]).astype(np.uint8))[1]
    weights = sparse.csr_array((factors, (formula, string[term])))
    imaginary, size = values @ weights.imag, np.abs(values) @ abs(weights)
    return len(values) > 0 and bool((np.abs(imaginary) <= _CANCELLED * size).all())


def _warn_of_lost_factors(operator: SparsePauliOp, sums: list[_Sum]) -> None:
    """Of a tiny number times a parameter, Qiskit keeps the number. Beside far larger factors it was only rounding."""
    largest: dict[Parameter, float] = defaultdict(float)
    lost: dict[Parameter, float] = defaultdict(float)
    for coefficient, own in zip(operator.coeffs, sums, strict=True):
        varying, constant = max((abs(factor) for steps, factor in own.items() if steps), default=0), abs(own.get((), 0))
        for parameter in getattr(coefficient, "parameters", ()):
            largest[parameter] = max(largest[parameter], varying)
            if not varying and constant < QISKIT_ZERO:
                lost[parameter] = max(lost[parameter], constant)
    if names := sorted(each.name for each, size in lost.items() if size > _NEGLIGIBLE * largest[each]):
        warn(
            f"A coefficient lists {', '.join(names)} but is a constant, because Qiskit drops whatever is multiplied by "
            "less than about 1e-15. If that factor matters, choose units that make it larger."
        )


def _as_sum(coefficient: ParameterExpression | complex, columns: Mapping[Parameter, int]) -> _Sum:
    if not is_free(coefficient):
        return {(): complex(coefficient)}
    stack: list[_Sum] = []
    for step in steps_of(coefficient, columns, "coefficient"):
        if isinstance(step, str):
            operands = [stack.pop() for _ in range(1 + (step in OPERATORS))][::-1]
            stack.append(_applied(step.removeprefix("R"), operands[::-1] if step[0] == "R" else operands, coefficient))
        else:
            stack.append({(step,): 1} if isinstance(step, int) else {(): step})
    return stack.pop()


def _applied(name: str, operands: list[_Sum], whole: ParameterExpression) -> _Sum:
    """One operation. Sums and factors are kept apart, and all else becomes one new formula."""
    a, b = operands[0], operands[-1]
    if name == "CONJ":
        return {steps: factor.conjugate() for steps, factor in a.items()}
    if name in ("ADD", "SUB"):
        return a | {steps: a.get(steps, 0) + (factor if name == "ADD" else -factor) for steps, factor in b.items()}
    if name in ("MUL", "DIV") and list(b) == [()]:
        return {steps: factor * b[()] if name == "MUL" else factor / b[()] for steps, factor in a.items()}
    if name == "MUL" and list(a) == [()]:
        return _applied(name, [b, a], whole)
    if name in ("MUL", "DIV"):
        f, g = (max(each.values(), key=abs) or 1 for each in (a, b))
        steps = (*_real_steps(a, f, whole), *_real_steps(b, g, whole), name)
        return {steps: f * g if name == "MUL" else f / g}
    return {(*(step for each in operands for step in _real_steps(each, 1, whole)), name): 1}


def _real_steps(terms: _Sum, unit: complex, whole: ParameterExpression) -> list[_Step]:
    """The formula of a sum, divided by a unit."""
    formula: list[_Step] = []
    for steps, factor in terms.items():
        if abs((ratio := complex(factor / unit)).imag) > _SLIGHTLY_COMPLEX * abs(ratio):
            raise InputError(
                f"The coefficient {whole} holds a complex number inside a function. Write it with real functions, "
                "such as cos and sin in place of exp(1j * t)."
            )
        number = _Number(ratio.real)
        term = [number] if not steps else steps if ratio == 1 else [*steps, number, "MUL"]
        formula += [*term, "ADD"] if formula else term
    return formula
