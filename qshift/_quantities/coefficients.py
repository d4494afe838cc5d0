"""Exact derivatives of observables whose coefficients hold parameters.

The product rule has two kinds of terms. Those that differentiate no coefficient make the derivative of one fixed
observable, which takes one sweep however many coefficients there are. The others need only lower orders.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._adjoint.outputs import ExactOutputs
from .._circuit.coefficients import VaryingTerms
from .._circuit.model import Model
from .._rules.product_rule import ProductRule
from .._rules.requests import Contraction, Request

_SWEEPS_WORTH_SAVING = 2  # With more fixed observables than this for each output, they are summed before a sweep.


@dataclass(frozen=True)
class WithCoefficients:
    """Answers a request of at most second order, from the ``exact`` means of the fixed observables."""

    exact: ExactOutputs
    terms: VaryingTerms
    model: Model
    request: Request

    def tensors(self, points: np.ndarray, contraction: Contraction) -> list[np.ndarray] | None:
        """Each tensor that the contraction leaves; or ``None`` where pubs are the better way."""
        if (fixed := self._at_fixed_coefficients(points, contraction)) is None:
            return None
        if not len(self._rule.entry):
            return fixed
        if (moving := self._by_coefficients(points, contraction)) is None:
            return None
        return [a + b.reshape(a.shape) for a, b in zip(fixed, moving, strict=True)]

    def _at_fixed_coefficients(self, points: np.ndarray, contraction: Contraction) -> list[np.ndarray] | None:
        exact, request, terms, vectors = self.exact, self.request, self.terms, contraction.vectors
        shares = terms.factors(points)[:, None] * (terms.owner == np.arange(len(terms.written))[:, None])
        if contraction.weights is not None:
            shares = contraction.weights[:, None] @ shares
        sums = shares.swapaxes(0, 1)
        if vectors is not None:
            return [np.stack([exact.weighted_hessian_product(points, each, vectors) for each in sums], axis=1)]
        is_gradient = request.orders[-1] == 1 and request.indices is None
        if is_gradient and len(terms.owner) > _SWEEPS_WORTH_SAVING * len(sums):
            gradients = np.stack([exact.weighted_gradient(points, each) for each in sums], axis=1)
            if request.orders == (1,):
                return [gradients]
            return [shares @ exact.tensors(points, replace(request, orders=(0,)))[0][..., None], gradients]
        if not exact.serves(request):
            return None
        return [shares @ each.reshape(*shares.shape[::2], -1) for each in exact.tensors(points, request)]

    def _by_coefficients(self, points: np.ndarray, contraction: Contraction) -> list[np.ndarray] | None:
        rule, count, width = self._rule, len(points), len(self.terms.written)
        inner = np.zeros((count, len(self.terms.owner), len(rule.inner.entries)))
        for tensor, places in zip(self.exact.tensors(points, rule.inner), rule.inner.places, strict=True):
            inner[..., places] = tensor
        flat = rule.matrix(rule.values(points)) @ inner.swapaxes(1, 2).ravel()
        if contraction:
            flat = contraction.matrix(self.request, width, count) @ flat
        request, axes = contraction.result(self.request, (width,))
        table = flat.reshape(count, len(request.entries), math.prod(axes)).swapaxes(1, 2)
        return [table[..., places] for places in request.places]

    @cached_property
    def _rule(self) -> ProductRule:
        return ProductRule.of(self.request, self.terms, self.model, moving_only=True)
