"""Observables that are not all sums of Pauli terms. Each kind has circuits of its own, and all share the same jobs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, TypeAlias

import numpy as np

from .._circuit.coefficients import VaryingTerms
from .._circuit.model import Model
from .._common.errors import InputError
from .._journal.subjects import Description
from .._measurement.grouping import Grouping
from .._measurement.joining import JoinedReadout
from .._measurement.readout import Readout
from .._operators.observables import Terms
from .._pipeline.quantity import FromStates, Quantity, Topic
from .._pipeline.setup import Connection, Setup, Sizes
from .._rules.parameter_shift import BaseRule
from .._rules.requests import Contraction, Request
from .._simulator.estimator import LocalEstimator
from .._simulator.primitive import twin_of, with_noise
from .._simulator.sampler import ExpectedSampler, LocalSampler
from .cvar import CVaR, TailSetup
from .expectation import ExpectationSetup
from .function import FunctionSetup
from .observables import ObservableList
from .projector import OverlapSetup, Projector

Member: TypeAlias = ExpectationSetup | OverlapSetup | TailSetup


def sampler_in_place_of(estimator: Any) -> LocalSampler:
    """The embedded sampler that stands for the embedded estimator, with its noise and its random numbers."""
    if estimator is None:
        return LocalSampler()
    if type(estimator) is not LocalEstimator or estimator.default_precision:
        raise InputError(
            f"A Projector or a CVaR is read from bit strings, which {type(estimator).__name__} does not give. Pass "
            "sampler= in place of estimator=. It measures any Pauli terms in the same list too."
        )
    return twin_of(estimator, LocalSampler)


class JoinedSetup(FunctionSetup):
    """A circuit on a Sampler, with observables that are not all sums of Pauli terms."""

    def __init__(
        self, model: Model, connection: Connection, light_cones: bool, observables: ObservableList, grouping: Grouping
    ) -> None:
        super().__init__(model, connection, light_cones)
        self._plain_model, self.observables, self._grouping = model, observables, grouping
        self.members = [self._member(kind) for kind in observables.kinds]

    def _member(self, kind: Terms | Projector | CVaR) -> Member:
        common = self._plain_model, self.connection, self.light_cones
        if isinstance(kind, Terms):
            return ExpectationSetup(*common, kind, self._grouping)
        return OverlapSetup(*common, kind) if isinstance(kind, Projector) else TailSetup(*common, kind)

    def _with_model(self, model: Model) -> Self:
        return type(self)(model, self.connection, self.light_cones, self.observables, self._grouping)

    def _describe(self, description: Description) -> None:
        super()._describe(description)
        description.add("joined", self.shape)
        for member, outputs in zip(self.members, self.observables.outputs, strict=True):
            description.add(outputs.tolist())
            member._describe(description)

    @property
    def shape(self) -> tuple[int, ...]:
        """The observable axes of a result."""
        return self.observables.shape

    def quantity(self, request: Request, rule: BaseRule) -> Quantity:
        """Some derivatives of each observable."""
        return JoinedDerivatives(self, request, rule, tuple(member.quantity(request, rule) for member in self.members))

    @cached_property
    def ideal(self) -> JoinedSetup:
        """This function, with exact values and exact variances, on the embedded simulator."""
        return self._on(ExpectedSampler(), None)

    @cached_property
    def expected(self) -> JoinedSetup:
        """This function with exact means and variances: under its primitive's noise if that is known, or else ideal."""
        if self.noise is None:
            return self.ideal
        twin = self._on(with_noise(ExpectedSampler(), self.noise), self.connection.pass_manager)
        for own, other in zip(self.members, twin.members, strict=True):
            _submitting(other).compiler = _submitting(own).compiler.on(twin.device)
        return twin

    def _on(self, sampler: LocalSampler, pass_manager: Any) -> JoinedSetup:
        connection = self._stand_in(sampler, "sampler", pass_manager)
        return JoinedSetup(self._plain_model, connection, self.light_cones, self.observables, self._grouping)

    @cached_property
    def motion(self) -> Model:
        """The circuit's gates, the targets' and the coefficients."""
        targets = [each.target_model for each in self.members if isinstance(each, OverlapSetup) and each.target_model]
        return self.members[0].motion.with_angles_of(targets)

    @property
    def varying_terms(self) -> VaryingTerms | None:
        """Those of the first member, which has all the Pauli terms."""
        return self.members[0].varying_terms

    def sizes(self, point: np.ndarray) -> Sizes:
        """The largest of any output."""
        slopes, extents, means, variances, are_relative = zip(
            *(member.sizes(point) for member in self.members), strict=True
        )
        return Sizes(max(slopes), max(extents), means[0], variances[0], all(are_relative))

    @cached_property
    def frequencies(self) -> list[np.ndarray | None]:
        """For each parameter, the frequencies that any output can hold along it, if they can be listed."""
        along = zip(*(member.frequencies for member in self.members), strict=True)
        return [None if any(each is None for each in own) else _distinct(np.concatenate(own)) for own in along]

    @cached_property
    def is_periodic(self) -> np.ndarray:
        """Whether every output has a Fourier series along each parameter."""
        return np.asarray(np.all([member.is_periodic for member in self.members], axis=0))


def _submitting(member: Member) -> Setup:
    """The setup whose circuits are sent."""
    return member.undoing if isinstance(member, OverlapSetup) else member


def _distinct(frequencies: np.ndarray) -> np.ndarray:
    ordered = np.sort(frequencies)
    return ordered[np.diff(ordered, prepend=0) > 1e-9 * ordered]


@dataclass(frozen=True)
class JoinedDerivatives(Quantity):
    """One request of each member of a setup, in the same jobs."""

    setup: JoinedSetup
    request: Request
    rule: BaseRule
    members: tuple[Quantity, ...]

    @property
    def topic(self) -> Topic:
        return Topic(("expectation",), self.rule, self.request)

    def readout(self) -> Readout:
        readouts = [member.readout() for member in self.members]
        return JoinedReadout(readouts, self.setup.observables.outputs, self.setup.shape)

    def from_states(self) -> FromStates | None:
        return self._joined([member.from_states() for member in self.members])

    def from_noisy_states(self) -> FromStates | None:
        return self._joined([member.from_noisy_states() for member in self.members])

    def heeding_noise(self) -> Quantity | None:
        members = tuple(member.heeding_noise() or member for member in self.members)
        return None if members == self.members else replace(self, members=members)

    def _joined(self, found: Sequence[FromStates | None]) -> FromStates | None:
        each, outputs, shape = [own for own in found if own], self.setup.observables.outputs, self.setup.shape
        if len(each) < len(found):
            return None
        if len(each) == 1:
            return replace(each[0], axes=shape)

        def tensors(points: np.ndarray, contraction: Contraction) -> list[np.ndarray] | None:
            weights, results = contraction.weights, []
            for states, own in zip(each, outputs, strict=True):
                result = states.tensors(
                    points, replace(contraction, weights=None if weights is None else weights[:, own])
                )
                if result is None:
                    return None
                results.append([np.reshape(t, (len(points), len(own) if weights is None else 1, -1)) for t in result])
            if weights is not None:
                return list(map(sum, zip(*results, strict=True)))  # type: ignore[arg-type]
            order = np.argsort(np.concatenate(outputs))
            return [np.concatenate(parts, axis=1)[:, order] for parts in zip(*results, strict=True)]

        return FromStates(
            self.request,
            shape,
            tensors,
            evaluations=lambda: sum(states.evaluations() for states in each),
            angles=lambda: max(states.angles() for states in each),
            contracts=lambda: all(states.contracts() for states in each),
        )
