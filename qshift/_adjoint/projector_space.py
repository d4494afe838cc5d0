"""The full space with one reading: the projector on a target state that no differentiated parameter moves."""

from __future__ import annotations

from collections.abc import Container, Sequence

import numpy as np

from .._common.recent import Recent
from .._simulator.kernel.fusion import Fused
from .._simulator.threads import in_turn
from .amplitudes import CircuitStates, GivenState, bit_strings, shared_places
from .full_space import FullSpace

_AMPLITUDES_AT_ONCE = 2**18


class ProjectorSpace(FullSpace):
    """A ``Space`` whose bra is |t⟩⟨t|ψ⟩. Its last variables are the target's data, and it keeps the latest target."""

    def __init__(
        self, fused: Fused, varied: Container[int], qubits: Sequence[int], target: CircuitStates | GivenState
    ) -> None:
        super().__init__(fused, varied, None)
        self._target, self._latest, self._size, self.readings = target, Recent(1), self.readings // 2, 1
        self._own_places, self._targets_places = shared_places(bit_strings(fused, qubits), target.basis)
        self._data = slice(len(self.variables), None)
        self.variables = np.append(self.variables, target.columns)
        self.first_use = np.append(self.first_use, self.first_use[-1:].repeat(len(target.columns)))

    def sweep(
        self,
        mode: int,
        values: np.ndarray,
        weights: np.ndarray,
        directions: np.ndarray,
        births: np.ndarray,
        out: np.ndarray,
    ) -> None:
        """Sweep all points with one target if they share it, and else a few at a time with their own."""
        data, sweep = values[:, self._data], super().sweep
        step = max(1, _AMPLITUDES_AT_ONCE // max(self._size, self._target.numbers(0))) if len(data) > 1 else 1

        def sweep_some(start: int) -> None:
            rows = slice(start, start + step)
            own_directions = directions[rows] if len(directions) > 1 else directions
            sweep(mode, values[rows], self._in_blocks(data[rows]), own_directions, births, out[rows])

        if len(data) == 1 or (len(data) and (data == data[0]).all()):
            target = self._latest.get(data[0].tobytes(), lambda: self._in_blocks(data[:1]))
            sweep(mode, values, target, directions, births, out)
        else:
            in_turn(sweep_some, range(0, len(data), step))
        out *= weights[..., None, None]

    def _in_blocks(self, data: np.ndarray) -> np.ndarray:
        """The target for each row of data, within the states that the gates reach, as the kernel keeps those."""
        targets = np.zeros((len(data), self._size), dtype=complex)
        targets[:, self._own_places] = self._target.at(data, 0)[:, 0, self._targets_places]
        return np.ascontiguousarray(targets.view(float).reshape(-1, 8, 2).swapaxes(1, 2)).reshape(len(data), 1, -1)
