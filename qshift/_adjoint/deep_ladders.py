"""Ideal circuits that are too wide for a state and too deep for a tensor network.

A ladder needs only one qubit more at once than it has layers, so the noisy sweep can take it, with no errors. All
else is left to shifted circuits. Either can take long, and the user is then told before the work begins.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

from .._circuit.light_cones import SimulatedCones
from .._common.errors import TooLargeError, warn
from .._simulator.clusters import clusters
from .._simulator.engines.choice import MOST_SECONDS, TYPICAL_SHOTS, choose_engine
from .._simulator.engines.engine import support
from .._simulator.engines.noisy import shared_contractions
from .._simulator.engines.statevector import KERNEL_QUBITS
from .._simulator.noise.blocks import WIDEST_GATE
from .._simulator.tensor_networks.choice import choose_networks, shifts_per_sweep
from .._simulator.tensor_networks.tensors import has_tensor
from .noisy_space import NoisySpace
from .sweeps import AdjointSweeps, Contribution
from .variables import KernelVariables

_LONG_SECONDS = 60
_VALUES_WITH_CHECKPOINTS = 10  # The time of a gradient whose states do not all fit in memory.


def ladder_sweeps(
    cones: SimulatedCones, letters: np.ndarray, weights: sparse.csr_array, variables: KernelVariables
) -> list[Contribution] | None:
    """Sweeps that drop each qubit after its last gate, if few are needed at once and shifts would take longer."""
    if not _is_wide(cones) or not all(has_tensor(g) and len(g.qubits) <= WIDEST_GATE for g in cones.cut().gates):
        return None
    try:
        parts = shared_contractions(cones, letters)
    except TooLargeError:
        return None
    seconds = sum(contraction.seconds for _, contraction in parts)
    break_even = seconds / shifts_per_sweep(cones)
    if seconds > MOST_SECONDS or _pub_seconds(cones, letters, break_even) < break_even:
        return None
    if (gradient := _VALUES_WITH_CHECKPOINTS * seconds) > _LONG_SECONDS:
        warn(
            f"This circuit is deep for its width, so an exact value may take {seconds:,.0f} s and a gradient "
            f"{gradient / 60:,.0f} min. Use fewer layers: each one less is about four times quicker."
        )
    lines = variables.lines()
    return [
        Contribution(AdjointSweeps(NoisySpace(contraction, len(terms), lines), variables.axes), weights[:, terms])
        for terms, contraction in parts
    ]


def refuse_if_hopeless(cones: SimulatedCones, letters: np.ndarray, moves: np.ndarray) -> None:
    """Raise what the pubs would, if the largest cone with a gate that ``moves`` is too large even for shots.

    Planning the shifts of such a circuit can take minutes.
    """
    if not _is_wide(cones) or not (sizes := cones.sizes * cones.gates[:, moves].any(axis=1)).any():
        return
    cone, term = cones.cut(largest := sizes.argmax(axis=0, keepdims=True)), letters[largest]
    engine = choose_engine(cone)
    is_sampled = engine.seconds(support(term), TYPICAL_SHOTS) <= MOST_SECONDS
    if not is_sampled and choose_networks(cone.gates, letters.shape[1], term) is None:
        engine.means(term)


def warn_of_shifts(cones: SimulatedCones, letters: np.ndarray, evaluations: Callable[[], int]) -> None:
    """Say so if the shifted circuits for the derivatives of wide cones will take long."""
    if not _is_wide(cones) or math.isinf(each := _pub_seconds(cones, letters)):
        return
    if (count := evaluations()) * each > _LONG_SECONDS:
        warn(
            f"This circuit is too wide for the adjoint method and too deep for a tensor network, so its exact "
            f"derivatives need {count:,} shifted circuits, which may take {count * each / 60:,.0f} min at each point. "
            "Use fewer layers, or differentiate by fewer parameters with wrt=."
        )


def _is_wide(cones: SimulatedCones) -> bool:
    return bool(cones.wires.sum(axis=1).max(initial=0) > KERNEL_QUBITS)


def _pub_seconds(cones: SimulatedCones, letters: np.ndarray, enough: float = math.inf) -> float:
    """Roughly how long one binding takes as a pub, counted until that is ``enough``. It may be infinite."""
    seconds = 0.0
    for terms, cone in clusters(cones, 1):
        if (seconds := seconds + choose_engine(cone).seconds(support(letters[terms]))) >= enough:
            break
    return seconds
