"""The two sides of an overlap: the amplitudes of a circuit's state with their tangents, or those of a given vector."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .._circuit.model import Model
from .._simulator.kernel.fusion import Fused
from .._simulator.kernel.program import outcome_table
from .full_space import FullSpace
from .sweeps import AdjointSweeps
from .variables import KernelVariables

_PASSES_FORWARD = 0.7  # For one tangent, which is born halfway on average.
_CYCLES_PER_AMPLITUDE = 4  # To write it to fresh memory.


def bit_strings(fused: Fused, qubits: Sequence[int]) -> np.ndarray:
    """The basis state of each amplitude that some gates can reach, in the kernel's order."""
    table = outcome_table(fused, qubits)
    return np.asarray(table[8:, None] ^ table[:8]).ravel()[: 2**fused.width]


def shared_places(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray | slice, np.ndarray | slice]:
    """Where the basis states that two lists share stand in each."""
    if np.array_equal(first, second):
        return slice(len(first)), slice(len(second))
    places = np.full(1 + max(first.max(), second.max()), -1, dtype=np.int32)
    places[second] = np.arange(len(second))
    in_second = places[first]
    if (in_second >= 0).all():
        return slice(len(first)), in_second
    return np.flatnonzero(in_second >= 0), in_second[in_second >= 0]


class CircuitStates:
    """The state of a pure circuit on some qubits, up to a phase that its tangents heed.

    Attributes:
        columns: The columns of a point that it reads. Its *data* are the values of those.
    """

    def __init__(self, model: Model, qubits: Sequence[int]) -> None:
        self._model, self._qubits = model.compact, qubits
        angles = self._model.angles
        self.columns = np.array(sorted({c for angle in range(len(angles)) for c in angles.columns(angle)}), np.intp)

    @cached_property
    def basis(self) -> np.ndarray:
        """The basis state of each amplitude. All others have none."""
        return bit_strings(self._fused, self._qubits)

    @cached_property
    def axes(self) -> np.ndarray:
        """The parameters to which its tangents belong."""
        return np.flatnonzero(np.diff(self._model.dependence.indptr)) if self._is_curved else self._sweeps.axes

    def numbers(self, order: int) -> int:
        """Roughly how many complex numbers ``at`` needs for each row."""
        tangents = order * max(len(self.axes), len(self._sweeps.axes))
        return (1 + tangents) * max(len(self.basis), self._is_curved * order * len(self._variables.axes))

    def cycles(self, order: int) -> float:
        """Roughly how long ``at`` takes for each row."""
        space, tangents = self._sweeps.space, order * len(self._sweeps.axes)
        passes = 1 + tangents // space.tangents + _PASSES_FORWARD * tangents
        return passes * space.cycles + (_CYCLES_PER_AMPLITUDE + self._is_curved * len(self.axes)) * self.numbers(order)

    def at(self, data: np.ndarray, order: int) -> np.ndarray:
        """The state for each of N rows, and at order 1 its tangents: shape ``(N, 1 or 1 + axes, ≥ basis)``."""
        points = np.zeros((len(data), len(self._model.parameters.all)))
        points[:, self.columns] = data
        variables, own = self._variables, self._sweeps.axes
        states = self._sweeps.states(variables.values(points), with_tangents=order > 0)
        if (chain := variables.chain(points, order, set(own.tolist()))) is None:
            return states
        each_axis = np.zeros((len(data), len(own), len(variables.axes)))
        each_axis[:, np.arange(len(own)), own] = 1
        jacobian = np.ascontiguousarray(chain.pulled(each_axis)[..., self.axes].swapaxes(1, 2))
        return np.concatenate([states[:, :1], (jacobian @ states[:, 1:].view(float)).view(complex)], axis=1)

    @cached_property
    def _variables(self) -> KernelVariables:
        return KernelVariables(self._model)

    @property
    def _is_curved(self) -> bool:
        return len(self._variables.axes) > len(self._model.axes)

    @cached_property
    def _fused(self) -> Fused:
        return Fused(self._model.gates, self._qubits, self._variables.line)

    @cached_property
    def _sweeps(self) -> AdjointSweeps:
        return AdjointSweeps(FullSpace(self._fused, self._variables.axes, None), self._variables.axes)


class GivenState:
    """A vector, with the interface of ``CircuitStates``. It holds the first of the basis states."""

    columns = axes = np.zeros(0, dtype=np.intp)

    def __init__(self, vector: np.ndarray) -> None:
        self._vector = np.asarray(vector, dtype=complex)

    @property
    def basis(self) -> np.ndarray:
        """The basis state of each amplitude."""
        return np.arange(len(self._vector))

    def numbers(self, order: int) -> int:
        """Its length."""
        return len(self._vector)

    def cycles(self, order: int) -> float:
        """Roughly how long a copy takes."""
        return _CYCLES_PER_AMPLITUDE * len(self._vector)

    def at(self, data: np.ndarray, order: int) -> np.ndarray:
        """A copy for each row."""
        return np.tile(self._vector, (len(data), 1, 1))
