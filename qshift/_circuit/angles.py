"""The map from parameter values to gate angles, evaluated for many points at once."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Protocol, TypeAlias

import numpy as np
from qiskit.circuit import Parameter, ParameterExpression

from .._common.errors import DomainError, UnsupportedCircuitError, warn
from .amplitude_encoding import Amplitudes, EncodedFormula, Encoder, EncodingAngle
from .formulas import QISKIT_ZERO, Formula
from .taylor_series import TaylorSeries


class Curve(Protocol):
    """An angle that is not affine in the parameters."""

    @property
    def columns(self) -> list[int]:
        """The columns of the point that it reads."""

    def expand(self, points: np.ndarray, variables: Mapping[int, int], order: int) -> TaylorSeries:
        """The Taylor series around each row of ``points``; ``variables`` numbers the columns that vary."""


Angle: TypeAlias = ParameterExpression | EncodingAngle | Curve
"""What a free angle is: the user's expression, or one that qshift derives."""


def _formula(expression: ParameterExpression | float, columns: Mapping[Parameter, int]) -> Formula:
    if isinstance(expression, float):
        return Formula((expression,))
    if stray := [p.name for p in expression.parameters if p not in columns]:
        raise UnsupportedCircuitError(
            f"A gate's definition uses the parameter {stray[0]!r}, which the circuit does not list. "
            "Give the gate that parameter in its `params`."
        )
    return Formula.of(expression, columns)


def _warn_of_lost_factor(expression: ParameterExpression, offset: float) -> None:
    """Of a tiny number times a parameter, Qiskit keeps the number, and the parameter's name."""
    names = ", ".join(sorted(parameter.name for parameter in expression.parameters))
    warn(
        f"An angle lists {names} but is the constant {offset:.3g}, because Qiskit drops whatever is multiplied by "
        "less than about 1e-15. If that factor matters, choose units that make it larger."
    )


class AngleMap:
    """Turns points of shape ``(P, parameters)`` into angles of shape ``(P, angles)``.

    Attributes:
        expressions: The expression of each angle.
        offsets: The constant of each affine angle.
        slopes: For each affine angle, its non-zero slopes by column.
        curved: The formula of every other angle.
        encodings: For each amplitude encoding, which angle each of its own is.
    """

    def __init__(self, expressions: Sequence[Angle], parameters: Sequence[Parameter]) -> None:
        columns = {parameter: column for column, parameter in enumerate(parameters)}
        self.expressions = tuple(expressions)
        self.slopes: dict[int, dict[int, float]] = {}
        self.curved: dict[int, Curve] = {}
        self.offsets = np.zeros(len(expressions))
        encoders: dict[Amplitudes, Encoder] = {}
        self.encodings: dict[Encoder, dict[int, int]] = {}
        for angle, expression in enumerate(expressions):
            if isinstance(expression, EncodingAngle):
                if (amplitudes := expression.amplitudes) not in encoders:
                    formulas = [_formula(value, columns) for value in amplitudes.values]
                    encoders[amplitudes] = Encoder(formulas, amplitudes.chooses_tilts)
                self.curved[angle] = EncodedFormula(encoders[amplitudes], expression.number)
                self.encodings.setdefault(encoders[amplitudes], {})[expression.number] = angle
            elif not isinstance(expression, ParameterExpression):
                self.curved[angle] = expression
            elif (line := (formula := _formula(expression, columns)).line()) is None:
                self.curved[angle] = formula
            else:
                self.offsets[angle], self.slopes[angle] = line
                if not line[1] and 0 < abs(line[0]) < QISKIT_ZERO:
                    _warn_of_lost_factor(expression, line[0])
        # Pass k adds the k-th term of every affine angle, so a plain circuit costs one gather.
        self._passes = []
        for k in range(max(map(len, self.slopes.values()), default=0)):
            terms = [(angle, *list(s.items())[k]) for angle, s in self.slopes.items() if len(s) > k]
            angles, sources, slopes = (np.array(column) for column in zip(*terms, strict=True))
            self._passes.append((angles if len(angles) < len(expressions) else slice(None), sources, slopes))

    def __len__(self) -> int:
        return len(self.expressions)

    def columns(self, angle: int) -> list[int]:
        """The columns of the point on which an angle depends."""
        return self.curved[angle].columns if angle in self.curved else list(self.slopes[angle])

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """The angles at each point. Raises ``DomainError`` where one is not a finite real number."""
        values = np.tile(self.offsets, (len(points), 1))
        for angles, sources, slopes in self._passes:
            values[:, angles] += points[:, sources] * slopes
        for angle, formula in self.curved.items():
            if not isinstance(formula, EncodedFormula):
                values[:, angle] = formula.expand(points, {}, 0).value
        for encoder, places in self.encodings.items():  # An encoding's angles are found together.
            values[:, list(places.values())] = encoder.values(points)[:, list(places)]
        if not np.isfinite(values).all():
            point, angle = np.argwhere(~np.isfinite(values))[0]
            raise DomainError(
                f"The angle {self.expressions[angle]} is not a finite real number where its parameters are "
                f"{points[point, self.columns(angle)].tolist()}. Choose a point inside its domain."
            )
        return values
