"""Blocks: each two-qubit gate with its errors, fused with the one-qubit gates and errors before it."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..._circuit.gates import Gate
from ..._common.errors import UnsupportedCircuitError
from .waves import Chains

WIDEST_GATE = 4
"""The most wires that a gate may span."""

_LONGEST_CHAIN = 4  # Rotations. All chains are padded to the longest.
_FROM_NOTHING = np.outer([1.0, 1.0, 0.0, 0.0], [1.0, 0.0, 0.0, 0.0])  # Its first column is |0⟩.


@dataclass
class Chain:
    """Consecutive gates on one wire. The first chain of a wire also prepares it."""

    is_first: bool
    gates: list[Gate] = field(default_factory=list)


@dataclass
class FusedBlock:
    """A chain on each of one or two wires, and then some gates on them all. Wider gates have no chains."""

    wires: tuple[int, ...]
    chains: list[Chain]
    joint: list[Gate]


def fused(gates: Sequence[Gate], read: Iterable[int]) -> list[FusedBlock]:
    """The gates as blocks. Each wire that is read has at least one."""
    blocks: list[FusedBlock] = []
    open_chains: dict[int, Chain] = defaultdict(lambda: Chain(True), {wire: Chain(True) for wire in read})
    latest: dict[int, FusedBlock] = {}

    def take(wire: int) -> Chain:
        chain, open_chains[wire] = open_chains[wire], Chain(False)
        return chain

    def add(block: FusedBlock) -> None:
        blocks.append(block)
        latest.update(dict.fromkeys(block.wires, block))

    def close(wire: int) -> None:
        if (chain := take(wire)).gates or chain.is_first:
            add(FusedBlock((wire,), [chain], []))

    for gate in gates:
        if len(wires := gate.wires) == 1:
            if gate.angles and sum(bool(each.angles) for each in open_chains[wires[0]].gates) == _LONGEST_CHAIN:
                close(wires[0])
            open_chains[wires[0]].gates.append(gate)
            continue
        last = latest.get(wires[0])
        is_next = last and last.wires == wires and all(latest[w] is last and not open_chains[w].gates for w in wires)
        if last and is_next and not gate.angles:
            last.joint.append(gate)
        elif len(wires) == 2:
            add(FusedBlock(wires, [take(wire) for wire in wires], [gate]))
        else:
            _check_width(gate)
            for wire in wires:
                close(wire)
            add(FusedBlock(wires, [], [gate]))
    for wire in list(open_chains):
        close(wire)
    return blocks


def _check_width(gate: Gate) -> None:
    if len(gate.wires) > WIDEST_GATE:
        raise UnsupportedCircuitError(
            f"With noise, a gate may span {WIDEST_GATE} qubits and classical bits, but {gate.body.name!r} on qubits "
            f"{list(gate.qubits)} spans {len(gate.wires)}. Decompose it, for example with a pass_manager."
        )


def places(blocks: Sequence[FusedBlock]) -> list[tuple[int, int]]:
    """For each block, the stack that holds its matrix, and its number there.

    There is a stack for each width. The first holds the chains of all pairs, and then the blocks of one wire.
    """
    widths = [len(block.wires) for block in blocks]
    stacks = sorted({1, *widths})
    numbers = {width: itertools.count(2 * widths.count(2) if width == 1 else 0) for width in stacks}
    return [(stacks.index(width), next(numbers[width])) for width in widths]


class BlockMatrices:
    """Builds the transfer matrices of all blocks at once, in their ``places``, from the values of the given ``angles``.

    Attributes:
        numbers: How many numbers that takes for one binding.
    """

    def __init__(self, blocks: Sequence[FusedBlock], angles: np.ndarray) -> None:
        widths = sorted({len(block.wires) for block in blocks} - {1})
        stacks = [[block for block in blocks if len(block.wires) == width] for width in widths]
        self._pairs = len(pairs := stacks[0] if 2 in widths else [])
        chains = [block.chains[side] for side in (0, 1) for block in pairs]
        chains += [block.chains[0] for block in blocks if len(block.wires) == 1]
        column = {angle: number for number, angle in enumerate(angles.tolist())}
        self._stacks = [Chains([(_FROM_NOTHING if c.is_first else np.eye(4), c.gates) for c in chains], column)]
        self._stacks += [Chains([(np.eye(4 ** len(b.wires)), b.joint) for b in stack], column) for stack in stacks]
        self.numbers = 4 * sum(16 ** len(block.wires) for block in blocks) + 16 * _LONGEST_CHAIN * len(chains)

    def at(self, angles: np.ndarray) -> BoundBlocks:
        """The matrices for real or complex angles ``(B, angles)``."""
        return BoundBlocks(self._stacks, self._pairs, angles)


class BoundBlocks:
    """The matrices of the blocks at B bindings.

    Attributes:
        matrices: The stacks, each of shape ``(N, B or 1, d, d)``.
    """

    def __init__(self, stacks: list[Chains], pairs: int, angles: np.ndarray) -> None:
        self._stacks, self._pairs = stacks, pairs
        self._harmonics = np.ones((angles.shape[1] + 1, len(angles), 3), angles.dtype)
        self._harmonics[:-1, :, 1], self._harmonics[:-1, :, 2] = np.cos(angles.T), np.sin(angles.T)
        self._made = [stack.products(self._harmonics) for stack in stacks]
        self.matrices = [products[-1] for _, products in self._made]
        if pairs:
            chains = self.matrices[0].reshape(*self.matrices[0].shape[:2], 16)
            self._first, self._second = chains[:pairs, :, :, None], chains[pairs : 2 * pairs, :, None, :]
            self._both, self._joint = _regrouped(self._first * self._second), self.matrices[1]
            self.matrices[1] = self._joint @ self._both

    def blank(self) -> list[np.ndarray]:
        """Zeros that take the derivatives by the entries of the matrices."""
        count, kind = self._harmonics.shape[1], self._harmonics.dtype
        return [np.zeros((len(stack), count, *stack.shape[2:]), kind) for stack in self.matrices]

    def slopes(self, by_entry: list[np.ndarray]) -> np.ndarray:
        """The derivatives by the angles ``(B, angles)``, from those by the entries."""
        if pairs := self._pairs:
            by_both = _regrouped(self._joint.swapaxes(-1, -2) @ by_entry[1])
            by_chain = by_entry[0].reshape(*by_entry[0].shape[:2], 16)
            by_chain[:pairs] = (by_both @ self._second.swapaxes(-1, -2))[..., 0]
            by_chain[pairs : 2 * pairs] = (self._first.swapaxes(-1, -2) @ by_both)[..., 0, :]
            if not self._stacks[1].is_fixed:
                by_entry[1] = by_entry[1] @ self._both.swapaxes(-1, -2)
        harmonics, by_harmonic = self._harmonics, np.zeros_like(self._harmonics)
        for stack, made, by_product in zip(self._stacks, self._made, by_entry, strict=True):
            if not stack.is_fixed:
                stack.pull(by_product, made, by_harmonic)
        return np.asarray(by_harmonic[..., 2] * harmonics[..., 1] - by_harmonic[..., 1] * harmonics[..., 2])[:-1].T


def _regrouped(matrices: np.ndarray) -> np.ndarray:
    """From an outer product of two flattened 4 × 4 matrices to their Kronecker product, or back."""
    return matrices.reshape(-1, 4, 4, 4, 4).swapaxes(2, 3).reshape(matrices.shape)
