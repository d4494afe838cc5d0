"""Readouts that run a calibration beside the user's points, on the same transpiled circuits."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from .._circuit.light_cones import TermProbes, light_cones
from .._common.errors import caveat
from .._common.recent import Recent
from .._devices.device import Device
from .._error_bars.readings import Readings
from .._measurement.circuits import Compiler
from .._measurement.estimator import EstimatorReadout
from .._measurement.observables import Observed, PartsReadout
from .._measurement.pooling import Split
from .._measurement.readout import Binder
from .._measurement.sampler import ParityReadout
from .._operators.observables import Terms
from .._operators.paulis import measurement_groups
from .bindable import Bindable
from .bindings import clifford_bindings, drawing_terms
from .correction import Calibration, Rescaling
from .paths import TermPaths, paths_of_terms
from .scheme import CalibratedScheme, Channels
from .twirls import MOST_TWIRLS, Twirls

_LEVELS = 256  # Of sin². Rounded so, a point's bindings do not depend on its last bits.


class Calibrator:
    """What all calibrations of one function share: its bindable circuit, and the paths of its terms.

    Raises:
        UnsupportedCircuitError: If the circuit cannot be calibrated.
    """

    def __init__(self, compiler: Compiler, terms: Terms) -> None:
        noise = compiler.device.capabilities.noise if compiler.pass_manager is None else None
        self.terms, self.bindable, self.compiler = terms, Bindable.of(compiler.model, noise), compiler
        if self.bindable.is_rewritten:
            self.compiler = Compiler(self.bindable.model, compiler.device, compiler.pass_manager, compiler.defaults)

    def on(self, device: Device) -> Calibrator:
        """For a stand-in of the device, with the same transpiled circuits."""
        twin = copy.copy(self)
        twin.compiler = self.compiler.on(device)
        return twin

    @cached_property
    def paths(self) -> list[TermPaths]:
        """Those of each term."""
        return paths_of_terms(self.bindable.model, self.terms.letters)

    @cached_property
    def twirls(self) -> Twirls:
        """Other bindings for the same state."""
        return Twirls.of(self.bindable.model, self.terms.letters)

    @cached_property
    def origins(self) -> np.ndarray:
        """The qubits that each term's light cone reaches, shape ``(qubits, terms)``."""
        model = self.bindable.model
        return light_cones(model.gates, model.num_qubits, TermProbes(self.terms.letters, len(model.gates))).qubits

    def readout(self, plain: PartsReadout, count: int, order: float, anchor: np.ndarray | None) -> Calibrated:
        """The readout of a whole batch. The arguments are those of ``ObservedBatch``."""
        if order:
            self._caveat_of_uneven_readout()
        kind = CalibratedParities if isinstance(plain, ParityReadout) else CalibratedEstimates
        seen = plain.observed
        observed = ObservedBatch(
            seen.scheme, seen.parts, seen.letters, seen.origins, seen.grouping, self, plain, count, order, anchor
        )
        return kind(self.compiler, observed, plain.split)

    def _caveat_of_uneven_readout(self) -> None:
        """An uneven readout mixes Z into ZZ. A value's own twirls cancel that, but a derivative has none."""
        has_products = (np.count_nonzero(self.terms.letters, axis=1) > 1).any()
        if has_products and (option := self.compiler.device.billing.way_to_even_readout):
            caveat(
                "The primitive does not twirl its measurements, so a mitigated derivative keeps much of the bias of an "
                f"uneven readout. Set its {option}."
            )


@dataclass(frozen=True)
class ObservedBatch(Observed):
    """What is read at each of ``count`` points that share a calibration.

    Attributes:
        plain: The readout of one point, with no calibration.
        order: That of the highest derivative.
        anchor: The points of which the paths are typical, if not those that are measured.
    """

    calibrator: Calibrator
    plain: PartsReadout
    count: int
    order: float
    anchor: np.ndarray | None


