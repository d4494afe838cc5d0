"""The probability of all zeros, |⟨0|U|0⟩|², from one layer of tensors where the mean of a term needs two.

No state is normalized and nothing large is subtracted, so a tiny probability keeps its relative precision.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from qiskit.circuit.library import RZZGate

from ..._circuit.gates import IDLE, PAULI_ROTATIONS, Gate, turn_gates
from ..._circuit.light_cones import Subcircuit
from ..engines.qubit_order import lines
from ..engines.statevector import KERNEL_QUBITS
from .contraction import MOST_ENTRIES, Networks, NetworkSum
from .elimination import SEARCH_SECONDS, eliminating_tree
from .sandwich import ZERO, Legs
from .tensors import CONSTANT, GateTensor, Pool, has_tensor
from .tree import Tree, in_sequence

FEWEST_QUBITS = 17
"""On fewer, states are always taken."""

_SECONDS_PER_AMPLITUDE = 1.5e-10  # For each gate, once they are fused.
# A search must take less time than so many values from states, or else than so many from a network that is in hand.
_VALUES_TO_REPAY, _VALUES_TO_IMPROVE = 20, 300
_GATES_THAT_DOUBLE = 100  # The time of a tree decomposition for each gate grows with their number.
_FACTORS = 2  # Scalars that stand before the gates, so that even no gates make a product.


class AllZeros(NetworkSum):
    """A sum whose one term is the projector on |0…0⟩. Its network is the amplitude a, times a factor of 1."""

    def __init__(self, gates: Sequence[Gate], tree: Tree) -> None:
        pool = Pool(gates, 1)
        self._factor, self._weight = pool.add({CONSTANT: np.ones(1)}), pool.weights[0]
        starts = [self._factor, pool.one, *(pool.gate(gate).ket for gate in gates)]
        super().__init__(pool, [Networks(tree, np.array([starts]), None)])

    @cached_property
    def parts(self) -> list[NetworkSum]:
        """Itself alone, since the square of an amplitude is no sum over networks."""
        return [self]

    def _run(self, pool: np.ndarray, goes_back: bool, only_moved: bool) -> tuple[np.ndarray, np.ndarray]:
        """w·|a|², and its slopes 2w·ā·∂a. The kernel returns real parts, but the slope by the factor is a itself."""
        real, slopes = super()._run(pool, goes_back, False)
        if goes_back:
            amplitude = slopes[:, self._factor, None]
        else:
            turned = pool.copy()
            turned[:, self._factor] *= -1j
            amplitude = real + 1j * super()._run(turned, False, False)[0]
        weight, probability = pool[0, self._weight].real, _product(amplitude.conj(), amplitude).real
        slopes = _product(2 * weight * amplitude.conj(), slopes)
        slopes[:, self._weight] = probability[:, 0]
        return weight * probability, slopes


def _product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The product of two arrays whose second rows, if they have them, are the tangents of their first."""
    product = first[0] * second
    product[1:] += first[1:] * second[0]
    return np.asarray(product)


def state_seconds(circuit: Subcircuit) -> float:
    """Roughly how long the kernel takes for the state, which a network must beat."""
    return float(_SECONDS_PER_AMPLITUDE * len(circuit.gates) * 2 ** len(circuit.wires))


def network_for_pub(cone: Subcircuit, read: Sequence[int]) -> AllZeros | None:
    """The network for the chance that some wires all read 0, if those are all of a cone's and states are slower."""
    if len(cone.wires) < FEWEST_QUBITS or set(cone.wires) != set(read):
        return None
    return all_zeros_network(cone.gates, state_seconds(cone) if len(cone.wires) <= KERNEL_QUBITS else math.inf)


