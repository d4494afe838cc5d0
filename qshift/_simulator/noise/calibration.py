"""The noise that a backend's calibration implies. It is that of Aer's ``NoiseModel.from_backend``, in closed form."""

from __future__ import annotations

import math
from functools import reduce
from typing import Any

import numpy as np
from qiskit.circuit import Delay, Gate
from qiskit.providers import BackendV2
from qiskit.transpiler import Target

from ..._common.digests import lineage
from ..._common.errors import InputError, InputTypeError
from .aer_model import noise_of_model
from .source import DeviceNoise, relaxation, seconds_of


def noise_of_backend(backend: Any) -> DeviceNoise:
    """The noise, gates and couplings of a backend. An Aer simulator's noise model comes before its calibration."""
    if not isinstance(backend, BackendV2):
        raise InputTypeError(
            f"backend must be an instance of BackendV2, such as FakeFez(), not {backend!r}. Pass a NoiseModel as "
            "noise_model=."
        )
    # A fake backend has the option too, but fills it only when it first runs.
    is_aer = "AerBackend" in lineage(backend)
    if is_aer and (noise := noise_of_model(getattr(backend.options, "noise_model", None))) is not None:
        noise.target = backend.target
        return noise
    return CalibratedNoise(backend.name, backend.target)


class CalibratedNoise(DeviceNoise):
    """Each gate depolarizes and then relaxes for its duration, so that it has its reported error."""

    target: Target

    def __init__(self, name: str, target: Target) -> None:
        super().__init__()
        self.target, self._name, self._dt = target, name, target.dt
        self._times = {qubit: _times(each) for qubit, each in enumerate(target.qubit_properties or ())}
        self._gates: dict[tuple[str, tuple[int, ...] | None], tuple[float, float]] = {}
        self._flips: dict[int, tuple[float, float]] = {}
        for key, placed in target.items():
            is_gate = isinstance(target.operation_from_name(key), Gate)
            for qubits, known in placed.items():
                if known is not None and key != "measure":
                    self._gates[key, qubits] = float(known.duration or 0), float(known.error or 0) * is_gate
                elif known is not None and qubits is not None:
                    up, down = (getattr(known, flip, known.error) for flip in ("prob_meas1_prep0", "prob_meas0_prep1"))
                    self._flips[qubits[0]] = float(up or 0), float(down or 0)
        if not (self._gates or self._flips or self._times):
            raise InputError(
                f"The backend {name!r} reports no errors or relaxation times, so there is no noise to model. Use "
                "a backend with a calibration, or give noise_model=."
            )

    def confusion(self, qubit: int) -> np.ndarray | None:
        """From the chances of a flip either way."""
        up, down = self._flips.get(qubit, (0.0, 0.0))
        return np.array([[1 - up, up], [down, 1 - down]]) if up or down else None

    def waiting(self, delay: Delay, qubit: int) -> list[np.ndarray]:
        """Relaxation towards |0⟩."""
        return [relaxation(seconds_of(delay, self._dt), *self._times[qubit])] if qubit in self._times else []

    def _error(self, key: str, qubits: tuple[int, ...]) -> np.ndarray | None:
        seconds, error = self._gates.get((key, qubits), self._gates.get((key, None), (0.0, 0.0)))
        if not seconds and not error:
            return None
        transfer = reduce(np.kron, (relaxation(seconds, *self._times.get(q, (math.inf, math.inf))) for q in qubits))
        d = 2 ** len(qubits)
        fidelity = (np.trace(transfer) / d + 1) / (d + 1)
        if error > 1 - fidelity:
            strength = d * (min(error, d / (d + 1)) - (1 - fidelity)) / (d * fidelity - 1)
            transfer[:, 1:] *= 1 - min(strength, d**2 / (d**2 - 1))
        return transfer

    def _description(self) -> list[Any]:
        return [self._name, self._dt, self._times, sorted(self._flips.items()), sorted(map(repr, self._gates.items()))]


def _times(qubit: Any) -> tuple[float, float]:
    """T₁ and T₂, which cannot be more than twice as long."""
    t1, t2 = (float(getattr(qubit, name, None) or math.inf) for name in ("t1", "t2"))
    return t1, min(t2, 2 * t1)
