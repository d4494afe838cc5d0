"""The schedule: runs sorted into jobs that each have one number of shots and stay within the device's limits."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import NamedTuple, TypeAlias

import numpy as np
from qiskit.circuit import QuantumCircuit

from .._common.arrays import groups_of, ragged
from .._common.cost import Cost
from .._common.errors import InputError, TooLargeError
from .._common.recent import Recent
from .._measurement.readout import PubLayout, Readout
from .options import JobOptions, job_overhead

_EXECUTOR_CHUNKS = 64
_SMALLEST_CHUNK = 8
_MOST_FULL_JOBS = 5000  # On IBM's hardware, so many would run for months.
_MOST_INSTRUCTIONS = 100  # That one logical gate adds to any one qubit, with its swaps and its folding.
_ROOM_TO_ROUND = 0.9  # Twirling rounds the shots up.


class Limits:
    """The limits that a device and some options put on the jobs of a readout."""

    def __init__(self, readout: Readout, options: JobOptions) -> None:
        self._readout, self._options, self._device = readout, options, readout.compiler.device
        self._defaults = readout.compiler.defaults

    def spendings(self) -> tuple[list[Callable[[int], int]], np.ndarray]:
        """The shots really spent on each kind of circuit, given those asked for; and the kind of each run."""
        readout, billing = self._readout, self._device.billing
        if not (self._defaults.counts_each_circuit and billing.depends_on_circuit and len(readout.recipes[0]) > 1):
            return [readout.compiler.spending()], np.zeros(len(readout.scheme.evaluation), dtype=np.intp)
        circuits, circuit_of = self._submitted
        return [billing.spending(partial(circuits.__getitem__, k)) for k in range(len(circuits))], circuit_of

    def spending(self) -> Callable[[int], int]:
        """The most shots really spent on any circuit, given those asked for."""
        each, _ = self.spendings()
        return each[0] if len(each) == 1 else lambda shots: max(spent(shots) for spent in each)

    def portions(self, runs: np.ndarray, asked: np.ndarray) -> np.ndarray:
        """Into how many portions the shots of each row must be cut, for every portion to fit in a job."""
        if not asked.any() or not math.isfinite(self._most_executions):
            return np.ones(len(runs), dtype=np.intp)
        largest, bases, spent = int(asked.max()), self._readout.bases[runs], self.spending()
        if (least := int(bases.max()) * spent(1) + self._device.billing.calibration(1)) > self._most_executions:
            raise InputError(
                f"With the primitive's options one evaluation takes at least {least:,} executions, and a job holds "
                f"{self._most_executions:,}. Use less twirling or mitigation, or a ShotBudget, which sends each "
                "basis on its own."
            )
        if (executions := float(asked @ bases.astype(float))) > _MOST_FULL_JOBS * self._most_executions:
            raise TooLargeError(
                f"{executions:.2g} shots would fill more than {_MOST_FULL_JOBS:,} jobs of {self._most_executions:,}. "
                "Ask for fewer shots."
            )
        room = _ROOM_TO_ROUND * self._most_executions * largest / spent(largest) / (bases + self._calibration(largest))
        return np.asarray(np.ceil(asked / np.maximum(room, 1)), dtype=np.intp)

    def order(self, runs: np.ndarray) -> np.ndarray:
        """The order that brings the rows of each circuit together, so that few jobs have to carry it."""
        if not self._defaults.fills_jobs_by_circuit:
            return np.arange(len(runs))
        return np.argsort(self._circuit_of[runs], kind="stable")

    def loads(self, runs: np.ndarray, shots: int) -> list[np.ndarray]:
        """The part of a job that each row fills, by each limit. The rows are in ``order``."""
        loads, most = [self._payload(runs)], self._options.max_evaluations
        if most is None and self._options.executor is not None:
            most = max(_SMALLEST_CHUNK, math.ceil(len(runs) / _EXECUTOR_CHUNKS))
        if most:
            loads.append(np.full(len(runs), 1 / most))
        if shots and math.isfinite(self._most_executions):
            circuits = self._most_executions // self.spending()(shots) - self._calibration(shots)
            loads.append(self._readout.bases[runs] / max(circuits, 1))
        if (instructions := self._instructions(runs)) is not None:
            loads.append(instructions / self._device.limits.max_instructions)
        return loads

    def _instructions(self, runs: np.ndarray) -> np.ndarray | None:
        """Those of each row; ``None`` if no way of transpiling could bring them near the limit."""
        limits, bases, readout = self._device.limits, self._readout.bases[runs], self._readout
        if not (self._defaults.counts_instructions and self._device.capabilities.target is not None and len(runs)):
            return None
        gates = max(len(readout.compiler.model.gates), self._sizes[1].max())
        if _MOST_INSTRUCTIONS * (gates + 1) * float(bases.sum()) < limits.max_instructions:
            return None
        return np.asarray(self._instructions_of_runs[runs] * bases)

    @cached_property
    def _instructions_of_runs(self) -> np.ndarray:
        circuits, circuit_of = self._submitted
        return np.array([self._device.limits.instructions(circuit) for circuit in circuits])[circuit_of]

    @cached_property
    def _submitted(self) -> tuple[list[QuantumCircuit], np.ndarray]:
        """The transpiled circuits, and which one each run executes."""
        _, firsts, circuit_of = np.unique(self._circuit_of, return_index=True, return_inverse=True)
        return [next(self._readout.pubs(run[None])).template.circuit for run in firsts], circuit_of

    def _calibration(self, shots: int) -> int:
        """The circuits' worth of shots to keep free in a job. Where it is not counted, one is."""
        calibration = self._device.billing.calibration(shots) / self.spending()(shots)
        return math.ceil(calibration) if self._defaults.counts_calibration else 1

    def _payload(self, runs: np.ndarray) -> np.ndarray:
        device, readout, model = self._device, self._readout, self._readout.compiler.model
        bases, readings = readout.bases[runs], readout.scheme.starts[runs + 1] - readout.scheme.starts[runs]
        if not self._defaults.fills_jobs_by_circuit:
            bound = len(model.angles) * (1 + (device.role == "sampler"))
            return np.asarray(
                device.limits.payload(bound, bases, readings, model.num_qubits) / device.limits.max_numbers
            )
        circuit, (angles, gates) = self._circuit_of[runs], self._sizes
        circuits = np.broadcast_to(device.limits.circuit_payload(gates), gates.shape)
        numbers = device.limits.payload(angles[circuit], bases, readings, model.num_qubits)
        # The first row of a circuit carries it. A job that starts at a later row must have room for it too.
        room = max(device.limits.max_numbers - circuits.max(), device.limits.max_numbers / 2)
        return np.asarray((numbers + circuits[circuit] * (np.diff(circuit, prepend=-1) != 0)) / room)

    @property
    def _most_executions(self) -> float:
        return self._device.limits.max_executions

    @cached_property
    def _circuit_of(self) -> np.ndarray:
        return self._readout.recipes[1]

    @cached_property
    def _sizes(self) -> np.ndarray:
        """The angles that each circuit binds, and its gates."""
        return self._readout.sizes


