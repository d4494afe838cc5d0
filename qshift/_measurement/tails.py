"""The readout of a CVaR: the mean of the lowest share α of a cost c.

It is the greatest value over t of E[hₜ(c)], with hₜ(c) = t − max(t − c, 0)/α, and t is then the α-quantile (Rockafellar
and Uryasev). So its gradient is that of the mean of hₜ at a fixed t, which the shift rule gives.

Every run reports a histogram of the cost. The first evaluation is the point itself: it gives t, and the value. The
others give the slopes, so their shots are independent of t, and all can go in one job.

An error in t moves the slopes too. So each run has a second reading. That of the first run is the error of t, with the
mean 0, in units that give it a fixed variance. That of any other run is how far its first reading follows this error.
The scheme adds their product, which is zero, and so carries the error through the same tangent as any other product.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist
from typing import Any

import numpy as np
from qiskit.primitives.containers.sampler_pub import SamplerPub
from scipy import sparse

from .._common.arrays import pack, row_bytes, unpack
from .._common.errors import caveat, check_size
from .._devices.answers import Answer
from .._operators.observables import Terms
from .._rules.chain_rule import ChainRule
from .._rules.scheme import Products, Scheme
from .._simulator.engines.engine import all_outcomes
from .._simulator.noise.source import DeviceNoise
from .._simulator.sampler import exact_probabilities
from .circuits import Compiler
from .pubs import Sampled, outcomes_of
from .readout import AnsweredPub
from .sampler import SamplerReadout, distribution_circuit

MOST_EXACT_BITS = 22

_AMPLE_TAIL, _THIN_TAIL = 20, 10  # Shots in the tail: what a budget aims for, and the least that error bars need.
_REACH = 2  # The standard errors over which a reading's response to t is taken, since t moves in steps.
_QUANTILE_SPREAD = 0.25  # Beside a slope's variance. It gives the first run a fifth of a budget for two parameters.
_TIE = 1e-12  # A level that rounding leaves just short of α still reaches it.
_PARITIES_AT_ONCE = 2**20
_GAUSSIAN = NormalDist()


@dataclass(frozen=True, eq=False)
class Tail:
    """The lowest share ``alpha`` of a cost, which is ``constant`` plus the ``weights`` on parities of some bits.

    Attributes:
        bits: The number of bits that the cost reads.
        masks: The packed bits whose parity is each term.
    """

    alpha: float
    bits: int
    masks: np.ndarray
    weights: np.ndarray
    constant: float

    @classmethod
    def of(cls, cost: Terms, qubits: Sequence[int], alpha: float) -> Tail:
        """That of a diagonal observable, read from some qubits."""
        masks = pack(cost.letters[:, qubits] > 0)
        return cls(alpha, len(qubits), masks, cost.weights.toarray()[0], float(cost.constants[0]))

    @property
    def gaussian_mean(self) -> float:
        """The CVaR less the constant, were the cost Gaussian with uncorrelated terms, as in a random state."""
        return -float(np.linalg.norm(self.weights)) * _GAUSSIAN.pdf(_GAUSSIAN.inv_cdf(self.alpha)) / self.alpha

    @property
    def gaussian_variance(self) -> float:
        """The variance of hₜ in that case."""
        z = _GAUSSIAN.inv_cdf(self.alpha)
        first, second = z * self.alpha + _GAUSSIAN.pdf(z), (1 + z**2) * self.alpha + z * _GAUSSIAN.pdf(z)
        return float(self.weights @ self.weights) * (second - first**2) / self.alpha**2

    def costs(self, outcomes: np.ndarray) -> np.ndarray:
        """The cost of each packed outcome."""
        chunks = np.array_split(outcomes, 1 + len(outcomes) * self.masks.size // _PARITIES_AT_ONCE)
        parities = (np.bitwise_count(np.bitwise_xor.reduce(each[:, None] & self.masks, axis=2)) & 1 for each in chunks)
        return np.concatenate([self.constant + (1.0 - 2 * each) @ self.weights for each in parities])

    @cached_property
    def levels(self) -> tuple[np.ndarray, np.ndarray]:
        """The values that the cost can take, in ascending order; and which one each outcome has."""
        way_out = "Give shots, and it is found from the samples."
        check_size(2**self.bits, f"an exact CVaR of {self.bits} qubits", way_out, limit=2**MOST_EXACT_BITS)
        return np.unique(self.costs(all_outcomes(self.bits)), return_inverse=True)

    def by_level(self, chances: np.ndarray) -> np.ndarray:
        """From rows of the chances of all outcomes, those of the levels."""
        levels, level_of = self.levels
        return np.array([np.bincount(level_of, row, len(levels)) for row in chances]).reshape(-1, len(levels))

    def quantile(self, levels: np.ndarray, chances: np.ndarray, share: float) -> float:
        """The least of some ascending levels up to which the chances make a share."""
        place = np.searchsorted(np.cumsum(chances), max(share * (1 - _TIE), _TIE))
        return float(levels[min(int(place), len(levels) - 1)])

    def shortfall(self, costs: np.ndarray, quantile: np.ndarray | float) -> np.ndarray:
        """t − hₜ(c)."""
        return np.asarray(np.maximum(quantile - costs, 0) / self.alpha)


@dataclass(frozen=True)
class Histograms(Sampled):
    """How often each value of a cost occurs. Until t is known, the first reading is the mean cost."""

    tail: Tail

    def identity(self) -> list[Any]:
        """What it asks, in the words of the journal's formats."""
        return ["Histograms", self.shape, self.tail.bits, self.tail.masks, self.tail.weights, self.tail.constant]

    @property
    def spread(self) -> np.ndarray:
        """The variance to expect of hₜ."""
        return np.array([self.tail.gaussian_variance, 0])

    @property
    def peak(self) -> np.ndarray:
        """That from a rare outcome, which lies below t by what the flip of one bit typically changes."""
        tail = self.tail
        return np.array([(tail.weights**2 @ unpack(tail.masks, tail.bits)).max() / tail.alpha**2, 0])

    @property
    def extent(self) -> np.ndarray:
        """Half the range of hₜ."""
        return np.array([np.abs(self.tail.weights).sum() / self.tail.alpha, 0])

    def exact(self, pub: SamplerPub, noise: DeviceNoise | None) -> Answer:
        """The answer from the embedded sampler, with no shot noise."""
        return self.expected(pub, noise, 0)

    def expected(self, pub: SamplerPub, noise: DeviceNoise | None, shots: int) -> Answer:
        """The exact histograms, with the errors that so many shots would have."""
        levels, count = self.tail.levels[0], 2**self.tail.bits
        check_size(pub.size * count, "the chances of all outcomes", "Give shots, or use smaller batches.")
        chances = self.tail.by_level(exact_probabilities(pub, count, noise))
        return _answer(np.stack(np.broadcast_arrays(levels, chances), axis=-1), shots, shots)

    def from_bytes(self, packed: np.ndarray, shots: int) -> Answer:
        """The histograms, padded with levels that have no chance."""
        found = []
        for outcomes in outcomes_of(packed, shots, self.tail.masks.shape[1]):
            keys = outcomes[:, 0] if outcomes.shape[1] == 1 else row_bytes(outcomes)
            _, first, counts = np.unique(keys, return_index=True, return_counts=True)
            levels, level_of = np.unique(self.tail.costs(outcomes[first]), return_inverse=True)
            found.append(np.column_stack([levels, np.bincount(level_of, counts) / shots]))
        longest = max(map(len, found))
        histograms = np.array([np.pad(each, ((0, longest - len(each)), (0, 0))) for each in found])
        return _answer(histograms, shots, max(shots - 1, 1))


