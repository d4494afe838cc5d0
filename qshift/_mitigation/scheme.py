"""The scheme of a whole batch of points, followed by the runs of the one calibration that serves them all."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .._common.arrays import distinct_rows, groups_of, repeat_diagonally
from .._rules.scheme import Scheme
from .bindings import PATHS

MOST_BINDINGS = 2 * PATHS  # For one set of terms, without the mirrors. Terms whose cones meet cannot share them all.
_SLIGHT = 0.02  # A set whose coefficients are below this part of the largest set's borrows its factors.

# For the split of a budget, with nothing known of the state or the device.
_TYPICAL_SQUARE = 0.1  # Of a term's mean, or of the part of it that a derivative sees.
_TYPICAL_VARIANCE = 0.5  # Of a calibration's shot: 1 − λ², over the share of the bindings at which a term is ±1.


@dataclass(frozen=True)
class TermSet:
    """Channels that one circuit measures together, and which share their Clifford bindings.

    Attributes:
        basis: The basis of their runs.
        channels: The channels, the largest first.
        pairs: The number of bindings, each with a mirror.
    """

    basis: int
    channels: np.ndarray
    pairs: int


@dataclass(frozen=True)
class Channels:
    """The terms of a scheme's readings, told apart by the circuit that reads them.

    Attributes:
        of_reading: The channel of each reading at one point.
        term: The term of each channel.
        sizes: The root of the summed squares of each channel's weights in the result.
        sets: The sets that are calibrated.
    """

    of_reading: np.ndarray
    term: np.ndarray
    sizes: np.ndarray
    sets: list[TermSet]

    @classmethod
    def of(cls, scheme: Scheme, circuit: np.ndarray, group: np.ndarray, origins: np.ndarray) -> Channels:
        """From a scheme of bare terms, and the ``circuit`` of each of its runs.

        Args:
            group: For each term, which of a run's circuits measures it.
            origins: The qubits that each term's light cone reaches.
        """
        assert scheme.basis is not None
        channels, of_reading = distinct_rows(np.column_stack([circuit[scheme.run], scheme.part]))
        term, squares = channels[:, 1], _squared_weights(scheme)
        sizes = np.sqrt(np.bincount(of_reading, squares, len(term)))
        home, by_weight = np.zeros(len(term), dtype=np.intp), np.argsort(squares, kind="stable")
        home[of_reading[by_weight]] = scheme.basis[scheme.run[by_weight]]  # The basis with the largest weight is last.
        members = groups_of(distinct_rows(np.column_stack([home, group[term]]))[1])
        norms = np.array([np.linalg.norm(sizes[each]) for each in members])
        sets = []
        for each, share in zip(members, norms / (norms.max(initial=0) or 1), strict=True):
            if share >= _SLIGHT:
                most = MOST_BINDINGS if _cones_meet(origins[:, term[each]]) else PATHS
                largest_first = each[np.argsort(-sizes[each].round(12), kind="stable")]
                sets.append(TermSet(int(home[each[0]]), largest_first, int(np.ceil(most * share - 1e-9))))
        return cls(of_reading, term, sizes, sets)

    @cached_property
    def calibrating(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each reading of the calibration: its run, its channel, and the same reading at the mirror binding."""
        rows = [each.channels for each in self.sets for _ in range(2 * each.pairs)]
        lengths = np.array(list(map(len, rows)), dtype=np.intp)
        run = np.repeat(np.arange(len(rows)), lengths)
        mirror = np.arange(len(run)) + lengths[run] * (1 - 2 * (run % 2))
        return run, np.concatenate([np.zeros(0, dtype=np.intp), *rows]), mirror


def _squared_weights(scheme: Scheme) -> np.ndarray:
    """Each reading's, summed over the entries. Every observable counts alike, whatever its units."""
    squares = scheme.typical_map.power(2)
    output = np.arange(squares.shape[0]) % max(scheme.width, 1)
    totals = np.bincount(output, squares.sum(axis=1))[output]
    return np.asarray(np.divide(1, totals, np.zeros(len(totals)), where=totals > 0) @ squares)


