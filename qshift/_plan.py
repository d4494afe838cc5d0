"""A plan, for users who want to see the cost first or to run the pubs themselves."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from qiskit.primitives import PrimitiveResult

from ._circuit.parameters import PointLike
from ._common.cost import Cost
from ._common.errors import InputError, InputTypeError
from ._error_bars.propagation import combine
from ._estimate import Estimate
from ._jobs.job import Questions
from ._jobs.schedule import JobLayout, schedule
from ._measurement.readout import Readout
from ._pipeline.experiment import Experiment, bound_jobs, readings_at
from ._rules.requests import check_scale
from ._shots.forms import Shots, TargetError, checked_shots


class Plan:
    """What a request will run and cost. Nothing has been run.

    ``Expectation.plan`` and ``VariationalState.plan`` make it.

    Example:
        >>> plan = f.plan(order=2)  # f = cos t
        >>> plan
        Plan(order 2, 2 evaluations, 1 job)
        >>> result = qshift.LocalEstimator().run(plan.pubs([0.3])).result()
        >>> plan.combine(result, [0.3]).value
        array([[-0.95533649]])
    """

    def __init__(self, experiment: Experiment, shots: Shots, scale: Any, up_to: bool, what: str | None = None) -> None:
        self._what = what
        self._experiment, self._shots, self._scale, self._up_to = experiment, checked_shots(shots), scale, up_to
        self._readout = experiment.shots.readout_for(self._shots, 1)
        check_scale(scale, self._readout.scheme.request)
        if self._shots is not None:
            _ = self.cost  # A budget that is too small is refused at once.

    @property
    def evaluations(self) -> int:
        """The evaluations that one point will cost. A ``TargetError`` runs them twice, once as its pilot."""
        return self._readout.scheme.evaluations

    @cached_property
    def cost(self) -> Cost:
        """What one point will cost.

        For a ``TargetError``, or a budget that draws circuits at random, this is the most that it can cost.
        With nonlinear angles, a ``ShotBudget`` is split afresh at each point, so its shots and jobs can differ a
        little.
        """
        return self._experiment.shots.cost(self._shots)

    def pubs(self, x: PointLike) -> list[Any]:
        """The primitive's pubs for a point or a batch, transpiled and with their precision or shots set.

        They are not split under any job limit. Where jobs are free, those of a ``ShotBudget`` differ in their shots.

        Raises:
            QShiftError: If ``x`` is malformed, the plan has a ``TargetError``, which needs a pilot run, or its
                budget is too small for every circuit.
        """
        readout, points, _, _, layouts = self._schedule(x)
        return [pub for job in bound_jobs(readout, points, layouts) for pub in job.pubs()]

    def combine(self, result: Any, x: PointLike) -> Any:
        """The ``Estimate`` from the result of ``pubs(x)``; with ``up_to``, a tuple of one for each order.

        Raises:
            QShiftError: If the result does not match those pubs, or holds NaN.
        """
        if not hasattr(result, "__len__"):
            raise InputTypeError(f"combine takes primitive.run(pubs).result(), not a {type(result).__name__}.")
        readout, points, shape, linear_map, layouts = self._schedule(x)
        questions = tuple(pub.question for layout in layouts for pub in layout.pubs)
        if len(result) != len(questions):
            raise InputError(
                f"The result has {len(result)} pubs, but this plan makes {len(questions)} for this x. Pass the "
                "result of plan.pubs(x), with the same x."
            )
        pub_results, device = iter(result), readout.compiler.device
        answers = [
            Questions.of(layout, device, layout.shots or device.billing.default_shots).read(
                PrimitiveResult([next(pub_results) for _ in layout.pubs], getattr(result, "metadata", None))
            )
            for layout in layouts
        ]
        readings = readings_at(readout, points, layouts, answers)
        if readings.correction:
            readings.correction.warn()
        widens = readout.compiler.defaults.bounds_few_shots
        estimates: list[Estimate] = combine(readout, linear_map, readings, shape, self._scale, widens=widens)
        return tuple(estimates) if self._up_to else estimates[0]

    def _schedule(self, x: PointLike) -> tuple[Readout, np.ndarray, tuple[int, ...], Any, list[JobLayout]]:
        if isinstance(self._shots, TargetError):
            raise InputError(
                "A TargetError chooses its shots after a pilot run, so its pubs are not known in advance. Ask "
                "for the result itself with that target, or plan with an int or a ShotBudget."
            )
        points, shape = self._readout.compiler.model.parameters.points(x)
        readout = self._experiment.shots.readout_for(self._shots, len(points), may_draw=False)
        linear_map = readout.scheme.linear_map(points)
        shots = self._experiment.shots.allot(self._shots, linear_map[0], len(points))
        return readout, points, shape, linear_map, schedule(readout, readout.scheme.repeats(len(points)), shots, None)

    def _facts(self) -> tuple[str, list[tuple[int, str]]]:
        request, cost = self._readout.scheme.request, self.cost
        what = f"order{'s 0 to' * self._up_to} {request.orders[-1]}{', diagonal' * request.diagonal}"
        if request.indices is not None:
            what = f"{len(request.indices)} chosen entries"
        if calibrations := self._readout.scheme.calibrations:
            what += f" with {calibrations:,} calibration bindings"
        counts = [(cost.evaluations, "evaluation"), *[(cost.shots, "shot")] * bool(cost.shots), (cost.jobs, "job")]
        is_open = isinstance(self._shots, TargetError) or self._experiment.shots.draws(self._shots, 1)
        return (self._what or what) + ", at most" * is_open, counts

    def __repr__(self) -> str:
        what, counts = self._facts()
        facts = [what, *(f"{n:,} {noun}" + "s" * (n != 1) for n, noun in counts)]
        if self.cost.shots:
            facts.append(f"about {self.cost.seconds:,.1f} s on IBM hardware")
        return f"Plan({', '.join(facts)})"

    def _repr_html_(self) -> str:
        what, counts = self._facts()
        rows = "".join(f"<tr><td>{noun}s</td><td>{n:,}</td></tr>" for n, noun in counts)
        if self.cost.shots:
            rows += f"<tr><td>time on IBM hardware</td><td>about {self.cost.seconds:,.1f} s</td></tr>"
        return f"<table><tr><th colspan='2'>Plan for one point: {what}</th></tr>{rows}</table>"
