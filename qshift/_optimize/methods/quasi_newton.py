"""The noisy quasi-Newton method behind ``"auto"``: one model of the gradient, fitted to all recent measurements.

BFGS makes its Hessian H satisfy the secant condition H·Δθ = Δ∇f exactly [1], and so would take shot noise for
curvature. Here the condition is a Gaussian-process regression [2], in which each earlier gradient counts by its noise
and by its distance. While gradients are precise the model learns H, and once they are noisy it averages them. The
prior, the symmetrization and the shrinkage are this project's own, and have no proof of convergence.

1. Units (``_learn_diagonal``). Parameter j turns its gate by rⱼ radians a unit. If f is a sinusoid along it, its
   curvature at the minimum is Dⱼ = √(f″² + rⱼ²f′²), wherever f′ and f″ are measured. f″ is a running mean, weighted
   by precision. Where it is not measured, D is guessed from the slopes of the angles. Seen from the present position
   θ, the point θₖ has the offset sₖ = √D·(θₖ − θ), the turn tₖ = r·(θₖ − θ) and the gradient gₖ = ∇f(θₖ)/√D. In these
   units the Hessian's diagonal is about 1. The rows of S are the sₖ.

2. Model. With b the true gradient at θ, which has a flat prior,

       gₖ = b + (λc + E)·sₖ + terms of higher order + noise of variance σₖ².

   The m² entries of E are independent, with mean 0 and variance p = (λκ)²/m. So each entry of the residuals
   Rₖ = gₖ − λc·sₖ has the same covariance between points:

       Cₖₗ = p·(sₖ·sₗ)·(1 + tₖ·tₗ/ℓ²) + δₖₗ·(p·ρ·|sₖ|²·|tₖ|²/ℓ² + σₖ²).

   The term in tₖ·tₗ lets E drift with the position. That in ρ is a misfit that no two points share.

3. Fit (``_fit``). With 1 a column of ones, generalized least squares gives

       bᵀ = 1ᵀC⁻¹R / 1ᵀC⁻¹1,    W = C⁻¹(R − 1bᵀ),    ⟨E⟩ = p·WᵀS.

4. Scale (``step``). λ starts at 1. Of a few multiples of the last λ, each step takes the one with the least

       tr((R − 1bᵀ)ᵀW)/m + ln det C + ln 1ᵀC⁻¹1 + τ·(ln λ)².

   Up to a constant, the first three terms are −2/m times the log likelihood, with b integrated out.

5. Symmetry (``_newton_step``). Let P = C⁻¹ − C⁻¹11ᵀC⁻¹/1ᵀC⁻¹1. Along the eigenvectors of p·SᵀPS, with eigenvalues qⱼ,
   the data leave Eᵢⱼ the variance p/oⱼ, where oⱼ = 1/(1 − qⱼ). Eᵢⱼ and Eⱼᵢ estimate one number. Their precisions add,
   with the prior counted once:

       Hᵢⱼ = λc·δᵢⱼ + (oⱼ·⟨Eᵢⱼ⟩ + oᵢ·⟨Eⱼᵢ⟩) / (oᵢ + oⱼ − 1).

6. Step (``_newton_step``). It is s = −(|H| + μ)⁻¹b, where |H| has the absolute eigenvalues, kept above a floor. The
   damping μ grows from 0 until no parameter turns by more than the trust radius.

7. Shrinkage (``_shrunk``). All gradients so far locate parameter j to a variance vⱼ = 1/((λDⱼ)²·Σₖ 1/σₖⱼ²), where σₖⱼ
   is the error of ∂ⱼf(θₖ). If that is below (0.1 rad)², its distance d from the start becomes d·max(0, 1 − vⱼ/d²).

8. Shots (``_importance``). An error δ in ∂ⱼf leaves f too high by δ²/2Dⱼ, so the split of a budget weighs the squared
   errors by 1/Dⱼ. The budgets themselves come from ``pacing.Growing``.

The formulas follow from the model, but none of the constants does. All were chosen by trial, those within the
functions too, on other problems than the ones in docs/benchmarks.md. There is no list of those problems.

References:
    [1] M. Al-Baali and L. Grandinetti, "Improved damped quasi-Newton methods for unconstrained optimization" (2015),
        section 1, for the secant condition.
    [2] The scikit-learn user guide, "Gaussian Processes", https://scikit-learn.org/1.1/modules/gaussian_process.html,
        for regression with noisy targets, and for fitting a kernel by its marginal likelihood.
"""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from ..._shots.forms import FEWEST_SHOTS, Experience, InformedBudget
from ..measurement import Measurement, StepShots
from ..objective import Objective
from ..outputs import Outputs
from .method import OptimizationMethod

