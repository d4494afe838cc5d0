"""The compiled sweep within a subspace.

Each basis state has one vector of kets and one of bras. Lane 0 holds the real amplitude of the state p, or of M·ψ run
back; the other lanes hold their tangents.
"""

from __future__ import annotations

import math

import numpy as np

from .._simulator.kernel.compiled import Pointer, Record, entry_point, helper
from .._simulator.kernel.passes import aligned, clear
from .._simulator.kernel.vectors import at, load, splat, store
from .sweeps import DERIVATIVES, READINGS


@helper
def _set_rates(plane: Record, directions: Pointer, tangents: int, variables: int, rates: Pointer) -> bool:
    """Store how fast a plane turns along each direction, and say whether it turns along any."""
    is_moved = False
    store(rates, 0, splat(0.0))
    for k in range(tangents if plane.column >= 0 else 0):
        rates[k + 1] = plane.rate * directions[k * variables + plane.column]
        is_moved |= rates[k + 1] != 0
    return is_moved


@helper
def _turn(plane: Record, pairs: np.ndarray, states: Pointer, cosine: float, sine: float) -> None:
    cos, sin = splat(cosine), splat(sine)
    for k in range(np.uint64(plane.first), np.uint64(plane.last)):
        i, j = 8 * pairs[k, 0], 8 * pairs[k, 1]
        u, v = load(states, i), load(states, j)
        store(states, i, cos * u - sin * v)
        store(states, j, sin * u + cos * v)


@helper
def _add_tangents(plane: Record, pairs: np.ndarray, states: Pointer, rates: Pointer, sign: float) -> None:
    rate = load(rates, 0) * splat(sign)
    for k in range(np.uint64(plane.first), np.uint64(plane.last)):
        i, j = 8 * pairs[k, 0], 8 * pairs[k, 1]
        u, v = load(states, i) - rate * splat(states[j]), load(states, j) + rate * splat(states[i])
        store(states, i, u)
        store(states, j, v)


@helper
def _turn_back(
    plane: Record, pairs: np.ndarray, kets: Pointer, bras: Pointer, cosine: float, sine: float, out: Pointer
) -> None:
    """Undo a plane, and store its slope and how that changes with the tangents. The slope is counted twice."""
    cos, sin, slopes = splat(cosine), splat(sine), splat(0.0)
    for k in range(np.uint64(plane.first), np.uint64(plane.last)):
        i, j = 8 * pairs[k, 0], 8 * pairs[k, 1]
        u, v, a, b = load(kets, i), load(kets, j), load(bras, i), load(bras, j)
        slopes = slopes + (b * splat(kets[i]) - a * splat(kets[j]) + u * splat(bras[j]) - v * splat(bras[i]))
        store(kets, i, cos * u + sin * v)
        store(kets, j, cos * v - sin * u)
        store(bras, i, cos * a + sin * b)
        store(bras, j, cos * b - sin * a)
    store(out, 0, slopes * splat(2 * plane.rate))


@helper
def _add_product(
    starts: Pointer,
    sources: Pointer,
    entries: Pointer,
    size: int,
    weight: float,
    kets: Pointer,
    bras: Pointer,
    out: Pointer,
) -> None:
    """Add a multiple of a matrix times the kets to the bras, and store each ⟨p|matrix|ket⟩."""
    overlaps = splat(0.0)
    for row in range(size):
        k, last, even, odd = starts[row], starts[row + 1], splat(0.0), splat(0.0)
        while k + 3 < last:  # Sums that do not wait for each other.
            even = even + (
                splat(entries[k]) * load(kets, 8 * sources[k]) + splat(entries[k + 1]) * load(kets, 8 * sources[k + 1])
            )
            odd = odd + (
                splat(entries[k + 2]) * load(kets, 8 * sources[k + 2])
                + splat(entries[k + 3]) * load(kets, 8 * sources[k + 3])
            )
            k += 4
        while k < last:
            even, k = even + splat(entries[k]) * load(kets, 8 * sources[k]), k + 1
        store(bras, 8 * row, load(bras, 8 * row) + splat(weight) * (even + odd))
        overlaps = overlaps + splat(kets[8 * row]) * (even + odd)
    store(out, 0, overlaps)


