"""A classical loss on top of expectation values, differentiated numerically."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._errors import InputError

_STEP = 2e-5  # Relative to the values. The loss costs no shots, so its differences can be small.


@dataclass(frozen=True)
class Loss:
    """L(y) for values y of the given shape. Methods take y flat."""

    function: Callable[[np.ndarray], float]
    shape: tuple[int, ...]
    scale: float

    def __call__(self, y: np.ndarray) -> float:
        """The loss."""
        value = np.asarray(self.function(y.reshape(self.shape).copy()))
        if value.shape or not np.isfinite(value):
            raise InputError(
                f"loss must return one finite number at and near the expectation values, but returned {value!r}. "
                "Sum over the data, and keep logarithms away from zero."
            )
        return float(value)

    def gradient(self, y: np.ndarray) -> np.ndarray:
        """∂L/∂y."""
        step, moved, slopes = _STEP * self.scale, y.copy(), np.empty(len(y))
        for k, centre in enumerate(y):
            moved[k] = centre + step
            above = self(moved)
            moved[k] = centre - step
            slopes[k], moved[k] = (above - self(moved)) / (2 * step), centre
        return slopes

    def curvature_along(self, y: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """∂²L/∂y² times each column of ``directions``."""
        product = np.zeros_like(directions)
        for column, direction in enumerate(directions.T):
            if size := np.abs(direction).max():
                step = 10 * _STEP * self.scale / size
                difference = self.gradient(y + step * direction) - self.gradient(y - step * direction)
                product[:, column] = difference / (2 * step)
        return product
