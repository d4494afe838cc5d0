"""Plots, with matplotlib (the ``plot`` extra). Each takes ``ax=``, and returns the axes that it drew on."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ._common.errors import InputError, require_extra
from ._estimate import Estimate
from ._expectation import Expectation
from ._pipeline.setup import setup_of
from ._rules.parameter_shift import ParameterShift, Rule, split_rule
from .statistics import Study

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from scipy.optimize import OptimizeResult

__all__ = ["convergence", "heatmap", "mse_vs_shots", "mse_vs_step", "paths"]

_FAMILIES = {
    "ParameterShift": "parameter shift",
    "CentralDifference": "central difference",
    "ForwardDifference": "forward difference",
}
_LARGEST_LABELLED = 8
_GRID = 60


def mse_vs_step(study: Study, *, shots: int | None = None, ax: Axes | None = None) -> Axes:
    """The total MSE against the step or shift, with one curve for each kind of rule and its prediction dashed.

    Args:
        study: From ``qshift.statistics.measure``.
        shots: Which of its shot counts to show; by default the last.
        ax: Where to draw.

    Raises:
        QShiftError: If the study lacks that shot count, or a rule has one shift for each parameter.

    Example:
        >>> rules = [qshift.CentralDifference(h) for h in (0.1, 0.5, 1.0)]
        >>> ax = qshift.plot.mse_vs_step(qshift.statistics.measure(f, [0.8], rules=rules, shots=100))
    """
    counts = study.shots.tolist()
    if shots is not None and shots not in counts:
        raise InputError(f"The study has the shot counts {counts}, not {shots}.")
    column, steps = -1 if shots is None else counts.index(shots), [_step(rule) for rule in study.rules]
    if any(map(np.ndim, steps)):
        raise InputError("A rule with one shift for each parameter has no single step. Plot it with mse_vs_shots.")
    ax = _axes(ax)
    for family, rows in _families(study).items():
        rows.sort(key=steps.__getitem__)
        is_alone = len(rows) == 1 and len(steps) > 1  # One rule is a level to compare the others with.
        along = [min(steps), max(steps)] if is_alone else [steps[row] for row in rows]
        name = f"{family} at {steps[rows[0]]:.3g}" if is_alone else family
        _errors(ax, along, study, (rows * (1 + is_alone), column), name)
    return _finish_errors(ax, study, "step or shift", f"{counts[column]:,} shots")


def mse_vs_shots(study: Study, *, ax: Axes | None = None) -> Axes:
    """The total MSE against the shots, with one curve for each kind of rule at its best measured step.

    On an embedded primitive with noise, a dotted line shows the floor that the bias sets for each kind of rule.

    Example:
        >>> ax = qshift.plot.mse_vs_shots(qshift.statistics.measure(f, [0.8], shots=[10, 100, 1000]))
    """
    ax, columns = _axes(ax), np.argsort(study.shots)
    for family, rows in _families(study).items():
        best = np.array(rows)[study.total_mse[rows].argmin(axis=0)][columns]
        _errors(ax, study.shots[columns], study, (best, columns), family + ", best step" * (len(rows) > 1))
        if study.predicted_floor is not None and (floor := np.fmin.reduce(study.predicted_floor[rows])) > 0:
            ax.axhline(floor, color=ax.lines[-2].get_color(), linestyle=":", label=f"{family}, floor")
    return _finish_errors(ax, study, "shots per evaluation", "")


def heatmap(
    matrix: Estimate | ArrayLike, *, errors: bool = False, labels: Sequence[Any] | None = None, ax: Axes | None = None
) -> Axes:
    """A Hessian, a metric or any other matrix. A complex one has its two parts side by side, on one colour scale.

    Args:
        matrix: An estimate or an array with two axes.
        errors: Whether to show an estimate's standard errors in place of its values.
        labels: Names for the rows and columns, such as ``f.wrt``.
        ax: Where to draw.

    Raises:
        QShiftError: If there are not two axes, the labels are too few, or errors are asked of a plain array.

    Example:
        >>> ax = qshift.plot.heatmap(f.hessian([0.3], shots=100), errors=True, labels=f.wrt)
    """
    if errors and not isinstance(matrix, Estimate):
        raise InputError("errors=True needs an Estimate. Pass it whole, not its .value.")
    values = np.asarray(matrix.std_error if errors and isinstance(matrix, Estimate) else matrix)
    if values.ndim != 2 or not values.size:
        raise InputError(f"A heat map needs a matrix, not shape {values.shape}. Index the batch or tensor first.")
    if labels is not None and len(labels) < max(values.shape):
        raise InputError(f"There are {len(labels)} labels for a matrix of shape {values.shape}.")
    numbers = values.astype(complex)
    parts = np.stack([numbers.real, numbers.imag] if np.iscomplexobj(values) or numbers.imag.any() else [numbers.real])
    ax, largest = _axes(ax), np.abs(parts[np.isfinite(parts)]).max(initial=0) or 1.0
    signed, (height, width) = bool((parts < -1e-12 * largest).any()), values.shape
    colours: dict[str, Any] = {"cmap": "RdBu_r" if signed else "Blues", "vmin": -largest * signed, "vmax": largest}
    starts = (width + max(0.4, width / 8)) * np.arange(len(parts))
    for start, part in zip(starts, parts, strict=True):
        image = ax.imshow(part, extent=(start - 0.5, start + width - 0.5, height - 0.5, -0.5), **colours)
        if max(values.shape) <= _LARGEST_LABELLED:
            _write_entries(ax, part, start, largest, "xx-small" if len(parts) * width > _LARGEST_LABELLED else "small")
    ax.set_xlim(-0.5, starts[-1] + width - 0.5)
    ax.figure.colorbar(image, ax=ax, label="standard error" if errors else None, shrink=1 / len(parts))
    for axis, length, offsets in ((ax.yaxis, height, [0]), (ax.xaxis, width, starts.tolist())):
        ticks = range(0, length, -(-length // (12 if len(offsets) == 1 else 4)))
        names = [str(tick if labels is None else labels[tick]) for tick in ticks]
        axis.set_ticks([offset + tick for offset in offsets for tick in ticks], names * len(offsets))
    if len(parts) > 1:
        ax.spines[:].set_visible(False)
        for start, name in zip(starts, ("real part", "imaginary part"), strict=True):
            ax.bar(start - 0.5, height, width, -0.5, align="edge", fill=False, linewidth=0.8, clip_on=False)
            ax.text(start + (width - 1) / 2, 1.02, name, ha="center", va="bottom", transform=ax.get_xaxis_transform())
    return ax


def convergence(
    results: OptimizeResult | Mapping[str, OptimizeResult],
    *,
    against: Literal["evaluations", "shots"] = "evaluations",
    minimum: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The measured values of one or several runs of ``minimize``, with their error bars, against what was spent.

    Args:
        results: One result, or several by name.
        against: ``"evaluations"`` or ``"shots"``, to count along the horizontal axis.
        minimum: A known minimum, to draw as a dotted line.
        ax: Where to draw.

    Raises:
        QShiftError: If a run spent no shots to count, or recorded no values, or the minimum is not real.

    Example:
        >>> ax = qshift.plot.convergence({"Newton": qshift.minimize(f, [2.0])}, minimum=-1)
    """
    if against not in ("evaluations", "shots"):
        raise InputError(f"against must be 'evaluations' or 'shots', not {against!r}.")
    if minimum is not None and abs(np.imag(minimum)) > 1e-9 * abs(minimum):  # An eigensolver leaves some rounding.
        raise InputError(f"minimum must be real, not {minimum}.")
    histories = _histories(results)
    for history in histories.values():
        if np.isnan(history.values).any():
            raise InputError("This run did not measure its values. Run minimize with track_values=True.")
        if not getattr(history, against).any():
            raise InputError(f"This run spent no {against}. Plot an exact run against='evaluations'.")
    ax = _axes(ax)
    for name, history in histories.items():
        _band(ax, getattr(history, against), history.values, history.errors, name)
    if minimum is not None:
        ax.axhline(float(np.real(minimum)), color="gray", linestyle=":", label="minimum")
    ax.set(xlabel=against, ylabel="value", xscale="log" if against == "shots" else "linear")
    return _with_legend(ax)