@helper
def _project(target: Pointer, size: int, kets: Pointer, bras: Pointer, out: Pointer) -> None:
    """Make the bras Re |t⟩⟨t|ket⟩, for a complex vector t in blocks, and store each |⟨t|ket⟩|²."""
    real = imaginary = splat(0.0)
    for row in range(size):
        place, ket = 2 * row - (row & 7), load(kets, 8 * row)
        real, imaginary = real + splat(target[place]) * ket, imaginary + splat(target[place + 8]) * ket
    for row in range(size):
        place = 2 * row - (row & 7)
        store(bras, 8 * row, splat(target[place]) * real + splat(target[place + 8]) * imaginary)
    store(out, 0, real * real + imaginary * imaginary)


@entry_point
def run_sweeps(
    planes: np.ndarray,
    pairs: np.ndarray,
    starts: np.ndarray,
    sources: np.ndarray,
    entries: np.ndarray,
    projects: bool,
    size: int,
    mode: int,
    values: np.ndarray,
    weights: np.ndarray,
    directions: np.ndarray,
    births: np.ndarray,
    out: np.ndarray,
    memory: np.ndarray,
    first: int,
    last: int,
) -> None:
    """Run some of the sweeps of ``Space.sweep``, with the sparse matrices of the readings one below the other."""
    tangents, variables, columns = directions.shape[2], values.shape[1], out.shape[4]
    kets = aligned(memory)
    bras, lanes, waves = at(kets, 8 * size), at(kets, 16 * size), at(kets, 16 * size + 8)
    for number in range(first, last):
        block, observable = number % out.shape[2], number // out.shape[2] % out.shape[1]
        point, found = number // (out.shape[1] * out.shape[2]), at(out, number * out.shape[3] * columns)
        along = at(directions, (point % len(directions) * len(births) + block) * tangents * variables)
        clear(kets, 0, 16 * size)
        kets[0] = 1.0
        for k in range(len(planes)):
            plane = planes[k]
            angle = plane.rate * (values[point, plane.column] if plane.column >= 0 else 1.0)
            waves[2 * k], waves[2 * k + 1] = math.cos(angle), math.sin(angle)
            _turn(plane, pairs, kets, waves[2 * k], waves[2 * k + 1])
            if _set_rates(plane, along, tangents, variables, lanes):
                _add_tangents(plane, pairs, kets, lanes, 1.0)

        if projects:
            target = at(weights, (point % len(weights) * out.shape[1] + observable) * weights.shape[2])
            _project(target, size, kets, bras, lanes)
            found[variables] = lanes[0]
        for reading in range(0 if projects else weights.shape[2]):
            weight = 1.0 if mode == READINGS else weights[point % len(weights), observable, reading]
            if weight != 0:
                _add_product(
                    at(starts, reading * size), at(sources, 0), at(entries, 0), size, weight, kets, bras, lanes
                )
                for row in range(tangents + 1 if mode == READINGS else 1):
                    found[row * columns + (reading if mode == READINGS else variables)] += weight * lanes[row]

        for k in range(len(planes) - 1, births[block, 0] - 1 if mode == DERIVATIVES else len(planes), -1):
            plane = planes[k]
            # A plane commutes with its own generator, so its tangents can be taken out after it is undone.
            _turn_back(plane, pairs, kets, bras, waves[2 * k], waves[2 * k + 1], lanes)
            lanes[0] /= 2
            for row in range(tangents + 1 if plane.column >= 0 else 0):
                found[row * columns + plane.column] += lanes[row]
            if _set_rates(plane, along, tangents, variables, lanes):
                _add_tangents(plane, pairs, kets, lanes, -1.0)
                _add_tangents(plane, pairs, bras, lanes, -1.0)
