"""The full space: sweeps on the simulator's kernel, over all cores and in bounded memory."""

from __future__ import annotations

import time
from collections.abc import Callable, Container, Iterator
from functools import cache, partial

import numpy as np

from .._common.arrays import groups_of, row_bytes
from .._simulator.kernel.fusion import Fused
from .._simulator.kernel.program import NO_OUTCOMES, NO_TERMS, Program, outcome_table, term_records, write_matrix
from .._simulator.kernel.records import GAP
from .._simulator.threads import STEP_CYCLES, even_ranges, in_turn, run_together, threads_for
from .sweeps import END, NEXT, READINGS, VALUE

_MOST_SHARES = 64
_SIDE_BY_SIDE_BYTES = 2**28  # For the states of all threads together.
_CACHE_BYTES = 2**20  # A core's own cache, which should hold a tile of every state.
_STATE_BYTES = 2**30
_MOST_TANGENTS = 12


class FullSpace:
    """A ``Space`` that keeps every amplitude.

    Args:
        fused: The gates.
        varied: The variables by which derivatives will be taken.
        read: A table of terms, or a tuple of qubits whose outcomes are read. With ``None`` it reads its amplitudes:
            a sweep's weights are then a vector t in the kernel's blocks, and its observable is |t⟩⟨t|.
        quarter_turns: The terms are multiplied by i to this power.
    """

    def __init__(
        self, fused: Fused, varied: Container[int], read: np.ndarray | tuple[int, ...] | None, quarter_turns: int = 0
    ) -> None:
        self._program = program = Program(fused, varied)
        self._projects = read is None
        if read is None:
            terms, outcomes, self.readings = NO_TERMS, NO_OUTCOMES, 16 * program.blocks
        elif isinstance(read, tuple):
            terms, outcomes, self.readings = NO_TERMS, outcome_table(fused, read), 2 ** len(read)
        else:
            terms, outcomes, self.readings = term_records(fused, read, quarter_turns), NO_OUTCOMES, len(read)
        # The data of opaque gates come after the variables that the kernel itself reads.
        data = [variable for gate, _ in program.opaque for angle in gate.angles for variable in fused.line(angle)]
        self.variables, self.cycles = np.append(program.variables, np.array(data, dtype=np.intp)), program.cycles
        self.first_use = np.append(program.first_use, program.first_use[-1:].repeat(len(data)))
        self.reading_cycles = 3 * (len(terms) + self._projects) * program.blocks + 20 * len(outcomes)
        # Tangents share the work on the state, but each takes the room of two states.
        room = min(_CACHE_BYTES // (256 * program.tile), _STATE_BYTES // (256 * program.blocks))
        self.tangents = max(1, min(room - 1, _MOST_TANGENTS))
        self._shares = min(program.blocks // program.tile, _MOST_SHARES)
        readings = terms, outcomes, self._projects
        self._records = program.operations, program.stages, program.factors, *readings, self._shares, program.tile
        self._tasks = (2 * len(program.stages) + 3 + self._projects) * self._shares

    def holds(self, kets: int) -> bool:
        """Whether there is room for so many kets and their bras."""
        return 256 * kets * self._program.blocks <= _STATE_BYTES

    def sweep(
        self,
        mode: int,
        values: np.ndarray,
        weights: np.ndarray,
        directions: np.ndarray,
        births: np.ndarray,
        out: np.ndarray,
    ) -> None:
        """Points whose opaque gates hold the same data are swept together, with those gates' matrices."""
        if not self._program.opaque:
            self._run(self._program.table, mode, values, weights, directions, births, out)
            return
        data, notes = values[:, len(self._program.variables) :], self._program.table.copy()

        def sweep_alike(rows: np.ndarray) -> None:
            numbers, found = iter(data[rows[0]].tolist()), out[rows]
            for gate, place in self._program.opaque:
                write_matrix(notes, place, gate, [next(numbers) for _ in gate.angles], checks=True)
            own_weights, own_directions = (each[rows] if len(each) > 1 else each for each in (weights, directions))
            self._run(notes, mode, values[rows], own_weights, own_directions, births, found)
            out[rows] = found

        in_turn(sweep_alike, groups_of(np.unique(row_bytes(data), return_inverse=True)[1]))

    def _run(
        self,
        notes: np.ndarray,
        mode: int,
        values: np.ndarray,
        weights: np.ndarray,
        directions: np.ndarray,
        births: np.ndarray,
        out: np.ndarray,
    ) -> None:
        """Run entire sweeps side by side; or, if they are few or large, share the tiles of each among the threads."""
        program, states, (points, sums, blocks, rows, columns) = self._program, 2 * births.shape[1], out.shape
        run = partial(_compiled(), *self._records, mode, values, weights, directions, births, out)
        sweeps, size = points * sums * blocks, states * (16 * program.blocks + GAP) + 8
        size += 0 if mode <= READINGS else self._shares * (rows * columns + states * self._projects)
        cycles = (self.cycles * (1 if mode <= VALUE else 4) + self.reading_cycles) * states // 2
        tasks, most = sweeps * self._tasks, max(1, STEP_CYCLES * self._tasks // cycles)
        threads = threads_for(sweeps * cycles, sweeps * self._shares)
        if threads == 1 and tasks <= most:
            run(notes.copy(), np.empty(size), np.array([0, 0, tasks]), program.workspace(states), most)
            return

        def work(table: np.ndarray, memory: np.ndarray, boards: Iterator[np.ndarray]) -> Iterator[float]:
            own = program.workspace(states)
            for board in boards:
                while board[NEXT] < board[END]:
                    if not (done := run(table, memory, board, own, most)):
                        time.sleep(1e-5)
                    yield done / tasks

        if self._shares == 1 or (sweeps >= 4 * threads and 8 * size * threads <= _SIDE_BY_SIDE_BYTES):
            ranges = even_ranges(sweeps, 8 * threads)
            boards = iter([self._tasks * np.array([first, first, last]) for first, last in ranges])
            run_together([work(notes.copy(), np.empty(size), boards) for _ in range(threads)])
        else:
            table, memory, board = notes.copy(), np.empty(size), np.array([0, 0, tasks])
            run_together([work(table, memory, iter([board])) for _ in range(threads)])


@cache
def _compiled() -> Callable[..., int]:
    """Numba is imported only when it is needed."""
    from .full_space_kernel import run_sweeps

    return run_sweeps
