"""The result of a measurement: its value, its error bars and their covariance."""

from __future__ import annotations

import html
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import sparse

from ._common.cost import Cost
from ._common.errors import MAX_NUMBERS, InputTypeError, check_size
from ._common.on_demand import OnDemand


class Covariance(NamedTuple):
    """Entry a of a flat tensor is ``factors[a]`` times row ``rows[a]`` of L·n, where the noise n has the covariance K.

    Attributes:
        loadings: L.
        sources: K.
    """

    loadings: sparse.csr_array
    sources: sparse.csr_array
    rows: np.ndarray
    factors: np.ndarray

    @classmethod
    def zero(cls, size: int) -> Covariance:
        """That of an exact tensor."""
        return cls(sparse.csr_array((1, 1)), sparse.csr_array((1, 1)), np.zeros(size, dtype=np.intp), np.zeros(size))

    @classmethod
    def of_independent(cls, parts: Sequence[Covariance]) -> Covariance:
        """That of independent tensors, one after another."""
        loadings, sources, rows, factors = zip(*parts, strict=True)
        starts = np.cumsum([0, *(each.shape[0] for each in loadings[:-1])])
        return cls(
            sparse.block_diag(loadings, format="csr"),
            sparse.block_diag(sources, format="csr"),
            np.concatenate([own + start for own, start in zip(rows, starts, strict=True)]),
            np.concatenate(factors),
        )

    def matrix(self) -> np.ndarray:
        """The covariance between all entries."""
        return np.asarray(self._between_rows().toarray()[np.ix_(self.rows, self.rows)] * np.outer(*[self.factors] * 2))

    def compact(self) -> Covariance:
        """This covariance, multiplied out if that is smaller."""
        if (count := self.loadings.shape[0]) ** 2 > self.loadings.nnz + self.sources.nnz:
            return self
        return self._replace(loadings=sparse.eye_array(count, format="csr"), sources=self._between_rows())

    def _between_rows(self) -> sparse.csr_array:
        return self.loadings @ self.sources @ self.loadings.conj().T


_LARGEST_TABLE = 12


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(NDArrayOperatorsMixin):
    """A measured tensor with its error bars and its cost.

    It converts with ``np.asarray``. Arithmetic, comparison and indexing act on its value, and give plain arrays.

    Attributes:
        value: The tensor, read-only. Its axes are the batch, then the observables or outcomes, then the
            derivatives. It is a float if there are none.
        std_error: The standard error of each entry from shot noise, in the same shape. It is zero only for
            what is exact. Device noise and a rule's bias are not in it. For a complex entry it is real, √E|δ|².
        cost: What was spent on it, now or in the run that a journal replays. Estimates from one shared batch each
            carry that batch's cost. For a result computed from states, it is what a primitive would have run.
        error_is_bound: Whether ``std_error`` is only an upper bound, because the primitive does not report how
            terms that it measured together are correlated.
        unmitigated: With ``mitigation=``, what the device gave in the same request, uncorrected; otherwise ``None``.

    Example:
        >>> gradient = f.gradient([0.3])  # f = cos t
        >>> gradient
        Estimate([-0.29552], exact, 2 evaluations)
        >>> gradient.std_error, gradient.covariance()
        (array([0.]), array([[0.]]))
        >>> 0.3 - 0.1 * gradient, f"{gradient[0]:.2f}"
        (array([0.32955202]), '-0.30')
    """

    value: Any
    std_error: Any
    cost: OnDemand[Cost] = OnDemand()
    error_is_bound: bool = False
    _covariance: Callable[[], Covariance] | None = field(default=None, compare=False)
    unmitigated: Estimate | None = field(default=None, kw_only=True)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the value."""
        return np.shape(self.value)

    def covariance(self) -> np.ndarray:
        """The covariance between all entries, built on demand, in shape ``shape + shape``.

        It accounts for evaluations that entries share. Where ``error_is_bound`` is true, or an Estimator samples from
        a backend, it leaves out the correlation between different terms of one evaluation. For complex entries it
        is E[δ_a·δ_b*].

        Raises:
            QShiftError: If it would hold more than 50 million numbers.
        """
        check_size(np.size(self.value) ** 2, "this covariance", "Use std_error, or ask for fewer entries.")
        shape = self.shape * 2
        return np.zeros(shape) if self._covariance is None else self._covariance().matrix().reshape(shape)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "cost": self.cost}

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.value, dtype=dtype, copy=copy is not False)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(target, Estimate) for target in options.get("out", ())):
            raise InputTypeError("An estimate cannot be changed in place. Work on np.asarray(estimate).")
        return getattr(ufunc, method)(*(x.value if isinstance(x, Estimate) else x for x in inputs), **options)

    def __getitem__(self, index: Any) -> Any:
        return self.value[index]

    def __format__(self, specification: str) -> str:
        return format(self.value, specification) if specification else repr(self)

    def __float__(self) -> float:
        if np.ndim(self.value):
            raise InputTypeError(f"This estimate has shape {self.value.shape}, so it is no float. Index its .value.")
        return float(self.value)

    def __repr__(self) -> str:
        value, error = (
            np.array2string(np.asarray(numbers), precision=digits, separator=", ", threshold=200, prefix=" " * 9)
            for numbers, digits in ((self._tidy(), 6), (self.std_error, 6))
        )
        if not np.any(self.std_error):
            return f"Estimate({value}, exact, {self._spending()})"
        gap = "\n       " if len(value) > 40 else " "
        return f"Estimate({value}{gap}± {error},{gap}{self._spending()})"

    def _repr_html_(self) -> str:
        if np.ndim(self.value) > 2 or max(np.shape(self.value), default=0) > _LARGEST_TABLE:
            return f"<pre>{html.escape(repr(self))}</pre>"
        rows = (
            "".join(f"<td>{_with_error(value, error)}</td>" for value, error in zip(*row, strict=True))
            for row in zip(np.atleast_2d(self._tidy()), np.atleast_2d(self.std_error), strict=True)
        )
        kind = "estimate" if np.any(self.std_error) else "exact"
        return f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table><small>{kind}, {self._spending()}</small>"

    def _tidy(self) -> np.ndarray:
        """The value without the rounding errors that would force scientific notation on all of it."""
        least = 1e-14 * np.abs(self.value).max(initial=0)
        real, imaginary = (
            np.where(np.abs(part) > least, part, 0.0) for part in (np.real(self.value), np.imag(self.value))
        )
        return real + 1j * imaginary if np.iscomplexobj(self.value) else real

    def _spending(self) -> str:
        counts = [(self.cost.evaluations, "evaluation"), *([(self.cost.shots, "shot")] if self.cost.shots else [])]
        words = [f"{count:,} {noun}{'s' * (count != 1)}" for count, noun in counts]
        return ", ".join(words + ["errors are upper bounds"] * self.error_is_bound)


def factored_covariance(estimate: Estimate) -> Covariance | None:
    """The covariance of the flat value; ``None`` if it is zero, or too large ever to be asked for."""
    if estimate._covariance is None or np.size(estimate.value) ** 2 > MAX_NUMBERS:
        return None
    return estimate._covariance()


def _with_error(value: complex, error: float) -> str:
    if not error:
        return f"{value:.6g}"
    decimals = max(0, 1 - int(np.floor(np.log10(error))))
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"
