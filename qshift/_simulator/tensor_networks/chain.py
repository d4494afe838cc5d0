"""One network for all terms: a matrix product state on each side of the observable as a matrix product operator.

It is contracted site by site along a line of the qubits, so all terms share their environments. Nothing is decomposed:
a bond is just the indices that cross a cut.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np

from ..._circuit.light_cones import Subcircuit
from ..._operators.paulis import PAULI_MATRICES
from ..engines.qubit_order import lines
from .contraction import MOST_ENTRIES, Networks, NetworkSum
from .sandwich import Sandwich
from .tensors import CONSTANT, GateTensor, Pool
from .tree import Tree, in_sequence

_State: TypeAlias = tuple[tuple[int, int], ...] | None
"""On a bond of the operator: the sites and letters of a term so far, or ``None`` once a term is complete."""

_MOST_STATES = 128


def chains(circuit: Subcircuit, letters: np.ndarray) -> Iterator[NetworkSum]:
    """The network along each line of the qubits on which the bonds are small."""
    for line in dict.fromkeys(map(tuple, lines(circuit.gates, circuit.wires))):
        pool = Pool(circuit.gates, len(letters))
        gates = [pool.gate(gate) for gate in circuit.gates]
        if 4 ** _bond_bits(gates, line) <= MOST_ENTRIES and (operator := _operator(pool, letters[:, line])):
            chain = _chain(pool, gates, line, operator)
            if chain.tree.entries <= MOST_ENTRIES:
                yield NetworkSum(pool, [chain])


def _chain(pool: Pool, gates: list[GateTensor], line: Sequence[int], operator: list[tuple[int, int]]) -> Networks:
    network, site_of = Sandwich(pool.one, gates, set(line)), {qubit: site for site, qubit in enumerate(line)}
    kets, bras = defaultdict(list), defaultdict(list)
    for gate, ket, bra in zip(gates, network.kets, network.bras, strict=True):
        kets[site := _site(gate, site_of)].append(ket)
        bras[site].append(bra)
    sweep: list[Any] = [0]
    left: tuple[int, ...] = ()
    for site, (start, bits) in enumerate(operator):
        right = network.new_indices(bits)
        sweep += [kets[site], network.add(start, (*network.ends(line[site]), *left, *right)), bras[site]]
        left = right
    return Networks(Tree(network.legs, in_sequence(sweep, len(network.legs))), np.array([network.starts]), None)


def _site(gate: GateTensor, site_of: dict[int, int]) -> int:
    """A gate joins the site of a qubit that it flips, so that only the indices of its controls cross a cut."""
    return max((flips, site_of[qubit]) for qubit, flips in zip(gate.qubits, gate.flips, strict=True))[1]


def _bond_bits(gates: list[GateTensor], line: Sequence[int]) -> int:
    """The most indices of the ket that cross one cut. A qubit gets a new index each time that a gate can flip it."""
    site_of, turns = {qubit: site for site, qubit in enumerate(line)}, dict.fromkeys(line, 0)
    spans: dict[tuple[int, int], tuple[int, int]] = {}
    for gate in gates:
        site = _site(gate, site_of)
        for qubit, flips in zip(gate.qubits, gate.flips, strict=True):
            first, last = spans.get((qubit, turns[qubit]), (site, site))
            if turns[qubit]:
                spans[qubit, turns[qubit]] = min(first, site), max(last, site)
            if flips:
                turns[qubit] += 1
                spans[qubit, turns[qubit]] = site, site
    crossing = np.zeros(len(line), dtype=int)
    for first, last in spans.values():
        crossing[first:last] += 1
    return int(crossing.max())


def _operator(pool: Pool, letters: np.ndarray) -> list[tuple[int, int]] | None:
    """Where each site's tensor starts, and the bits of the bond after it; or ``None`` if a bond is too large.

    Terms that begin alike share their states, and each term's weight stands at its last letter.
    """
    sites = letters.shape[1]
    bonds: list[dict[_State, int]] = [{(): 0, None: 1} for _ in range(sites + 1)]
    bonds[0], bonds[-1] = {(): 0}, {None: 0}
    moves: list[set[tuple[int, _State, _State, int]]] = [
        {(CONSTANT, state, state, 0) for state in ((), None) if state in bonds[site] and state in bonds[site + 1]}
        for site in range(sites)
    ]
    for term, row in enumerate(letters):
        first, last = np.flatnonzero(row)[[0, -1]].tolist()
        state: tuple[tuple[int, int], ...] = ()
        for site, letter in enumerate(row[first:last].tolist(), first):
            before, state = state, (*state, (site, letter)) if letter else state
            moves[site].add((CONSTANT, before, state, letter))
            if bonds[site + 1].setdefault(state, len(bonds[site + 1])) >= _MOST_STATES:
                return None
        moves[last].add((pool.weight_source(term), state, None, int(row[last])))
    bits, tensors = [(len(bond) - 1).bit_length() for bond in bonds], []
    for site in range(sites):
        items = [
            (4 * (bonds[site][left] + (bonds[site + 1][right] << bits[site])) + place, source, factor)
            for source, left, right, letter in moves[site]
            for place, factor in enumerate(PAULI_MATRICES[letter].ravel().tolist())
        ]
        tensors.append((pool.add_sparse(4 << bits[site] + bits[site + 1], items), bits[site + 1]))
    return tensors
