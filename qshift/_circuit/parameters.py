"""Parameters and points, in every form that users give them: arrays, mappings and labelled tables.

Tables are known by what they offer, so that no library of them is imported.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from qiskit.circuit import Parameter, ParameterVector, ParameterVectorElement
from qiskit.primitives import BindingsArray

from .._common.errors import InputError, InputTypeError, QShiftError

Entries = list[tuple[Any, Any]]
"""Labels, each with its values."""

ParameterLike: TypeAlias = Parameter | ParameterVector | str
WrtLike: TypeAlias = ParameterLike | Iterable[ParameterLike] | None
PointLike: TypeAlias = ArrayLike | Mapping[Any, ArrayLike] | BindingsArray


def entries_of(values: Any) -> Entries | None:
    """The labelled parts of a mapping, a pandas or xarray object, a record or a table. ``None`` if it has no labels."""
    if isinstance(values, BindingsArray):
        values = values.data
    if isinstance(values, Mapping):
        return list(values.items())
    if isinstance(values, tuple) and hasattr(values, "_fields"):
        return list(zip(values._fields, values, strict=True))
    if fields := getattr(getattr(values, "dtype", None), "names", None):
        return [(field, values[field]) for field in fields]
    if hasattr(values, "dims") and hasattr(values, "indexes"):  # xarray: the last axis with names, wherever it is.
        named = [dim for dim in values.dims if dim in values.indexes and values.indexes[dim].dtype.kind in "OU"]
        return _along(values.indexes[named[-1]], values.transpose(..., named[-1])) if named else None
    for attribute in ("column_names", "columns", "index"):
        if (labels := getattr(values, attribute, None)) is not None and not callable(labels):
            return _along(labels, values)
    return None


def _along(labels: Any, values: Any) -> Entries | None:
    """Labels of the last axis. Integers in ascending order only count the places."""
    labels = list(labels)
    if all(isinstance(label, Integral) for label in labels) and all(a < b for a, b in pairwise(labels)):
        return None
    return list(zip(labels, np.moveaxis(np.asarray(values), -1, 0), strict=True))


def holds_labelled_rows(values: Any) -> bool:
    """Whether a list, however nested, has items with labels, which making an array of it would lose."""
    if not isinstance(values, list | tuple):
        return False
    kinds = {type(item): item for item in values}.values()
    return any(entries_of(item) is not None or holds_labelled_rows(item) for item in kinds)


def check_rows_agree(entries: Entries, name: str) -> None:
    """Refuse pandas objects whose rows are labelled differently: their author would expect them to be aligned."""
    indexes = [values.index for _, values in entries if hasattr(values, "iloc") and len(values.index) > 1]
    for first, second in pairwise(indexes):
        if not first.equals(second) and len(first.intersection(second)):
            raise InputError(
                f"The values in {name} have different row labels, so it is unclear which rows go together. Put them "
                "in one DataFrame, or pass each one's .to_numpy()."
            )


def real_array(values: Any, name: str) -> np.ndarray:
    """A fresh array of floats."""
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked entries. Fill them, or leave out their rows.")
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} has rows of unequal length. Give every point the same count.") from error
    except (TypeError, RuntimeError) as error:
        raise InputTypeError(
            f"{name} cannot be read as an array: {error} For JAX and PyTorch, see qshift.interop."
        ) from error
    if array.dtype.kind == "c":
        if array.imag.any():
            raise InputError(f"{name} holds complex numbers. Parameters must be real.")
        array = array.real
    try:
        if values is not None and array.dtype.kind not in "USMm":
            return array.astype(float)
    except (TypeError, ValueError):
        pass
    raise InputTypeError(f"{name} must hold real numbers, not {values!r}.")


class Parameters:
    """A circuit's parameters, and those among them to differentiate by.

    Attributes:
        all: Every parameter, in the circuit's order.
        wrt: The column of each differentiated parameter, in the order of the derivative axes.
    """

    def __init__(self, parameters: Sequence[Parameter], wrt: WrtLike, holder: str = "the circuit") -> None:
        self.all, self._holder = tuple(parameters), holder
        self._columns = {parameter: column for column, parameter in enumerate(parameters)}
        self._names = {parameter.name: column for column, parameter in enumerate(parameters)}
        if wrt is None:
            columns = list(range(len(parameters)))
        elif isinstance(wrt, set | frozenset):
            raise InputTypeError("wrt orders the derivative axes, and a set has no order. Pass a list.")
        else:
            keys = [wrt] if isinstance(wrt, str | ParameterVector) or not isinstance(wrt, Iterable) else wrt
            columns = [column for key in keys for column in self._find(key) if column is not None]
        if len(set(columns)) < len(columns):
            twice = next(column for column in columns if columns.count(column) > 1)
            raise InputError(f"wrt lists the parameter {self.all[twice].name!r} twice. List each one once.")
        self.wrt = np.array(columns, dtype=np.intp)

    @property
    def differentiated(self) -> tuple[Parameter, ...]:
        """The parameters in ``wrt``."""
        return tuple(self.all[column] for column in self.wrt.tolist())

    def points(self, x: PointLike, name: str = "x") -> tuple[np.ndarray, tuple[int, ...]]:
        """The points as a fresh array of shape ``(P, parameters)``, and the shape of their batch axes."""
        values = self._values(x, name)
        if not self.all and values.size:
            raise InputError(
                f"{name} holds values, but {self._holder} has no parameters. Pass it before they are bound."
            )
        if values.ndim == 0 or values.shape[-1] != len(self.all):
            outside = ", even those outside wrt" if len(self.wrt) < len(self.all) else ""
            raise InputError(
                f"{name} has shape {values.shape}, but {self._holder} has {len(self.all)} parameters "
                f"({self._listing()}). Give a value for every one{outside}: shape "
                f"({len(self.all)},), or (..., {len(self.all)}) for a batch."
            )
        if np.count_nonzero(np.isfinite(values)) < values.size:
            place = tuple(np.argwhere(~np.isfinite(values))[0])
            raise InputError(
                f"{name} gives {values[place]} for the parameter {self.all[place[-1]].name!r}. "
                "Every value must be finite, not NaN or infinite."
            )
        batch = values.shape[:-1]
        return values.reshape(math.prod(batch), len(self.all)), batch

    def point(self, x: PointLike, name: str = "x") -> np.ndarray:
        """One point, of shape ``(parameters,)``."""
        points, batch = self.points(x, name)
        if batch:
            raise InputError(f"{name} must be one point here, not a batch of shape {batch}. Loop over the points.")
        return points[0]

    def directions(self, v: PointLike, name: str = "v") -> np.ndarray:
        """Vectors along the derivative axes, in any of the forms of a point: shape ``(..., m)``."""
        vectors, batch = self._differentiated.points(v, name)
        return vectors.reshape(*batch, len(self.wrt))

    @cached_property
    def _differentiated(self) -> Parameters:
        return Parameters(self.differentiated, None, "wrt")

    def _find(self, key: Any) -> list[int | None]:
        """The columns that a key stands for. Elements of a vector that the circuit omits give ``None``."""
        found: list[int | None]
        if isinstance(key, ParameterVector):
            found = [self._columns.get(element) for element in key]
        elif isinstance(key, Parameter):
            found = [self._columns.get(key)]
        elif not isinstance(key, str):
            raise InputTypeError(f"wrt and the keys of x take a Parameter, a ParameterVector or a name, not {key!r}.")
        elif key in self._names:
            found = [self._names[key]]
        else:
            vectors = (p.vector for p in self.all if isinstance(p, ParameterVectorElement))
            found = [self._columns.get(element) for element in next((v for v in vectors if v.name == key), ())]
        if all(column is None for column in found):
            label = key if isinstance(key, str) else key.name
            twin = " Another object of that name is in it: pass the name." if label in self._names else ""
            raise InputError(f"There is no parameter {label!r} in {self._holder}; it has {self._listing()}.{twin}")
        return found

    def _values(self, x: Any, name: str) -> np.ndarray:
        """Any form of ``x`` as an array, with labelled values put in the order of the parameters."""
        if type(x) is np.ndarray and x.dtype == float and x.shape[-1:] == (len(self.all),):  # Quickly, as it is common.
            return x.copy()
        if x is None and not self.all:
            return np.empty(0)
        entries = entries_of(x)
        if entries is not None and not self._labels_only_rows(x, entries):
            return self._from_entries(entries, name, is_table=not isinstance(x, Mapping | BindingsArray))
        if holds_labelled_rows(x):
            return real_array([self._values(row, name) for row in x], name)
        values = real_array(x, name)
        # As in a pub, the last axis can be left out for a single parameter.
        return values[..., None] if len(self.all) == 1 and values.shape[-1:] != (1,) else values

    def _labels_only_rows(self, x: Any, entries: Entries) -> bool:
        """Whether ``x`` is a series of many values for the one parameter."""
        is_series = len(self.all) == 1 and getattr(x, "ndim", 0) == 1 and hasattr(x, "iloc") and len(entries) > 1
        return is_series and not any(label in self._names or label in self._columns for label, _ in entries)

    def _by_column(self, key: Any, value: Any, name: str) -> list[tuple[int | None, np.ndarray]]:
        """The values of one entry, for each column that its key stands for."""
        keys = key if isinstance(key, tuple) else (key,)
        columns = [column for each in keys for column in self._find(each)]
        if isinstance(key, Parameter) or (isinstance(key, str) and key in self._names):
            return [(columns[0], real_array(value, name))]
        if holds_labelled_rows(value) or entries_of(value) is not None:
            columns = [column for column in columns if column is not None]
            values = Parameters([self.all[c] for c in columns if c is not None], None, f"the key {key}")._values(
                value, name
            )
        else:
            values = real_array(value, name)
        if isinstance(key, tuple) and len(columns) == 1 and values.shape[-1:] != (1,):
            values = values[..., None]
        if values.shape[-1:] != (len(columns),):
            raise InputError(f"The key {key} needs {len(columns)} values, but got shape {values.shape}.")
        return list(zip(columns, np.moveaxis(values, -1, 0), strict=True))

    def _from_entries(self, entries: Entries, name: str, is_table: bool) -> np.ndarray:
        if is_table:
            self._check_labels([label for label, _ in entries], name)
        check_rows_agree(entries, name)
        given: dict[int, np.ndarray] = {}
        for key, value in entries:
            for column, values in self._by_column(key, value, name):
                if column in given:
                    raise InputError(f"{name} gives the parameter {self.all[column].name!r} twice. Give it once.")
                if column is not None:
                    given[column] = values
        if any(
            isinstance(key, tuple) for key, _ in entries
        ):  # A pub's form, where a lone last axis is the parameter's.
            shapes = {values.shape for values in given.values()}
            given = {c: v[..., 0] if v.shape[-1:] == (1,) and v.shape[:-1] in shapes else v for c, v in given.items()}
        if missing := [p.name for column, p in enumerate(self.all) if column not in given]:
            raise InputError(f"{name} is missing {', '.join(missing[:6])}. Give a value for every parameter.")
        try:
            return np.stack(np.broadcast_arrays(*map(given.__getitem__, sorted(given))), -1) if given else np.empty(0)
        except ValueError as error:
            found = sorted({value.shape for value in given.values()})
            raise InputError(f"The values in {name} have batch shapes {found}, which do not broadcast.") from error

    def _check_labels(self, labels: list[Any], name: str) -> None:
        for label in labels:
            try:
                self._find(label)
            except QShiftError:
                raise InputError(
                    f"{name} has the label {label!r}, but the parameters of {self._holder} are {self._listing()}. "
                    "Label the values with those names, or pass a plain array, such as .to_numpy(), in that order."
                ) from None

    def _listing(self) -> str:
        names = [parameter.name for parameter in self.all]
        return ", ".join(names if len(names) <= 6 else [*names[:4], "…", names[-1]]) or "none"
