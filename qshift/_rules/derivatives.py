"""Schemes for the derivatives of expectation values and of distributions, each the cheapest that is found."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from .._common.arrays import distinct_rows, groups_of, pack, row_items, unpack
from .._common.errors import TooLargeError, check_size
from .._operators.observables import Terms
from .chain_rule import AnglePartials, ChainRule, chain_rule, common_cones
from .colouring import colour
from .mixed_derivatives import ParitySums, cheapest_sums, mixed_evaluations
from .requests import FEWER_ENTRIES, Request
from .scheme import Scheme
from .variables import Variables, variable_choices

_MOST_TO_LIST = 200  # Variables. The points of a Hessian by more of them are counted from the colours alone.
# Composite rotations that save only on a Hessian's diagonal are not worth the uneven weights on its other entries.
_WORTH_COMPOSING = 0.95

MAX_GRID = 3**13


@dataclass(frozen=True, eq=False)
class Shifting:
    """A request by some variables, which lie in the cones ``in_cone``: shape ``(variables, cones)``."""

    request: Request
    variables: Variables
    in_cone: np.ndarray

    @classmethod
    def cheapest(
        cls, request: Request, variables: Variables, in_cone: np.ndarray, terms: Terms | None = None
    ) -> Shifting:
        """The one with the fewest evaluations. ``in_cone`` is by angles, and by the terms if there are any."""
        strengths = np.ones(in_cone.shape[1]) if terms is None else terms.weights.power(2).sum(axis=0)
        choices = variable_choices(request, variables, in_cone, strengths)
        # High orders are dear to count, and favour what the Hessian favours.
        compared = replace(request, orders=(2,)) if request.orders[-1] > 2 and request.indices is None else request
        shiftings = [cls(compared, choice, choice.gather(in_cone)) for choice in choices]
        best = shiftings[0] if len(shiftings) == 1 else min(shiftings, key=lambda shifting: shifting.evaluations)
        if best is not shiftings[0] and request.orders[-1] > 1 and not variables.saves_evaluations:
            best = best if best.evaluations < _WORTH_COMPOSING * shiftings[0].evaluations else shiftings[0]
        return best if compared is request else replace(best, request=request)

    @cached_property
    def chain(self) -> ChainRule:
        """From derivatives by the variables to the entries."""
        return chain_rule(self.request.entries, self._partials, pack(self.in_cone))

    @cached_property
    def sums(self) -> ParitySums:
        """From evaluations to those derivatives."""
        used = np.unique(self.chain.slots[self.chain.slots >= 0])
        self.variables.require(used)
        self._partials.require(self.chain.used_partials)
        return cheapest_sums(self.chain.slots, self.variables, colour(self.in_cone, used))

    @cached_property
    def evaluations(self) -> float:
        """How many evaluations it takes. Beyond what can be planned: an estimate, or infinity above order 2."""
        request, order = self.request, self.request.orders[-1]
        used = np.intersect1d(self._partials.slot, np.flatnonzero(self.in_cone.any(axis=1)))
        if order == 2 and request.indices is None and not request.diagonal and len(used) > _MOST_TO_LIST:
            colours = colour(self.in_cone, used)
            if len(distinct_rows(np.column_stack([colours, self.variables.kinds])[used])[0]) == colours.max() + 1:
                return self._hessian_evaluations(used, colours)
        try:
            return self.sums.shifts.shape[0]
        except TooLargeError:
            return self._hessian_evaluations(used, colour(self.in_cone, used)) if order <= 2 else math.inf

    def _hessian_evaluations(self, used: np.ndarray, colours: np.ndarray) -> int:
        """The count for a full Hessian, if each colour has one spectrum. Any two colours meet in some cone."""
        curved = np.intersect1d(used, self._partials.slot[self._partials.starts[-1] :])
        sloped = used if 1 in self.request.orders else curved
        unmixed = np.concatenate([np.column_stack([used, used]), np.column_stack([np.full(len(sloped), -1), sloped])])
        total = cheapest_sums(unmixed, self.variables, colours).shifts.shape[0]
        samples = used[np.unique(colours[used], return_index=True)[1]]
        kinds = [samples[alike] for alike in groups_of(self.variables.kinds[samples])]
        for first, second in itertools.combinations_with_replacement(kinds, 2):
            if pairs := math.comb(len(first), 2) if first is second else len(first) * len(second):
                total += pairs * mixed_evaluations(first[0], second[-1], self.variables)
        return int(total)

    @cached_property
    def _partials(self) -> AnglePartials:
        return self.variables.partials(self.request.orders[-1])


def count_evaluations(request: Request, variables: Variables, in_cone: np.ndarray, terms: Terms | None = None) -> int:
    """The evaluations of a scheme up to order 2, found quickly and at any size. A distribution has no terms."""
    if not request.orders[-1]:
        return int(request.size > 0 and (terms is None or terms.weights.nnz > 0))
    return int(Shifting.cheapest(request, variables, in_cone, terms).evaluations)


def expectation_scheme(
    request: Request, variables: Variables, terms: Terms, in_cone: np.ndarray, is_wanted: np.ndarray | None = None
) -> tuple[Scheme, sparse.csr_array]:
    """The scheme, and its parts as weights on the terms. ``in_cone`` is ``(angles, terms)``.

    Each slot derivative reads only the terms whose cones hold all its slots. The rest would add nothing but
    shot noise, and in a shared evaluation they answer to other slots. If only some entries of some observables are
    needed, ``is_wanted`` says which, in the shape ``(entries, observables)``.
    """
    shifting = Shifting.cheapest(request, variables, in_cone, terms)
    chain, sums, in_cone = shifting.chain, shifting.sums, shifting.in_cone
    width, count = terms.weights.shape
    subsets, subset_of = distinct_rows(common_cones(chain.slots, pack(in_cone)))
    check_size(len(subsets) * terms.weights.nnz, "the table of observables", FEWER_ENTRIES, limit=10**9)

    # A candidate part is one observable cut down to one subset of the terms.
    entries = terms.weights.tocoo()
    subset, item = np.nonzero(unpack(subsets, count)[:, entries.col])
    candidates, candidate = distinct_rows(np.column_stack([subset, entries.row[item]]))
    cut = sparse.csr_array((entries.data[item], (candidate, entries.col[item])), (len(candidates), count))
    parts, part_of = _distinct_parts(cut)

    starts = np.searchsorted(candidates[:, 0], np.arange(len(subsets) + 1))
    wanted = subset_of[sums.derivative]
    check_size(int(np.diff(starts)[wanted].sum()), "the table of readings", FEWER_ENTRIES)
    k, candidate = row_items(starts, wanted)
    if is_wanted is not None:
        is_read = np.zeros((len(chain.slots), width), dtype=bool)
        np.logical_or.at(is_read, chain.source, is_wanted[chain.entry])
        kept = is_read[sums.derivative[k], candidates[candidate, 1]]
        k, candidate = k[kept], candidate[kept]
        parts, part_of[candidate] = (
            parts[(used := np.unique(part_of[candidate]))],
            used.searchsorted(part_of[candidate]),
        )
    readings, reading = distinct_rows(np.column_stack([sums.evaluation[k], part_of[candidate]]))
    rows = sums.derivative[k] * width + candidates[candidate, 1]
    weights = sparse.csr_array((sums.weight[k], (rows, reading)), (len(chain.slots) * width, len(readings)))
    offsets = np.outer((chain.slots < 0).all(axis=1), terms.constants).ravel()
    needed, run = np.unique(readings[:, 0], return_inverse=True)
    scheme = Scheme(
        request=request,
        axes=terms.shape,
        shifts=shifting.variables.spread(sums.shifts[needed]),
        shifts_angles=variables.are_angles,
        evaluation=np.arange(len(needed)),
        run=run,
        part=readings[:, 1],
        weights=weights,
        offsets=offsets,
        chain=chain,
    )
    return scheme, parts


def _distinct_parts(cut: sparse.csr_array) -> tuple[sparse.csr_array, np.ndarray]:
    """The distinct rows of a sparse matrix, and the number of each row among them."""
    numbers: dict[tuple[bytes, bytes], int] = {}
    keys = ((cut.indices[a:b].tobytes(), cut.data[a:b].tobytes()) for a, b in itertools.pairwise(cut.indptr))
    part_of = np.array([numbers.setdefault(key, len(numbers)) for key in keys], dtype=np.intp)
    return cut[np.unique(part_of, return_index=True)[1]], part_of


def distribution_scheme(request: Request, variables: Variables, in_cone: np.ndarray, axes: tuple[int, ...]) -> Scheme:
    """The scheme that reads all outputs from every evaluation. ``in_cone`` is ``(angles, 1)``."""
    shifting = Shifting.cheapest(request, variables, in_cone)
    chain, sums = shifting.chain, shifting.sums
    way_out = "Choose fewer qubits with qubits=, or fewer parameters with wrt=."
    check_size(len(sums.weight) * math.prod(axes), "the table of shifted distributions", way_out)
    shape = (len(chain.slots), sums.shifts.shape[0])
    weights = sparse.csr_array((sums.weight, (sums.derivative, sums.evaluation)), shape)
    return _every_output(request, axes, shifting.variables.spread(sums.shifts), variables.are_angles, weights, chain)


def grid_scheme(variables: Variables, terms: Terms, slots: np.ndarray) -> tuple[Scheme, sparse.csr_array]:
    """The scheme, and its parts, for the observables less their constants on the grid {0, +s, −s} of slots."""
    variables.require(slots)
    way_out = "Reconstruct over fewer parameters, with wrt=."
    check_size(3 ** len(slots), f"a reconstruction from 3^{len(slots)} points", way_out, limit=MAX_GRID)
    size, measured = 3 ** len(slots), np.flatnonzero(np.diff(terms.weights.indptr))
    check_size(size * terms.weights.shape[0], "a reconstruction of all the observables", way_out)
    nodes = np.array([0, 1, -1], dtype=np.int8)[np.indices((3,) * len(slots), dtype=np.int8).reshape(-1, size).T]
    evaluation, place = np.nonzero(nodes)
    offsets = variables.offsets(nodes[evaluation, place], slots[place])
    shifts = sparse.csr_array((offsets, (evaluation, slots[place])), (size, len(variables.steps())))
    weights = sparse.eye_array(size, size if len(measured) else 0, format="csr")
    scheme = _every_output(
        Request(size, (1,)), (len(measured),), shifts[: weights.shape[1]], True, weights, ChainRule.identity(size)
    )
    return scheme, terms.weights[measured]


def _every_output(
    request: Request,
    axes: tuple[int, ...],
    shifts: sparse.csr_array,
    shifts_angles: bool,
    weights: sparse.csr_array,
    chain: ChainRule,
) -> Scheme:
    """A scheme in which every output has the same weights on the evaluations."""
    width, count = math.prod(axes), shifts.shape[0]
    return Scheme(
        request=request,
        axes=axes,
        shifts=shifts,
        shifts_angles=shifts_angles,
        evaluation=np.arange(count),
        run=np.repeat(np.arange(count), width),
        part=np.tile(np.arange(width), count),
        weights=sparse.csr_array(sparse.kron(weights, sparse.eye_array(width), format="csr")),
        offsets=np.zeros(weights.shape[0] * width),
        chain=chain,
    )
