"""Error propagation: one sparse product forms every entry at every point, and carries the readings' noise along."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from .._common.cost import Cost
from .._estimate import Covariance, Estimate
from .._measurement.readout import Readout
from .._rules.requests import Request, james_stein
from .few_shots import widened
from .readings import DrawnReadings, Readings

_NEGLIGIBLE = 0.1  # Of the variance: 5 % of the error.


@dataclass(frozen=True)
class Noise:
    """The noise of ``matrix @ readings.values``.

    Attributes:
        matrix: The linear map.
        readings: Noisy readings.
        run: The run of each reading. Different runs are independent.
        part: The part of each reading.
        coupling: Which parts can be correlated in ways that are not known; ``None`` if any can.
    """

    matrix: sparse.csr_array
    readings: Readings
    run: np.ndarray
    part: np.ndarray
    coupling: sparse.csr_array | None

    def shares(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
        """The variances as a list of terms (output, run, amount), and whether they are only upper bounds."""
        matrix, readings = self.matrix, self.readings
        output = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        run, amount = self.run[matrix.indices], abs(matrix.data) ** 2 * np.asarray(readings.variances)[matrix.indices]
        if readings.is_coupled:
            return self._bounded(output, run, np.sqrt(amount))
        if readings.covariances is not None:
            cross = (matrix @ readings.covariances).multiply(matrix.conj()).real.tocoo()
            output, run = np.append(output, cross.row), np.append(run, self.run[cross.col])
            amount = np.append(amount, cross.data)
        return output, run, amount, readings.is_bound

    def variances(self) -> tuple[np.ndarray, bool]:
        """The variance of each output, and whether these are only upper bounds."""
        variances, is_bound = self._of_the_runs()
        return variances if self._shared is None else variances + abs(self._shared).power(2).sum(axis=1), is_bound

    @cached_property
    def _shared(self) -> sparse.csr_array | None:
        """How far each output moves with each error of calibration. A lone value keeps its own error if it can."""
        if self.readings.miscalibration is None:
            return None
        moves = self.matrix @ self.readings.miscalibration
        is_negligible = moves.shape[0] == 1 and abs(moves).power(2).sum() < _NEGLIGIBLE * self._of_the_runs()[0][0]
        return None if is_negligible else moves

    def _of_the_runs(self) -> tuple[np.ndarray, bool]:
        output, _, amount, is_bound = self.shares()
        variances = np.maximum(np.bincount(output, amount, self.matrix.shape[0]), 0.0)
        if isinstance(self.readings, DrawnReadings):
            variances = self.readings.with_draw(self.matrix, variances)
        return variances, is_bound

    def covariance(self, outputs: np.ndarray, added: np.ndarray) -> tuple[sparse.csr_array, sparse.csr_array]:
        """L and K, such that some outputs have the covariance L·K·Lᴴ. What is ``added`` raises their variances."""
        matrix, readings, v = self.matrix[outputs], self.readings, self.readings.opposition
        inner = sparse.diags_array(readings.variances if v is None else readings.variances + v**2)
        parts = [(matrix, inner if readings.covariances is None else inner + readings.covariances)]
        if v is not None:
            parts.append(_independent(matrix @ sparse.csr_array((v, (np.arange(len(v)), self.run))), -1))
        if isinstance(readings, DrawnReadings):
            parts += [_independent(matrix @ readings.scatter), _independent(matrix @ readings.centres, -1)]
        if readings.is_coupled or isinstance(readings, DrawnReadings):
            # Keep the correlations that are known, and let the variances be the bounds.
            known = sum((each @ sources).multiply(each.conj()).sum(axis=1).real for each, sources in parts)
            variances = self._of_the_runs()[0][outputs]
            stretch = sparse.diags_array(np.sqrt(np.divide(variances, known, np.zeros(len(outputs)), where=known > 0)))
            parts = [(stretch @ each, sources) for each, sources in parts]
            parts.append(_independent(sparse.diags_array(np.sqrt(variances * (known <= 0)))))
        if self._shared is not None:
            parts.append(_independent(self._shared[outputs]))
        if added.any():
            parts.append(_independent(sparse.diags_array(np.sqrt(added))))
        loadings, sources = zip(*parts, strict=True)
        return sparse.hstack(loadings, format="csr"), sparse.block_diag(sources, format="csr")

    def _bounded(
        self, output: np.ndarray, run: np.ndarray, deviation: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
        """Within a run, take every correlation that is possible to be complete and of the worst sign."""
        runs = int(self.run.max(initial=0)) + 1
        keys, group = np.unique(output * runs + run, return_inverse=True)
        if self.coupling is None:
            amount = np.bincount(group, deviation, len(keys)) ** 2
        else:
            shape = (len(keys), self.coupling.shape[0])
            deviations = sparse.csr_array((deviation, (group, self.part[self.matrix.indices])), shape)
            amount = (deviations @ self.coupling).multiply(deviations).sum(axis=1)
        is_bound = (amount > (1 + 1e-9) * np.bincount(group, deviation**2, len(keys))).any()
        return keys // runs, keys % runs, amount, self.readings.is_bound or bool(is_bound)


def _independent(loadings: sparse.sparray, sign: int = 1) -> tuple[sparse.sparray, sparse.sparray]:
    """The part ±L·Lᴴ of a covariance."""
    return loadings, sign * sparse.eye_array(loadings.shape[1])


def noise_of(readout: Readout, matrix: sparse.csr_array, readings: Readings, count: int) -> Noise:
    """The noise that noisy readings of ``count`` points pass on through a scheme's linear map."""
    scheme = readout.scheme
    if scheme.products:
        matrix = scheme.products.tangent(matrix, readings.values)
    if readings.correction:
        matrix = readings.correction.tangent(matrix)
    coupling = readout.coupling if readings.is_coupled else None
    return Noise(matrix, readings, scheme.runs_of(count), np.tile(scheme.part, count), coupling)


