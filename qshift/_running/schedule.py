"""The schedule: runs sorted into jobs that each have one number of shots and stay within the limits."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._arrays import groups_of, ragged
from .._errors import InputError
from .options import JobOptions
from .readouts import Block, Readout

_EXECUTOR_CHUNKS = 64
_SMALLEST_CHUNK = 8


@dataclass(frozen=True)
class Batch:
    """The contents of one job, apart from the numbers to bind. Each array has one item for each row.

    Attributes:
        shots: The shots asked for, or ``None`` for the primitive's default.
        point: The point of each row.
        run: Its run.
        share: The part of its run's shots that it takes: 1, unless they exceed a job.
        blocks: The pubs.
    """

    shots: int | None
    point: np.ndarray
    run: np.ndarray
    share: np.ndarray
    blocks: tuple[Block, ...]


def schedule(readout: Readout, count: int, shots: np.ndarray | int | None, options: JobOptions | None) -> list[Batch]:
    """The jobs for ``count`` points. ``shots`` may differ by (point, run). Without options, no limit applies."""
    profile, runs = readout.compiler.profile, len(readout.scheme.evaluation)
    if isinstance(shots, int) and shots < readout.fewest_shots:
        raise InputError(
            f"A covariance cannot be estimated from {shots} shot. Use shots={readout.fewest_shots} or more."
        )
    point, run = np.divmod(np.arange(count * runs), max(runs, 1))
    asked = np.broadcast_to(profile.default_shots if shots is None else shots, (count, runs)).ravel()
    share, explicit = np.ones(len(run)), shots is not None
    limited = options is not None and math.isfinite(profile.max_executions) and asked.any()
    spent = profile.spending() if limited else int
    if limited:
        # Leave room for twirling to round up, and for a calibration circuit as long as the others.
        largest = int(asked.max())
        room = 0.9 * profile.max_executions * largest / spent(largest) / (readout.bases[run] + 1)
        pieces = np.ceil(asked / room).astype(np.intp)
        row, piece = ragged(pieces)
        portion = asked[row] // pieces[row] + (piece < asked[row] % pieces[row])
        point, run, share, asked = point[row], run[row], portion / asked[row], portion
        explicit |= len(row) > len(pieces)

    batches = []
    for level in groups_of(asked):
        number = int(asked[level[0]])
        loads = [] if options is None else _loads(readout, run[level], options)
        if limited:
            loads.append(readout.bases[run[level]] / (profile.max_executions // spent(number) - 1))
        for rows in _cut(level, loads):
            blocks = tuple(readout.blocks(run[rows]))
            batches.append(Batch(number if explicit else None, point[rows], run[rows], share[rows], blocks))
    return batches


def _loads(readout: Readout, runs: np.ndarray, options: JobOptions) -> list[np.ndarray]:
    """The part of a job that each run fills, by its payload and by the count of evaluations."""
    profile, cells = readout.compiler.profile, np.diff(readout.scheme.starts)[runs]
    bound = len(readout.compiler.model.angles) * (1 + (profile.role == "sampler"))
    numbers = cells + bound
    if profile.family == "runtime":
        # It sends the bindings once for each basis, and a folded RZZ angle takes three numbers. Each observable,
        # padding included, goes as a label as wide as the device.
        width = (profile.target or readout.compiler.model).num_qubits
        label = 2 * (width + 16) / 8 if profile.role == "estimator" else 0
        numbers = 3 * bound * readout.bases[runs] + label * cells
    most = options.max_evaluations
    if most is None and options.executor is not None:
        most = max(_SMALLEST_CHUNK, math.ceil(len(runs) / _EXECUTOR_CHUNKS))
    return [numbers / profile.max_numbers, *([np.full(len(runs), 1 / most)] if most else [])]


def _cut(rows: np.ndarray, loads: list[np.ndarray]) -> Iterator[np.ndarray]:
    """Consecutive pieces of the rows, each as long as every load allows."""
    totals = [np.concatenate([[0], np.cumsum(load)]) for load in loads]
    start = 0
    while start < len(rows):
        ends = (int(np.searchsorted(total, total[start] + 1 + 1e-9, side="right")) - 1 for total in totals)
        stop = max(start + 1, min(ends, default=len(rows)))
        yield rows[start:stop]
        start = stop