class Calibrated(PartsReadout):
    """Reads each term on its own, so that each can be corrected by a factor of its own."""

    observed: ObservedBatch
    scheme: CalibratedScheme

    def __init__(self, compiler: Compiler, observed: ObservedBatch, split: Split | None = None) -> None:
        super().__init__(compiler, observed, split)
        letters, self._drawn = observed.letters, Recent(2)
        group = measurement_groups(letters) if split is None else np.zeros(len(letters), dtype=np.intp)
        channels = Channels.of(self.scheme, self.recipes[1], group, observed.calibrator.origins)
        channels = channels if observed.count else replace(channels, sets=[])
        twirls = 1 if observed.order else _twirls_for(observed.count, 2 * sum(each.pairs for each in channels.sets))
        signs = observed.calibrator.twirls.signs[:twirls] if twirls > 1 else np.ones((1, len(letters)))
        self.scheme = CalibratedScheme.of(self.scheme, observed.count, channels, signs)

    @property
    def is_termwise(self) -> bool:
        """Always."""
        return True

    def binder(self, points: np.ndarray) -> tuple[np.ndarray, Binder]:
        """The angles of the points, and the binder of every evaluation in the batch."""
        plain, bindable = self.observed.plain, self.observed.calibrator.bindable
        (angles, shifted), each = plain.binder(points), plain.scheme.evaluations
        plain.check(points)
        own, cliffords = len(points) * each, np.pi / 2 * self._calibration(points)[0]
        first = own * len(self.scheme.signs)

        def bound(_: np.ndarray, evaluation: np.ndarray) -> np.ndarray:
            table, is_clifford = np.empty((len(evaluation), cliffords.shape[1])), evaluation >= first
            twirl, untwirled = np.divmod(evaluation[~is_clifford], own)
            rows = bindable.angles(shifted(*np.divmod(untwirled, each)))
            table[~is_clifford] = self.observed.calibrator.twirls.applied(rows, twirl) if twirl.any() else rows
            table[is_clifford] = cliffords[evaluation[is_clifford] - first]
            return table

        return bindable.angles(angles), bound

    def check(self, points: np.ndarray) -> None:
        """The calibration adds nothing that could go wrong."""
        self.observed.plain.check(points)

    def correction(self, points: np.ndarray) -> Callable[[Readings], Rescaling]:
        """What finds the correction from the readings at some points."""
        calibration, scheme = self._calibration(points)[1], self.scheme
        return partial(
            Rescaling, calibration, channel=scheme.channel, untwirling=scheme.untwirling, importance=self._importance
        )

    @cached_property
    def _importance(self) -> sparse.csr_array:
        """Each channel's part of the summed squares of each observable's coefficients."""
        term, squares = self.scheme.channels.term, self.observed.calibrator.terms.weights.power(2)
        paths, is_read = self.observed.calibrator.paths, self.observed.count > 0
        matters = [is_read and not paths[each].vanishes for each in term] / np.bincount(term)[term]
        totals = np.maximum(squares.sum(axis=1), np.finfo(float).tiny)
        return sparse.diags_array(1 / totals) @ squares[:, term] @ sparse.diags_array(matters)

    def _calibration(self, points: np.ndarray) -> tuple[np.ndarray, Calibration]:
        """The quarter turns of each binding, and what they tell. Bindings take their paths from points in turn."""
        observed, most = self.observed, max((each.pairs for each in self.scheme.channels.sets), default=1)
        points = points if observed.anchor is None else observed.anchor
        chosen = points[np.linspace(0, len(points), min(most, len(points)), endpoint=False).astype(int)]
        angles = observed.calibrator.bindable.angles(observed.plain.compiler.model.angles(chosen))
        sines = np.rint(_LEVELS * np.sin(angles) ** 2) / _LEVELS
        return self._drawn.get((len(sines), sines.tobytes()), lambda: self._draw(sines))

    def _draw(self, sines: np.ndarray) -> tuple[np.ndarray, Calibration]:
        channels, rng = self.scheme.channels, np.random.default_rng(0)
        paths = [self.observed.calibrator.paths[term] for term in channels.term]
        draws, quarters, means = drawing_terms(paths, channels.sizes), [np.zeros((0, sines.shape[1]))], [np.zeros(0)]
        for each in channels.sets:
            own = sines[np.arange(each.pairs) * len(sines) // each.pairs]
            found = clifford_bindings([paths[c] for c in each.channels], draws[each.channels], own, self._shifts, rng)
            quarters.append(found.quarters)
            means.append(found.means.ravel())
        (_, channel, mirror), supports = channels.calibrating, self.observed.letters[channels.term] > 0
        return np.concatenate(quarters), Calibration.of(channel, np.concatenate(means), mirror, supports)

    @cached_property
    def _shifts(self) -> np.ndarray:
        """For each bindable angle, the order of the derivative if that may be taken by it."""
        observed = self.observed
        before, after = observed.calibrator.bindable.angles(np.outer([0.0, 1.0], observed.plain.compiler.model.is_slot))
        return np.where(before != after, observed.order, 0)


def _twirls_for(values: int, cliffords: int) -> int:
    """As many as take no more bindings than the Clifford ones. In a derivative, offsets cancel with no twirl."""
    twirls = 1
    while twirls < MOST_TWIRLS and 0 < 2 * twirls * values <= cliffords:
        twirls *= 2
    return twirls


class CalibratedEstimates(Calibrated, EstimatorReadout):
    """Through an Estimator."""


class CalibratedParities(Calibrated, ParityReadout):
    """Through a Sampler."""
