"""Expectation values and their derivatives."""

from __future__ import annotations

import copy
import weakref
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from .._adjoint.outputs import ExactExpectation, ExactOutputs
from .._circuit.coefficients import VaryingTerms
from .._circuit.formulas import Formula
from .._circuit.light_cones import Cones, TermProbes, angles_in_cones, light_cones
from .._circuit.model import Model
from .._common.errors import InputError, check_size
from .._common.progress import work_bar
from .._journal.subjects import Description
from .._measurement.estimator import EstimatorReadout
from .._measurement.grouping import Grouping
from .._measurement.observables import Observed, PartsReadout
from .._measurement.sampler import ParityReadout
from .._mitigation.quantity import Anchor, Mitigated, MitigationName, anchor_of
from .._mitigation.readout import Calibrator
from .._operators.observables import Terms
from .._pipeline.experiment import Experiment
from .._pipeline.quantity import FromStates, Quantity, Topic, derivatives_from_states
from .._pipeline.setup import Connection, Sizes
from .._rules.derivatives import count_evaluations, expectation_scheme, grid_scheme
from .._rules.parameter_shift import BaseRule, ParameterShift
from .._rules.product_rule import ProductRule
from .._rules.reconstruction import Reconstruction
from .._rules.requests import FEWER_ENTRIES, Request
from .._rules.scheme import Scheme
from .._rules.variables import Variables
from .._shots.forms import Shots
from .._simulator.estimator import ExpectedEstimator
from .._simulator.noise.contraction import MOST_QUBITS
from .._simulator.primitive import with_noise
from .._simulator.sampler import ExpectedSampler
from .coefficients import WithCoefficients
from .function import FunctionSetup
from .noisy import NoisyTerms, caveat_of_spread_angles


