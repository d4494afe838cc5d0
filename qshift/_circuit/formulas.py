"""Qiskit's parameter expressions, in a form that can be expanded as Taylor series at many points at once."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeAlias, cast

import numpy as np
from qiskit.circuit import Parameter, ParameterExpression

from .._common.compatibility import operations_of
from .._common.errors import UnsupportedCircuitError
from .taylor_series import FUNCTIONS, TaylorSeries

OPERATORS: dict[str, Callable[[TaylorSeries, TaylorSeries], TaylorSeries]] = {
    "ADD": operator.add,
    "SUB": operator.sub,
    "MUL": operator.mul,
    "DIV": operator.truediv,
    "POW": operator.pow,
    "RSUB": lambda a, b: b - a,
    "RDIV": lambda a, b: b / a,
    "RPOW": lambda a, b: b**a,
}

Step: TypeAlias = int | float | complex | str

QISKIT_ZERO = 2e-15
"""Qiskit takes a smaller factor for zero: it makes the product of that factor and anything just that factor."""

_SAFE_FACTOR = 2.0**-30


def multiple(expression: ParameterExpression, factor: float) -> ParameterExpression:
    """An expression times a number, however small. A tiny factor is applied in exact steps that Qiskit respects."""
    while 0 < abs(factor) < QISKIT_ZERO:
        expression, factor = _SAFE_FACTOR * expression, factor / _SAFE_FACTOR
    return factor * expression


def steps_of(expression: ParameterExpression, columns: Mapping[Parameter, int], what: str) -> tuple[Step, ...]:
    """The steps of a ``Formula``, whose constants may yet be complex. ``what`` the expression is, is for messages."""
    if isinstance(expression, Parameter):
        return (columns[expression],)
    steps: list[Step] = []
    for step in operations_of(expression):
        for operand in (step.lhs, step.rhs):
            if isinstance(operand, ParameterExpression):
                steps.extend(steps_of(operand, columns, what))
            elif operand is not None:
                steps.append(_constant(operand))
        name = str(step.op).rpartition(".")[2]
        if name not in OPERATORS and name not in FUNCTIONS:
            raise UnsupportedCircuitError(
                f"The {what} {expression} uses the operation {name}. Write it with arithmetic and elementary functions."
            )
        steps.append(name)
    # Where parameters have cancelled, the record can keep an operand that it no longer uses.
    if sum(1 if not isinstance(step, str) else -(step in OPERATORS) for step in steps) != 1:
        try:
            return (_constant(expression.numeric(strict=False)),)
        except TypeError as error:
            raise UnsupportedCircuitError(
                f"Qiskit's record of the {what} {expression} is malformed, after parameters cancelled in it. "
                f"Write the {what} afresh in that form."
            ) from error
    return tuple(steps)


def _constant(number: complex) -> float | complex:
    return complex(number) if complex(number).imag else complex(number).real


@dataclass(frozen=True)
class Formula:
    """A parameter expression in reverse Polish form.

    A step is a column of the point (int), a constant (float) or the name of an operation (str).
    """

    steps: tuple[int | float | str, ...]

    @classmethod
    def of(cls, expression: ParameterExpression, columns: Mapping[Parameter, int]) -> Formula:
        """Translate the record of operations that Qiskit keeps for serialization."""
        steps = steps_of(expression, columns, "angle")
        if any(isinstance(step, complex) for step in steps):
            raise UnsupportedCircuitError(
                f"The angle {expression} holds a complex number. Write it with real numbers only."
            )
        return cls(cast("tuple[int | float | str, ...]", steps))

    @property
    def columns(self) -> list[int]:
        """The columns of the point that the formula reads."""
        return sorted({step for step in self.steps if isinstance(step, int)})

    def expand(self, points: np.ndarray, variables: Mapping[int, int], order: int) -> TaylorSeries:
        """The Taylor series around each row of ``points``; ``variables`` numbers the columns that vary."""
        stack: list[TaylorSeries] = []
        with np.errstate(all="ignore"):
            for step in self.steps:
                if isinstance(step, float):
                    stack.append(TaylorSeries.constant(step, order))
                elif isinstance(step, int):
                    stack.append(
                        TaylorSeries.variable(points[:, step], variables[step], order)
                        if step in variables
                        else TaylorSeries.constant(points[:, step], order)
                    )
                elif step in FUNCTIONS:
                    stack.append(FUNCTIONS[step](stack.pop()))
                else:
                    right = stack.pop()
                    stack.append(OPERATORS[step](stack.pop(), right))
        (result,) = stack
        return result

    def at(self, point: np.ndarray) -> float:
        """The value at one point."""
        return float(np.ravel(self.expand(point[None], {}, 0).value)[0])

    def line(self) -> tuple[float, dict[int, float]] | None:
        """The offset and the slope by each column, or ``None`` if the formula is not affine."""
        if len(self.steps) == 1 and self.columns:
            return 0.0, {self.columns[0]: 1.0}
        if {"ABS", "SIGN"}.intersection(self.steps):
            return None
        origin = np.broadcast_to(0.0, (1, max(self.columns, default=0) + 1))
        terms = self.expand(origin, {column: column for column in self.columns}, 2).terms
        numbers = {monomial: float(np.ravel(c)[0]) for monomial, c in terms.items()}
        if any(len(monomial) > 1 for monomial in numbers) or not np.isfinite(list(numbers.values())).all():
            return None
        return numbers.pop(()), {column: slope for (column,), slope in numbers.items() if slope}