@dataclass(frozen=True)
class Repeats:
    """Uneven shots that fit in one job: each (point, run) is bound some number of ``times``, for ``shots`` each."""

    times: np.ndarray
    shots: int


Allotment: TypeAlias = np.ndarray | Repeats | int | None
"""The shots of each (point, run), or of all, or the primitive's default."""


class _Rows(NamedTuple):
    """A ``JobLayout`` whose rows are not yet sorted into pubs."""

    shots: int | None
    point: np.ndarray
    run: np.ndarray
    share: np.ndarray


@dataclass(frozen=True)
class JobLayout:
    """The contents of one job, apart from the numbers to bind. Each array has one item for each row.

    Attributes:
        shots: The shots asked for, or ``None`` for the primitive's default.
        point: The point of each row.
        run: Its run.
        share: The part of its run's shots that it takes: 1, unless the run is repeated or exceeds a job.
        pubs: The pubs.
    """

    shots: int | None
    point: np.ndarray
    run: np.ndarray
    share: np.ndarray
    pubs: tuple[PubLayout, ...]


class Scheduler:
    """Makes schedules. An optimizer asks for the same one at every step, so the last few are kept."""

    def __init__(self, options: JobOptions) -> None:
        self._options, self._kept, self._limits = options, Recent(2), Recent(2)

    def __call__(self, readout: Readout, count: int, shots: Allotment) -> list[JobLayout]:
        """The schedule under the options."""
        device, key = readout.compiler.device, None
        if device.limits.are_fixed and not isinstance(shots, np.ndarray | Repeats):
            key = (readout, count, shots, device.billing.default_shots, device.randomness.trajectories(64))
        return self._kept.get(key, lambda: schedule(readout, count, shots, self._limits_of(readout)))

    def cost(self, readout: Readout, count: int, shots: Allotment) -> Cost:
        """What the schedule will cost, calibration included. No circuit is built, unless the cost depends on it."""
        billing, limits = readout.compiler.device.billing, self._limits_of(readout)
        jobs, (spendings, kind), calibration = (
            _jobs(readout, count, shots, limits),
            limits.spendings(),
            cache(billing.calibration),
        )
        total = 0
        for job in jobs:
            if asked := job.shots or billing.default_shots:
                circuits = np.bincount(kind[job.run], readout.bases[job.run], len(spendings)).astype(int).tolist()
                total += calibration(asked) + sum(
                    n * spent(asked) for n, spent in zip(circuits, spendings, strict=True)
                )
        return Cost(count * readout.scheme.evaluations, total, len(jobs))

    def spending(self, readout: Readout) -> Callable[[int], int]:
        """The most shots really spent on any circuit of a readout, given those asked for."""
        return self._limits_of(readout).spending()

    def most_jobs(self, readout: Readout, rows: int, shots: int) -> int:
        """The most jobs that some rows can take, whichever runs they are of."""
        limits = self._limits_of(readout)
        runs = limits.order(np.arange(len(readout.scheme.evaluation)))
        fullest = max(load.max() for load in limits.loads(runs, shots))
        return math.ceil(rows / max(1, int(1 / fullest)))

    def overhead(self, readout: Readout) -> int:
        """The price of a job, in shots."""
        return job_overhead(self._options, readout.compiler.device)

    def _limits_of(self, readout: Readout) -> Limits:
        return self._limits.get(readout, lambda: Limits(readout, self._options))


