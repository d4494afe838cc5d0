"""Derivatives as automatic differentiation asks for them: tensors with a vector on every axis but one.

The tensor ∂ᵏf has an axis of outputs and k axes of parameters. A *form* sums each of them but one against a vector.
With k = 0 that is the value; with k = 1, the forward or the backward pass. A form's own derivative is a form with one
more axis, and its transpose leaves another axis open. That gives JAX and PyTorch every order, in either mode.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from string import ascii_letters
from typing import Any, TypeAlias, cast

import numpy as np
from qiskit.circuit import Parameter, Qubit

from .._circuit.parameters import entries_of, holds_labelled_rows
from .._common.errors import MAX_NUMBERS, InputError, InputTypeError
from .._expectation import Expectation
from .._pipeline.experiment import Experiment
from .._pipeline.setup import Measurable, setup_of
from .._rules.parameter_shift import Rule, split_rule
from .._rules.requests import UNCONTRACTED, Contraction, Request
from .._shots.forms import Shots, checked_shots
from .._state import VariationalState

Columns: TypeAlias = tuple[int, ...]
"""Positions in ``circuit.parameters``."""


class Differentiable:
    """The expectation values or the distribution of ``f``, to be differentiated by any of its parameters."""

    def __init__(
        self, f: Expectation | VariationalState, qubits: Iterable[int | Qubit] | None, rule: Rule, shots: Shots
    ) -> None:
        if not isinstance(f, Expectation | VariationalState):
            raise InputTypeError(
                f"f must be a qshift.Expectation, or for its distribution a VariationalState, not {type(f).__name__}."
            )
        if isinstance(f, Expectation) and qubits is not None:
            raise InputError("qubits= chooses the distribution of a VariationalState. An Expectation has none.")
        setup = setup_of(cast(Measurable[Any], f))
        self._wires = None if isinstance(f, Expectation) else setup.wires(qubits)
        self._rule, self._scale, self._shots = *split_rule(rule), checked_shots(shots)
        self.shape: tuple[int, ...] = setup.shape if self._wires is None else (2 ** len(self._wires),)
        self.parameters = setup.model.parameters
        self.wrt: Columns = tuple(self.parameters.wrt.tolist())
        self._setups = {self.wrt: setup}

    @property
    def is_repeatable(self) -> bool:
        """Whether equal calls are known to give equal numbers."""
        device = self._setups[self.wrt].device
        is_exact = device.capabilities.is_ideal or device.gives_noisy_states
        return self._shots is None and is_exact and not device.billing.default_shots

    def measure(
        self, points: np.ndarray, order: int, wrt: Columns, contraction: Contraction = UNCONTRACTED
    ) -> np.ndarray:
        """One request: a derivative by some columns at P points, flat."""
        setup, vectors, of = self._setup(wrt), contraction.vectors, partial(self._experiment, wrt)
        if vectors is None:
            experiment = of(setup.request(order))
        elif order == 2:
            experiment = setup.product_experiment(of, vectors, self._shots)
        else:
            experiment = of(Request(len(wrt), (order,)))
        scale = self._scale if order else None
        return np.ravel(experiment.estimate(points, (len(points),), self._shots, scale, contraction)[0].value)

    def contracts(self, order: int, wrt: Columns) -> bool:
        """Whether a derivative above the second order can be measured already summed against vectors."""
        return self._experiment(wrt, Request(len(wrt), (order,))).contracts(self._shots)

    def _setup(self, wrt: Columns) -> Any:
        if wrt not in self._setups:
            self._setups[wrt] = self._setups[self.wrt].by(tuple(self.parameters.all[column] for column in wrt))
        return self._setups[wrt]

    def _experiment(self, wrt: Columns, request: Request) -> Experiment:
        if self._wires is None:
            return cast(Experiment, self._setup(wrt).derivatives(request, self._rule))
        return cast(Experiment, self._setup(wrt).distribution(request, self._wires, self._rule))

    def read(self, x: Any, as_array: Callable[[Any], Any]) -> tuple[Form, list[Any]]:
        """The form of the value, and the blocks of ``x`` as the framework's arrays, each with one last axis."""
        count, entries = len(self.parameters.all), entries_of(x)
        if holds_labelled_rows([value for _, value in entries] if entries else x):
            raise InputError("x holds labelled values, whose labels would be lost. Pass their .to_numpy().")
        if entries is None:
            block = as_array(x)
            block = block if block.ndim else block[None]
            if block.shape[-1] != count:
                self.parameters.points(np.zeros(block.shape))  # Raises the usual error.
            return Form(self, (tuple(range(count)),), self.wrt), [block]

        # Numbers that say where each value came from go through the usual reading of a mapping.
        names = {parameter.name for parameter in self.parameters.all}
        blocks, numbers, first = [], {}, 0
        for key, value in entries:
            is_single = isinstance(key, Parameter) or key in names
            block = as_array(value)
            blocks.append(block[..., None] if is_single or not block.ndim else block)
            numbers[key] = first if is_single else first + np.arange(blocks[-1].shape[-1])
            first += blocks[-1].shape[-1]
        column_of = {int(number): column for column, number in enumerate(self.parameters.point(numbers))}
        columns = []
        for place, own in enumerate(map(np.atleast_1d, numbers.values())):
            used = [item for item, number in enumerate(own) if number in column_of]  # A circuit can omit elements.
            blocks[place] = blocks[place] if len(used) == len(own) else blocks[place][..., used]
            columns.append(tuple(column_of[number] for number in own[used]))
        form = Form(self, tuple(columns), tuple(range(count)))
        form.shape([block.shape for block in blocks])
        return form, blocks


