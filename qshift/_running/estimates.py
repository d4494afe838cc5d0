"""Asking an Estimator, and finding the true error in what each kind reports."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit.circuit import QuantumCircuit
from qiskit.primitives import BindingsArray, ObservablesArray
from qiskit.primitives.containers.estimator_pub import EstimatorPub

from .primitives import precision_for, shots_for
from .records import Record, check_shape


@dataclass(frozen=True)
class Observables:
    """K observables for each of B bindings. The arrays have shape ``(B, K)``, or ``(1, K)`` if all rows agree.

    Attributes:
        shape: The shape of the bindings, ``(B, 1)``.
        array: The observables, on the submitted circuit's qubits.
        units: What each result is multiplied by. Tiny observables are scaled up, or Qiskit would drop them.
        terms: The number of terms in each.
        hidden: A bound on the error that the primitive has but does not report, if any.
    """

    shape: tuple[int, int]
    array: ObservablesArray
    units: np.ndarray
    terms: np.ndarray
    hidden: np.ndarray | None = None

    def pub(self, circuit: QuantumCircuit, bindings: BindingsArray, shots: int | None) -> EstimatorPub:
        """The pub. It is valid by construction, and Qiskit's check would spell out every label."""
        return EstimatorPub(circuit, self.array, bindings, shots and precision_for(shots), validate=False)

    def read(self, result: Any, job_metadata: Mapping[str, Any], asked: int) -> Record:
        """The record of a pub's result. Results are told apart by what they hold, not by who made them."""
        data, metadata = result.data, result.metadata
        check_shape(np.shape(data.evs), (self.shape[0], self.array.shape[1]))
        values = np.asarray(data.evs, dtype=float) * self.units
        variances = np.square(np.asarray(getattr(data, "stds", 0.0), dtype=float)) * np.ones_like(values)
        shots = int(metadata.get("shots") or job_metadata.get("shots") or 0)
        if shots and "covariances" in metadata:
            if (covariances := metadata["covariances"]) is not None:
                covariances = covariances * self.units[:, :, None] * self.units[:, None, :]
            relation: Any = "unknown" if covariances is None else "known"
            return Record(values, shots, variances * self.units**2, relation, covariances)
        if shots:
            return Record(values, shots, self._sampled(data, variances, shots), "unknown", None, self.terms.max() > 1)

        # StatevectorEstimator adds Gaussian noise as wide as its precision, yet reports zero.
        precision = metadata.get("target_precision")
        precision = (asked and precision_for(asked)) if precision is None else precision
        gaussian = not variances.any() or np.allclose(variances, precision**2, rtol=1e-9, atol=0)
        variances = np.where(variances.any(), variances, precision**2) * self.units**2
        if self.hidden is not None:
            return Record(values, shots_for(precision), variances + self.hidden**2, "unknown", None, True)
        if not variances.any():
            return Record(values)
        return Record(values, shots_for(precision), variances, "independent" if gaussian else "unknown")

    def _sampled(self, data: Any, variances: np.ndarray, shots: int) -> np.ndarray:
        """The variance, or a bound on it, from BackendEstimatorV2 or Runtime.

        The former reports Σ|c|σ, already a bound. Runtime adds its terms as if independent, which
        understates the variance by at most their number.
        """
        if "ensemble_standard_error" in data:
            # The spread between twirls holds all the noise, but a few twirls can show less than shot noise.
            variances = np.maximum(variances, np.square(data.ensemble_standard_error)) * self.terms
        elif "evs_noise_factors" in data:
            # The fit's own error comes from its residuals: too small where the points happen to line up, and
            # infinite where they are equal. The true one lies between that of the least noisy point and that of
            # Richardson's extrapolation, whose weights on the noise factors 1, 3 and 5 are all below 2.
            each = data.ensemble_stds_noise_factors
            widest = (2 * np.maximum(data.stds_noise_factors, each).sum(axis=-1)) ** 2
            variances = (
                np.where(np.isfinite(variances), np.maximum(variances, each.min(axis=-1) ** 2), widest) * self.terms
            )
        return np.asarray(variances * self.units**2 * shots / max(shots - 1, 1))