class ExpectationSetup(FunctionSetup):
    """A circuit and the ``terms`` of its observables, on a primitive.

    Args:
        splits_bases: Whether an Estimator gets each measurement basis on its own, as a Sampler does.
        mitigation: How the device's bias is corrected, if it is.

    Attributes:
        calibrator: What calibrates its requests, if anything does.
    """

    def __init__(
        self,
        model: Model,
        connection: Connection,
        light_cones: bool,
        terms: Terms,
        grouping: Grouping,
        splits_bases: bool = False,
        mitigation: MitigationName = None,
    ) -> None:
        super().__init__(model, connection, light_cones)
        self.terms, self.grouping, self._splits_bases = terms, grouping, splits_bases
        self.mitigation, self._anchor = mitigation, Anchor()
        self.calibrator = Calibrator(self.compiler, terms) if mitigation else None

    def _with_model(self, model: Model) -> Self:
        options = self.grouping, self._splits_bases, self.mitigation
        return type(self)(model, self.connection, self.light_cones, self.terms, *options)

    def experiment(self, quantity: Quantity) -> Experiment:
        """The experiment that measures a quantity, with a calibration if that is asked for."""
        return super().experiment(Mitigated(quantity, self.calibrator, self._anchor) if self.calibrator else quantity)

    def anchored(self, points: np.ndarray | None) -> Self:
        """This function, calibrated by the paths of some fixed points; or with ``None``, not at all."""
        twin = copy.copy(self)
        twin.replay, twin._experiments = self.replay, copy.copy(self._experiments)  # A copy of those starts empty.
        twin.calibrator, twin._anchor = (None, Anchor()) if points is None else (self.calibrator, anchor_of(points))
        return twin

    def revivable(self) -> Callable[[], ExpectationSetup]:
        """What gives this setup, or an equal one if it has been let go. It keeps no simulation in memory."""
        arguments = self.model, self.connection, self.light_cones, self.terms, self.grouping, self._splits_bases
        this = weakref.ref(self)
        return lambda: this() or ExpectationSetup(*arguments)

    def _describe(self, description: Description) -> None:
        super()._describe(description)
        description.add(self.grouping, self.shape)
        terms, fixed = self.terms, np.arange(len(self.terms.constants))
        if isinstance(terms, VaryingTerms):
            fixed = fixed[[terms.written[owner] is None for owner in terms.owner]]
            description.add([operator is None for operator in terms.written])
            for operator in (each for each in terms.written if each is not None):
                description.add_expressions(operator, self.model.parameters.all)
        description.add_observables(terms.letters, terms.weights[fixed], terms.constants[fixed])
        if self.mitigation:
            description.add(self.mitigation)

    @property
    def shape(self) -> tuple[int, ...]:
        """The observable axes of a result."""
        return self.terms.axes if isinstance(self.terms, VaryingTerms) else self.terms.shape

    def quantity(self, request: Request, rule: BaseRule) -> Quantity:
        """Some derivatives of each observable."""
        return ExpectationDerivatives(self, request, rule)

    @cached_property
    def motion(self) -> Model:
        """The model, with the coefficients that hold parameters."""
        return self.model.with_angles_of((), self._coefficients)

    @cached_property
    def is_periodic(self) -> np.ndarray:
        """Whether each parameter is in no coefficient."""
        return ~np.isin(self.model.parameters.wrt, [column for each in self._coefficients for column in each.columns])

    def sizes(self, point: np.ndarray) -> Sizes:
        """What to expect of the outputs near a point."""
        return Sizes.of(self._terms_at(point))

    @property
    def varying_terms(self) -> VaryingTerms | None:
        """Its terms, if their coefficients hold parameters."""
        return self.terms if isinstance(self.terms, VaryingTerms) else None

    @property
    def _coefficients(self) -> list[Formula]:
        return [each for each in self.varying_terms.formulas if each.columns] if self.varying_terms else []

    def _terms_at(self, point: np.ndarray) -> Terms:
        return self.terms.at(point) if isinstance(self.terms, VaryingTerms) else self.terms

    @cached_property
    def exact(self) -> ExactExpectation:
        """The function computed from states, whatever the primitive."""
        return ExactExpectation(self.model, self.terms)

    @cached_property
    def _spreads_states(self) -> bool:
        if self.model.num_qubits <= MOST_QUBITS:
            return False
        with work_bar(self.options.progress):
            exact = self.exact if self.noise is None else self.noisy.exact
            return exact is not None and exact.is_beyond_states

    def reconstruct(self, point: np.ndarray, rule: ParameterShift, shots: Shots) -> Reconstruction:
        """The whole function, from a grid around a point."""
        model, terms, slots = self.model, self.terms, (quantity := Grid(self, rule)).slots
        if not self.is_periodic.all():
            name = model.parameters.differentiated[int(self.is_periodic.argmin())].name
            raise InputError(
                f"reconstruct finds a Fourier series, and a coefficient holds {name!r}. Leave it out of wrt=."
            )
        summing = terms.summing(point) if isinstance(terms, VaryingTerms) else None
        (measured,) = self.experiment(quantity).estimate(point[None], (), shots, None)
        grid = np.repeat(terms.constants[:, None], 3 ** len(slots), axis=1)
        grid[np.diff(terms.weights.indptr) > 0] += measured.value
        grid = (grid if summing is None else summing @ grid).reshape(*self.shape, -1)
        return Reconstruction(model, point, slots, Variables(model, rule).steps()[slots], grid, measured.cost)

    @cached_property
    def ideal(self) -> ExpectationSetup:
        """This function, with exact values and exact variances, on the embedded simulator.

        Its bases and its splits of shots are those that this function would use with no mitigation.
        """
        return self._ideal_with(None)

    def _ideal_with(self, mitigation: MitigationName) -> ExpectationSetup:
        connection = self._stand_in(ExpectedEstimator(), "estimator")
        choices = self.grouping, self.device.role == "sampler", mitigation
        return ExpectationSetup(self.model, connection, self.light_cones, self.terms, *choices)

    @cached_property
    def expected(self) -> ExpectationSetup:
        """This function with exact means and variances: under its primitive's noise if that is known, or else ideal."""
        if self.noise is None:
            return self._ideal_with(self.mitigation) if self.mitigation else self.ideal
        role = self.device.primitive.role
        primitive = with_noise(ExpectedSampler() if role == "sampler" else ExpectedEstimator(), self.noise)
        connection = self._stand_in(primitive, role, self.compiler.pass_manager)
        twin = ExpectationSetup(self.model, connection, self.light_cones, self.terms, self.grouping)
        twin.compiler = self.compiler.on(twin.device)
        twin.mitigation, twin.calibrator = self.mitigation, self.calibrator and self.calibrator.on(twin.device)
        return twin

    @cached_property
    def noisy(self) -> NoisyTerms:
        """The terms under the primitive's noise."""
        return NoisyTerms(self.compiler, self.terms, self.device.role == "estimator" and self.grouping != "commuting")

    @cached_property
    def _cones(self) -> Cones | None:
        gates, letters = self.model.gates, self.terms.letters
        return light_cones(gates, self.model.num_qubits, TermProbes(letters, len(gates))) if self.light_cones else None

    @cached_property
    def reach(self) -> np.ndarray:
        """Whether each angle is in each term's light cone, shape ``(angles, terms)``."""
        return (
            self.true_reach if self.heeds_noise else angles_in_cones(self.model, self._cones, len(self.terms.letters))
        )

    @property
    def true_reach(self) -> np.ndarray:
        """The ``reach`` with the primitive's noise, if it has any."""
        if self.noise is not None and self.light_cones:
            return self.noisy.reach
        return angles_in_cones(self.model, self._cones, len(self.terms.letters))

    def readout(self, scheme: Scheme, parts: sparse.csr_array) -> PartsReadout:
        """A scheme's readout for an even number of shots. An Estimator forms qubit-wise bases itself, unless told."""
        origins, device = None if self._cones is None else self._cones.qubits, self.device
        observed = Observed(scheme, parts, self.terms.letters, origins, self.grouping)
        if device.role == "sampler":
            return ParityReadout(self.compiler, observed, observed.fewest)
        gains_by_grouping = device.billing.groups_terms and not device.capabilities.is_gaussian
        is_split = self._splits_bases or (self.grouping == "commuting" and gains_by_grouping)
        return EstimatorReadout(self.compiler, observed, observed.fewest if is_split else None)


