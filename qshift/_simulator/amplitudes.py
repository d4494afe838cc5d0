"""Compiled operations on one state vector.

A state is a run of blocks. Block b holds the real parts of amplitudes 8b to 8b + 7, then their imaginary parts.
So the three lowest qubits choose a lane, and the others choose a block.
"""

from __future__ import annotations

import numpy as np

from .compiled import helper
from .vectors import flip, load, parity, splat, store, total

_LANE = np.arange(8)
# Row k of each table has one number for each lane.
_HAS_BITS = np.array([k & _LANE == k for k in range(8)], dtype=float).ravel()
_SIGNS = np.array([1.0 - 2 * (np.bitwise_count(k & _LANE) % 2) for k in range(8)]).ravel()


@helper
def apply_matrix(state: np.ndarray, m: np.ndarray, target: int, controls: int, first: int, last: int) -> None:
    """Apply the 2×2 matrix ``m``, flat, to a qubit wherever the control bits are set, in blocks first to last."""
    on, high = load(_HAS_BITS, 8 * (controls & 7)), controls >> 3
    off = splat(1.0) - on
    ar, ai, br, bi = splat(m[0].real) * on + off, splat(m[0].imag) * on, splat(m[1].real) * on, splat(m[1].imag) * on
    cr, ci, dr, di = splat(m[2].real) * on, splat(m[2].imag) * on, splat(m[3].real) * on + off, splat(m[3].imag) * on
    if target < 3:
        bit = 1 << target
        one = load(_HAS_BITS, 8 * bit)
        zero = splat(1.0) - one
        ar, ai, br, bi = ar * zero + dr * one, ai * zero + di * one, br * zero + cr * one, bi * zero + ci * one
        block = first | high
        while block < last:
            xr, xi = load(state, 16 * block), load(state, 16 * block + 8)
            yr, yi = flip(xr, bit), flip(xi, bit)
            store(state, 16 * block, ar * xr - ai * xi + br * yr - bi * yi)
            store(state, 16 * block + 8, ar * xi + ai * xr + br * yi + bi * yr)
            block = (block + 1) | high
        return
    bit = 1 << (target - 3)
    swaps = controls & 7 == 0 and m[0] == 0 and m[1] == 1 and m[2] == 1
    block = first | high | bit
    while block < last:
        i, j = 16 * (block - bit), 16 * block
        xr, xi, yr, yi = load(state, i), load(state, i + 8), load(state, j), load(state, j + 8)
        if swaps:
            xr, xi, yr, yi = yr, yi, xr, xi
        else:
            xr, xi, yr, yi = (
                ar * xr - ai * xi + br * yr - bi * yi,
                ar * xi + ai * xr + br * yi + bi * yr,
                cr * xr - ci * xi + dr * yr - di * yi,
                cr * xi + ci * xr + dr * yi + di * yr,
            )
        store(state, i, xr)
        store(state, i + 8, xi)
        store(state, j, yr)
        store(state, j + 8, yi)
        block = (block + 1) | high | bit


@helper
def apply_dense(state: np.ndarray, matrix: np.ndarray, offsets: np.ndarray, size: int, scratch: np.ndarray) -> None:
    """Apply a flat matrix whose k-th basis state lies ``offsets[k]`` amplitudes on from its first."""
    count = len(offsets)
    for base in range(size):
        if base & offsets[count - 1] == 0:
            for k in range(count):
                place = 2 * (base + offsets[k]) - ((base + offsets[k]) & 7)
                scratch[k] = complex(state[place], state[place + 8])
            for row in range(count):
                value = 0j
                for k in range(count):
                    value += matrix[row * count + k] * scratch[k]
                place = 2 * (base + offsets[row]) - ((base + offsets[row]) & 7)
                state[place], state[place + 8] = value.real, value.imag


@helper
def pauli_mean(state: np.ndarray, x: int, z: int, ys: int, first: int, last: int) -> float:
    """What blocks first to last add to ⟨P⟩, for P = i^ys · X^x · Z^z."""
    sum_, lanes, across, signs = splat(0.0), x & 7, x >> 3, z >> 3
    half = across & -across  # A block and its partner add the same, so one of them is enough.
    block = first | half
    while block < last:
        i, j = 16 * block, 16 * (block ^ across)
        xr, xi, yr, yi = load(state, i), load(state, i + 8), load(state, j), load(state, j + 8)
        if lanes:
            yr, yi = flip(yr, lanes), flip(yi, lanes)
        product = yi * xr - yr * xi if ys & 1 else yr * xr + yi * xi
        sum_ = sum_ + product * splat(_SIGNS[8 + parity(block & signs)])
        block = (block + 1) | half
    return float(total(sum_ * load(_SIGNS, 8 * (z & 7))) * (1 - (ys & 2)) * (2 if half else 1))


@helper
def add_probabilities(state: np.ndarray, lanes: np.ndarray, blocks: np.ndarray, out: np.ndarray) -> None:
    """Add each amplitude's probability to its outcome, ``blocks[b] + lanes[k]``, if ``out`` has a place for it."""
    for block in range(len(blocks)):
        if blocks[block] < len(out):
            for lane in range(8):
                outcome = blocks[block] + lanes[lane]
                if outcome < len(out):
                    real, imaginary = state[16 * block + lane], state[16 * block + lane + 8]
                    out[outcome] += real * real + imaginary * imaginary