def paths(f: Expectation, results: OptimizeResult | Mapping[str, OptimizeResult], *, ax: Axes | None = None) -> Axes:
    """The paths of runs over the landscape of a function of two parameters.

    The landscape is the ideal one, from the embedded simulator, so it costs no job.

    Raises:
        QShiftError: Unless ``f`` has one observable and two parameters in ``wrt``, and the runs one point each.

    Example:
        >>> from qiskit.circuit.library import real_amplitudes
        >>> g = qshift.Expectation(real_amplitudes(2, reps=0), "ZZ")
        >>> ax = qshift.plot.paths(g, qshift.minimize(g, [0.3, 0.5]))
    """
    histories, ideal = _histories(results), setup_of(f).ideal
    columns = ideal.model.parameters.wrt
    if len(columns) != 2 or ideal.shape or any(history.points.ndim != 2 for history in histories.values()):
        raise InputError(f"A landscape needs one value and two parameters, and f has {len(columns)}. Choose with wrt=.")
    visited = np.concatenate([history.points for history in histories.values()])
    low, high = visited[:, columns].min(axis=0), visited[:, columns].max(axis=0)
    half = max(0.65 * (high - low).max(), 0.5)
    first, second = np.meshgrid(*(np.linspace(centre - half, centre + half, _GRID) for centre in (low + high) / 2))
    grid = np.tile(visited[0], (_GRID, _GRID, 1))
    grid[..., columns] = np.stack([first, second], axis=-1)
    ax = _axes(ax)
    (landscape,) = ideal.measure(grid, ideal.request(0))
    ax.figure.colorbar(ax.contourf(first, second, landscape.value, 16, cmap="Greys_r", alpha=0.6), ax=ax, label="value")
    for name, history in histories.items():
        (line,) = ax.plot(*history.points[:, columns].T, ".-", markersize=4, label=name)
        ax.plot(*history.points[0, columns], "o", color="white", markeredgecolor="black")
        ax.plot(*history.points[-1, columns], "*", color=line.get_color(), markersize=12, markeredgecolor="black")
    ax.set(xlabel=f.wrt[0].name, ylabel=f.wrt[1].name)
    return _with_legend(ax, loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=3, fontsize="small")


