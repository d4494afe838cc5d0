"""A circuit on a primitive, with the requests that have been planned on it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np
from qiskit.circuit import Parameter

from .._circuit.coefficients import VaryingTerms
from .._circuit.lowering import lower
from .._circuit.model import Model
from .._common.defaults import Defaults
from .._common.recent import Recent
from .._devices.device import Device
from .._devices.primitive import Role, Workload
from .._jobs.dispatch import Dispatcher
from .._jobs.options import JobOptions, checked_options, format_of, job_overhead
from .._journal.subjects import Description
from .._measurement.circuits import Compiler
from .._operators.observables import Terms
from .._rules.commuting_rotations import parameter_frequencies
from .._rules.parameter_shift import DEFAULT_RULE, BaseRule, ParameterShift
from .._rules.requests import Request, product_request
from .._rules.variables import Variables
from .._shots.forms import Shots
from .._simulator.noise.insertion import marked_gates, require_no_brackets
from .._simulator.noise.source import DeviceNoise
from .experiment import Experiment
from .quantity import Quantity
from .replay import Replay

_PLANS_KEPT = 16
_ALWAYS_LISTED = 300  # Parameters.


@dataclass(frozen=True)
class Connection:
    """How a circuit's jobs reach a primitive.

    Attributes:
        device: What they are planned for.
        dispatcher: What sends them.
        defaults: The choices to plan by.
    """

    device: Device
    dispatcher: Dispatcher
    pass_manager: Any
    defaults: Defaults

    @classmethod
    def to(cls, primitive: Any, role: Role, model: Model, pass_manager: Any, jobs: JobOptions | None) -> Connection:
        """The connection that a user's arguments describe."""
        options = checked_options(jobs)
        rules, workload = format_of(options), Workload(len(model.logical_qubits), model.dynamics)
        planning, sending = rules.devices(primitive, role, workload)
        return cls(planning, Dispatcher(sending, options, pass_manager), pass_manager, rules.defaults)


class Sizes(NamedTuple):
    """What is known of some outputs before any is measured.

    Attributes:
        slope: The size of a typical derivative.
        extent: The most that a measured value can be. A constant is added only afterwards.
        mean: The first one's value in a random state.
        variance: What one shot then has.
        is_relative: Whether they can be tiny and still matter, as overlaps can.
    """

    slope: float
    extent: float
    mean: float
    variance: float
    is_relative: bool = False

    @classmethod
    def of(cls, terms: Terms) -> Sizes:
        """Those of sums of Pauli terms."""
        weights, sizes = terms.weights, np.abs(terms.weights.data)
        sums = np.bincount(np.repeat(np.arange(weights.shape[0]), np.diff(weights.indptr)), sizes)
        slope, extent = float(sizes.max(initial=0)) or 1.0, float(sums.max(initial=0))
        return cls(slope, extent, float(terms.constants[0]), float((sizes**2).sum()))


