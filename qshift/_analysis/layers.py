"""Layers: rotations whose generators can all be measured at one cut through the circuit."""

from __future__ import annotations

import numpy as np

from .._circuits.gates import IDLE
from .model import Model
from .reach import generator_letters


def layer_stages(model: Model) -> np.ndarray:
    """The stage of each gate: 2k + 1 for a slot in layer k, and 2k for a gate that comes before layer k.

    Each slot joins the earliest layer that it can. Neighbours on a qubit share a layer if they rotate it about
    the same axis, so a run of RZZ gates is one layer.
    """
    stage = [0] * model.num_qubits
    axis: list[str | None] = [None] * model.num_qubits
    stages = np.zeros(len(model.gates), dtype=np.intp)
    for position, gate in enumerate(model.gates):
        letters: list[str | None] = [None] * len(gate.qubits)
        if model.is_slot[list(gate.angles)].any():
            if gate.is_rotation:
                letters = list(generator_letters(gate))
            now = max(
                stage[qubit] if letter and axis[qubit] == letter else (stage[qubit] + 1) | 1
                for qubit, letter in zip(gate.qubits, letters, strict=True)
            )
        else:
            now = max((stage[qubit] + stage[qubit] % 2 for qubit in gate.qubits), default=0)
        stages[position] = now
        if gate.name not in IDLE:
            for qubit, letter in zip(gate.qubits, letters, strict=True):
                stage[qubit], axis[qubit] = now, letter
    return stages
