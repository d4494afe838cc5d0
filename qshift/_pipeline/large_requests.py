"""Large requests: a warning before one that will cost very much, and a huge batch of points measured in chunks."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from .._circuit.light_cones import DIAGONAL, Probe, light_cones
from .._common.cost import Cost
from .._common.errors import MAX_NUMBERS, warn
from .._estimate import Covariance, Estimate, factored_covariance
from .._measurement.readout import Readout
from .._shots.forms import DEFAULT_CAPS, ShotBudget, Shots, TargetError, share_of
from .._shots.target_error import cap_of
from .._simulator.engines.statevector import KERNEL_QUBITS

# A number takes about 200 bytes on its way through the stages. Where jobs have a price, chunks are larger, so that
# it is the device's limits that cut the jobs.
_NUMBERS_IN_A_CHUNK = {False: 2**19, True: 2**22}


def chunks_of(count: int, readout: Readout, jobs_have_a_price: bool) -> list[slice]:
    """Nearly equal ranges of the points."""
    if not readout.compiler.defaults.chunks_large_batches:
        return [slice(0, count)]
    scheme = readout.scheme
    numbers = max(scheme.largest_table, 1)
    numbers += (
        (scheme.evaluations - scheme.calibrations) * len(readout.compiler.model.angles) // 8
    )  # A bound angle takes far less.
    most = max(1, _NUMBERS_IN_A_CHUNK[jobs_have_a_price] // numbers)
    chunks = max(1, math.ceil(count / most))
    return [slice(a, b) for a, b in itertools.pairwise(count * k // chunks for k in range(chunks + 1))]


def shots_of(chunk: slice, shots: Shots, count: int, readout: Readout) -> Shots:
    """A chunk's part of a total that holds for the whole call."""
    cap = cap_of(shots, readout) if isinstance(shots, TargetError) else None
    return share_of(shots, lambda total: total * chunk.stop // count - total * chunk.start // count, cap)


class Joined:
    """Gathers one tensor from the estimates of successive chunks."""

    def __init__(self, count: int) -> None:
        self._count, self._cost, self._is_bound = count, Cost(), False
        self._values: list[np.ndarray] = []
        self._errors: list[np.ndarray] = []
        self._chunks: list[Estimate] = []
        self._unmitigated: Joined | None = None

    def add(self, chunk: Estimate) -> None:
        """Take in the next chunk. What its covariance needs is kept only if the whole one could be built."""
        self._values.append(chunk.value)
        self._errors.append(chunk.std_error)
        self._cost, self._is_bound = self._cost + chunk.cost, self._is_bound or chunk.error_is_bound
        if (self._count * chunk.value[0].size) ** 2 <= MAX_NUMBERS:
            self._chunks.append(chunk)
        if chunk.unmitigated is not None:
            self._unmitigated = self._unmitigated or Joined(self._count)
            self._unmitigated.add(chunk.unmitigated)

    def estimate(self, batch: tuple[int, ...]) -> Estimate:
        """The whole, with the batch's axes first."""
        value, error = (
            np.concatenate(parts).reshape(batch + parts[0].shape[1:]) for parts in (self._values, self._errors)
        )
        value.flags.writeable = error.flags.writeable = False
        covariance = partial(_independent, self._chunks)
        before = None if self._unmitigated is None else self._unmitigated.estimate(batch)
        return Estimate(value, error, self._cost, self._is_bound, covariance, unmitigated=before)


def _independent(chunks: Sequence[Estimate]) -> Covariance:
    return Covariance.of_independent([factored_covariance(p) or Covariance.zero(p.value.size) for p in chunks])


_LONG = 600  # Seconds.


def warn_if_dear(readout: Readout, count: int, shots: Shots) -> bool:
    """Warn, and return true, if ``count`` points spend more than a target may, or take a simulator long."""
    device, shared = readout.compiler.device, readout.scheme.calibrations
    evaluations = count * (readout.scheme.evaluations - shared) + shared
    circuits = int(readout.bases.sum() + (count - 1) * readout.bases[: readout.scheme.own_runs].sum())
    runs = f"This request runs {evaluations:,} evaluations"
    if device.capabilities.has_backend and not isinstance(
        shots, ShotBudget | TargetError
    ):  # Those name their own ceiling.
        each = shots or device.billing.default_shots
        total = each and circuits * readout.compiler.spending()(each)
        if total > DEFAULT_CAPS[True]:
            warn(
                f"{runs} and {total:,} shots, about {_duration(Cost(0, total, 1).seconds)} on IBM's hardware. "
                "To set a ceiling, or to go ahead without this warning, pass shots=qshift.ShotBudget(total)."
            )
            return True
    model = readout.compiler.model
    # The embedded kernel takes the fixed gates around a rotation in its stride.
    gates = evaluations * len(model.angles if device.capabilities.is_embedded else model.gates)
    if gates * device.gate_seconds(min(model.num_qubits, KERNEL_QUBITS)) < _LONG:
        return False
    probes = [Probe({qubit: DIAGONAL}, len(model.gates)) for qubit in range(model.num_qubits)]
    width = int(light_cones(model.gates, model.num_qubits, probes).qubits.sum(axis=0).max())
    # Wider circuits are simulated in other ways, whose time cannot be told from the width.
    if (seconds := gates * device.gate_seconds(width if width <= KERNEL_QUBITS else 0)) < _LONG:
        return False
    warn(
        f"{runs}, which may take this simulator {_duration(seconds)} or more. Ask for fewer entries or points. Exact "
        "derivatives up to second order are far quicker on the default primitives, with no journal or executor."
    )
    return True


def _duration(seconds: float) -> str:
    return f"{seconds / 60:.0f} minutes" if seconds < 7200 else f"{seconds / 3600:,.0f} hours"