def combine(
    readout: Readout,
    linear_map: tuple[sparse.csr_array, np.ndarray],
    readings: Readings,
    batch: tuple[int, ...],
    scale: Any,
    result: tuple[Request, tuple[int, ...]] | None = None,
    widens: bool = False,
) -> list[Estimate]:
    """The estimate of each tensor. Where the readings are corrected, each also holds the one without that.

    Args:
        result: The tensors and the output axes, if not the scheme's own.
        widens: Whether errors from few shots are widened until they cover 95%, or are left as estimated.
    """
    estimates = _combined(readout, linear_map, readings, batch, scale, result, widens)
    if readings.correction is None:
        return estimates
    plain = _combined(readout, linear_map, replace(readings, corrector=None), batch, scale, result, widens)
    return [replace(estimate, unmitigated=before) for estimate, before in zip(estimates, plain, strict=True)]


def _combined(
    readout: Readout,
    linear_map: tuple[sparse.csr_array, np.ndarray],
    readings: Readings,
    batch: tuple[int, ...],
    scale: Any,
    result: tuple[Request, tuple[int, ...]] | None,
    widens: bool,
) -> list[Estimate]:
    (request, axes), (matrix, offsets) = result or (readout.scheme.request, readout.scheme.axes), linear_map
    count, width = math.prod(batch), math.prod(axes)

    def by_entry(vector: np.ndarray, zero: float = 0) -> np.ndarray:
        """Shape (points, outputs, entries + 1). The last entry is the zero that a place of −1 stands for."""
        table = np.full((count, width, len(request.entries) + 1), zero, dtype=vector.dtype)
        table[..., :-1] = vector.reshape(count, len(request.entries), width).swapaxes(1, 2)
        return table

    products, repeats, read = readout.scheme.products, readout.scheme.repeats(count), readings.correction or readings
    values = by_entry(matrix @ (products.added(read.values) if products else read.values) + offsets)
    noise = None if readings.variances is None else noise_of(readout, matrix, readings, repeats)
    if noise is not None:
        flat, is_bound = noise.variances()
        wide, is_wide_bound = widened(readout, noise.matrix, readings, repeats, flat) if widens else (flat, False)
        variances, outputs, is_bound = by_entry(flat), by_entry(np.arange(len(flat)), -1), is_bound or is_wide_bound
        errors = np.sqrt(by_entry(wide))

    estimates = []
    for order, places in zip(request.orders, request.places, strict=True):
        shape = batch + axes + places.shape
        factor = _factor(scale, order)
        value = values[..., places] * factor
        if noise is None:
            estimates.append(Estimate(_sealed(value, shape), _sealed(np.zeros(shape), shape), readings.cost))
            continue
        if isinstance(scale, str) and order:
            entries, times = np.unique(places, return_counts=True)
            shrinkage = james_stein(values[..., entries], variances[..., entries], times)
            value *= shrinkage.reshape(shrinkage.shape + (1,) * places.ndim)
        error = errors[..., places] * factor
        covariance = partial(_covariance, noise, wide - flat, outputs, places, factor)
        estimates.append(Estimate(_sealed(value, shape), _sealed(error, shape), readings.cost, is_bound, covariance))
    return estimates


def exact_estimates(
    tensors: list[np.ndarray], request: Request, leading: tuple[int, ...], scale: Any, cost: Callable[[], Cost]
) -> list[Estimate]:
    """The estimates of tensors that needed no readings. Their cost is counted when it is first asked for."""
    estimates = []
    for tensor, order, shape in zip(tensors, request.orders, request.shapes, strict=True):
        value = tensor.reshape(leading + shape)
        value = value if scale is None else np.asarray(value * _factor(scale, order))
        estimates.append(Estimate(_frozen(value), _frozen(np.zeros(value.shape)), cost))
    return estimates


def _factor(scale: Any, order: int) -> Any:
    return 1.0 if scale is None or isinstance(scale, str) or not order else np.asarray(scale)


def _sealed(array: np.ndarray, shape: tuple[int, ...]) -> Any:
    return _frozen(array.reshape(shape))


def _frozen(array: np.ndarray) -> Any:
    array.setflags(write=False)
    return array if array.ndim else array[()]


def _covariance(noise: Noise, added: np.ndarray, outputs: np.ndarray, places: np.ndarray, factor: Any) -> Covariance:
    table = outputs[..., places]
    distinct, rows = np.unique(table.ravel(), return_inverse=True)
    distinct = np.maximum(distinct, 0)
    return Covariance(*noise.covariance(distinct, added[distinct]), rows, np.where(table < 0, 0.0, factor).ravel())
