"""Expectation values and probabilities, with their derivatives, summed over light cones."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from .._circuit.light_cones import SimulatedCones, readout_subcircuit
from .._circuit.model import Model
from .._common.errors import TooLargeError
from .._operators.observables import Terms
from .._rules.requests import Request
from .._simulator.clusters import clusters
from .._simulator.tensor_networks.choice import choose_networks
from .._simulator.threads import in_turn
from .choice import can_sweep, choose_sweeps
from .deep_ladders import ladder_sweeps, refuse_if_hopeless, warn_of_shifts
from .full_space import FullSpace
from .network_space import NetworkSpace, network_sweeps
from .noisy_space import NoisySpace
from .state import FullState
from .sweeps import Contribution
from .symmetry import Sector
from .variables import KernelVariables

_NUMBERS_AT_ONCE = 2**22
_BINDINGS = 4  # A gradient takes about as long as so many values.
_SECTOR_CYCLES = 30_000_000  # A state that takes less is not worth setting up a second time, within its sector.
_HIGHEST_JET = 8  # The work on jets triples with each order.
_PLANNING_CYCLES = 5_000_000  # Less work than this is not worth the overhead of pubs.


class ExactOutputs:
    """K real functions of a circuit's state. Methods take P points, and differentiate by the model's m parameters."""

    _wide_spaces: tuple[type, ...] = (NetworkSpace,)

    def __init__(self, model: Model, constants: np.ndarray) -> None:
        self._model, self._constants = model, constants

    @property
    def serves_products(self) -> bool:
        """Whether the states can be had at all."""
        return self._clusters is not None

    @property
    def is_beyond_states(self) -> bool:
        """Whether its cones are so wide that it holds no state of them. Shifted pubs would then be far slower."""
        with suppress(TooLargeError):
            return any(isinstance(cluster.sweeps.space, self._wide_spaces) for cluster in self._clusters or ())
        return False

    def check_shifts(self, request: Request, evaluations: Callable[[], int]) -> None:
        """Where shifted circuits take its place, warn or refuse now if they are known to be slow or too large."""

    def serves(self, request: Request) -> bool:
        """Whether states can answer a request, and sooner than shifted evaluations would."""
        order = request.orders[-1]
        if order > 2 or self._clusters is None:
            return False
        if order < 2 or sum(cluster.hessian_cycles for cluster in self._clusters) < _PLANNING_CYCLES:
            return True
        # One evaluation gives every output, and is a third as dear as a row of one output's Hessian.
        slots, outputs = np.diff(self._model.dependence.indptr), max(len(cluster.outputs) for cluster in self._clusters)
        if request.indices is not None:
            evaluations = 4 * sum(slots[list(entry)].prod() for entry in request.indices)
        else:
            evaluations = (2 * slots**2 - slots).sum() if request.diagonal else 2 * slots.sum() ** 2
        return bool(evaluations > 3 * request.m * outputs)

    def serves_contracted(self, order: int) -> bool:
        """Whether ``contracted`` can be had at an order."""
        if order > _HIGHEST_JET or self._jet_clusters is None:
            return False
        spaces = (cluster.sweeps.space for cluster in self._jet_clusters)
        return all(isinstance(space, FullSpace) and space.holds(2 ** (order - 1)) for space in spaces)

    def tensors(self, points: np.ndarray, request: Request) -> list[np.ndarray]:
        """Each requested tensor, with the axes ``(P, K)`` in front."""
        return self._in_batches(partial(self._tensors, request), request.orders[-1], points)

    def weighted_gradient(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The gradient ``(P, m)`` of the outputs' sum, with ``weights`` ``(P, K)``."""
        return self._in_batches(self._weighted_gradient, 0, points, weights)[0]

    def hessian_product(self, points: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """The Hessian of each output times ``vectors`` ``(P, m)``: shape ``(P, K, m)``."""
        return self._in_batches(self._products, 1, points, vectors)[0]

    def weighted_hessian_product(self, points: np.ndarray, weights: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        """The Hessian of the outputs' sum, with ``weights`` ``(P, K)``, times ``vectors``: shape ``(P, m)``."""
        return self._in_batches(self._products, 0, points, vectors, weights)[0][:, 0]

    def contracted(self, points: np.ndarray, vectors: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        """The derivative of order n + 1 times n ``vectors`` ``(P, n, m)``: of each output, or of a weighted sum."""
        rows = (points, vectors) if weights is None else (points, vectors, weights)
        return self._in_batches(self._contracted, int(weights is None), *rows, kets=2 ** vectors.shape[1])[0]

    def _in_batches(
        self, compute: Callable[..., list[np.ndarray]], order: int, *rows: np.ndarray, kets: int = 1
    ) -> list[np.ndarray]:
        """Compute for few points at a time, so that derivatives of each output up to an order take little memory."""
        if len(rows[0]) <= 1:
            return compute(*rows)
        variables, readings = (
            self._variables.count + 1,
            sum(cluster.sweeps.space.readings for cluster in self._clusters or ()),
        )
        step = max(1, _NUMBERS_AT_ONCE // kets // (len(self._constants) * variables**order + variables + readings))
        if len(rows[0]) <= step:
            return compute(*rows)
        results: list[np.ndarray] = []

        def fill(start: int) -> None:
            found = compute(*(array[start : start + step] for array in rows))
            results.extend(np.empty((len(rows[0]), *each.shape[1:])) for each in found[len(results) :])
            for result, each in zip(results, found, strict=True):
                result[start : start + step] = each

        in_turn(fill, range(0, len(rows[0]), step))
        return results

    def _tensors(self, request: Request, points: np.ndarray) -> list[np.ndarray]:
        order, diagonal = request.orders[-1], request.diagonal
        chain, values = self._variables.chain(points, order, self._used), self._variables.values(points)
        orders = request.orders if chain is None and request.indices is None else range(order + 1)
        found = self._derivatives(self._clusters_at(points, order), values, orders, diagonal and chain is None)
        if chain is not None:
            if order == 2:
                found[2] = chain.bilinear(found[2]) + chain.curvature(found[1])
                found[2] = np.einsum("pkii->pki", found[2]) if diagonal else (found[2] + found[2].swapaxes(2, 3)) / 2
            found[1] = chain.pulled(found[1])
        if request.indices is None:
            return [found[order] for order in request.orders]
        entries = np.zeros((*found[0].shape, len(request.indices)))
        for place, entry in enumerate(request.indices):
            entries[..., place] = found[len(entry)].T[entry].T
        return [entries]

    def _weighted_gradient(self, points: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
        chain, values = self._variables.chain(points, 1, self._used), self._variables.values(points)
        total = np.zeros((len(points), len(self._variables.axes)))

        def add(cluster: Contribution) -> None:
            total[:, cluster.sweeps.axes] += cluster.sweeps.gradients(values, cluster.weighted(weights))[1][:, 0]

        in_turn(add, self._clusters or ())
        return [total if chain is None else chain.pulled(total)]

    def _derivatives(
        self, clusters: list[Contribution], values: np.ndarray, orders: Sequence[int], diagonal: bool
    ) -> dict[int, np.ndarray]:
        """The outputs' derivatives by the axes, of some ascending orders."""
        shape, axes, totals = (len(values), len(self._constants)), (len(self._variables.axes),), {}
        for order in orders:
            totals[order] = np.zeros(shape + (axes if diagonal and order else axes * order))
        if 0 in totals:
            totals[0] += self._constants

        def add(cluster: Contribution) -> None:
            tensors = cluster.derivatives(values, orders[-1])
            for order, total in totals.items():
                cluster.add(np.einsum("pkii->pki", tensors[2]) if diagonal and order == 2 else tensors[order], total)

        in_turn(add, clusters)
        return totals

    def _products(self, points: np.ndarray, vectors: np.ndarray, weights: np.ndarray | None = None) -> list[np.ndarray]:
        chain, values = self._variables.chain(points, 2, self._used), self._variables.values(points)
        moved = vectors if chain is None else chain.pushed(vectors)
        totals = np.zeros((2, len(points), len(self._constants) if weights is None else 1, len(self._variables.axes)))

        def add(cluster: Contribution) -> None:
            chosen = cluster.each_output if weights is None else cluster.weighted(weights)
            found = cluster.sweeps.products(values, chosen, moved[:, cluster.sweeps.axes])
            for total, tensor in zip(totals, found, strict=True):
                if weights is None:
                    cluster.add(tensor, total)
                else:
                    total[..., cluster.sweeps.axes] += tensor

        in_turn(add, self._clusters or ())
        gradients, products = totals
        return [products if chain is None else chain.pulled(products) + chain.curvature(gradients, vectors)]

    def _contracted(
        self, points: np.ndarray, vectors: np.ndarray, weights: np.ndarray | None = None
    ) -> list[np.ndarray]:
        count, axes = vectors.shape[1], len(self._variables.axes)
        used = {axis for cluster in self._jet_clusters or () for axis in cluster.sweeps.axes.tolist()}
        chain, values = self._variables.chain(points, count + 1, used), self._variables.values(points)
        if chain is None:
            jet = np.zeros((len(points), 2**count - 1, axes))
            jet[:, 2 ** np.arange(count) - 1] = vectors
        else:
            jet = chain.pushed_jet(vectors)
        totals = np.zeros((len(points), len(self._constants) if weights is None else 1, 2**count, axes))

        def add(cluster: Contribution) -> None:
            chosen, outputs = (
                (cluster.each_output, cluster.outputs) if weights is None else (cluster.weighted(weights), np.arange(1))
            )
            found = cluster.sweeps.jets(values, chosen, jet[..., cluster.sweeps.axes])
            totals[:, outputs[:, None, None], np.arange(2**count)[:, None], cluster.sweeps.axes] += found

        in_turn(add, self._jet_clusters or ())
        return [totals[:, :, -1] if chain is None else chain.pulled_jet(totals, vectors)]

    @cached_property
    def _used(self) -> set[int]:
        return {axis for cluster in self._clusters or () for axis in cluster.sweeps.axes.tolist()}

    @cached_property
    def _variables(self) -> KernelVariables:
        return KernelVariables(self._model)

    @cached_property
    def _clusters(self) -> list[Contribution] | None:
        """What each cluster adds to the outputs; or ``None`` if one is beyond the kernel."""
        return None if self._pure is None else self._cut(self._pure)

    def _clusters_at(self, points: np.ndarray, order: int) -> list[Contribution]:
        """The clusters that give derivatives up to an order at some points."""
        return self._clusters or []

    @cached_property
    def _jet_clusters(self) -> list[Contribution] | None:
        """The same clusters, with sweeps that can carry jets."""
        return None if self._pure is None else self._cut(self._pure, for_jets=True)

    @cached_property
    def _pure(self) -> Model | None:
        return self._model if self._model.is_pure else self._model.purified

    def _cut(self, pure: Model, for_jets: bool = False) -> list[Contribution] | None:
        raise NotImplementedError


class ExactExpectation(ExactOutputs):
    """The expectation values of K observables."""

    _wide_spaces = (NetworkSpace, NoisySpace)

    def __init__(self, model: Model, terms: Terms) -> None:
        super().__init__(model.compact, terms.constants)
        self._terms = terms

    @property
    def serves_overlaps(self) -> bool:
        """Whether ``overlaps`` can be had. It needs the full state, since light cones do not apply."""
        return self._full_state.serves

    def overlaps(self, points: np.ndarray) -> np.ndarray:
        """⟨ψ|M|∂ψ⟩, shape ``(P, K, m)``, with the global phase of the lowered gates."""
        means, gradients = self.tensors(points, Request(len(self._model.axes), (0, 1)))
        weights = np.column_stack([self._terms.constants, self._terms.weights.toarray()])
        return np.asarray(gradients / 2 + 1j * self._full_state.imaginary_overlaps(points, weights, means))

    def check_shifts(self, request: Request, evaluations: Callable[[], int]) -> None:
        """That can be told for the derivatives of a wide unitary circuit."""
        model, letters = self._model, self._terms.letters
        if model.is_pure and request.orders[-1]:
            cones = SimulatedCones.of_terms(model.gates, model.num_qubits, letters)
            if request.indices is None:
                refuse_if_hopeless(cones, letters, np.array(list(map(self._variables.moves, model.gates)), dtype=bool))
            warn_of_shifts(cones, letters, evaluations)

    @cached_property
    def _full_state(self) -> FullState:
        return FullState(self._model, self._terms.letters)

    def _clusters_at(self, points: np.ndarray, order: int) -> list[Contribution]:
        is_in_sector = order <= 1 and self._sector is not None and self._sector.holds(points)
        return (self._sectors_clusters if is_in_sector else self._clusters) or []

    @cached_property
    def _sector(self) -> Sector | None:
        spaces = [cluster.sweeps.space for cluster in self._clusters or ()]
        cycles = sum(space.cycles for space in spaces if not isinstance(space, self._wide_spaces))
        return Sector.of(self._model, self._terms.letters) if cycles > _SECTOR_CYCLES else None

    @cached_property
    def _sectors_clusters(self) -> list[Contribution] | None:
        assert self._sector is not None
        letters = self._terms.letters
        return self._through(SimulatedCones.of_terms(self._sector.gates, self._model.num_qubits, letters), letters)

    def _cut(self, pure: Model, for_jets: bool = False) -> list[Contribution] | None:
        letters = np.pad(self._terms.letters, ((0, 0), (0, pure.num_qubits - self._model.num_qubits)))
        cones = SimulatedCones.of_terms(pure.gates, pure.num_qubits, letters)
        if not for_jets and (networks := choose_networks(pure.gates, pure.num_qubits, letters, True, cones)):
            return [Contribution(network_sweeps(networks, self._variables), self._terms.weights)]
        if (found := self._through(cones, letters, for_jets)) is not None or for_jets:
            return found
        return ladder_sweeps(cones, letters, self._terms.weights, self._variables)

    def _through(self, cones: SimulatedCones, letters: np.ndarray, for_jets: bool = False) -> list[Contribution] | None:
        found = list(clusters(cones, _BINDINGS))
        if not all(can_sweep(cone, self._variables) for _, cone in found):
            return None
        weights = self._terms.weights
        return [
            choose_sweeps(cone, self._variables, letters[terms], weights[:, terms], for_jets) for terms, cone in found
        ]


class ExactDistribution(ExactOutputs):
    """The probabilities of the K outcomes on some wires, of which the first is the least significant."""

    def __init__(self, model: Model, wires: tuple[int, ...]) -> None:
        super().__init__(model.compact, np.zeros(2 ** len(wires)))
        self._wires = tuple(wires)

    def _cut(self, pure: Model, for_jets: bool = False) -> list[Contribution] | None:
        cone = readout_subcircuit(pure.gates, pure.num_qubits, self._wires)
        if not can_sweep(cone, self._variables):
            return None
        return [
            choose_sweeps(
                cone, self._variables, self._wires, sparse.eye_array(len(self._constants), format="csr"), for_jets
            )
        ]
