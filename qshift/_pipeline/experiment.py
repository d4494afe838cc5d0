"""One request from end to end: choose the shots, run the jobs, combine the readings."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._common.digests import digest
from .._common.errors import check_size
from .._common.progress import work_bar
from .._devices.answers import Answer
from .._error_bars.propagation import combine, exact_estimates
from .._error_bars.readings import Readings, collect
from .._estimate import Estimate
from .._jobs.job import Job
from .._jobs.options import job_overhead
from .._jobs.schedule import Allotment, JobLayout, Scheduler
from .._measurement.circuits import Compiler
from .._measurement.readout import Readout
from .._rules.requests import FEWER_ENTRIES, UNCONTRACTED, Contraction, check_scale
from .._rules.scheme import Scheme
from .._shots.forms import Shots, checked_shots
from .._shots.policy import ShotPolicy
from .._simulator.spreading import spreading
from .large_requests import Joined, chunks_of, shots_of, warn_if_dear
from .quantity import ExactCost, FromStates, Quantity
from .replay import Call, Receipt, Replay

_FEWER = f"Use smaller batches. {FEWER_ENTRIES}"


class Experiment:
    """A quantity on a primitive, ready for any points. Nothing is planned until that is needed.

    Args:
        allows_states: Whether a result with no shots may come from states.
    """

    def __init__(
        self, quantity: Quantity, compiler: Compiler, replay: Replay, allows_states: Callable[[], bool]
    ) -> None:
        self._quantity, self._device, self.replay, self._allows_states = (
            quantity,
            compiler.device,
            replay,
            allows_states,
        )
        self._dispatcher, self._scheduler = replay.dispatcher, Scheduler(replay.dispatcher.options)
        self._compiler, self._has_warned = compiler, False

    def checked(self) -> Experiment:
        """Itself, once it is clear that it can be planned if it has to be."""
        if not self._allows_states():
            _ = self._readout
        return self

    @cached_property
    def _from_states(self) -> FromStates | None:
        is_ideal = self._device.capabilities.noise is None
        with work_bar(self._dispatcher.options.progress):
            return self._quantity.from_states() if is_ideal else self._quantity.from_noisy_states()

    @cached_property
    def _heeding_noise(self) -> Experiment | None:
        """The experiment for no shots, where a rehearsal's own plan would not give the exact noisy result."""
        quantity = None if self._device.billing.default_shots else self._quantity.heeding_noise()
        return None if quantity is None else Experiment(quantity, self._compiler, self.replay, lambda: False)

    @cached_property
    def _readout(self) -> Readout:
        return self._quantity.readout()

    @property
    def scheme(self) -> Scheme:
        """What is measured around one point."""
        return self._readout.scheme

    @cached_property
    def shots(self) -> ShotPolicy:
        """How its shots are decided."""
        return self._quantity.shot_policy(self._readout, self._scheduler)

    def estimate(
        self,
        points: np.ndarray,
        batch: tuple[int, ...],
        shots: Shots,
        scale: Any,
        contraction: Contraction = UNCONTRACTED,
    ) -> list[Estimate]:
        """The requested tensors. All that can be checked is checked before the first job."""
        call = Call(points, batch, checked_shots(shots), scale, contraction)
        return self._measured(call) if self.replay.journal is None else self.receipted(call)[0]

    def receipted(self, call: Call) -> tuple[list[Estimate], Receipt | None]:
        """The requested tensors, and where a journal has stored them."""
        if self.replay.journal is None:
            return self._measured(call), None
        return self.replay.estimate(self._quantity.topic, call, self._measured)

    def recall(self, receipt: Receipt, call: Call, slack: float) -> list[Estimate] | None:
        """The stored tensors behind a receipt, if they answer this call."""
        return self.replay.recall(receipt, self._quantity.topic, call, slack)

    def _measured(self, call: Call) -> list[Estimate]:
        points, batch, shots, scale, contraction = call.points, call.batch, call.shots, call.scale, call.contraction
        count = len(points)
        states = self._from_states if self.is_exact(shots) else None
        source = states or self.scheme
        request, axes = contraction.result(source.request, source.axes)
        if scale is not None:
            check_scale(scale, request)
        check_size(count * math.prod(axes) * request.size, "the result at all these points", _FEWER)
        if states and count:
            options = self._dispatcher.options
            with work_bar(options.progress), spreading(options.executor, options.retries):
                tensors = states.tensors(points, contraction)
            if tensors is not None:
                return exact_estimates(tensors, request, batch + axes, scale, partial(self._exact_cost, count))
        if shots is None and self._heeding_noise is not None:
            return self._heeding_noise._measured(call)

        readout = self.shots.readout_of_one(shots, count)
        self._has_warned = self._has_warned or warn_if_dear(readout, count, shots)
        chunks = chunks_of(count, readout, job_overhead(self._dispatcher.options, self._device) > 0)
        with self._dispatcher.call():
            if len(chunks) == 1:
                return self._from_pubs(call)
            for chunk in chunks[1:]:
                readout.check(points[chunk])
            wholes = [Joined(count) for _ in request.orders]
            for chunk in chunks:
                share, size = shots_of(chunk, shots, count, readout), len(points[chunk])
                estimates = self._from_pubs(
                    call._replace(points=points[chunk], batch=(size,), shots=share, contraction=contraction[chunk])
                )
                for whole, estimate in zip(wholes, estimates, strict=True):
                    whole.add(estimate)
                self._dispatcher.let_go()
        return [whole.estimate(batch) for whole in wholes]

    def is_exact(self, shots: Shots) -> bool:
        """Whether, with those shots, the result comes from states."""
        return shots is None and self._allows_states() and self._from_states is not None

    def contracts(self, shots: Shots) -> bool:
        """Whether, with those shots, it takes a contraction with several vectors. Only states do."""
        return self.is_exact(shots) and self._from_states is not None and self._from_states.contracts()

    @cached_property
    def _exact_cost(self) -> ExactCost:
        states = self._from_states
        assert states is not None
        limits, most = self._device.limits, self._dispatcher.options.max_evaluations
        return ExactCost(states.evaluations, states.angles, math.prod(states.axes), limits.max_numbers, most)

    def _from_pubs(self, call: Call) -> list[Estimate]:
        points, shots, contraction = call.points, call.shots, call.contraction
        readout = self.shots.readout_for(shots, len(points))
        scheme = readout.scheme
        (matrix, offsets), importance = scheme.linear_map(points), None
        if contraction:
            summing = contraction.matrix(scheme.request, scheme.width, len(points))
            matrix, offsets = summing @ matrix, summing @ offsets
            importance = np.ones(matrix.shape[0])

        def stream() -> np.random.Generator:
            return self._dispatcher.random_stream(digest(points, matrix.shape, matrix.data, getattr(shots, "total", 0)))

        measure = partial(self.measure, readout, points)
        readings = self.shots.spend(shots, matrix, len(points), measure, importance, stream)
        if readings.correction and not call.is_step:
            readings.correction.warn()
        result = contraction.result(scheme.request, scheme.axes)
        widens = readout.compiler.defaults.bounds_few_shots and not call.is_step
        return combine(readout, (matrix, offsets), readings, call.batch, call.scale, result, widens)

    def measure(self, readout: Readout, points: np.ndarray, shots: Allotment, floor: bool = True) -> Readings:
        """Run every reading at every point. With ``floor``, no sampled reading claims a variance of zero."""
        layouts = self._scheduler(readout, readout.scheme.repeats(len(points)), shots)
        return readings_at(readout, points, layouts, self._dispatcher.run(bound_jobs(readout, points, layouts)), floor)


def readings_at(
    readout: Readout,
    points: np.ndarray,
    layouts: Sequence[JobLayout],
    results: Sequence[Sequence[Answer]],
    floor: bool = True,
) -> Readings:
    """The readings in the answers to a schedule at some points."""
    readings = collect(readout, readout.scheme.repeats(len(points)), layouts, results, floor)
    return replace(readings, corrector=readout.correction(points))


def bound_jobs(readout: Readout, points: np.ndarray, layouts: Sequence[JobLayout]) -> list[Job]:
    """The jobs of a schedule at some points."""
    angles, shifted = readout.binder(points)
    jobs = [Job(readout, layout, angles, shifted) for layout in layouts]
    if not readout.scheme.shifts_angles and readout.is_curved:
        for job in jobs[1:]:  # A finite step can leave an angle's domain, in any of the jobs.
            for pub in job.layout.pubs:
                job.table(pub)
    return jobs
