"""The compiled sweep in the full space: forward with all kets, a product with the observable, and back with all.

A factor exp(−iφσ/2) of an operation gives f the slope Im⟨l|σ|p⟩, where p is the state just after it and l is M·ψ run
back to there. For pairs, those three overlaps are taken once, after the whole operation, and then turned back through
its factors like any vector in space.

The *kets* are the state p and its tangents d along some directions. The *bras* are M·ψ and each M·d, run back from the
end. A tangent is zero before the operation of its *birth*, so it is carried only from there and back to there.

A *jet* is the state at the point x + Σ εᵢvᵢ, where each εᵢ² = 0. It has a ket for each subset of the vectors v: the
mixed derivative along those. The same sweep on jets gives that of the gradient.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._simulator.kernel.compiled import Pointer, Record, entry_point, helper
from .._simulator.kernel.passes import (
    add_phase_slopes,
    add_phase_tangent,
    aligned,
    apply,
    clear,
    fetch,
    pair_overlaps,
    put_back,
    tile_base,
    turn_pairs,
    update_quaternions,
)
from .._simulator.kernel.prefix_tree import add_outcome_overlaps, multiply_by_outcomes, multiply_by_terms, term_overlap
from .._simulator.kernel.records import GAP, PAIRS, PATCH
from .._simulator.kernel.vectors import at, claim, load, peek, splat, store, total
from .sweeps import DERIVATIVES, DONE, END, GEOMETRY, JETS, NEXT, READINGS, STATES, VALUE


@helper
def _rotate(vector: Pointer, factor: Record, table: Pointer, sign: float) -> None:
    """Turn a vector of each case by the angle of the run that a factor ends, or with the sign −1 back."""
    half_cos, half_sin = load(table, factor.place + 1), load(table, factor.place + 9)
    cos, sin = half_cos * half_cos - half_sin * half_sin, half_sin * half_cos * splat(2 * sign)
    b, c = (8 * factor.axis + 8) % 24, (8 * factor.axis + 16) % 24
    second, third = load(vector, b), load(vector, c)
    store(vector, b, cos * second - sin * third)
    store(vector, c, cos * third + sin * second)


@helper
def is_moved(op: Record, factors: np.ndarray, direction: Pointer) -> bool:
    """Whether an operation changes along a direction."""
    for k in range(op.first, op.last if op.is_varied else op.first):
        if factors[k].column >= 0 and direction[factors[k].column] != 0:
            return True
    return False


@helper
def add_tangent(
    op: Record,
    factors: np.ndarray,
    base: int,
    table: Pointer,
    direction: Pointer,
    sign: float,
    source: Pointer,
    target: Pointer,
    scratch: Pointer,
) -> None:
    """Add ±U̇U† times one tile to another, where U̇ is the change of the operation along a direction."""
    if op.kind != PAIRS:
        add_phase_tangent(op, factors, base, direction, sign, source, target, scratch)
        return
    clear(scratch, 0, 32)
    for k in range(op.first, op.last):
        factor = factors[k]
        if factor.column >= 0:
            rate = load(factor.weights, 0) * splat(direction[factor.column] / 2)
            store(scratch, 8 * factor.axis, load(scratch, 8 * factor.axis) + rate)
        if k + 1 == factor.last:
            _rotate(scratch, factor, table, 1.0)
    turn_pairs(op, base, scratch, sign, source, target, True)


@helper
def add_slopes(
    op: Record,
    factors: np.ndarray,
    base: int,
    table: Pointer,
    bra: Pointer,
    ket: Pointer,
    overlaps: Pointer,
    scratch: Pointer,
    out: Pointer,
) -> None:
    """Add 2 Re⟨bra|∂U·U†|ket⟩ for each value. For pairs it leaves the ``overlaps`` that ``add_curvature`` needs."""
    if op.kind != PAIRS:
        add_phase_slopes(op, factors, base, bra, ket, scratch, out)
        return
    pair_overlaps(op, base, bra, ket, overlaps)
    for place in range(0, 24, 8):
        store(scratch, place, load(overlaps, place))
    for k in range(op.last - 1, op.first - 1, -1):
        factor = factors[k]
        if k + 1 == factor.last:
            _rotate(scratch, factor, table, -1.0)
        if factor.column >= 0:
            out[factor.column] += total(load(factor.weights, 0) * load(scratch, 8 * factor.axis))


@helper
def add_curvature(
    op: Record,
    factors: np.ndarray,
    table: Pointer,
    direction: Pointer,
    overlaps: Pointer,
    scratch: Pointer,
    out: Pointer,
) -> None:
    """Add how the slopes change along a direction because the later factors of the same operation turn further."""
    change = at(scratch, 24)
    for place in range(0, 24, 8):
        store(scratch, place, load(overlaps, place))
        store(change, place, splat(0.0))
    for k in range(op.last - 1, op.first - 1, -1):
        factor = factors[k]
        if k + 1 == factor.last:
            _rotate(scratch, factor, table, -1.0)
            _rotate(change, factor, table, -1.0)
        if factor.column >= 0:
            out[factor.column] += total(load(factor.weights, 0) * load(change, 8 * factor.axis))
            rate = load(factor.weights, 0) * splat(direction[factor.column])
            b, c = (8 * factor.axis + 8) % 24, (8 * factor.axis + 16) % 24
            store(change, b, load(change, b) + rate * load(scratch, c))
            store(change, c, load(change, c) - rate * load(scratch, b))


_PATIENCE = 30_000  # Looks at the board, after which a thread that has nothing to do lets others run.


class _Sweep(NamedTuple):
    """One point, with one observable and some directions, as one thread sees it."""

    values: Pointer
    table: Pointer
    directions: Pointer
    births: Pointer
    tangents: int  # Room for so many. Those that are not in use are born after the last operation.
    variables: int
    states: Pointer  # The kets and then the bras, ``stride`` numbers apart.
    stride: int
    buffers: Pointer  # Likewise for their tiles.
    scratch: Pointer
    sums: Pointer  # The rows of the result, each with a place for every variable and one more.


@helper
def _kets_at(sweep: _Sweep, op: int) -> int:
    count = 1
    while count <= sweep.tangents and sweep.births[count] <= op:
        count += 1
    return count


@helper
def _bras(mode: int, kets: int) -> int:
    return kets if mode in (DERIVATIVES, JETS) else 1


@helper
def _turn_jet(
    sweep: _Sweep,
    op: Record,
    factors: np.ndarray,
    base: int,
    sign: float,
    tiles: Pointer,
    stride: int,
    scratch: Pointer,
) -> None:
    """Multiply a jet by exp(±Σ εₛGₛ) = Π (1 ± εₛGₛ), where Gₛ is U̇U† along the direction of the subset s."""
    for subset in range(1, sweep.tangents + 1):
        direction = at(sweep.directions, (subset - 1) * sweep.variables)
        for rest in range(sweep.tangents + 1 if is_moved(op, factors, direction) else 0):
            if not rest & subset:
                source, target = at(tiles, rest * stride), at(tiles, (rest | subset) * stride)
                add_tangent(op, factors, base, sweep.table, direction, sign, source, target, scratch)


@helper
def _add_jet_slopes(
    sweep: _Sweep, op: Record, factors: np.ndarray, base: int, bras: Pointer, kets: Pointer, stride: int
) -> None:
    """Leibniz's rule: a subset's slopes come from every way to share it between the bra and the ket."""
    overlaps, scratch = sweep.scratch, at(sweep.scratch, 48)
    for left in range(sweep.tangents + 1):
        for right in range(sweep.tangents + 1):
            if not left & right:
                bra, ket = at(bras, left * stride), at(kets, right * stride)
                out = at(sweep.sums, (left | right) * (sweep.variables + 1))
                add_slopes(op, factors, base, sweep.table, bra, ket, overlaps, scratch, out)


@helper
def _forward(sweep: _Sweep, ops: np.ndarray, factors: np.ndarray, stage: Record, base: int, mode: int) -> None:
    """Carry one tile of each ket through a stage."""
    tiles = at(sweep.states, 16 * base) if stage.is_contiguous else sweep.buffers
    stride = sweep.stride if stage.is_contiguous else 16 * stage.size + GAP
    known, old = ops[stage.first - 1].blocks if stage.first else 1, _kets_at(sweep, stage.first - 1)
    for ket in range(_kets_at(sweep, stage.last - 1)):
        fetch(stage, base, at(sweep.states, ket * sweep.stride), known if ket < old else 0, at(tiles, ket * stride))
    for k in range(stage.first, stage.last):
        op, kets = ops[k], _kets_at(sweep, k)
        apply(op, factors, base, sweep.values, sweep.table, 1.0, tiles, stride, kets, sweep.scratch)
        if mode == JETS and base < op.blocks:
            _turn_jet(sweep, op, factors, base, 1.0, tiles, stride, sweep.scratch)
        for ket in range(1, kets if mode != JETS and base < op.blocks else 0):
            direction = at(sweep.directions, (ket - 1) * sweep.variables)
            if is_moved(op, factors, direction):
                add_tangent(
                    op, factors, base, sweep.table, direction, 1.0, tiles, at(tiles, ket * stride), sweep.scratch
                )
    for ket in range(_kets_at(sweep, stage.last - 1)):
        put_back(stage, base, at(sweep.states, ket * sweep.stride), at(tiles, ket * stride))


@helper
def _backward(sweep: _Sweep, ops: np.ndarray, factors: np.ndarray, stage: Record, base: int, mode: int) -> None:
    """Carry one tile of each ket and bra back through a stage, and add up what its operations contribute."""
    tiles = at(sweep.states, 16 * base) if stage.is_contiguous else sweep.buffers
    stride = sweep.stride if stage.is_contiguous else 16 * stage.size + GAP
    first_bra, row, table = sweep.tangents + 1, sweep.variables + 1, sweep.table
    overlaps, others, scratch = sweep.scratch, at(sweep.scratch, 24), at(sweep.scratch, 48)
    kets = _kets_at(sweep, stage.last - 1)
    for state in range(first_bra + _bras(mode, kets)):
        if state % first_bra < kets:
            fetch(stage, base, at(sweep.states, state * sweep.stride), stage.blocks, at(tiles, state * stride))
    p, l = tiles, at(tiles, first_bra * stride)  # noqa: E741
    for k in range(stage.last - 1, (stage.first if stage.first > sweep.births[0] else sweep.births[0]) - 1, -1):
        op, kets = ops[k], _kets_at(sweep, k)
        if op.is_varied and base < op.blocks and mode == JETS:
            _add_jet_slopes(sweep, op, factors, base, l, p, stride)
            _turn_jet(sweep, op, factors, base, -1.0, p, stride, scratch)
            _turn_jet(sweep, op, factors, base, -1.0, l, stride, scratch)
        elif op.is_varied and base < op.blocks:
            add_slopes(op, factors, base, table, l, p, overlaps, scratch, sweep.sums)
            for ket in range(1, kets):
                d, e, out = at(p, ket * stride), at(l, ket * stride), at(sweep.sums, ket * row)
                direction = at(sweep.directions, (ket - 1) * sweep.variables)
                if mode == GEOMETRY:
                    add_slopes(op, factors, base, table, d, p, others, scratch, out)
                    add_slopes(op, factors, base, table, d, l, others, scratch, at(out, sweep.tangents * row))
                    continue
                add_slopes(op, factors, base, table, e, p, others, scratch, out)
                add_slopes(op, factors, base, table, l, d, others, scratch, out)
                if is_moved(op, factors, direction):
                    if op.kind == PAIRS:
                        add_curvature(op, factors, table, direction, overlaps, scratch, out)
                    add_tangent(op, factors, base, table, direction, -1.0, p, d, scratch)
                    add_tangent(op, factors, base, table, direction, -1.0, l, e, scratch)
        apply(op, factors, base, sweep.values, table, -1.0, p, stride, kets, scratch)
        apply(op, factors, base, sweep.values, table, -1.0, l, stride, _bras(mode, kets), scratch)
    for state in range(first_bra + _bras(mode, kets)):
        if state % first_bra < kets:
            put_back(stage, base, at(sweep.states, state * sweep.stride), at(tiles, state * stride))


@helper
def _multiply(
    sweep: _Sweep, terms: np.ndarray, outcomes: np.ndarray, weights: Pointer, count: int, first: int, last: int
) -> None:
    """Make some blocks of the first ``count`` bras, and add their share of ⟨ψ|M|ψ⟩."""
    kets, bras, mean = sweep.states, at(sweep.states, (sweep.tangents + 1) * sweep.stride), splat(0.0)
    size = PATCH if last - first > PATCH else last - first
    for start in range(first, last, size):
        if len(outcomes):
            multiply_by_outcomes(outcomes, weights, start, size, kets, bras, sweep.stride, count)
        else:
            multiply_by_terms(terms, weights, start, size, kets, bras, sweep.stride, count, sweep.scratch)
        for place in range(16 * start, 16 * (start + size), 8):
            mean = mean + load(kets, place) * load(bras, place)
    sweep.sums[sweep.variables] += total(mean)


@helper
def _take_amplitudes(sweep: _Sweep, target: Pointer, count: int, first: int, last: int, out: Pointer) -> None:
    """Store the share of some blocks in ⟨t|ket⟩, as two real numbers for each of the first ``count`` kets."""
    for number in range(count):
        ket, real, imaginary = at(sweep.states, number * sweep.stride), splat(0.0), splat(0.0)
        for i in range(16 * first, 16 * last, 16):
            tr, ti, kr, ki = load(target, i), load(target, i + 8), load(ket, i), load(ket, i + 8)
            real, imaginary = real + (tr * kr + ti * ki), imaginary + (tr * ki - ti * kr)
        out[2 * number], out[2 * number + 1] = total(real), total(imaginary)


@helper
def _project(
    sweep: _Sweep, target: Pointer, amplitudes: Pointer, shares: int, mode: int, count: int, first: int, last: int
) -> None:
    """Make some blocks of the first ``count`` bras |t⟩⟨t|ket⟩, from all the shares in their amplitudes."""
    for number in range(count):
        real = imaginary = 0.0
        for place in range(2 * number, 2 * shares * (sweep.tangents + 1), 2 * (sweep.tangents + 1)):
            real, imaginary = real + amplitudes[place], imaginary + amplitudes[place + 1]
        if number == first == 0:
            sweep.sums[sweep.variables] += real * real + imaginary * imaginary
        bra, ar, ai = at(sweep.states, (sweep.tangents + 1 + number) * sweep.stride), splat(real), splat(imaginary)
        for i in range(16 * first, 0 if mode == VALUE else 16 * last, 16):
            tr, ti = load(target, i), load(target, i + 8)
            store(bra, i, ar * tr - ai * ti)
            store(bra, i + 8, ar * ti + ai * tr)


@helper
def _copy_out(state: Pointer, first: int, last: int, out: Pointer) -> None:
    """Write some blocks as complex numbers."""
    for i in range(16 * first, 16 * last, 16):
        for lane in range(8):
            out[i + 2 * lane], out[i + 2 * lane + 1] = state[i + lane], state[i + 8 + lane]


@entry_point
def run_sweeps(
    ops: np.ndarray,
    stages: np.ndarray,
    factors: np.ndarray,
    terms: np.ndarray,
    outcomes: np.ndarray,
    projects: bool,
    shares: int,
    tile: int,
    mode: int,
    values: np.ndarray,
    weights: np.ndarray,
    directions: np.ndarray,
    births: np.ndarray,
    out: np.ndarray,
    table: np.ndarray,
    memory: np.ndarray,
    board: np.ndarray,
    own: np.ndarray,
    most: int,
) -> int:
    """Do up to ``most`` tasks from a board, and return how many. Threads that share a board share its memory and table.

    The steps of a sweep are: prepare, each stage forward, measure, each stage back, and add up. Each step is cut into
    ``shares`` tasks, which have sums of their own, so the result does not depend on who does which. A projector is
    measured in two steps, since each block of a bra needs the whole amplitude.

    Args:
        ops, stages, factors, tile, table: The program.
        terms, outcomes, projects: The readings: one of the two tables, or a projector on the weights.
        shares: A power of two, at most the number of tiles.
        mode, values, weights, directions, births, out: See ``Space.sweep``.
        memory: Room for the states and the sums.
        board: Hands out the tasks in order, each once all earlier steps are done.
        own: This thread's workspace.
        most: How many tasks to do at most.
    """
    tangents, variables, result = directions.shape[2], values.shape[1], out.shape[3] * out.shape[4]
    blocks, measured = ops[len(ops) - 1].blocks, len(stages) + 1 + projects
    steps = measured + len(stages) + 2
    stride, states, buffers = 16 * blocks + GAP, aligned(memory), aligned(own)
    sums, scratch = at(states, 2 * (tangents + 1) * stride), at(buffers, 2 * (tangents + 1) * (16 * tile + GAP))
    done = looks = 0
    while done < most and looks < _PATIENCE:
        task, looks = peek(board, NEXT), looks + 1
        if task == board[END]:
            break
        share = task & shares - 1
        if peek(board, DONE) < task - share or not claim(board, NEXT, task):
            continue
        number, step = task // shares // steps, task // shares % steps
        block, observable = number % out.shape[2], number // out.shape[2] % out.shape[1]
        point = number // (out.shape[1] * out.shape[2])
        sweep = _Sweep(
            at(values, point * variables),
            at(table, 0),
            at(directions, (point % len(directions) * len(births) + block) * tangents * variables),
            at(births, block * (tangents + 1)),
            tangents,
            variables,
            states,
            stride,
            buffers,
            scratch,
            at(sums, share * result),
        )
        kets, found = _kets_at(sweep, len(ops) - 1), at(out, number * result)
        first, last = blocks // shares * share, blocks // shares * (share + 1)
        if step == 0:
            for k in range(share, len(ops), shares):
                if ops[k].kind == PAIRS:
                    update_quaternions(ops[k], factors, sweep.values, sweep.table)
            for place in range(0 if mode <= READINGS else result):
                sweep.sums[place] = 0.0
            if share == 0:
                clear(states, 0, 16)
                states[0] = 1.0
        elif len(stages) < step <= measured and mode == STATES:
            for ket in range(kets if step == measured else 0):
                _copy_out(at(states, ket * stride), first, last, at(found, ket * out.shape[4]))
        elif step == measured and mode == READINGS:
            for ket in range(kets):
                state, row = at(states, ket * stride), at(found, ket * out.shape[4])
                if ket & shares - 1 == share:
                    add_outcome_overlaps(outcomes, states, state, row, out.shape[4])
                for k in range(share, len(terms), shares):
                    row[terms[k].column] = term_overlap(terms[k], states, state, ket == 0, 0, blocks)
        elif len(stages) < step <= measured:
            chosen = at(weights, (point % len(weights) * out.shape[1] + observable) * weights.shape[2])
            bras, amplitudes = _bras(mode, kets), at(sums, shares * result)
            if not projects:
                _multiply(sweep, terms, outcomes, chosen, bras, first, last)
            elif step < measured:
                _take_amplitudes(sweep, chosen, bras, first, last, at(amplitudes, 2 * share * (tangents + 1)))
            else:
                _project(sweep, chosen, amplitudes, shares, mode, bras, first, last)
        elif step == steps - 1:
            for place in range(share, 0 if mode <= READINGS else result, shares):
                for other in range(shares):
                    found[place] += sums[other * result + place]
        else:
            is_forward = step <= len(stages)
            stage = stages[step - 1 if is_forward else steps - 2 - step]
            tiles = stage.blocks // stage.size
            for k in range(tiles * share // shares, tiles * (share + 1) // shares):
                if is_forward:
                    _forward(sweep, ops, factors, stage, tile_base(stage, k), mode)
                elif mode >= DERIVATIVES and stage.last > sweep.births[0]:
                    _backward(sweep, ops, factors, stage, tile_base(stage, k), mode)
        while not claim(board, DONE, peek(board, DONE)):
            pass
        done, looks = done + 1, 0
    return done