def _cones_meet(origins: np.ndarray) -> bool:
    return bool((origins.sum(axis=1) > 1).any())


@dataclass(frozen=True, kw_only=True)
class CalibratedScheme(Scheme):
    """The runs of ``count`` points, one after another; the same under each further twirl; and the Clifford bindings.

    Its ``shifts`` and ``weights`` are still those of ``plain``, the scheme of one point.

    Attributes:
        signs: The sign of each term under each twirl.
    """

    plain: Scheme
    count: int
    channels: Channels
    signs: np.ndarray

    @classmethod
    def of(cls, plain: Scheme, count: int, channels: Channels, signs: np.ndarray) -> CalibratedScheme:
        """From a scheme of bare terms."""
        assert plain.basis is not None
        (run, channel, _), copies = channels.calibrating, len(signs) * count
        bases = np.array([each.basis for each in channels.sets for _ in range(2 * each.pairs)], dtype=np.intp)
        evaluations = (np.arange(copies)[:, None] * plain.evaluations + plain.evaluation).ravel()
        return cls(
            request=plain.request,
            axes=plain.axes,
            shifts=plain.shifts,
            shifts_angles=plain.shifts_angles,
            evaluation=np.append(evaluations, copies * plain.evaluations + np.arange(len(bases))),
            run=np.append(plain.runs_of(copies), len(evaluations) + run),
            part=np.append(np.tile(plain.part, copies), channels.term[channel]),
            weights=plain.weights,
            offsets=plain.offsets,
            chain=plain.chain,
            basis=np.append(np.tile(plain.basis, copies), bases),
            calibrations=(copies - count) * plain.evaluations + len(bases),
            plain=plain,
            count=count,
            channels=channels,
            signs=signs,
        )

    @property
    def evaluations(self) -> int:
        """Those of all points, and of the calibration."""
        return self.count * self.plain.evaluations + self.calibrations

    def repeats(self, count: int) -> int:
        """Its runs are those of all points already."""
        return min(count, 1)

    @cached_property
    def channel(self) -> np.ndarray:
        """The channel of each reading before those of the Clifford bindings."""
        return np.tile(self.channels.of_reading, len(self.signs) * self.count)

    @cached_property
    def untwirling(self) -> sparse.csr_array:
        """From those readings to their mean over the twirls, in the places of the first twirl's."""
        weights = np.tile(self.signs[:, self.plain.part], self.count) / len(self.signs)
        places = np.indices(weights.shape)[1].ravel(), np.arange(weights.size)
        return sparse.csr_array((weights.ravel(), places), (len(self.run), weights.size))

    def linear_map(self, points: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
        """The plain map, in which the calibration has no weight. The correction comes before it."""
        matrix, offsets = self.plain.linear_map(points)
        return self._widened(matrix), offsets

    @cached_property
    def typical_map(self) -> sparse.csr_array:
        """The map of all points, when they are not yet known."""
        return self._widened(repeat_diagonally(self.plain.typical_map, self.count))

    def typical_slopes(self, matrix: sparse.csr_array) -> sparse.csr_array:
        """The weights that all readings can be expected to have, the Clifford bindings' through each λ and each b."""
        count, channels, (_, calibrated, _) = len(self.channel), len(self.channels.term), self.channels.calibrating
        direct = matrix @ self.untwirling
        by_channel = sparse.csr_array((np.ones(count), (np.arange(count), self.channel)), (count, channels))
        by_factor = _TYPICAL_SQUARE * len(self.signs) * direct.power(2) @ by_channel
        by_offset = (direct @ by_channel).power(2)
        shares = np.sqrt(_TYPICAL_VARIANCE) / np.bincount(calibrated)[calibrated]
        to_readings = sparse.csr_array((shares, (calibrated, np.arange(len(shares)))), (channels, len(shares)))
        return sparse.hstack([direct, (by_factor + by_offset).sqrt() @ to_readings], format="csr")

    def _widened(self, matrix: sparse.csr_array) -> sparse.csr_array:
        return sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), (matrix.shape[0], len(self.run)))
