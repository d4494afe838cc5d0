"""Clusters: terms that share one simulation, on the union of their light cones."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._circuit.light_cones import SimulatedCones, Subcircuit
from .engines.statevector import KERNEL_QUBITS

# Rough nanoseconds, good enough to decide which terms share a simulation.
_PER_AMPLITUDE, _PER_GATE, _PER_BINDING, _PER_CLUSTER = 0.1, 10, 300, 60_000
_NEARLY_ALL = 0.9


@dataclass
class _Cluster:
    """Terms, and the gates and qubits of their cones as bits of an integer."""

    terms: list[int]
    gates: int
    qubits: int

    def extra_cost(self, gates: int, qubits: int) -> float:
        """What one more term with that cone would add."""
        after = _cost(self.gates | gates, self.qubits | qubits, len(self.terms) + 1)
        return after - _cost(self.gates, self.qubits, len(self.terms))


def _cost(gates: int, qubits: int, terms: int) -> float:
    return (gates.bit_count() + terms) * (_PER_AMPLITUDE * 2.0 ** min(qubits.bit_count(), 60) + _PER_GATE)


def _greedy(gates: np.ndarray, qubits: np.ndarray, bindings: int) -> list[_Cluster]:
    """Put each term, widest first, where it adds the least work; or all together, if that is less."""
    clusters: list[_Cluster] = []
    overhead = _PER_BINDING + _PER_CLUSTER / bindings
    for term in np.argsort(-qubits.sum(axis=1), kind="stable").tolist():
        cone, wires = (int.from_bytes(np.packbits(flags[term]).tobytes()) for flags in (gates, qubits))
        best, least = _Cluster([], 0, 0), _cost(cone, wires, 1) + overhead
        for cluster in clusters:
            union = cluster.qubits | wires
            fits = union == cluster.qubits or union.bit_count() <= min(KERNEL_QUBITS, cluster.qubits.bit_count() + 4)
            if fits and (extra := cluster.extra_cost(cone, wires)) < least:
                best, least = cluster, extra
        if not best.terms:
            clusters.append(best)
        best.terms.append(term)
        best.gates, best.qubits = best.gates | cone, best.qubits | wires
    joined = _Cluster([term for each in clusters for term in each.terms], 0, 0)
    for each in clusters:
        joined.gates, joined.qubits = joined.gates | each.gates, joined.qubits | each.qubits
    apart = sum(_cost(each.gates, each.qubits, len(each.terms)) + overhead for each in clusters)
    together = _cost(joined.gates, joined.qubits, len(joined.terms)) + overhead
    return [joined] if together < apart and joined.qubits.bit_count() <= KERNEL_QUBITS else clusters


def _are_mostly_alike(cones: SimulatedCones, union: Subcircuit) -> bool:
    """Whether most cones are nearly the union of all, as for a molecule. Clusters could then save little."""
    is_nearly_all = (cones.wires.sum(axis=1) == len(union.wires)) & (cones.sizes >= _NEARLY_ALL * len(union.gates))
    return len(union.wires) <= KERNEL_QUBITS and 2 * is_nearly_all.sum() > len(is_nearly_all)


def clusters(cones: SimulatedCones, bindings: int) -> Iterator[tuple[np.ndarray, Subcircuit]]:
    """The terms and the subcircuit of each cluster, for the cones of terms that are measured at so many bindings."""
    if _are_mostly_alike(cones, union := cones.cut()):
        yield np.arange(len(cones.wires)), union
        return
    for cluster in _greedy(cones.gates, cones.wires, bindings):
        yield np.array(cluster.terms), cones.cut(cluster.terms)