def all_zeros_network(gates: Sequence[Gate], to_beat: float) -> AllZeros | None:
    """The quickest network that is found for some gates, if its value takes less than so many seconds."""
    gates = [gate for gate in gates if gate.name not in IDLE]
    if not all(map(has_tensor, gates)) or 2 * SEARCH_SECONDS * len(gates) > _VALUES_TO_REPAY * to_beat:
        return None
    pool = Pool(gates, 1)  # The search needs only the shapes of its tensors.
    found = [(each, tree) for each, tree in _along_lines(gates, pool) if tree.entries <= MOST_ENTRIES]
    in_hand = min((tree.seconds for _, tree in found), default=math.inf)
    affordable = _VALUES_TO_IMPROVE * in_hand if in_hand < to_beat else _VALUES_TO_REPAY * to_beat
    if SEARCH_SECONDS * len(gates) * (1 + len(gates) / _GATES_THAT_DOUBLE) < affordable:
        tree = eliminating_tree(_legs(list(map(pool.gate, gates))))
        found += [(gates, tree)] if tree is not None and tree.entries <= MOST_ENTRIES else []
    best = min(found, key=lambda option: option[1].seconds, default=None)
    return AllZeros(*best) if best is not None and best[1].seconds < to_beat else None


def _along_lines(gates: list[Gate], pool: Pool) -> Iterator[tuple[list[Gate], Tree]]:
    """Trees that pass along a line of the qubits, and hold the indices that cross one cut.

    A run of gates on two qubits puts two indices on a cut, however long it is. A single coupling needs only one.
    """
    qubits = sorted({qubit for gate in gates for qubit in gate.qubits})
    distinct_lines = dict.fromkeys(map(tuple, lines(gates, qubits) if qubits else [[]]))
    for each, joins_pairs in ((gates, True), (list(_with_diagonal_couplings(gates)), False)):
        legs = _legs(tensors := list(map(pool.gate, each)))
        for line in distinct_lines:
            runs = _runs(tensors, {qubit: site for site, qubit in enumerate(line)}, joins_pairs)
            if 2 ** _widest_cut(legs, runs) <= MOST_ENTRIES:
                yield each, Tree(legs, in_sequence([*range(_FACTORS), *runs], len(legs)))


def _runs(tensors: list[GateTensor], site_of: dict[int, int], joins_pairs: bool) -> list[list[int]]:
    """The tensors that are multiplied together before they meet the cut, site by site."""
    runs, latest = list[tuple[int, list[int]]](), dict[int, Any]()
    for number, (qubits, flips, _, _) in enumerate(tensors, _FACTORS):
        # A gate on its own joins a qubit that it flips, so that only the indices of its controls cross a cut.
        _, site = max((flipped and not joins_pairs, site_of[q]) for q, flipped in zip(qubits, flips, strict=True))
        run = latest.get(qubits[0])
        is_next = run is not None and all(latest.get(qubit) is run for qubit in qubits)
        if run is None or not is_next or not (joins_pairs or (len(qubits) == 1 and run[0] == site)):
            runs.append(run := (site, list[int]()))
            latest.update(dict.fromkeys(qubits, run))
        run[1].append(number)
    return [numbers for _, numbers in sorted(runs)]


def _with_diagonal_couplings(gates: list[Gate]) -> Iterator[Gate]:
    """The same gates, with RXX, RYY and RZX as RZZ between turns of single qubits."""
    for gate in gates:
        if gate.name in ("rxx", "ryy", "rzx"):
            basis = list(zip(gate.qubits, PAULI_ROTATIONS[gate.name], strict=True))
            yield from turn_gates(basis)
            yield replace(gate, name="rzz", operation=RZZGate(*gate.operation.params))
            yield from turn_gates(basis, back=True)
        else:
            yield gate


def _widest_cut(legs: list[Legs], runs: list[list[int]]) -> int:
    """The most indices that are held between two runs."""
    uses = [(index, step) for step, run in enumerate(runs) for number in run for index in legs[number] if index != ZERO]
    opened, closed = (np.bincount(list(dict(each).values()), minlength=len(runs)) for each in (uses[::-1], uses))
    return int(np.cumsum(opened - closed).max(initial=0))


def _legs(tensors: Sequence[GateTensor]) -> list[Legs]:
    """Those of the factors, and of each gate. The first and the last index of each qubit are held at 0."""
    ends, fresh, legs = dict[int, int](), itertools.count(), list[Legs]([()] * _FACTORS)
    for qubits, flips, _, _ in tensors:
        inputs = [ends.get(qubit, ZERO) for qubit in qubits]
        outputs = {qubit: next(fresh) for qubit in itertools.compress(qubits, flips)}
        ends |= outputs
        legs.append((*inputs, *outputs.values()))
    last = set(ends.values())
    return [tuple(ZERO if index in last else index for index in each) for each in legs]
