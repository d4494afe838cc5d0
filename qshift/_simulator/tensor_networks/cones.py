"""One network for each term, on its own light cone. Cones of one shape share a tree."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from ..._circuit.gates import Gate
from ..._circuit.light_cones import SimulatedCones
from ..threads import paced
from .contraction import MOST_ENTRIES, Networks, NetworkSum
from .elimination import eliminating_tree
from .sandwich import Legs, Sandwich
from .tensors import Pool
from .tree import Tree


class Network(Protocol):
    """The ``legs`` of some tensors, and where each ``starts`` in the pool. The first is the term's weight."""

    legs: list[Legs]
    starts: list[Any]


def cone_by_cone(cones: SimulatedCones, letters: np.ndarray, to_beat: float) -> NetworkSum | None:
    """The networks of all terms after unitary gates, if together they take less than some seconds."""
    pool = Pool(cones.cut().gates, len(letters))
    return term_by_term(pool, cones, lambda term, gates: _network(pool, gates, term, letters[term]), to_beat)


def term_by_term(
    pool: Pool, cones: SimulatedCones, network_of: Callable[[int, Sequence[Gate]], Network], to_beat: float
) -> NetworkSum | None:
    """The network of each term and its cone, if together they take less than some seconds. The largest is first."""
    trees, members, seconds = dict[tuple[Legs, ...], Tree](), defaultdict[Tree, list[list[int]]](list), 0.0
    for term in paced(np.argsort(-cones.sizes, kind="stable").tolist()):
        network = network_of(term, cones.cut([term]).gates)
        tree = trees.get(shape := tuple(network.legs)) or eliminating_tree(shape)
        if tree is None or tree.entries > MOST_ENTRIES or (seconds := seconds + tree.seconds) >= to_beat:
            return None
        trees[shape] = tree
        members[tree].append([term, *network.starts])
    tables = ((tree, np.array(rows)) for tree, rows in members.items())
    return NetworkSum(pool, [Networks(tree, table[:, 1:].copy(), table[:, 0]) for tree, table in tables])


def _network(pool: Pool, gates: Sequence[Gate], term: int, letters: np.ndarray) -> Sandwich:
    """w·⟨0|U†PU|0⟩."""
    parted = set(np.flatnonzero(letters > 1).tolist())
    network = Sandwich(pool.weights[term], [pool.gate(gate) for gate in gates], parted)
    for qubit in np.flatnonzero(letters).tolist():
        if qubit in parted:
            network.add(pool.paulis[letters[qubit]], network.ends(qubit))
        else:
            network.add(pool.diagonal_z, network.ends(qubit)[:1])
    return network
