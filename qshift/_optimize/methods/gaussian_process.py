"""Bayesian optimization, which ``"auto"`` takes for a few parameters: a Gaussian process is fitted to values of f.

The shift rule pays for each gate that a parameter turns, and tells only of one point. Values a little way off tell of
the slope, the curvature and the neighbouring valleys together, which suits QAOA. The regression is the standard one
[1]. A kernel with the circuit's own Fourier terms is the idea of the VQE kernel [2]. The weights of the frequencies,
the choice of points and the step are this project's own, and have no proof of convergence.

1. Prior (``_spectra``). Along parameter j, f is a Fourier series. Its mean f₀ is taken to be the observable's constant
   term, and its covariance

       k(x, x′) = v·Πⱼ Σ_ω wⱼ(ω)·cos ω(xⱼ − x′ⱼ),    wⱼ(ω) ∝ exp(−ω²/2βΩⱼ²),    Σ_ω wⱼ(ω) = 1.

   The sum is over 0 and ± each frequency, or over an even grid where those are unknown or too many. Ωⱼ is a typical
   frequency. It is a heuristic: if about √R of a parameter's R gates act on a term, each with either sign, their
   frequencies add up to about R^¼ times that of one. A *length* along j is 1/√(Σ_ω wⱼ(ω)·ω²).

2. Posterior (``GaussianProcess``). For values y, less f₀, at the points X with variances σ², let C = k(X, X) + diag σ².
   Then f has the mean f₀ + k(x, X)·C⁻¹y, and the covariance k(x, x′) − k(x, X)·C⁻¹·k(X, x′). Derivatives of k give
   those of the gradient. All values of one job get the same σ², pooled over them and over earlier jobs.

3. Hyperparameters (``learn``). v is the mean of y² − σ². The bandwidth β starts at 1. After each job it goes one notch
   up or down, or stays, for the least

       yᵀC⁻¹y/2 + (ln det C)/2 + (ln β)²/2b²,

   which is minus the log of the marginal likelihood times a normal prior on ln β, up to a constant.

4. Rivals (``_design``). An error δ of the gradient moves the minimum by H⁻¹δ, with H the Hessian of the mean. So 4m + 8
   draws of δ from the posterior give points that could be the minimum in place of the present position.

5. Points (``_most_informative``). The candidates are the position, its rivals, and random pairs on either side of it,
   which lie further out where f is flat. A value at the candidate c lowers the summed variance of the rivals' values
   f(r), about their average f̄, by

       Σᵣ cov(f(r) − f̄, f(c))² / (var f(c) + σ²).

   A job measures the position, and then the candidates that a greedy choice by this gain gives: 2m + 2 to 12m + 8
   points in all. Its budget comes from ``pacing.Growing``.

6. Step (``step``). The mean can dip far from all data. So the step goes to the candidate with the least upper bound,
   mean f(c) + z·√var(f(c) − f(position)), and from there L-BFGS-B follows the mean a short way down.

The posterior and the gain follow from the prior, but none of the constants does. All were chosen by trial, those
within the functions too, on other problems than the ones in docs/benchmarks.md. There is no list of those problems.

References:
    [1] The scikit-learn user guide, "Gaussian Processes", https://scikit-learn.org/1.1/modules/gaussian_process.html.
    [2] K. A. Nicoli et al., "Physics-informed Bayesian optimization of variational quantum circuits",
        arXiv:2406.06150.
"""

from __future__ import annotations

import importlib
from functools import cache
from typing import Any

import numpy as np

from ..._rules.parameter_shift import DEFAULT_RULE
from ..._shots.forms import FEWEST_SHOTS, Experience, InformedBudget, ShotBudget
from ..measurement import Measurement, StepShots
from ..objective import Objective
from ..outputs import Outputs
from ..training import Training
from .method import OptimizationMethod

_FEW, _FEW_IF_SHARED = 4, 12  # The most parameters: of any kind, and if they turn many gates each.

# The model.
_MEMORY = 300  # Points. The time of a fit grows as the cube of this.
_MOST_FREQUENCIES = 24  # For each parameter.
_FULL_BAND = 1.75  # Up to this multiple of the lowest frequency, all are taken to matter.
_REVISION, _BANDWIDTH_SPREAD = 1.4, 0.7  # The factor of one notch of β; and b.

# The points and the step. Distances are in lengths, and curvatures in √v for a length squared.
_REACH = 0.9  # The furthest that a rival lies. In trials this took a quarter fewer shots than 1.2.
_NEAREST = 0.3  # The least distance of a random candidate, before the stretch along flat directions.
_FLATTEST = 0.4  # The floor of the absolute eigenvalues of H.
_CANDIDATES = 100  # Random pairs.
_SHOTS_PER_CIRCUIT = 16  # With more than this, more points are worth more than precise ones.
_CAUTION, _POLISH = 1.0, 0.25  # z; and how far the mean is followed from the best candidate.


