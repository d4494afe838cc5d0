"""Leibniz's rule, for coefficients that hold parameters.

With f = Σⱼ cⱼ(x)·gⱼ(x), where gⱼ is the mean of a fixed observable, an entry is

    ∂^e f = Σⱼ Σ_{μ ≤ e} (e choose μ) · ∂^μ cⱼ · ∂^(e−μ) gⱼ.

That is one more linear map after the chain rule. Which products it holds never depends on the point, so a term whose
coefficient is zero there still has its slope.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import comb

from .._circuit.coefficients import Partial, VaryingTerms
from .._circuit.model import Model
from .._circuit.taylor_series import Monomial
from .._common.arrays import distinct_rows
from .requests import Request
from .scheme import LastMap, Scheme


@dataclass(frozen=True)
class ProductRule:
    """The linear map from derivatives of the gⱼ to the requested entries of the outputs.

    Attributes:
        terms: The observables and their coefficients.
        axes: The derivative axis of each differentiated column.
        request: The entries of the outputs.
        inner: The entries of the gⱼ that they need.
        partials: The derivatives of the cⱼ that occur.
        entry: The entry that each product adds to.
        source: The inner entry in each product.
        factor: The partial in each product.
        times: How often each product occurs.
    """

    terms: VaryingTerms
    axes: Mapping[int, int]
    request: Request
    inner: Request
    partials: tuple[Partial, ...]
    entry: np.ndarray
    source: np.ndarray
    factor: np.ndarray
    times: np.ndarray

    @classmethod
    def of(cls, request: Request, terms: VaryingTerms, model: Model, moving_only: bool = False) -> ProductRule:
        """The rule for a request. With ``moving_only``, it has only the products in which a cⱼ is differentiated."""
        nowhere, order = np.empty((0, len(model.parameters.all))), request.orders[-1]
        partials = tuple(
            (j, monomial)
            for j, formula in enumerate(terms.formulas)
            for monomial in formula.expand(nowhere, model.axes, order).terms
            if monomial or not moving_only
        )
        found = {monomial: _without(request.entries, monomial) for monomial in {(), *(mu for _, mu in partials)}}
        none = [each[:0] for each in found[()]]
        entry, rest, times = map(np.concatenate, zip(none, *(found[mu] for _, mu in partials), strict=True))
        factor = np.repeat(np.arange(len(partials)), [len(found[mu][0]) for _, mu in partials])
        has_terms = np.diff(terms.weights.indptr)[[j for j, _ in partials]] > 0
        counts = has_terms[factor] | (rest < 0).all(axis=1)  # A constant gⱼ has no derivatives.
        entry, rest, times = entry[counts], rest[counts], times[counts]
        used, factor = np.unique(factor[counts], return_inverse=True)
        inner = _request_for(rest, request)
        rest = rest[:, order - inner.orders[-1] :]
        numbers = distinct_rows(np.vstack([inner.entries, rest]).astype(np.intp))[1]
        source = np.argsort(numbers[: len(inner.entries)])[numbers[len(inner.entries) :]]
        return cls(terms, model.axes, request, inner, tuple(partials[k] for k in used), entry, source, factor, times)

    @cached_property
    def observable(self) -> np.ndarray:
        """The j of each product."""
        return np.array([j for j, _ in self.partials], dtype=np.intp)[self.factor]

    @property
    def is_wanted(self) -> np.ndarray:
        """Whether some product holds each inner entry of each gⱼ."""
        wanted = np.zeros((len(self.inner.entries), len(self.terms.owner)), dtype=bool)
        wanted[self.source, self.observable] = True
        return wanted

    @property
    def measured(self) -> Request | None:
        """The inner request without what only constants need, if anything is left."""
        entries = self.inner.entries[self.is_wanted[:, np.diff(self.terms.weights.indptr) > 0].any(axis=1)]
        return _request_for(entries, self.inner) if len(entries) else None

    def values(self, points: np.ndarray) -> np.ndarray:
        """The partials at each point."""
        return self.terms.coefficients(points, self.axes, self.partials)

    def matrix(self, values: np.ndarray) -> sparse.csr_array:
        """From the partials at P points, the map from (point, inner entry, j) to (point, entry, output)."""
        terms, point = self.terms, np.arange(len(values))[:, None]
        outer, inner = (len(self.request.entries), len(terms.written)), (len(self.inner.entries), len(terms.owner))
        rows = (point * outer[0] + self.entry) * outer[1] + terms.owner[self.observable]
        columns = (point * inner[0] + self.source) * inner[1] + self.observable
        shape = (len(values) * outer[0] * outer[1], len(values) * inner[0] * inner[1])
        return sparse.csr_array(((self.times * values[:, self.factor]).ravel(), (rows.ravel(), columns.ravel())), shape)

    def after(self, scheme: Scheme) -> Scheme:
        """The scheme of the outputs, from that of the inner request."""
        return replace(scheme, request=self.request, axes=self.terms.axes, chain=_ChainThenProducts(scheme.chain, self))


@dataclass(frozen=True)
class _ChainThenProducts:
    chain: LastMap
    rule: ProductRule
    is_constant: bool = False

    @property
    def typical(self) -> LastMap:
        return _ChainThenProducts(self.chain.typical, self.rule, is_constant=True)

    def size(self, width: int) -> int:
        return max(self.chain.size(len(self.rule.terms.owner)), len(self.rule.entry))

    def matrix(self, points: np.ndarray, width: int) -> sparse.csr_array:
        if self.is_constant:  # Near 1 and unequal, or the weights of a term in (a − b)·Z would cancel.
            values = np.tile(1 + np.sin(np.arange(len(self.rule.partials)) ** 2.0) / 2, (len(points), 1))
        else:
            values = self.rule.values(points)
        return self.rule.matrix(values) @ self.chain.matrix(points, len(self.rule.terms.owner))


def _without(entries: np.ndarray, monomial: Monomial) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The entries e that hold a monomial μ, each e − μ, and each (e choose μ)."""
    rest, times = entries.astype(np.intp), np.ones(len(entries))
    for axis, power in Counter(monomial).items():
        is_axis = rest == axis
        times *= comb(is_axis.sum(axis=1), power).round()
        rest = np.where(is_axis & (is_axis.cumsum(axis=1) <= power), -1, rest)
    (held,) = np.nonzero(times)
    return held, np.sort(rest[held], axis=1), times[held]


def _request_for(entries: np.ndarray, like: Request) -> Request:
    """A request that holds some entries. Whole tensors are planned better than lists, so it keeps the form."""
    orders = tuple(np.unique((entries >= 0).sum(axis=1)).tolist()) or (0,)
    if like.indices is None:
        return Request(like.m, orders, like.diagonal)
    indices = tuple(tuple(axis for axis in row if axis >= 0) for row in distinct_rows(entries)[0].tolist())
    return Request(like.m, orders[-1:], indices=indices)
