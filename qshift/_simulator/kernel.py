"""The kernel: a batch of bindings as a tree of shared circuit prefixes.

Sorted bindings that agree up to some gate share the state up to that gate. The walk goes depth first and takes
the largest branch last and in place, so B bindings need at most log₂ B + 1 states at once.
"""

from __future__ import annotations

import math

import numpy as np

from .amplitudes import add_probabilities, apply_dense, apply_matrix, pauli_mean
from .compiled import entry_point, helper
from .program import BLOCKS, CONTROLS, FIRST, LAST, TARGET, Program
from .vectors import load, splat, store

_TILE = 1 << 11  # Blocks that stay in a core's own cache while several gates work on them: 256 kB.


@helper
def _update_matrix(program: Program, op: int, angles: np.ndarray, seen: np.ndarray, m: np.ndarray) -> None:
    """Multiply out an operation's factors, unless its angles are those of last time."""
    is_stale = math.isnan(m[0].real)
    for factor in range(program.ops[op, FIRST], program.ops[op, LAST]):
        column = program.columns[factor]
        if column >= 0 and seen[column] != angles[column]:
            seen[column], is_stale = angles[column], True
    if is_stale:
        a, b, c, d = 1 + 0j, 0j, 0j, 1 + 0j
        for factor in range(program.ops[op, FIRST], program.ops[op, LAST]):
            column, f = program.columns[factor], program.factors[factor]
            phase = program.frequencies[factor] * angles[column] if column >= 0 else 0.0
            cos, sin = math.cos(phase), math.sin(phase)
            p, q = f[0] + cos * f[4] + sin * f[8], f[1] + cos * f[5] + sin * f[9]
            r, s = f[2] + cos * f[6] + sin * f[10], f[3] + cos * f[7] + sin * f[11]
            a, b, c, d = p * a + q * c, p * b + q * d, r * a + s * c, r * b + s * d
        m[0], m[1], m[2], m[3] = a, b, c, d


@helper
def _advance(
    program: Program,
    state: np.ndarray,
    op: int,
    stop: int,
    angles: np.ndarray,
    seen: np.ndarray,
    matrices: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Apply operations ``op`` to ``stop``. The state grows as qubits come into use."""
    ops = program.ops
    while op < stop:
        blocks = ops[op, BLOCKS]
        for place in range(16 * (ops[op - 1, BLOCKS] if op else 1), 16 * blocks, 8):
            store(state, place, splat(0.0))
        if ops[op, TARGET] < 0:
            offsets = program.offsets[ops[op, FIRST] : ops[op, LAST]]
            apply_dense(state, program.dense[ops[op, CONTROLS] :], offsets, 8 * blocks, scratch)
            op += 1
            continue
        end, tile = op, min(blocks, _TILE)
        while end < stop and ops[end, BLOCKS] == blocks and ops[end, TARGET] >= 0 and 1 << ops[end, TARGET] < 8 * tile:
            end += 1
        if end == op:
            end, tile = op + 1, blocks
        for first in range(0, blocks, tile):
            for k in range(op, end):
                if first == 0:
                    _update_matrix(program, k, angles, seen, matrices[k])
                apply_matrix(state, matrices[k], ops[k, TARGET], ops[k, CONTROLS], first, first + tile)
        op = end


@helper
def _measure(
    state: np.ndarray,
    blocks: int,
    rows: np.ndarray,
    paulis: np.ndarray,
    needed: np.ndarray,
    lanes: np.ndarray,
    outcomes: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write the result of one final state to all the rows that share it."""
    result, tile = out[rows[0]], min(blocks, _TILE)
    add_probabilities(state, lanes, outcomes, result)
    for first in range(0, blocks if len(paulis) else 0, tile):
        for term in range(len(paulis)):
            for row in rows:
                if needed[row, term]:
                    result[term] += pauli_mean(
                        state, paulis[term, 0], paulis[term, 1], paulis[term, 2], first, first + tile
                    )
                    break
    for k in range(1, len(rows)):
        for column in range(len(result)):
            out[rows[k], column] = result[column]


@entry_point
def simulate(
    program: Program,
    angles: np.ndarray,
    rows: np.ndarray,
    paulis: np.ndarray,
    needed: np.ndarray,
    lanes: np.ndarray,
    outcomes: np.ndarray,
    states: np.ndarray,
    work: np.ndarray,
    seen: np.ndarray,
    matrices: np.ndarray,
    scratch: np.ndarray,
    out: np.ndarray,
) -> None:
    """Simulate some rows of ``angles``, given in sorted order, and add their results to ``out``.

    The results are the means of the ``needed`` ``paulis``, or else probabilities of ``outcomes``. The other
    arrays are room to work in: ``seen`` and ``matrices`` start as NaN, and ``work`` has 6 columns for each row.
    """
    ops, count = program.ops, len(rows)
    # Column 5 holds the first operation at which each row parts from the one before.
    for k in range(1, count):
        column = 0
        while column < angles.shape[1] and angles[rows[k], column] == angles[rows[k - 1], column]:
            column += 1
        work[k, 5] = program.op_of[column]
    for place in range(16):
        states[0, place] = place == 0
    # Columns 0 to 4 are a stack of branches: rows from and to, next operation, state, and whether to copy it.
    work[0, 0], work[0, 1], work[0, 2], work[0, 3], work[0, 4] = 0, count, 0, 0, 0
    top = 1
    while top:
        top -= 1
        low, high, op, level = work[top, 0], work[top, 1], work[top, 2], work[top, 3]
        state = states[level]
        if work[top, 4]:
            parent = states[level - 1]
            for place in range(0, 16 * (ops[op - 1, BLOCKS] if op else 1), 8):
                store(state, place, load(parent, place))
        stop = len(ops)
        for k in range(low + 1, high):
            if work[k, 5] < stop:
                stop = work[k, 5]
        _advance(program, state, op, stop, angles[rows[low]], seen, matrices, scratch)
        if stop == len(ops):
            _measure(state, ops[stop - 1, BLOCKS], rows[low:high], paulis, needed, lanes, outcomes, out)
            continue
        bottom, start = top, low
        for k in range(low + 1, high + 1):
            if k == high or work[k, 5] == stop:
                slot = top
                if top > bottom and k - start > work[bottom, 1] - work[bottom, 0]:
                    work[top, 0], work[top, 1], slot = work[bottom, 0], work[bottom, 1], bottom
                work[slot, 0], work[slot, 1] = start, k
                work[top, 2], work[top, 3], work[top, 4] = stop, level + (top > bottom), top > bottom
                top, start = top + 1, k