class GaussianProcess:
    """What noisy values say of f. Its covariance is a product over the parameters, of Σ_ω w_ω cos ω(x − x′).

    Args:
        frequencies: Shape ``(m, n)``, with zero first, and padded with NaN.
        typical: The frequency around which the weights w_ω fall off, for each parameter, before any evidence.
        mean: The mean of f over all points.

    Attributes:
        variance: The variance of f over all points.
        inverse_lengths: The root mean square of each parameter's frequencies.
    """

    def __init__(self, frequencies: np.ndarray, typical: np.ndarray, mean: float) -> None:
        self._frequencies, self._typical, self._prior_mean = np.nan_to_num(frequencies), typical, mean
        self._counts = np.where(frequencies > 0, 2.0, frequencies == 0)  # ω and −ω are two.
        self._points, self._values, self._noise = np.zeros((0, len(typical))), np.zeros(0), np.zeros(0)
        self.variance, self._bandwidth = 1.0, 1.0
        self.inverse_lengths: np.ndarray
        self._spectrum: np.ndarray  # w.
        self._known: np.ndarray  # The features of X.
        self._factor: np.ndarray  # Cholesky's, of C.
        self._weights: np.ndarray  # C⁻¹y.
        self._factorize(1.0)

    @property
    def is_empty(self) -> bool:
        """Whether nothing has been measured."""
        return not len(self._values)

    def assume_variance(self, variance: float) -> None:
        """Set the variance of f for the choice of the first points, when there are no values to give it."""
        assert self.is_empty
        self.variance = variance

    def learn(self, points: np.ndarray, values: np.ndarray, noise: float) -> None:
        """Take in values, each with that variance, and refit the bandwidth."""
        self._points = np.vstack([self._points, points])[-_MEMORY:]
        self._values = np.append(self._values, values - self._prior_mean)[-_MEMORY:]
        self._noise = np.append(self._noise, np.full(len(values), noise))[-_MEMORY:]
        self.variance = max(float(np.mean(self._values**2 - self._noise)), noise / len(values), 1e-300)
        self._bandwidth = min(self._bandwidth * _REVISION ** np.array([1, -1, 0]), key=self._factorize)
        self._factorize(self._bandwidth)

    def mean(self, points: np.ndarray) -> np.ndarray:
        """The posterior mean of f at some points, less the prior's."""
        return np.asarray(self._kernel(self._features(points), self._known) @ self._weights)

    def mean_and_gradient(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The posterior mean of f at one point, less the prior's, and its gradient."""
        kernel, slopes = self._kernel_and_slopes(point)
        return float(kernel @ self._weights), slopes @ self._weights

    def covariance(self, points: np.ndarray) -> np.ndarray:
        """The covariance of f between points."""
        features = self._features(points)
        explained = self._whitened(self._kernel(self._known, features))
        return np.asarray(self._kernel(features, features) - explained.T @ explained)

    def gradient_covariance(self, point: np.ndarray) -> np.ndarray:
        """The covariance of the gradient at a point."""
        explained = self._whitened(self._kernel_and_slopes(point)[1].T)
        return np.asarray(np.diag(self.variance * self.inverse_lengths**2) - explained.T @ explained)

    def _factorize(self, bandwidth: float) -> float:
        """Solve for the weights of the data under a bandwidth, and return how unlikely it is."""
        from scipy.linalg import solve_triangular

        spectrum = self._counts * np.exp(-((self._frequencies / self._typical[:, None]) ** 2) / (2 * bandwidth))
        self._spectrum = spectrum / spectrum.sum(axis=1, keepdims=True)
        self.inverse_lengths = np.sqrt((self._spectrum * self._frequencies**2).sum(axis=1))
        self._known = self._features(self._points)
        noise = np.diag(self._noise + 1e-10 * self.variance)
        self._factor = np.linalg.cholesky(self._kernel(self._known, self._known) + noise)
        whitened = self._whitened(self._values)
        self._weights = solve_triangular(self._factor.T, whitened, check_finite=False) if len(whitened) else whitened
        return float(
            whitened @ whitened / 2
            + np.log(self._factor.diagonal()).sum()
            + (np.log(bandwidth) / _BANDWIDTH_SPREAD) ** 2 / 2
        )

    def _whitened(self, array: np.ndarray) -> np.ndarray:
        from scipy.linalg import solve_triangular

        return solve_triangular(self._factor, array, lower=True, check_finite=False) if len(array) else array

    def _features(self, points: np.ndarray) -> np.ndarray:
        """√w cos ωx and √w sin ωx, shape ``(m, points, 2n)``."""
        phases, root = points.T[:, :, None] * self._frequencies[:, None], np.sqrt(self._spectrum)[:, None]
        return np.concatenate([root * np.cos(phases), root * np.sin(phases)], axis=2)

    def _kernel(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        kernel = np.full((left.shape[1], right.shape[1]), self.variance)
        for a, b in zip(left, right, strict=True):
            kernel *= a @ b.T
        return kernel

    def _kernel_and_slopes(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The covariance of the data with f at a point, and with its gradient."""
        features = self._features(point[None])[:, 0]
        cosines, sines = np.split(features, 2, axis=1)
        turned = np.hstack([-sines * self._frequencies, cosines * self._frequencies])
        factors, slopes = np.moveaxis(self._known @ np.stack([features, turned], axis=2), 2, 0)
        others = np.where(np.eye(len(point), dtype=bool)[:, :, None], 1.0, factors).prod(axis=1)
        return self.variance * factors.prod(axis=0), self.variance * slopes * others


def suits_gaussian_process(outputs: Outputs, training: Training) -> bool:
    """Whether f is one expectation value of so few parameters, each linear in its angles, that it can be modelled."""
    if training.has_loss or outputs.rule != DEFAULT_RULE or len(outputs.start) > _FEW_IF_SHARED:
        return False
    if not outputs.is_linear:
        return False
    counts = [_MOST_FREQUENCIES if known is None else len(known) for known in outputs.frequencies]
    return min(counts) > 0 and (len(counts) <= _FEW or sum(counts) >= 3 * len(counts))


class BayesianOptimization(OptimizationMethod):
    """Each job measures values around the model's minimum, where they best tell it from its rivals."""

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective)
        self._process = GaussianProcess(*_spectra(objective), objective.outputs.sizes.mean)
        self._values, self._experience = objective.derivatives((0,)), Experience()
        self._random = np.random.default_rng(0)  # Every run draws the same, so a journal replays.
        self._candidates = objective.start[None]
        self._shot_variance = objective.outputs.sizes.variance  # The variance of a value, times its shots.

    def price(self, shots: StepShots) -> int:
        """The budget itself."""
        assert isinstance(shots.gradient, ShotBudget)
        return shots.gradient.total

    def fewest(self) -> int:
        """The least budget for enough points to show a slope."""
        return self._values.shots.fewest(2 * len(self._objective.start) + 2)

    def measure(self, position: np.ndarray, shots: StepShots) -> Measurement:
        """The value at the position as measured, and the gradient there as the model then has it."""
        total, m, outputs = self.price(shots), len(position), self._objective.outputs
        affordable = total // self._values.shots.fewest(1, _SHOTS_PER_CIRCUIT // FEWEST_SHOTS)
        count = int(np.clip(affordable, 2 * m + 2, 12 * m + 8))
        with _one_thread():
            points = self._design(position, count, self._shot_variance * count / total)
        budget = InformedBudget(total, experience=self._experience)
        (measured,) = outputs.measure(self._values, np.array([outputs.x(point) for point in points]), budget)
        # A few shots tell little of their own variance, and err in it together with their mean. So it is pooled.
        seen = float(np.mean(measured.std_error**2)) * total / count
        self._shot_variance = seen if self._process.is_empty else (self._shot_variance + 3 * seen) / 4
        with _one_thread():
            self._process.learn(points, measured.value, self._shot_variance * count / total)
            error = np.sqrt(np.abs(self._process.gradient_covariance(position).diagonal()))
            gradient = self._process.mean_and_gradient(position)[1]
        return Measurement(position, float(measured.value[0]), float(measured.std_error[0]), gradient, error)

    def has_final_value(self, last: Measurement) -> bool:
        """One point among a job's many is too roughly measured."""
        return False

    def step(self, sample: Measurement) -> np.ndarray:
        """The way to the model's minimum near the surest of the last candidates. Far from all data it is unsafe."""
        with _one_thread():
            return self._to_the_minimum(sample)

    def _to_the_minimum(self, sample: Measurement) -> np.ndarray:
        from scipy.optimize import Bounds, minimize

        self._has_moved, process, box = True, self._process, self._objective.box
        inverse_lengths, size, starts = process.inverse_lengths, np.sqrt(process.variance), box.clip(self._candidates)

        def scaled(lengths: np.ndarray) -> tuple[float, np.ndarray]:
            height, slope = process.mean_and_gradient(sample.position + lengths / inverse_lengths)
            return height / size, slope / inverse_lengths / size

        covariance = process.covariance(starts)  # The first is the position.
        deviation = np.sqrt(np.abs(covariance.diagonal() - 2 * covariance[0] + covariance[0, 0]))
        start = (starts[(process.mean(starts) + _CAUTION * deviation).argmin()] - sample.position) * inverse_lengths
        low, high = (box.low - sample.position) * inverse_lengths, (box.high - sample.position) * inverse_lengths
        limits = Bounds(np.maximum(low, start - _POLISH), np.minimum(high, start + _POLISH))
        found = minimize(scaled, start, jac=True, method="L-BFGS-B", bounds=limits, options={"ftol": 1e-9})
        return np.asarray(found.x / inverse_lengths * (1 + 1e-12))  # Rounding must not stop it short of a bound.

    def _design(self, position: np.ndarray, count: int, noise: float) -> np.ndarray:
        """The position, and then one by one the candidates that most reduce the doubt about which rival is lowest."""
        process, m = self._process, len(position)
        rivals, shape = self._random.normal(size=(4 * m + 8, m)), np.eye(m)
        if process.is_empty:
            process.assume_variance(0.3 * count * noise or 1.0)
        else:  # An error δ in the gradient moves the minimum by H⁻¹δ.
            curvatures, axes = np.linalg.eigh(self._hessian(position))
            curvatures = np.maximum(np.abs(curvatures), _FLATTEST * np.sqrt(process.variance))
            variances, ways = np.linalg.eigh(
                process.gradient_covariance(position) / np.outer(*[process.inverse_lengths] * 2)
            )
            rivals = rivals @ (ways * np.sqrt(np.abs(variances))).T @ (axes / curvatures @ axes.T)
            shape = axes * (curvatures / curvatures.mean()) ** -0.25 @ axes.T
        rivals *= _REACH / np.maximum(np.linalg.norm(rivals, axis=1, keepdims=True), _REACH)
        directions = self._random.normal(size=(_CANDIDATES, m))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        offsets = directions @ shape * self._random.uniform(_NEAREST, 1.4 * _REACH, (_CANDIDATES, 1))
        self._candidates = position + np.vstack([np.zeros(m), rivals, offsets, -offsets]) / process.inverse_lengths
        noise = max(noise, 1e-9 * process.variance)
        return self._candidates[_most_informative(process.covariance(self._candidates), 1 + len(rivals), count, noise)]

    def _hessian(self, position: np.ndarray) -> np.ndarray:
        """The model's Hessian, by lengths."""
        process, step = self._process, 1e-4
        points = position + step * np.vstack([np.zeros(len(position)), np.diag(1 / process.inverse_lengths)])
        slopes = np.array([process.mean_and_gradient(point)[1] for point in points])
        return np.asarray((slopes[1:] - slopes[0]) / step / process.inverse_lengths)


def _one_thread() -> Any:
    """On matrices this small, NumPy's and SciPy's pools of threads only get in each other's way."""
    return _thread_pools().limit(limits=1, user_api="blas")


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    importlib.import_module("scipy.linalg")  # Only pools that are already loaded are found.
    return ThreadpoolController()


def _most_informative(covariance: np.ndarray, rivals: int, count: int, noise: float) -> list[int]:
    """Choose the first point, and then greedily those that most reduce the variance among the first ``rivals``."""
    differences = covariance[:rivals] - covariance[:rivals].mean(axis=0)
    variances, explained, chosen = covariance.diagonal() + noise, np.zeros((count, len(covariance))), []
    for k in range(count):
        best = int(((differences**2).sum(axis=0) / variances).argmax()) if k else 0
        deviation = np.sqrt(variances[best])
        explained[k] = (covariance[best] - explained[:k, best] @ explained[:k]) / deviation
        differences = differences - np.outer(differences[:, best] / deviation, explained[k])
        variances = np.maximum(variances - explained[k] ** 2, noise)
        chosen.append(best)
    return chosen


def _spectra(objective: Objective) -> tuple[np.ndarray, np.ndarray]:
    """Each parameter's frequencies, and a typical one. Of R gates, only about √R fail to commute with a term."""
    outputs = objective.outputs
    table, typical = np.full((len(objective.start), _MOST_FREQUENCIES + 1), np.nan), []
    for row, known, slopes in zip(table, outputs.frequencies, outputs.slopes(), strict=True):
        unit = max(np.sqrt(np.mean(slopes**2)), 0 if known is None else known[0])
        highest = np.abs(slopes).sum() if known is None else known[-1]
        typical.append(max(unit * (highest / unit) ** 0.25, min(highest, _FULL_BAND * unit)))
        band = min(highest, 6 * typical[-1])
        if known is None or len(known := known[known <= band]) > _MOST_FREQUENCIES:
            known = np.linspace(0, band, _MOST_FREQUENCIES + 1)[1:]
        row[: len(known) + 1] = 0, *known
    return table[:, ~np.isnan(table).all(axis=0)], np.array(typical)
