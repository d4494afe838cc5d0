"""Colouring: variables that share no light cone get one colour, and are shifted in the same evaluation."""

from __future__ import annotations

import numpy as np
import rustworkx as rx
from scipy import sparse


def colour(reach: np.ndarray) -> np.ndarray:
    """A colour for each variable, given whether it is in each cone: shape ``(variables, cones)``."""
    if len(reach) == 0 or reach.all(axis=0).any():
        return np.arange(len(reach))
    members = sparse.csr_array(reach).astype(np.float32)
    first, second = sparse.triu(members @ members.T, k=1).nonzero()
    graph = rx.PyGraph()
    graph.add_nodes_from(range(len(reach)))
    graph.extend_from_edge_list(list(zip(first.tolist(), second.tolist(), strict=True)))
    fewest_possible = reach.sum(axis=0).max()
    best = np.arange(len(reach))
    for strategy in (rx.ColoringStrategy.Degree, rx.ColoringStrategy.Saturation):
        found = rx.graph_greedy_color(graph, strategy=strategy)
        if max(found.values()) < best.max():
            best = np.array([found[node] for node in range(len(reach))])
        if best.max() < fewest_possible:
            break
    return best
