"""Rotosolve: along one parameter the outputs are a short Fourier series, so a few points give its lowest value."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._circuit.formulas import Formula
from ..._circuit.model import Model
from ..._common.errors import InputError
from ..._pipeline.experiment import Experiment
from ..._rules.commuting_rotations import parameter_colours
from ..._rules.parameter_shift import ParameterShift
from ..._rules.spectra import CONSTANT, ROTATION
from ..._shots.forms import Shots
from ..measurement import Measurement, StepShots
from ..objective import Objective, divided, reserve
from ..outputs import Outputs
from ..resampling import NoisyOutputs
from .fourier_series import ROUNDING, FourierSeries, Height, SeriesByPoint
from .method import OptimizationMethod

_MOST_BY_DERIVATIVES = 2  # Frequencies. With more, the derivatives that fix a series take more evaluations than values.


@dataclass(frozen=True)
class _Move:
    """Parameters that one request serves: one by its values at the nodes, or a colour by its derivatives."""

    axes: list[int]
    experiment: Experiment
    points: int


class Rotosolve(OptimizationMethod):
    """A step is a sweep, which takes each parameter to its minimum in turn. Those that share no cone go together."""

    descends = True

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective)
        outputs = objective.outputs
        if not isinstance(outputs.rule, ParameterShift):
            raise InputError(f"method='rotosolve' chooses its own shifts, and has no use for rule={outputs.rule!r}.")
        if not outputs.setup.is_periodic.all():
            raise InputError(
                "method='rotosolve' needs a Fourier series along each parameter. A CVaR has none, and nor has a "
                "parameter in a coefficient. Use method='auto'."
            )
        self._series: dict[int, FourierSeries | SeriesByPoint] = {}
        for axis, frequencies in enumerate(outputs.frequencies):
            if frequencies is None:
                if (by_point := SeriesByPoint(_frequencies_by_point(outputs, axis))).frequencies.any():
                    self._series[axis] = by_point
            elif len(frequencies):
                self._series[axis] = FourierSeries(frequencies, outputs.setup.defaults.keeps_to_domains)
        self._is_sampled = False
        self._moves, self._end, self._gain = self._planned(), objective.start, 0.0

    @property
    def requests(self) -> int:
        """One for each parameter or colour."""
        return max(len(self._moves), 1)

    def price(self, shots: StepShots) -> int:
        """The most shots that a sweep will spend."""
        share = divided(shots.gradient, self.requests)
        return sum(reserve(move.experiment, share, move.points) for move in self._moves)

    def measure(self, position: np.ndarray, shots: StepShots) -> Measurement:
        """Make a sweep. The value is that at its start, and each slope is that which its parameter met."""
        self._end, self._gain, self._is_sampled = position.copy(), 0.0, False
        slopes, errors, share = np.zeros(len(position)), np.zeros(len(position)), divided(shots.gradient, self.requests)
        values = [] if self._moves else [self._objective.value(position, shots.gradient)]
        for move in self._moves:
            if self._objective.splits_shots:
                share = move.experiment.shots.best_form(shots.gradient, move.points)
            solve = self._alone if len(move.axes) == 1 else self._together
            values.append(solve(move, share, slopes, errors))
        rounding = self._objective.outputs.rounding(position)
        return Measurement(position, *values[0], slopes, errors, rounding=rounding, is_sampled=self._is_sampled)

    def accept(self, sample: Measurement) -> Measurement:
        """The sample without its slopes, which were not all measured at its position."""
        blank = Measurement.blank(sample.position)
        return replace(blank, value=sample.value, value_error=sample.value_error, is_sampled=sample.is_sampled)

    def step(self, sample: Measurement) -> np.ndarray:
        """The whole sweep."""
        self._has_moved = True
        return np.asarray(self._end - sample.position)

    def escape(self, sample: Measurement) -> np.ndarray | None:
        """The sweep, if it left a maximum; or else a way off the start."""
        is_lower = self._gain > 1e-6 * self._objective.scale + 5 * len(self._series) * sample.value_error
        return self.step(sample) if is_lower else super().escape(sample)

    def _planned(self) -> list[_Move]:
        outputs = self._objective.outputs
        colours = parameter_colours(outputs.setup.motion, outputs.reach)
        groups: dict[int, list[int]] = {}
        for axis, series in self._series.items():
            # A loss couples all that it reads.
            is_short = isinstance(series, FourierSeries) and len(series.frequencies) <= _MOST_BY_DERIVATIVES
            can_share = is_short and not self._objective.training.has_loss
            groups.setdefault(colours[axis] if can_share else -1 - axis, []).append(axis)
        moves = []
        for axes in groups.values():
            if len(axes) == 1:
                points = len(self._series[axes[0]].nodes) * outputs.count()
                moves.append(_Move(axes, self._objective.derivatives((0,)), points))
            else:
                entries = [(), *((axis,) * order for axis in axes for order in self._orders(axis))]
                moves.append(_Move(axes, outputs.experiment(outputs.setup.request(None, indices=entries)), 1))
        return moves

    def _orders(self, axis: int) -> range:
        return range(1, 2 * len(self._series[axis].frequencies) + 1)

    def _alone(self, move: _Move, shots: Shots, slopes: np.ndarray, errors: np.ndarray) -> tuple[float, float]:
        """Fit each output along one parameter, and move it. Returns the value before, and its error."""
        (axis,), outputs, training = move.axes, self._objective.outputs, self._objective.training
        series, x = self._series[axis], outputs.x(self._end)
        x = np.repeat(x.reshape(1, outputs.count(), -1), len(series.nodes), axis=0)
        x[..., outputs.setup.model.parameters.wrt[axis]] += series.nodes.reshape(len(x), -1)
        (measured,) = outputs.measure(move.experiment, x.reshape(len(x), *outputs.batch, -1), shots)
        y, noise = (np.reshape(each, (len(x), -1)) for each in (measured.value, measured.std_error))
        curve = series.fitted(y, noise)
        is_sampled = training.is_resampled(noise)
        expansion, loss = training.expansion(curve.here, None, is_sampled), training.loss()
        slopes[axis] = expansion.along(curve.slope[:, None])[0]
        value_error, errors[axis] = np.sqrt(expansion.variance(np.column_stack([curve.here_noise, curve.slope_noise])))
        if is_sampled:
            noisy, self._is_sampled = NoisyOutputs(curve.here, curve.here_noise, outputs.outcomes), True
            of_value, (of_slope,) = training.scatter(noisy, None, curve.slope[:, None], slopes[[axis]], is_step=True)
            value_error, errors[axis] = max(value_error, of_value), np.hypot(errors[axis], of_slope)

        def height(shifts: np.ndarray) -> np.ndarray:
            assert loss is not None
            return np.nan_to_num([loss.probe(y) for y in curve.at(shifts)], nan=np.inf, posinf=np.inf, neginf=np.inf)

        if curve.amplitude > ROUNDING * (outputs.scale + np.abs(y).max()):
            self._go(axis, curve.rise if loss is None else height)
        return expansion.value, float(value_error)

    def _together(self, move: _Move, shots: Shots, slopes: np.ndarray, errors: np.ndarray) -> tuple[float, float]:
        """Fit f along each parameter of a colour, and move them all. Returns the value before, and its error."""
        outputs, first = self._objective.outputs, 1
        (measured,) = outputs.measure(move.experiment, outputs.x(self._end), shots, is_scaled=False)
        for axis in move.axes:
            series, orders = self._series[axis], self._orders(axis)
            assert isinstance(series, FourierSeries)
            slopes[axis], errors[axis] = measured.value[first], measured.std_error[first]
            derivatives, first = measured.value[first : first + len(orders)], first + len(orders)
            waves = np.linalg.solve([series.terms(0.0, order)[1:] for order in orders], derivatives)
            if np.abs(waves).max() > ROUNDING * outputs.scale:
                self._go(axis, series.sum_of(waves))
        return float(measured.value[0]), float(measured.std_error[0])

    def _go(self, axis: int, height: Height) -> None:
        box, series, here = self._objective.box, self._series[axis], self._end[axis]
        low, high = box.low[axis] - here, box.high[axis] - here
        shift = series.lowest(height, low, high) if low < high else 0.0
        self._gain -= float(np.diff(height(np.array([0.0, shift])))[0])
        self._end[axis] = box.low[axis] if shift <= low else box.high[axis] if shift >= high else here + shift


def _frequencies_by_point(outputs: Outputs, axis: int) -> list[np.ndarray]:
    """The frequencies along a parameter at each point of the data, for angles such as weight × data."""
    model, points = outputs.setup.motion, outputs.x(outputs.start).reshape(outputs.count(), -1)
    column, spectra = model.parameters.wrt[axis], [CONSTANT] * len(points)
    refusal = InputError(
        f"method='rotosolve' needs the frequencies of f along {model.parameters.all[column].name!r}, but they are too "
        "many, or an angle is not linear in the trained parameters. Use method='auto'."
    )
    for angle in np.flatnonzero(outputs.reach.any(axis=1)).tolist():
        if column in model.angles.columns(angle):
            if (slopes := _constant_slopes(model, angle, column, points)) is None:
                raise refusal
            spectra = [each * ROTATION.scaled(slope) for each, slope in zip(spectra, slopes.tolist(), strict=True)]
    if any(each.frequencies is None for each in spectra):
        raise refusal
    return [np.array(each.frequencies) for each in spectra]


def _constant_slopes(model: Model, angle: int, column: int, points: np.ndarray) -> np.ndarray | None:
    """The slope of a rotation's angle by a parameter at each point, unless a trained parameter changes it."""
    if model.gates[model.gate_of[angle]].name == "opaque":
        return None
    if angle in model.angles.slopes:
        return np.full(len(points), model.angles.slopes[angle][column])
    if not isinstance(formula := model.angles.curved[angle], Formula) or {"ABS", "SIGN"}.intersection(formula.steps):
        return None
    terms, axis = formula.expand(points, model.axes, 2).terms, model.axes[column]
    if any(len(monomial) > 1 and axis in monomial for monomial in terms):
        return None
    slopes = np.broadcast_to(terms.get((axis,), 0.0), len(points))
    return slopes if np.isfinite(slopes).all() else None