# The model.
_MEMORY = 40  # The gradients that it holds.
_STIFFNESS, _COUPLING = 1.4, 1.45  # c, and κ: the length of a row of E, before any evidence.
_RANGE, _UNSHARED = 3.4, 0.3  # ℓ, the radians over which E changes by its own size; and ρ.
_FLATTEST = 0.24  # The floor of |H|. Directions that seem flatter have mostly been seen too little.
_SOFTEST = 0.55  # No entry of D is taken to be below this part of their mean.
_RETENTION = 0.7  # The weight that earlier diagonals and variances keep at each step.
_RADIUS = 1.0  # The largest trust radius: radians, for the parameter that turns furthest.

# With many shared parameters the first guess of D can be far too low. These keep such a search from diverging.
_REVISIONS = (1, 1.3, 1 / 1.3, 2.2, 5)  # The factors by which one step can change λ.
_SCALE_PENALTY = 0.1  # τ.
_CLEARLY_WORSE, _SAFE_TURN = 3, 0.05  # Standard errors; and the radians up to which no step is taken back.
_RECOVERY = 1.5  # The growth of a radius that was cut, at each good step.

# The shots.
_DRAWS = 64  # The least for each parameter, where a budget cannot run every circuit.
_VALUE_SHARE = 1 / 3  # The shots of a distribution that a loss reads, as a part of those of its gradient.
_SIDE_WEIGHT = 0.03  # What errors of the value and the diagonal count for in the split, beside the gradient's.


@dataclass(frozen=True)
class _Fit:
    """The model at one ``scale`` λ: its ``gradient`` is b, its ``weights`` are W, and its ``precision`` is P."""

    misfit: float
    scale: float
    gradient: np.ndarray
    weights: np.ndarray
    precision: np.ndarray