def _answer(histograms: np.ndarray, shots: int, freedom: int) -> Answer:
    mean, scatter = _moments(histograms[..., 0], histograms[..., 1])
    variances = np.outer(scatter / freedom, [1, 0]) if shots else None
    return Answer(np.outer(mean, [1, 0]), shots, variances, "known", histograms=histograms)


def _moments(values: np.ndarray, chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = (chances * values).sum(axis=1)
    return mean, (chances * (values - mean[:, None]) ** 2).sum(axis=1)


class TailReadout(SamplerReadout):
    """Reads a CVaR and its slopes, given the ``scheme`` for the mean of a fixed function of some qubits' bits."""

    def __init__(self, compiler: Compiler, scheme: Scheme, qubits: Sequence[int], tail: Tail) -> None:
        recipe, self._tail, self._question = distribution_circuit(compiler, qubits)[0], tail, Histograms((0,), tail)
        super().__init__(compiler, _with_quantile(scheme), [(recipe, self._question)])

    @cached_property
    def spread(self) -> np.ndarray:
        """The single-shot variance to expect of each reading."""
        spread = np.tile(self._question.spread, self.scheme.evaluations)
        spread[1] = self._quantile_spread
        return spread

    @cached_property
    def ample_shots(self) -> np.ndarray:
        """The first run must fill the tail. A slope has no bias with any number of shots."""
        return (np.arange(self.scheme.evaluations) == 0) * np.ceil(_AMPLE_TAIL / self._tail.alpha)

    def settled(self, answered: Sequence[AnsweredPub]) -> list[Answer]:
        """The readings, once each point's first run has given its t."""
        own: dict[int, list[tuple[np.ndarray, int]]] = {}
        for points, pub, answer in answered:
            assert answer.histograms is not None
            for row in np.flatnonzero(pub.readings[:, 0] == 0).tolist():
                own.setdefault(int(points[row]), []).append((answer.histograms[row], answer.shots))
        quantiles = np.array([self._quantiles(own[point]) for point in range(len(own))])
        shots = np.array([sum(shots for _, shots in own[point]) for point in range(len(own))])
        if ((shots > 0) & (shots * self._tail.alpha < _THIN_TAIL * (1 - _TIE))).any():
            caveat(
                f"With alpha={self._tail.alpha:g}, fewer than {_THIN_TAIL} shots fall in the tail, so the CVaR is too "
                "high on average and its errors are unreliable. Give at least "
                f"{np.ceil(_THIN_TAIL / self._tail.alpha):,.0f} shots for each evaluation, or a larger budget."
            )
        return [
            self._readings(answer, pub.readings[:, 0] == 0, quantiles[points], shots[points])
            for points, pub, answer in answered
        ]

    @property
    def _quantile_spread(self) -> float:
        return _QUANTILE_SPREAD * self._tail.gaussian_variance

    def _quantiles(self, rows: list[tuple[np.ndarray, int]]) -> list[float]:
        """From the histograms of a point's first run: the least that t may well be, t itself, and the most."""
        alpha, shots = self._tail.alpha, sum(shots for _, shots in rows)
        levels, chances = np.vstack([histogram * [1, own / shots if shots else 1] for histogram, own in rows]).T
        (seen,) = np.nonzero(chances > 0)
        order = seen[np.argsort(levels[seen], kind="stable")]
        doubt = _REACH * np.sqrt(alpha * (1 - alpha) / shots) if shots else 0
        return [self._tail.quantile(levels[order], chances[order], alpha + way * doubt) for way in (-1, 0, 1)]

    def _readings(self, answer: Answer, is_first: np.ndarray, quantiles: np.ndarray, shots: np.ndarray) -> Answer:
        """Those of some runs, given the three ``quantiles`` of each one's point, and the ``shots`` behind those."""
        assert answer.histograms is not None
        (low, t, high), (costs, chances) = quantiles.T, np.moveaxis(answer.histograms, -1, 0)
        (at_low, shortfall, at_high), scatters = zip(
            *(_moments(self._tail.shortfall(costs, each[:, None]), chances) for each in (low, t, high)), strict=True
        )
        # t moves in steps, and one side may have none. The side with the longer way counts.
        response = np.where(t - low > high - t, at_low - shortfall, shortfall - at_high)
        response *= np.sqrt(shots / self._quantile_spread) / _REACH
        # The weights of a slope add up to zero, so t itself is left out of its readings.
        values = np.column_stack([is_first * t - shortfall, ~is_first * response])
        if answer.variances is None:
            return Answer(values)
        # A t that has fallen a step too low by chance would hide the scatter of that step.
        scatter = np.maximum(scatters[1], (scatters[0] + scatters[2]) / 2)
        # What the mean cost's variance has beyond its scatter over the shots, as from twirls, is taken for hₜ too.
        of_cost = _moments(costs, chances)[1]
        per_scatter = np.divide(answer.variances[:, 0], of_cost, np.zeros(len(t)), where=of_cost > 0)
        variances = np.column_stack([scatter * per_scatter, is_first * self._quantile_spread / answer.shots])
        # Shots that fall low by chance lower both the value and t.
        odds = self._tail.alpha / (1 - self._tail.alpha)
        correlation = np.divide(shortfall, np.sqrt(scatter * odds), np.zeros(len(t)), where=scatter > 0)
        covariance = np.minimum(correlation, 1) * np.sqrt(variances.prod(axis=1))
        covariances = variances[:, None] * np.eye(2) + covariance[:, None, None] * (1 - np.eye(2))
        return replace(answer, values=values, variances=variances, relation="known", covariances=covariances)


def _with_quantile(scheme: Scheme) -> Scheme:
    """The scheme with the point itself as a first evaluation that no slope shares, and two readings for each run."""
    assert isinstance(scheme.chain, ChainRule)
    is_value, weights = scheme.chain.slots.max(axis=1, initial=-1) < 0, scheme.weights.tocoo()
    is_slope = ~is_value[weights.row]
    shifted, evaluation = np.unique(weights.col[is_slope], return_inverse=True)
    count, (values,) = 1 + len(shifted), np.nonzero(is_value)
    places = np.append(values, weights.row[is_slope]), np.append(0 * values, 2 + 2 * evaluation)
    data, firsts = np.append(np.ones(len(values)), weights.data[is_slope]), 2 * np.arange(1, count)
    return replace(
        scheme,
        shifts=sparse.vstack([sparse.csr_array((1, scheme.shifts.shape[1])), scheme.shifts[shifted]], format="csr"),
        evaluation=np.arange(count),
        run=np.repeat(np.arange(count), 2),
        part=np.tile([0, 1], count),
        weights=sparse.csr_array((data, places), (len(is_value), 2 * count)),
        products=Products(2 * count, firsts, firsts + 1, np.ones_like(firsts), np.ones(len(firsts))),
    )