def schedule(readout: Readout, count: int, shots: Allotment, limits: Limits | None) -> list[JobLayout]:
    """The jobs for ``count`` points."""
    return [JobLayout(*job, tuple(readout.pubs(job.run))) for job in _jobs(readout, count, shots, limits)]


def _jobs(readout: Readout, count: int, shots: Allotment, limits: Limits | None) -> list[_Rows]:
    default, runs = readout.compiler.device.billing.default_shots, len(readout.scheme.evaluation)
    if isinstance(shots, int) and shots < readout.fewest_shots:
        raise InputError(
            f"A covariance cannot be estimated from {shots} shot. Use shots={readout.fewest_shots} or more."
        )
    times, each = (shots.times.ravel(), shots.shots) if isinstance(shots, Repeats) else (1, shots)
    place = np.repeat(np.arange(count * runs), times)
    point, run = np.divmod(place, max(runs, 1))
    asked = np.broadcast_to(default if each is None else each, (count, runs)).ravel()[place]
    share, explicit = 1 / np.broadcast_to(times, count * runs)[place], shots is not None
    if limits and (portions := limits.portions(run, asked)).max(initial=0) > 1:
        row, portion = ragged(portions)
        amount = asked[row] // portions[row] + (portion < asked[row] % portions[row])
        point, run, share, asked, explicit = point[row], run[row], share[row] * amount / asked[row], amount, True

    jobs = []
    for level in groups_of(asked):
        number, rows = int(asked[level[0]]), level[limits.order(run[level])] if limits else level
        cuts = _cut(rows, limits.loads(run[rows], number) if limits else [])
        jobs += [_Rows(number if explicit else None, point[cut], run[cut], share[cut]) for cut in cuts]
    return jobs


def _cut(rows: np.ndarray, loads: list[np.ndarray]) -> Iterator[np.ndarray]:
    """Consecutive stretches of the rows, each as long as every load allows."""
    totals = [np.concatenate([[0], np.cumsum(load)]) for load in loads]
    start = 0
    while start < len(rows):
        ends = (int(np.searchsorted(total, total[start] + 1 + 1e-9, side="right")) - 1 for total in totals)
        stop = max(start + 1, min(ends, default=len(rows)))
        yield rows[start:stop]
        start = stop
