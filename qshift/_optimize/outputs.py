"""The circuit's outputs as a function of the trained parameters, and what has been spent on them."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from .._circuit.model import Model
from .._circuit.parameters import PointLike
from .._common.cost import Cost
from .._common.errors import InputError
from .._common.on_demand import pending
from .._estimate import Estimate
from .._pipeline.experiment import Experiment
from .._pipeline.replay import Call
from .._quantities.expectation import ExpectationSetup
from .._quantities.function import FunctionSetup
from .._quantities.state import StateSetup
from .._rules.parameter_shift import ParameterShift, Rule, split_rule
from .._rules.requests import UNCONTRACTED, Contraction, Request
from .._shots.forms import Shots
from .stored_calls import Tape

# Finding these takes longer than a whole exact run can.
_FASTEST: WeakKeyDictionary[Model, np.ndarray] = WeakKeyDictionary()


class Outputs:
    """Expectation values, or a distribution, at each point of ``x0``. The m parameters in ``wrt`` are the *position*.

    Attributes:
        setup: The circuit on its primitive.
        stepping: The same as the steps measure it, which has a calibration only if it ``calibrates``.
        tape: What makes the requests.
        start: The position in ``x0``.
        batch: The batch axes of ``x0``. The first runs over the *rows* of the data.
        axes: The axes of one point's outputs.
        sizes: What to expect of the outputs.
        scale: The size of a typical derivative of one output.
        spent: What has been spent so far, but for the ``uncounted`` requests.
        uncounted: For each request that states have answered, what counts its cost. That takes a plan, and no shots.
    """

    def __init__(
        self, setup: FunctionSetup | StateSetup, x0: PointLike, rule: Rule, tape: Tape, calibrates: bool = False
    ) -> None:
        self.setup, self.tape, self._wrt = setup, tape, setup.model.parameters.wrt
        points, self.batch = setup.model.parameters.points(x0, "x0")
        if not len(self._wrt) or not len(points):
            raise InputError("There is nothing to optimize: give the circuit parameters, and x0 a point.")
        self.start, self._points = points[0, self._wrt], points.reshape(*self.batch, -1)
        if (points[:, self._wrt] != self.start).any():
            raise InputError(
                "The points in x0 differ in a parameter that is trained. Name the trained ones with wrt=, and "
                "give them one value for the whole batch."
            )
        self.rule, self.rule_scale = split_rule(rule)
        self.stepping = setup
        if isinstance(setup, ExpectationSetup) and setup.mitigation:
            self.stepping = setup.anchored(points if calibrates else None)
        self.axes = (2 ** len(setup.wires()),) if isinstance(setup, StateSetup) else setup.shape
        self._terms = setup.varying_terms
        self.sizes = setup.sizes(points[0] if self._terms is None else self._terms.strongest(points))
        self.scale = self._first_scale = self.sizes.slope
        self._coefficient_rates = np.zeros(len(self._wrt))
        self.spent = Cost()
        self.uncounted: list[Callable[[], Cost]] = []
        self._experiments: dict[tuple[tuple[int, ...], bool], Experiment] = {}

    @property
    def outcomes(self) -> int | None:
        """The length of one point's distribution, if the outputs are probabilities."""
        return self.axes[0] if isinstance(self.setup, StateSetup) else None

    def x(self, position: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """Every parameter, in the shape of ``x0`` or of some of its rows."""
        points = self._points.copy() if rows is None else self._points[rows]
        points[..., self._wrt] = position
        return points

    def count(self, rows: int | None = None) -> int:
        """The number of points in all rows, or in so many."""
        return math.prod(self.batch if rows is None else (rows, *self.batch[1:]))

    def experiment(self, request: Request, is_final: bool = False) -> Experiment:
        """The experiment that measures a request: for a step, or for the result."""
        setup = self.setup if is_final else self.stepping
        if isinstance(setup, StateSetup):
            return setup.distribution(request, setup.wires(), self.rule).checked()
        return setup.derivatives(request, self.rule).checked()

    @property
    def mitigates(self) -> bool:
        """Whether the final value has a calibration of its own, so that no step's value can stand for it."""
        return self.stepping is not self.setup

    def derivatives(self, orders: tuple[int, ...], diagonal: bool = False) -> Experiment:
        """The experiment that measures tensors of these orders, or their diagonals."""
        if (key := (orders, diagonal)) not in self._experiments:
            request = self.setup.request(orders[-1], diagonal=diagonal)
            self._experiments[key] = self.experiment(Request(request.m, orders, request.diagonal))
        return self._experiments[key]

    def is_noisy(self, position: np.ndarray) -> bool:
        """Measure the outputs of one point with the primitive's own shots, and tell whether they have errors."""
        x = self.x(position)
        (estimate,) = self.measure(self.derivatives((0,)), x.reshape(-1, x.shape[-1])[0], None)
        return bool(np.any(estimate.std_error) or (not pending(estimate, "cost") and estimate.cost.shots))

    def measure(
        self,
        experiment: Experiment,
        x: np.ndarray,
        shots: Shots,
        summed: Contraction = UNCONTRACTED,
        is_scaled: bool = True,
        is_step: bool = True,
    ) -> list[Estimate]:
        """Run an experiment at points of any batch shape, and count its cost. ``is_step`` is as for a ``Call``."""
        scale: Any = self.rule_scale if is_scaled else None
        estimates = self.tape.estimate(
            experiment, Call(x.reshape(-1, x.shape[-1]), x.shape[:-1], shots, scale, summed, is_step)
        )
        if count := pending(estimates[0], "cost"):
            self.uncounted.append(count)
        else:
            self.spent += estimates[0].cost
        return estimates

    @cached_property
    def model(self) -> Model:
        """The circuit, for how far its gates turn. A journal's steps must round as they did, so it gets plain gates."""
        return self.setup.motion.compact if self.setup.options.journal is None else self.setup.motion

    def turn(self, position: np.ndarray, step: np.ndarray) -> float:
        """The furthest that a step turns any gate; infinite if it leaves an angle's domain."""
        angles = self.model.angles
        ends = (self.x(p, self._telling_rows).reshape(-1, self._points.shape[-1]) for p in (position, position + step))
        try:
            before, after = map(angles, ends)
        except InputError:
            return np.inf
        turns = np.abs(after - before) * self.model.leverage
        if self._terms is not None:
            turns /= np.where(self.model.is_coefficient, _radian(before), 1)
        return float(turns.max(initial=0))

    @cached_property
    def is_linear(self) -> bool:
        """Whether every angle that moves is linear in the parameters, and so has a value everywhere."""
        return not any(self.model.is_slot[angle] for angle in self.model.angles.curved)

    @cached_property
    def _telling_rows(self) -> np.ndarray | None:
        """Linear angles turn alike in every row, so the first tells all."""
        return np.arange(1) if self.is_linear and self.batch and self.setup.defaults.turns_by_first_row else None

    def follow(self, position: np.ndarray) -> None:
        """Take the sizes anew at a position, since trained coefficients can be far from what they were at the start."""
        if self._terms is None or self.setup.is_periodic.all():
            return
        points = self.x(position).reshape(self.count(), -1)
        self.sizes = self.setup.sizes(self._terms.strongest(points))
        slopes, curvatures = steepness = self._terms.steepness(points, self.setup.model.axes)
        # Where all coefficients vanish, their derivatives still set a scale.
        self.scale = max(self.sizes.slope, min(float(steepness.max()), self._first_scale))
        self._coefficient_rates = np.maximum(slopes / self.scale, np.sqrt(curvatures / self.scale))

    @property
    def gearing(self) -> np.ndarray:
        """For each parameter, the radians that its fastest linear angle turns by for one unit, if below 1.

        A term whose coefficient changes by the ``scale`` counts as such an angle.
        """
        fastest = np.maximum(_fastest_slopes(self.model), self._coefficient_rates)
        return np.where((fastest > 0) & (fastest < 1), fastest, 1.0)

    @cached_property
    def rates(self) -> np.ndarray:
        """For each parameter, the radians that its fastest gate turns by for one unit, at the start."""
        model = self.model
        rates = _fastest_slopes(model) if self.is_linear else np.array([abs(s).max(initial=0) for s in self.slopes()])
        return np.where(rates > 0, rates, 1.0)

    def slopes(self) -> Iterator[np.ndarray]:
        """For each parameter, the slopes of its angles. Those that vary are taken at the start, at their steepest."""
        model, points = self.setup.motion, self._points.reshape(-1, self._points.shape[-1])
        for column, axis in model.axes.items():
            slopes = []
            for angle in model.dependence.indices[slice(*model.dependence.indptr[axis : axis + 2])].tolist():
                if angle in model.angles.slopes:
                    slopes.append(model.angles.slopes[angle][column])
                else:
                    series = model.angles.curved[angle].expand(points, {column: 0}, 1)
                    varying = series.terms.get((0,), 0.0) / (
                        _radian(series.value) if model.is_coefficient[angle] else 1
                    )
                    slopes.append(np.nan_to_num(np.abs(varying), nan=1.0, posinf=1.0).max() or 1.0)
            yield np.array(slopes)

    @cached_property
    def reach(self) -> np.ndarray:
        """Whether each angle of the setup's ``motion`` is in each light cone."""
        setup = self.setup
        return setup.reach if setup.motion is setup.model else np.ones((len(setup.motion.angles), 1), dtype=bool)

    @property
    def frequencies(self) -> list[np.ndarray | None]:
        """For each parameter, the frequencies that the outputs can hold along it, if they can be listed."""
        return self.setup.frequencies

    def rounding(self, position: np.ndarray) -> np.ndarray:
        """About how far rounding moves the slopes of one output: that of its values and of the shifted points."""
        step = 1.0 if isinstance(self.rule, ParameterShift) else self.rule.step
        return np.asarray(
            sys.float_info.epsilon * (self.sizes.extent + self.scale * np.abs(position) * self.gearing) / step
        )


def _radian(coefficients: np.ndarray) -> np.ndarray:
    """The change of each coefficient that is as long a step as one radian. For a large one it is relative."""
    return np.asarray(np.maximum(np.abs(coefficients), 1))


def _fastest_slopes(model: Model) -> np.ndarray:
    """The steepest slope of a linear angle by each trained parameter."""
    if model not in _FASTEST:
        fastest = np.zeros(len(model.parameters.all))
        for angle, slopes in model.angles.slopes.items():
            for column, slope in slopes.items():
                fastest[column] = max(fastest[column], abs(slope) * model.leverage[angle])
        _FASTEST[model] = fastest[model.parameters.wrt]
    return _FASTEST[model]