def _axes(ax: Axes | None) -> Axes:
    return ax or require_extra("matplotlib.pyplot", "matplotlib", "plot").subplots(layout="constrained")[1]


def _write_entries(ax: Axes, part: np.ndarray, start: float, largest: float, size: str) -> None:
    for (row, column), value in np.ndenumerate(part):
        text = "0" if abs(value) <= 1e-12 * largest else f"{value:.2g}"
        colour = "white" if abs(value) > 0.6 * largest else "black"
        ax.text(start + column, row, text, ha="center", va="center", color=colour, fontsize=size)


def _step(rule: Rule) -> Any:
    base = split_rule(rule)[0]
    return base.shift if isinstance(base, ParameterShift) else base.step


def _families(study: Study) -> dict[str, list[int]]:
    families = defaultdict(list)
    for row, (base, scale) in enumerate(map(split_rule, study.rules)):
        scaling = "" if scale is None else ", scaled by entry" if np.ndim(scale) else f", scale {scale!s:.5}"
        families[_FAMILIES[type(base).__name__] + scaling].append(row)
    return families


def _band(ax: Axes, x: Any, y: np.ndarray, error: np.ndarray, label: str) -> None:
    (line,) = ax.plot(x, y, marker=".", markersize=4, label=label)
    ax.fill_between(x, y - error, y + error, color=line.get_color(), alpha=0.25, linewidth=0)


def _errors(ax: Axes, x: Any, study: Study, where: tuple[Any, Any], label: str) -> None:
    _band(ax, x, study.total_mse[where], study.total_mse_error[where], label)
    ax.plot(x, study.predicted_mse[where], "--", color="black", linewidth=0.9)


def _finish_errors(ax: Axes, study: Study, xlabel: str, title: str) -> Axes:
    device = "ideal device" if study.predicted_floor is None else "with the noise model"
    ax.plot([], [], "--", color="black", linewidth=0.9, label=f"predicted, {device}")
    ax.set(xlabel=xlabel, ylabel="total MSE", xscale="log", yscale="log", title=title)
    return _with_legend(ax)


def _histories(results: OptimizeResult | Mapping[str, OptimizeResult]) -> dict[str, Any]:
    named = {"": results} if hasattr(results, "history") else results
    if not isinstance(named, Mapping) or not named or not all(hasattr(each, "history") for each in named.values()):
        raise InputError("results must be a result of qshift.minimize, or a dictionary of them by name.")
    return {str(name): result.history for name, result in named.items()}


def _with_legend(ax: Axes, **placing: Any) -> Axes:
    if ax.get_legend_handles_labels()[1]:
        ax.legend(**placing)
    return ax