class NoisyQuasiNewton(OptimizationMethod):
    """Steps to the minimum of the model. A parameter that has moved by no more than its error stays at its start."""

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective)
        outputs = objective.outputs
        self._samples: deque[Measurement] = deque(maxlen=_MEMORY)
        self._experience, self._scale, self._rates = Experience(_RETENTION), 1.0, _rates(objective)
        self._weight = self._information = self._mean = self._variance = np.zeros(len(self._rates))
        # Until it is measured, each gate is taken to bend f as it would bend one term.
        self._guess = np.maximum([slopes @ slopes for slopes in outputs.slopes()], self._rates**2)
        self._diagonal, self._radius = self._guess, _RADIUS
        self._current: Measurement | None = None

    def least(self) -> int:
        """A random draw of the circuits will do for a gradient, though not for the values that a loss reads."""
        fewest = self.fewest()
        if self._objective.training.has_loss:
            return fewest
        setup, drawn = self._objective.outputs.setup, _DRAWS * len(self._rates)
        if setup.defaults.affords_calibration:
            drawn += setup.device.billing.calibration(FEWEST_SHOTS)
            while drawn < fewest and not self._objective.can_draw(drawn):
                drawn *= 2
        return min(fewest, drawn)

    def measure(self, position: np.ndarray, shots: StepShots) -> Measurement:
        """The gradient, with more of a budget for the entries whose errors cost the most."""
        if isinstance(budget := shots.gradient, InformedBudget):
            importance = self._importance_for_loss() if self._objective.training.has_loss else self._importance()
            shots = replace(shots, gradient=replace(budget, importance=importance, experience=self._experience))
        return self._objective.sample(position, shots)

    def accept(self, sample: Measurement) -> Measurement:
        """Take a sample into the model. A long step that went clearly uphill is taken back, and the next is shorter."""
        self._samples.append(sample)
        if (last := self._current) is not None:
            turn = float(np.abs((sample.position - last.position) * self._rates).max())
            rise, error = sample.value - last.value, np.hypot(sample.value_error, last.value_error)
            if rise > _CLEARLY_WORSE * error and turn > _SAFE_TURN:
                self._radius = max(turn / 2, _SAFE_TURN / 2)
                return last
            self._radius = min(_RADIUS, _RECOVERY * self._radius)
        self._learn_diagonal(sample)
        self._current = sample
        return sample

    def has_final_value(self, last: Measurement) -> bool:
        """A step's value is rough, and the decision to stop may have leaned on it."""
        return not last.is_noisy

    def step(self, sample: Measurement) -> np.ndarray:
        """Fit the model at the likeliest scale, and give the way to its minimum."""
        self._has_moved, root = True, np.sqrt(self._diagonal)
        offsets = np.array([each.position for each in self._samples]) - sample.position
        gradients = np.array([each.gradient for each in self._samples]) / root
        errors = [np.hypot(each.gradient_error, np.nan_to_num(each.rounding, posinf=0)) for each in self._samples]
        noise = np.mean((errors / root) ** 2, axis=1)
        steps, turns = offsets * root, offsets * self._rates
        scales = self._scale * np.array(_REVISIONS)
        if sample.curvature is not None:  # A measured diagonal is a floor.
            scales = np.maximum(scales, 1.0)
        fits = (self._fit(steps, turns, gradients, noise, scale) for scale in scales)
        fit = min(fits, key=lambda each: each.misfit)
        self._scale = fit.scale
        step = self._newton_step(sample.position, steps, fit)
        return self._within(sample.position, self._shrunk(sample.position + step) - sample.position, 2 * _RADIUS)

    def _fit(
        self, steps: np.ndarray, turns: np.ndarray, gradients: np.ndarray, noise: np.ndarray, scale: float
    ) -> _Fit:
        """Regress each entry of the gradient on the steps, as a Gaussian process with a free constant b."""
        m, linear, drift = steps.shape[1], steps @ steps.T, turns @ turns.T / _RANGE**2
        kernel = (scale * _COUPLING) ** 2 / m * (linear * (1 + drift) + _UNSHARED * np.diag(np.diag(linear * drift)))
        covariance = kernel + np.diag(noise + 1e-12 * kernel.diagonal().max() + 1e-30 * np.mean(gradients**2) + 1e-300)
        inverse = np.linalg.inv(covariance)
        row_sums = inverse.sum(axis=0)
        residuals = gradients - scale * _STIFFNESS * steps
        gradient = row_sums @ residuals / row_sums.sum()
        weights = inverse @ (residuals - gradient)
        misfit = (
            ((residuals - gradient) * weights).sum() / m + np.linalg.slogdet(covariance)[1] + np.log(row_sums.sum())
        )
        precision = inverse - np.outer(row_sums, row_sums / row_sums.sum())
        return _Fit(misfit + _SCALE_PENALTY * np.log(scale) ** 2, scale, gradient, weights, precision)

    def _newton_step(self, position: np.ndarray, steps: np.ndarray, fit: _Fit) -> np.ndarray:
        """The damped Newton step of the model. E is known only in the span of the steps and of what they caused."""
        root, stiffness = np.sqrt(self._diagonal), fit.scale * _STIFFNESS
        is_free = ~self._objective.box.holds(position, fit.gradient)
        steps, weights, gradient = steps * is_free, fit.weights * is_free, fit.gradient * is_free
        span = np.linalg.qr(np.vstack([gradient, steps, weights]).T)[0]
        steps, weights, prior = steps @ span, weights @ span, (fit.scale * _COUPLING) ** 2 / len(position)
        # E was fitted without its symmetry. Each entry and its mirror image count by how well they are known.
        known, axes = np.linalg.eigh(prior * steps.T @ fit.precision @ steps)
        precisions = 1 / (1 - np.clip(known, 0, 1 - 1e-9))
        evidence = axes.T @ (prior * weights.T @ steps) @ axes * precisions
        coupling = (evidence + evidence.T) / (precisions[:, None] + precisions - 1)
        values, vectors = np.linalg.eigh(stiffness * np.eye(len(precisions)) + coupling)
        values, vectors = np.maximum(np.abs(values), _FLATTEST * min(fit.scale, 1)), span @ axes @ vectors
        damping = 0.0
        while True:
            step = -vectors @ (vectors.T @ gradient / (values + damping)) / root * is_free
            if np.abs(step * self._rates).max() <= self._radius:
                return np.asarray(step)
            damping = 1.5 * damping + 0.05 * fit.scale

    def _shrunk(self, position: np.ndarray) -> np.ndarray:
        """Draw each parameter toward its start by its noise. From Hartree-Fock, symmetry leaves most of them there."""
        moved = position - self._objective.start
        variance = 1 / np.maximum(self._information * (self._scale * self._diagonal) ** 2, 1e-300)
        is_known = variance * self._rates**2 < 0.01  # Or else the start is no better a guess than any other.
        return np.asarray(position - is_known * moved * np.minimum(1, variance / np.maximum(moved**2, variance / 2)))

    def _learn_diagonal(self, sample: Measurement) -> None:
        """Keep the amplitude of f along each parameter, which is its curvature once it is at its minimum."""
        noise = np.maximum(sample.gradient_error**2, (1e-9 * self._objective.scale * self._rates) ** 2)
        self._information = self._information + 1 / noise
        slopes = np.maximum(sample.gradient**2 - noise, 0) * self._rates**2
        if sample.curvature is None:
            self._diagonal = self._guess * self._objective.scale
            return
        weight = 1 / np.mean(noise / self._rates**2)
        self._weight = _RETENTION * self._weight + weight
        share = weight / self._weight
        self._mean = (1 - share) * self._mean + share * sample.curvature.matrix.diagonal()
        self._variance = (1 - share) ** 2 * self._variance + (share * sample.curvature.error.diagonal()) ** 2
        amplitudes = np.sqrt(self._mean**2 + self._variance + slopes) / self._rates**2
        softest = max(_SOFTEST * amplitudes.mean(), 1e-12 * self._objective.scale)
        self._diagonal = np.maximum(amplitudes, softest) * self._rates**2

    def _importance_for_loss(self) -> np.ndarray | None:
        """A loss's slopes are only as good as the distribution that it reads, so that gets its share of the shots."""
        outputs = self._objective.outputs
        if outputs.outcomes is None or not outputs.setup.defaults.resamples_losses:
            return None
        value = max(1.0, (_VALUE_SHARE * sum(np.abs(slopes).sum() for slopes in outputs.slopes())) ** 2)
        derivatives = np.ones(len(self._rates) * (2 if self._objective.curvature else 1))
        return np.repeat(np.append(value, derivatives), outputs.outcomes)

    def _importance(self) -> np.ndarray:
        """An error δ in a slope costs δ²/2H of the value. The rows are the value, the slopes and the diagonal."""
        slopes = 1 / self._diagonal
        value = _SIDE_WEIGHT * np.mean(slopes * self._rates**2)
        diagonal = _SIDE_WEIGHT * slopes / self._rates**2 if self._objective.curvature else []
        return np.concatenate([[value], slopes, diagonal]) / slopes.mean()


def _rates(objective: Objective) -> np.ndarray:
    """The radians in one unit of each parameter. Gates that act as one, such as an excitation's, count as one."""
    lines = zip(objective.outputs.rates, objective.outputs.frequencies, strict=True)
    return np.array([rate if known is None or not 0 < len(known) <= 2 else known[-1] for rate, known in lines])


def has_cheap_diagonal(outputs: Outputs) -> bool:
    """Whether the Hessian's diagonal comes nearly free with the gradient: no parameter turns many separate gates."""
    slots = np.diff(outputs.setup.motion.dependence.indptr)
    is_grouped = not outputs.setup.is_literal
    lines = zip(slots, outputs.frequencies, strict=True)
    is_cheap = (count <= 1 or (is_grouped and known is not None and len(known) <= 2) for count, known in lines)
    return bool(outputs.setup.is_periodic.all()) and all(is_cheap)