@dataclass(frozen=True)
class ExpectationDerivatives(Quantity):
    """Some derivatives of each observable's expectation value."""

    setup: ExpectationSetup
    request: Request
    rule: BaseRule
    heeds_noise: bool = False

    @property
    def topic(self) -> Topic:
        return Topic(("expectation",), self.rule, self.request)

    def readout(self) -> PartsReadout:
        setup, request = self.setup, self.request
        check_size(request.size, f"a derivative by {request.m} parameters", FEWER_ENTRIES)
        if (self.heeds_noise or setup.heeds_noise) and request.orders[-1] and isinstance(self.rule, ParameterShift):
            caveat_of_spread_angles(setup.compiler)
        reach = setup.true_reach if self.heeds_noise else setup.reach
        if not isinstance(terms := setup.terms, VaryingTerms):
            return setup.readout(*expectation_scheme(request, self._variables, terms, reach))
        products = ProductRule.of(request, terms, setup.model)
        scheme, parts = expectation_scheme(products.inner, self._variables, terms, reach, products.is_wanted)
        return setup.readout(products.after(scheme), parts)

    def from_states(self) -> FromStates | None:
        return self._by_sweeps(self.setup.exact)

    def from_noisy_states(self) -> FromStates | None:
        return None if (exact := self.setup.noisy.exact) is None else self._by_sweeps(exact)

    def heeding_noise(self) -> Quantity | None:
        is_blind = self.setup.device.capabilities.rehearses_backend and not self.heeds_noise
        return replace(self, heeds_noise=True) if is_blind else None

    def _by_sweeps(self, exact: ExactOutputs) -> FromStates | None:
        setup, request, variables = self.setup, self.request, self._variables
        this_or_new = setup.revivable()

        def evaluations() -> int:
            counter = this_or_new()
            terms = counter.terms
            own = ProductRule.of(request, terms, counter.model).measured if isinstance(terms, VaryingTerms) else request
            return 0 if own is None else count_evaluations(own, variables, counter.reach, terms)

        states = derivatives_from_states(exact, request, setup.shape, variables, evaluations)
        if states is None or not isinstance(setup.terms, VaryingTerms):
            return states
        if request.orders[-1] > 2:
            return None
        varying = WithCoefficients(exact, setup.terms, setup.model, request)
        return FromStates(request, setup.shape, varying.tensors, evaluations, states.angles)

    @property
    def _variables(self) -> Variables:
        return self.setup.variables(self.rule, self.heeds_noise)


@dataclass(frozen=True)
class Grid(Quantity):
    """The expectation values at three angles of each slot that can affect them, and at every combination of those."""

    setup: ExpectationSetup
    rule: ParameterShift

    @property
    def slots(self) -> np.ndarray:
        """The axes of the grid."""
        return np.flatnonzero(self.setup.model.is_slot & self.setup.true_reach.any(axis=1))

    @property
    def topic(self) -> Topic:
        model, slots = self.setup.model, self.slots
        gates = [model.gates[position] for position in model.gate_of[slots]]
        return Topic(("grid", slots.tolist(), [(gate.name, list(map(int, gate.qubits))) for gate in gates]), self.rule)

    def readout(self) -> PartsReadout:
        return self.setup.readout(*grid_scheme(Variables(self.setup.model, self.rule), self.setup.terms, self.slots))
