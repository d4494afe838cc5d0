"""Training: a loss over rows of data, taken all at once or in batches."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from .._common.errors import InputError, InputTypeError, warn, whole_number
from .loss import ByDirections, BySlopes, Expansion, Loss, OutsideDomain, Resolution
from .outputs import Outputs
from .resampling import NoisyOutputs

_MANY_OUTPUTS = 5000  # From here on, the calls of the loss can take as long as the circuits do.
_FEW_DRAWS, _MANY_DRAWS = 8, 32  # Of resampled outputs: to guide a step, and to decide on a stop.
_AGREEMENT = 0.02  # How closely a given gradient must match a difference of the loss.


class Training:
    """The user's ``loss``, ``loss_gradient`` and ``batch_size``. With no loss, the one output is the objective.

    Attributes:
        batch_size: The rows of a step, if those are not all.
        tells_rows: Whether the user's functions are told which rows they get.
    """

    def __init__(
        self,
        outputs: Outputs,
        loss: Callable[..., Any] | None,
        gradient: Callable[..., Any] | None,
        batch_size: int | None,
    ) -> None:
        self._outputs, self._loss, self._gradient = outputs, loss, gradient
        self.tells_rows, self._resolution, self._is_checked = batch_size is not None, Resolution(), gradient is None
        self.batch_size: int | None = None
        if loss is None and (gradient is not None or batch_size is not None):
            raise InputError("loss_gradient and batch_size belong to a loss. Add loss=.")
        if loss is None and (shape := outputs.batch + outputs.axes):
            raise InputError(
                f"f has values of shape {shape} here, and minimize needs one number. Give one observable and one "
                "point, or add loss=, a function of those values."
            )
        if batch_size is not None:
            batch_size = whole_number("batch_size", batch_size, 1)
            if not outputs.batch:
                raise InputError("batch_size needs rows of data, and x0 is one point. Give x0 a row for each sample.")
            _require_two_arguments(loss=loss, loss_gradient=gradient)
            self.batch_size = batch_size if batch_size < outputs.batch[0] else None
        self._batches = self._shuffled()

    @property
    def has_loss(self) -> bool:
        """Whether there is a loss."""
        return self._loss is not None

    @property
    def has_gradient(self) -> bool:
        """Whether the user gave the loss's gradient."""
        return self._gradient is not None

    def is_resampled(self, errors: np.ndarray) -> bool:
        """Whether there is a loss, whose errors at outputs with these come from resampling them."""
        return self.has_loss and self._outputs.setup.defaults.resamples_losses and bool(errors.any())

    @property
    def size(self) -> int:
        """The number of outputs in one step."""
        return self._outputs.count(self.batch_size) * int(np.prod(self._outputs.axes))

    def warn_if_slow(self) -> None:
        """Name the cure if differences of the loss will be much of the work."""
        if self.has_loss and not self.has_gradient and self.size >= _MANY_OUTPUTS:
            warn(
                f"The loss of {self.size:,} values is differentiated numerically, by calls for each parameter at each "
                "step. Give loss_gradient=, which is faster and exact, or take fewer rows at a time with batch_size=."
            )

    def next_rows(self) -> np.ndarray | None:
        """The rows of the next step; ``None`` for all."""
        return None if self.batch_size is None else next(self._batches)

    def loss(self, rows: np.ndarray | None = None) -> Loss | None:
        """The loss of some rows, or of all."""
        if self._loss is None:
            return None
        batch = self._outputs.batch if rows is None else (len(rows), *self._outputs.batch[1:])
        told = np.arange(batch[0]) if rows is None and self.tells_rows else rows
        outputs, keeps_to_domain = self._outputs, self._outputs.setup.defaults.keeps_to_domains
        is_normalized = keeps_to_domain and outputs.outcomes is not None and not self.has_gradient
        shape = batch + outputs.axes
        choices = is_normalized, keeps_to_domain, outputs.setup.defaults.differences_few_outputs
        return Loss(self._loss, self._gradient, shape, outputs.scale, told, *choices)

    def expansion(self, y: np.ndarray, rows: np.ndarray | None = None, is_sampled: bool = False) -> Expansion:
        """The loss around the outputs y of those rows."""
        loss = self.loss(rows)
        if loss is not None and self._outputs.sizes.is_relative and not is_sampled:
            loss = loss.at_the_size_of(y)
        if loss is not None and not self.has_gradient and self._outputs.setup.defaults.differences_along_parameters:
            return ByDirections(loss, y, self._resolution, is_sampled)
        expansion = BySlopes(loss, y)
        if loss is not None and not self._is_checked and expansion.slopes.any():
            self._check_gradient(loss, y, expansion.slopes)
        return expansion

    def scatter(
        self, noisy: NoisyOutputs, rows: np.ndarray | None, jacobian: np.ndarray, gradient: np.ndarray, is_step: bool
    ) -> tuple[float, np.ndarray]:
        """How far the loss and its gradient L′·J move when the outputs are resampled."""
        loss, values, changes = self.loss(rows), [], []
        assert loss is not None
        for y in noisy.resampled(_MANY_DRAWS):
            with suppress(OutsideDomain):
                expansion = self.expansion(noisy.within(loss, y), rows, is_sampled=True)
                values.append(expansion.value)
                changes.append(expansion.along(jacobian) - gradient)
            # A loss that is linear in pieces can need many draws to meet another piece.
            if is_step and len(changes) >= _FEW_DRAWS and np.abs(changes).max() > 1e-6 * np.abs(jacobian).max():
                break
        if not values:
            return 0.0, np.abs(gradient)
        return float(np.std(values)), np.sqrt(np.mean(np.square(changes), axis=0))

    def _check_gradient(self, loss: Loss, y: np.ndarray, slopes: np.ndarray) -> None:
        """Compare the given gradient, once, with a difference of the loss along it."""
        self._is_checked, direction = True, slopes[:, None]
        numerical = ByDirections(loss, y, self._resolution)
        given, seen = float(slopes @ slopes), float(numerical.along(direction)[0])
        if abs(given - seen) > _AGREEMENT * given + 10 * np.max(numerical.rounding(direction)):
            warn(
                f"loss_gradient does not match loss: along that gradient, the loss rises {seen / given:.3g} times as "
                "fast as it should. Check its sign and its factors, such as the 1/n of a mean."
            )

    def _shuffled(self) -> Iterator[np.ndarray]:
        """Batches of one size from pass after pass over the rows, each in a new order. Every run takes the same."""
        assert self.batch_size is not None
        random, waiting = np.random.default_rng(0), np.zeros(0, dtype=np.intp)
        while True:
            if len(waiting) < self.batch_size:
                order = random.permutation(self._outputs.batch[0])
                is_waiting = np.isin(order, waiting)  # These go last, so that no batch holds a row twice.
                waiting = np.concatenate([waiting, order[~is_waiting], order[is_waiting]])
            rows, waiting = np.sort(waiting[: self.batch_size]), waiting[self.batch_size :]
            yield rows


def _require_two_arguments(**functions: Callable[..., Any] | None) -> None:
    for name, function in functions.items():
        try:
            if function is not None:
                inspect.signature(function).bind("values", "rows")
        except ValueError:  # It has no signature to read.
            continue
        except TypeError as error:
            raise InputTypeError(
                f"With batch_size, {name} is called as {name}(values, rows), where rows holds the indices of the "
                "batch's rows in x0. Give it that second argument."
            ) from error