@dataclass(frozen=True)
class Form:
    """A derivative with one open axis. Axis 0 holds the outputs, and the others hold parameters.

    Its operands are the blocks of x, then a vector for each axis but the open one. Each has one last axis, and
    before that batch axes, which broadcast.

    Attributes:
        outputs: The function.
        blocks: The columns that each block of x holds.
        known: The columns by which it may be differentiated. A derivative by any other is NaN.
        axes: The columns along each axis of parameters.
        open: The axis that is left.
    """

    outputs: Differentiable
    blocks: tuple[Columns, ...]
    known: Columns
    axes: tuple[Columns, ...] = ()
    open: int = 0

    def derived(self, moving: Sequence[int]) -> Form:
        """The derivative by some blocks. It takes one more vector, which holds their tangents side by side."""
        return replace(self, axes=(*self.axes, tuple(column for block in moving for column in self.blocks[block])))

    def transposed(self, operands: Sequence[Any], place: int, cotangent: Any) -> tuple[Form, list[Any]]:
        """The form and its operands that carry a cotangent of the result back to the vector ``operands[place]``."""
        count = len(self.blocks)
        vectors = list(operands[count:])
        vectors.insert(self.open, cotangent)
        del vectors[axis := place - count + (place - count >= self.open)]
        return replace(self, open=axis), [*operands[:count], *vectors]

    def shape(self, shapes: Sequence[Sequence[int]]) -> tuple[int, ...]:
        """The shape of the result, given those of the operands."""
        try:
            batch = np.broadcast_shapes(*(tuple(shape[:-1]) for shape in shapes))
        except ValueError as error:
            batches = sorted({tuple(shape[:-1]) for shape in shapes})
            raise InputError(f"The values in x have batch shapes {batches}, which do not broadcast.") from error
        return (*batch, len(self.axes[self.open - 1]) if self.open else math.prod(self.outputs.shape))

    def __call__(self, *operands: np.ndarray) -> np.ndarray:
        """Measure it, in one request and in double precision."""
        shape, count = self.shape([operand.shape for operand in operands]), len(self.blocks)
        if not math.prod(shape):
            return np.zeros(shape)
        closed = [axis for axis in range(len(self.axes) + 1) if axis != self.open]
        vectors = dict(zip(closed, operands[count:], strict=True))
        wanted = set().union(*self.axes).intersection(self.known)
        wrt = self.outputs.wrt if not self.axes or wanted == set(self.outputs.wrt) else tuple(sorted(wanted))
        for axis in vectors.keys() - {0}:
            vectors[axis] = _moved(vectors[axis], self.axes[axis - 1], wrt)
        finite = {axis: np.nan_to_num(vector, posinf=0, neginf=0) for axis, vector in vectors.items()}
        result = self._contracted(self._points(operands[:count]), finite, wrt, shape[:-1])
        for vector in vectors.values():  # Shots cannot be shared out by weights that are not numbers.
            result = np.where(np.isfinite(vector).all(axis=-1, keepdims=True), result, np.nan)
        if not self.open:
            return result
        padded = np.concatenate([result, np.full((*shape[:-1], 1), np.nan)], axis=-1)
        return padded[..., _places(self.axes[self.open - 1], wrt)]

    def _points(self, blocks: Sequence[np.ndarray]) -> np.ndarray:
        points = np.empty((*self.shape([block.shape for block in blocks])[:-1], len(self.outputs.parameters.all)))
        for block, columns in zip(blocks, self.blocks, strict=True):
            points[..., columns] = block
        return points

    def _contracted(
        self, points: np.ndarray, vectors: dict[int, np.ndarray], wrt: Columns, batch: tuple[int, ...]
    ) -> np.ndarray:
        """The result, with every axis of parameters along ``wrt``."""
        outputs, order = self.outputs, len(self.axes)
        whole = (*points.shape[:-1], math.prod(outputs.shape), *[len(wrt)] * order)
        # Many vectors at one point, as for a Jacobian or a Hessian, share one measurement of the whole tensor.
        is_shared = math.prod(points.shape[:-1]) < math.prod(batch) and math.prod(whole) <= MAX_NUMBERS
        if order > 2:  # Shifts for the whole tensor are so dear that sweeps win, unless most of it is wanted.
            is_shared &= math.prod(batch) > math.prod(points.shape[:-1]) * len(wrt) ** (order - 1)
        if not is_shared and (bool(wrt) and outputs.contracts(order, wrt) if order > 2 else self.open):
            points, *flat = (
                np.broadcast_to(array, (*batch, array.shape[-1])).reshape(math.prod(batch), -1).astype(float)
                for array in (points, *vectors.values())
            )
            # The first vector holds the outputs' weights; or, if their axis is the open one, is summed last.
            first, *others = flat
            along = np.stack(others, axis=1) if order > 2 else others[0] if others else None
            contraction = Contraction(first if self.open else None, along)
            product = outputs.measure(outputs.parameters.points(points)[0], order, wrt, contraction)
            if not self.open:
                product = product.reshape(len(first), -1, len(wrt)) @ first[..., None]
            return product.reshape(*batch, len(wrt) if self.open else math.prod(outputs.shape))
        tensor = outputs.measure(outputs.parameters.points(points)[0], order, wrt).reshape(whole)
        indices = [ascii_letters[: order + 1], *(ascii_letters[axis] for axis in vectors)]
        formula = f"...{',...'.join(indices)}->...{ascii_letters[self.open]}"
        return np.einsum(formula, tensor, *vectors.values(), optimize=order > 1)


def _places(columns: Columns, wrt: Columns) -> np.ndarray:
    """Where each column is in ``wrt``, or −1."""
    place = {column: index for index, column in enumerate(wrt)}
    return np.array([place.get(column, -1) for column in columns], dtype=np.intp)


def _moved(vector: np.ndarray, columns: Columns, wrt: Columns) -> np.ndarray:
    """A vector along some columns as one along ``wrt``. It is NaN if it leaves them."""
    places = _places(columns, wrt)
    moved = np.zeros((*vector.shape[:-1], len(wrt)))
    moved[..., places[places >= 0]] = vector[..., places >= 0]
    moved[vector[..., places < 0].any(axis=-1)] = np.nan
    return moved
