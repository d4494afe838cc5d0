"""Whether tensor networks are quicker than states, and which: one layer's, one along a chain, or one for each cone."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..._circuit.gates import Gate
from ..._circuit.light_cones import SimulatedCones
from ..engines.matrix_product_state import MatrixProductStateEngine
from ..engines.statevector import KERNEL_QUBITS
from ..noise.contraction import MOST_QUBITS
from .chain import chains
from .cones import cone_by_cone
from .contraction import NetworkSum
from .elimination import SEARCH_SECONDS
from .noisy import noisy_cones
from .one_layer import one_layer
from .tensors import has_tensor

_ALWAYS_STATES, _NEVER_STATES = 16, 30  # Qubits in a cone.
_SECONDS_PER_AMPLITUDE = 2e-10  # For each gate, once they are fused: a third of its share in a gradient.
_VALUES_TO_REPAY = 9  # The search must take less time than so many values from states, which is three gradients.
_VALUES_TO_SEARCH = 100  # Networks in hand are kept, unless a search for others takes less time than so many values.
_FEWEST_SHIFTS = 10
_MOST_SEARCH_SECONDS = 120


def choose_networks(
    gates: Sequence[Gate],
    num_qubits: int,
    letters: np.ndarray,
    for_derivatives: bool = False,
    cones: SimulatedCones | None = None,
) -> NetworkSum | None:
    """The networks for a table of terms; or ``None`` if states are quicker, or the networks are too wide.

    The terms' ``cones`` are traced here unless they are given.
    """
    if num_qubits <= _ALWAYS_STATES or not len(letters) or not all(map(has_tensor, gates)):
        return None
    cones = cones or SimulatedCones.of_terms(gates, num_qubits, letters)
    if (widest := cones.wires.sum(axis=1).max()) <= _ALWAYS_STATES:
        return None
    union, to_beat = cones.cut(), _state_seconds(cones)
    if _search_seconds(len(union.gates)) > _VALUES_TO_REPAY * to_beat:
        return None
    if widest > KERNEL_QUBITS:
        on_aer = MatrixProductStateEngine(union).seconds(())
        to_beat = min(to_beat, on_aer * (shifts_per_sweep(cones) if for_derivatives else 1))

    best = one_layer(union, letters) or min(chains(union, letters), key=lambda chain: chain.seconds, default=None)
    in_hand = math.inf if best is None else best.seconds
    affordable = min(_VALUES_TO_REPAY * to_beat, _VALUES_TO_SEARCH * in_hand, _MOST_SEARCH_SECONDS)
    if _search_seconds(int(cones.sizes.sum())) < affordable:
        best = cone_by_cone(cones, letters, min(to_beat, in_hand)) or best
    return best if best is not None and best.seconds < to_beat else None


def choose_noisy_networks(cones: SimulatedCones, letters: np.ndarray, to_beat: float) -> NetworkSum | None:
    """The networks of terms after noisy gates, if they take less than some seconds and are worth the search."""
    if cones.wires.sum(axis=1).max() <= MOST_QUBITS:
        return None
    if _search_seconds(int(cones.sizes.sum())) > min(_VALUES_TO_SEARCH * to_beat, _MOST_SEARCH_SECONDS):
        return None
    return noisy_cones(cones, letters, to_beat)


def shifts_per_sweep(cones: SimulatedCones) -> float:
    """How much longer a gradient takes from shifts than from a sweep, if their values take equally long.

    Each angle of the largest cone is shifted twice, and a sweep takes some four values' time.
    """
    largest = cones.cut([int(cones.sizes.argmax())])
    return max(_FEWEST_SHIFTS, sum(len(gate.angles) for gate in largest.gates) / 2)


def _search_seconds(gates: int) -> float:
    return 2 * gates * SEARCH_SECONDS


def _state_seconds(cones: SimulatedCones) -> float:
    """Roughly how long a value takes from states, if a cone that lies within a wider one shares its state."""
    widths = cones.wires.sum(axis=1)
    if widths.max() > _NEVER_STATES:
        return math.inf
    left, sizes, updates = np.argsort(-widths, kind="stable"), cones.sizes, 0.0
    while len(left):
        updates += sizes[left[0]] * 2.0 ** widths[left[0]]
        left = left[cones.wires[left][:, ~cones.wires[left[0]]].any(axis=1)]
    together = cones.gates.any(axis=0).sum() * 2.0 ** min(cones.wires.any(axis=0).sum(), 2 * _NEVER_STATES)
    return float(_SECONDS_PER_AMPLITUDE * min(updates, together))
