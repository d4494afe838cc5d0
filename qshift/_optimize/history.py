"""The record of a run."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np


@dataclass(frozen=True, eq=False, repr=False)
class History:
    """Every point that ``minimize`` measured, the start included. Each array has one row for each.

    Attributes:
        points: The points, each in the shape of ``x0``. Steps that were taken back are among them.
        values: The measured values. They are NaN where a method with a given learning rate had no need of them:
            see ``track_values``.
        errors: Their standard errors.
        evaluations: The evaluations spent up to and including each point.
        shots: The shots, likewise.

    Example:
        >>> history = qshift.minimize(f, [2.0], max_steps=2).history  # f = cos t
        >>> history.evaluations
        array([3, 6, 7])
    """

    points: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    evaluations: np.ndarray
    shots: np.ndarray

    def __repr__(self) -> str:
        return f"History({len(self.values)} rows of {', '.join(field.name for field in fields(self))})"
