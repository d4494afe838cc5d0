"""A quantity with a calibration, and the shots of the two together."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np
from scipy import sparse

from .._common.cost import Cost
from .._common.errors import InputError
from .._common.recent import Recent
from .._error_bars.readings import Readings
from .._jobs.schedule import Allotment, Scheduler
from .._measurement.observables import PartsReadout
from .._measurement.readout import Readout
from .._pipeline.quantity import Quantity, Topic
from .._shots.forms import ShotBudget, Shots
from .._shots.policy import ShotPolicy, check_fits
from .._shots.target_error import Measure
from .readout import Calibrator
from .scheme import MOST_BINDINGS

MitigationName: TypeAlias = Literal["clifford"] | None
Anchor: TypeAlias = tuple[tuple[float, ...], ...]
"""Points whose paths serve in place of those of the points that are measured, if there are any."""


def anchor_of(points: np.ndarray) -> Anchor:
    """Some of the rows of a table of points, evenly spread. More would have no binding to themselves."""
    return tuple(map(tuple, points[:: -(-len(points) // MOST_BINDINGS)].tolist()))


def checked_mitigation(mitigation: object) -> MitigationName:
    """Return ``mitigation`` if it names a method, or is ``None``."""
    if mitigation is not None and not (isinstance(mitigation, str) and mitigation == "clifford"):
        raise InputError(f"mitigation must be None or 'clifford', not {mitigation!r}.")
    return None if mitigation is None else "clifford"


@dataclass(frozen=True)
class Mitigated(Quantity):
    """Some expectation values, corrected by a calibration. They always come from circuits, and never from states."""

    plain: Quantity
    calibrator: Calibrator
    anchor: Anchor

    @property
    def topic(self) -> Topic:
        topic = self.plain.topic
        coefficients = np.append(topic.coefficients, self.anchor)
        return replace(topic, words=(*topic.words, "calibrated"), coefficients=coefficients)

    def readout(self) -> Readout:
        return self.plain.readout()

    def shot_policy(self, readout: Readout, scheduler: Scheduler) -> ShotPolicy:
        assert isinstance(readout, PartsReadout)
        anchor, request = np.array(self.anchor) if self.anchor else None, self.plain.topic.request
        order = math.inf if request is None else request.orders[-1]  # A grid holds every order.
        return BatchPolicy(lambda count: self.calibrator.readout(readout, count, order, anchor), scheduler)


class BatchPolicy(ShotPolicy):
    """Decides the shots of a batch as those of one point, since all its points share a calibration."""

    def __init__(self, readout_of: Callable[[int], Readout], scheduler: Scheduler) -> None:
        super().__init__(readout_of(1), scheduler)
        self._readout_of, self._policies = readout_of, Recent(4)

    def readout_for(self, shots: Shots, count: int, may_draw: bool = True) -> Readout:
        """The readout of the whole batch."""
        self.readout_of_one(shots, count)
        return self._of(count).readout_for(shots, min(count, 1), may_draw)

    def readout_of_one(self, shots: Shots, count: int) -> Readout:
        """The readout of a batch of one point."""
        readout = super().readout_for(shots, 1)
        check_fits(readout, count)
        return readout

    def spend(
        self,
        shots: Shots,
        matrix: sparse.csr_array,
        count: int,
        measure: Measure,
        importance: np.ndarray | None = None,
        stream: Callable[[], np.random.Generator] = np.random.default_rng,
    ) -> Readings:
        """Measure the batch and its calibration."""
        return self._of(count).spend(shots, matrix, min(count, 1), measure, importance, stream)

    def draws(self, shots: Shots, count: int) -> bool:
        """Whether the shots are a budget that is spent on a random draw of the batch's circuits."""
        return self._of(count).draws(shots, min(count, 1))

    def allot(self, shots: int | ShotBudget | None, matrix: sparse.csr_array, count: int) -> Allotment:
        """The shots of each run of the batch."""
        return self._of(count).allot(shots, matrix, min(count, 1))

    def cost(self, shots: Shots, count: int = 1) -> Cost:
        """What the batch and its calibration will cost."""
        return self._of(count).cost(shots, min(count, 1))

    def fewest(self, count: int, times: int = 1) -> int:
        """The least budget that runs every circuit of the batch and its calibration."""
        return self._of(count).fewest(min(count, 1), times)

    def _of(self, count: int) -> ShotPolicy:
        def policy() -> ShotPolicy:
            return ShotPolicy(self._readout if count == 1 else self._readout_of(count), self._scheduler)

        return self._policies.get(count, policy)