class Setup:
    """What lies behind an ``Expectation`` or a ``VariationalState``."""

    def __init__(self, model: Model, connection: Connection, light_cones: bool) -> None:
        self.connection, self.light_cones = connection, bool(light_cones)
        self.device, self.dispatcher, self.defaults = connection.device, connection.dispatcher, connection.defaults
        self.options = self.dispatcher.options
        self.noise = self.device.capabilities.noise
        if self.noise is None or connection.pass_manager is not None:
            model = model.rewritten(self.defaults)
        else:
            model = _as_written(model, self.noise)
        self.model, self._experiments = model, Recent(_PLANS_KEPT)
        self.compiler = Compiler(model, self.device, connection.pass_manager, self.defaults)

    @cached_property
    def replay(self) -> Replay:
        """Its requests in the journal."""
        return Replay(self.motion, self.dispatcher, self.connection.pass_manager, self._describe)

    @property
    def motion(self) -> Model:
        """A model with every angle and coefficient that the parameters move. It tells how far apart two points are."""
        return self.model

    @property
    def varying_terms(self) -> VaryingTerms | None:
        """Its Pauli terms, if their coefficients hold parameters."""
        return None

    @cached_property
    def reach(self) -> np.ndarray:
        """Whether each angle of the model is in each light cone."""
        return np.ones((len(self.model.angles), 1), dtype=bool)

    @cached_property
    def frequencies(self) -> list[np.ndarray | None]:
        """For each parameter, the frequencies that the outputs can hold along it, if they can be listed."""
        found = parameter_frequencies(self.model, self.reach)
        return [own if is_periodic else None for own, is_periodic in zip(found, self.is_periodic, strict=True)]

    @cached_property
    def is_periodic(self) -> np.ndarray:
        """Whether the outputs follow each parameter only as Fourier series in the angles that it turns."""
        return np.ones(len(self.model.axes), dtype=bool)

    def sizes(self, point: np.ndarray) -> Sizes:
        """What to expect of the outputs near a point. Unless more is known, they are probabilities."""
        return Sizes(1.0, 1.0, 0.5 ** len(self.model.logical_qubits), 0.25)

    def by(self, wrt: Sequence[Parameter]) -> Self:
        """This circuit, on its primitive and journal, differentiated by other parameters."""
        return self if tuple(wrt) == self.model.parameters.differentiated else self._with_model(self.model.by(wrt))

    def _with_model(self, model: Model) -> Self:
        return type(self)(model, self.connection, self.light_cones)

    def _describe(self, description: Description) -> None:
        """Add what else a journal must know of the subject of the requests."""
        description.add(self.light_cones)

    @property
    def is_literal(self) -> bool:
        """Whether every slot is shifted on its own, as in the paper, unless a rule asks otherwise."""
        return self.heeds_noise or not (self.light_cones and self.defaults.shifts_rotations_together)

    @property
    def heeds_noise(self) -> bool:
        """Whether plans allow for the errors, which widen light cones and come between rotations that commute.

        The rehearsal of a backend plans as that would, so that its bill and its bias are the device's.
        """
        return self.noise is not None and not self.device.capabilities.rehearses_backend

    def variables(self, rule: BaseRule, heeds_noise: bool = False) -> Variables:
        """What a rule shifts. With errors between them, no rotations may be shifted together, whatever it asks."""
        if not (heeds_noise or self.heeds_noise):
            return Variables(self.model, rule, self.is_literal)
        return Variables(
            self.model, replace(rule, fewest=DEFAULT_RULE.fewest) if isinstance(rule, ParameterShift) else rule
        )

    @property
    def job_overhead(self) -> int:
        """The price of a job, in shots."""
        return job_overhead(self.options, self.device)

    def request(self, order: int | None, **options: Any) -> Request:
        """The request that a user's arguments describe."""
        if type(order) is int and order <= 1 and options.get("indices") is None and not options.get("diagonal"):
            return _first_order_request(len(self.model.axes), order, bool(options.get("up_to")))
        return Request.checked(len(self.model.axes), order, **options)

    def experiment(self, quantity: Quantity) -> Experiment:
        """The experiment that measures a quantity, made once. Those used least recently are let go."""
        return self._experiments.get(
            quantity, lambda: Experiment(quantity, self.compiler, self.replay, self._allows_states)
        )

    def product_experiment(self, of: Callable[[Request], Experiment], vectors: np.ndarray, shots: Shots) -> Experiment:
        """The experiment for a Hessian's products with some vectors, given how to make that ``of`` a request.

        From states, listing the entries that are needed would take longer than the product does.
        """
        whole = of(Request(m := len(self.model.axes), (2,)))
        lists_entries = m <= _ALWAYS_LISTED or (self.defaults.measures_needed_columns and not whole.is_exact(shots))
        return of(product_request(m, vectors)) if lists_entries else whole

    def _allows_states(self) -> bool:
        """Whether the device's rule allows states, and no pass manager, journal or executor wants to see the pubs."""
        options = self.options
        if options.journal is not None:
            return False
        if self.noise is not None:  # Noisy states are those of the transpiled circuit.
            gives_states = self.device.gives_noisy_states
        else:
            gives_states = self.compiler.pass_manager is None and self.device.gives_ideal_states
        return gives_states and (options.executor is None or self._spreads_states)

    @property
    def _spreads_states(self) -> bool:
        """Whether its exact results need no pubs even with an executor, which then gets their tensor networks."""
        return False


def _as_written(model: Model, noise: DeviceNoise) -> Model:
    """The model whose errors go by the gates that the user wrote. An inverse has no such gates."""
    gates = marked_gates(model.circuit, noise)
    if model.undone is not None:
        require_no_brackets(marked_gates(model.undone, noise))
        gates += model.gates[len(lower(model.circuit).gates) :]
    return model.with_gates(gates)


@lru_cache(maxsize=8)
def _first_order_request(m: int, order: int, up_to: bool) -> Request:
    """Kept, since checking it again would take a tenth of a small exact gradient."""
    return Request.checked(m, order, up_to=up_to)


S = TypeVar("S", bound=Setup)


class Measurable(Generic[S]):
    """What the public classes share."""

    _setup: S

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """Every parameter, in the order that ``x`` holds them: the circuit's, then any that only observables hold."""
        return self._setup.model.parameters.all

    @property
    def wrt(self) -> tuple[Parameter, ...]:
        """The m differentiated parameters, in the order of the derivative axes."""
        return self._setup.model.parameters.differentiated

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} on {self._setup.model.num_qubits} qubit(s), by {len(self.wrt)} of "
            f"{len(self.parameters)} parameter(s), through {type(self._setup.device.primitive.given).__name__}>"
        )


def setup_of(source: Measurable[S]) -> S:
    """The one way in for the optimizers, statistics, plots and drop-ins."""
    return source._setup
