"""What lies behind an ``Expectation``, whatever its observables are: a function with derivatives."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from .._circuit.parameters import PointLike
from .._common.errors import InputError
from .._devices.primitive import Role
from .._estimate import Estimate
from .._jobs.options import JobOptions
from .._mitigation.quantity import MitigationName
from .._pipeline.experiment import Experiment
from .._pipeline.quantity import Quantity
from .._pipeline.setup import Connection, Setup
from .._rules.parameter_shift import DEFAULT_RULE, BaseRule, ParameterShift, Rule, split_rule
from .._rules.reconstruction import Reconstruction
from .._rules.requests import Contraction, Request
from .._shots.forms import Shots


class FunctionSetup(Setup, ABC):
    """A circuit and some observables, on a primitive."""

    mitigation: MitigationName = None

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The observable axes of a result."""

    @abstractmethod
    def quantity(self, request: Request, rule: BaseRule) -> Quantity:
        """Some derivatives of each observable."""

    @property
    @abstractmethod
    def ideal(self) -> FunctionSetup:
        """This function, with exact values and exact variances, on the embedded simulator."""

    @property
    @abstractmethod
    def expected(self) -> FunctionSetup:
        """This function with exact means and variances: under its primitive's noise if that is known, or else ideal."""

    def _stand_in(self, primitive: Any, role: Role, pass_manager: Any = None) -> Connection:
        """The connection to a primitive that plans as this one's does, with its defaults and its price of a job."""
        options = JobOptions(job_overhead=self.job_overhead)
        return replace(Connection.to(primitive, role, self.model, pass_manager, options), defaults=self.defaults)

    def derivatives(self, request: Request, rule: BaseRule) -> Experiment:
        """The experiment that measures a request."""
        return self.experiment(self.quantity(request, rule))

    def measure(self, x: PointLike, request: Request, rule: Rule = DEFAULT_RULE, shots: Shots = None) -> list[Estimate]:
        """The estimate of each requested tensor."""
        base, scale = split_rule(rule)
        points, batch = self.model.parameters.points(x)
        return self.derivatives(request, base).estimate(points, batch, shots, scale)

    def hessian_product(
        self, points: np.ndarray, vectors: np.ndarray, batch: tuple[int, ...], rule: Rule, shots: Shots
    ) -> Estimate:
        """Each observable's Hessian at P points, times ``vectors`` ``(P, m)``."""
        base, scale = split_rule(rule)
        experiment = self.product_experiment(lambda request: self.derivatives(request, base), vectors, shots)
        return experiment.estimate(points, batch, shots, scale, Contraction(vectors=vectors))[0]

    def reconstruct(self, point: np.ndarray, rule: ParameterShift, shots: Shots) -> Reconstruction:
        """The whole function, from a grid around a point."""
        raise InputError(
            "reconstruct takes sums of Pauli terms, and no Projector or CVaR. Give a small projector as "
            "Operator(state.to_operator()), or ask for derivatives at the points that you need."
        )
