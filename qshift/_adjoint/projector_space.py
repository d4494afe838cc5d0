"""Spaces with one reading: the projector on a target state that no differentiated parameter moves."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Self, cast

import numpy as np

from .._common.recent import Recent
from .._simulator.kernel.fusion import Fused
from .._simulator.threads import in_turn
from .amplitudes import CircuitStates, GivenState, bit_strings, shared_places
from .full_space import FullSpace
from .subspace import Subspace
from .sweeps import AdjointSweeps, Space

_AMPLITUDES_AT_ONCE = 2**18


def projector_sweeps(
    fused: Fused, axes: Mapping[int, int], qubits: Sequence[int], target: CircuitStates | GivenState, for_jets: bool
) -> AdjointSweeps:
    """The derivatives of the overlap of some gates' state with a target: in a subspace if there is one."""
    basis = bit_strings(fused, qubits)
    if not for_jets and (subspace := _ProjectingSubspace.of_amplitudes(fused)):
        return AdjointSweeps(subspace.aimed_at(target, basis[subspace.numbers]), axes)
    return AdjointSweeps(_ProjectingFullSpace(fused, axes, None).aimed_at(target, basis), axes)


class _Projecting:
    """Turns a space that reads its amplitudes into one whose bra is |t⟩⟨t|ψ⟩. It keeps the latest target."""

    variables: np.ndarray
    first_use: np.ndarray
    readings: int

    def aimed_at(self, target: CircuitStates | GivenState, basis: np.ndarray) -> Self:
        """Itself, given the basis state of each of its amplitudes. The target's data become its last variables."""
        self._target, self._latest, self._size, self.readings = target, Recent(1), self.readings // 2, 1
        self._own_places, self._targets_places = shared_places(basis, target.basis)
        self._first_datum = len(self.variables)
        self.variables = np.append(self.variables, target.columns)
        self.first_use = np.append(self.first_use, self.first_use[-1:].repeat(len(target.columns)))
        return self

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
        data, sweep = values[:, self._first_datum :], cast(Space, super()).sweep
        if len(data) == 1 or (len(data) and (data == data[0]).all()):
            target = self._latest.get(data[0].tobytes(), lambda: self._in_blocks(data[:1]))
            sweep(mode, values, target, directions, births, out)
        else:

            def sweep_some(rows: slice) -> None:
                own_directions = directions[rows] if len(directions) > 1 else directions
                sweep(mode, values[rows], self._in_blocks(data[rows]), own_directions, births, out[rows])

            step = max(1, _AMPLITUDES_AT_ONCE // max(self._size, self._target.numbers(0)))
            in_turn(sweep_some, [slice(start, start + step) for start in range(0, len(data), step)])
        if weights.size != 1 or weights.item() != 1:
            out *= weights[..., None, None]

    def _in_blocks(self, data: np.ndarray) -> np.ndarray:
        """The target for each row of data, within the states that the gates reach, as the kernel keeps those."""
        targets = np.zeros((len(data), self._size), dtype=complex)
        targets[:, self._own_places] = self._target.at(data, 0)[:, 0, self._targets_places]
        return np.ascontiguousarray(targets.view(float).reshape(-1, 8, 2).swapaxes(1, 2)).reshape(len(data), 1, -1)


class _ProjectingFullSpace(_Projecting, FullSpace):
    pass


class _ProjectingSubspace(_Projecting, Subspace):
    pass
