"""What ``Expectation`` and ``VariationalState`` share: a circuit on a primitive, and its planned requests."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any

from qiskit.circuit import Parameter, QuantumCircuit

from ._analysis.model import Model
from ._analysis.parameters import WrtLike
from ._experiment import Experiment
from ._recent import Recent
from ._running.dispatch import Dispatcher
from ._running.options import JobOptions, checked_options
from ._running.primitives import Profile
from ._running.readouts import Readout
from ._running.templates import Compiler

_PLANS_KEPT = 16


class Measurable:
    """A snapshot of a circuit, with all that is needed to run it."""

    def __init__(
        self,
        circuit: QuantumCircuit,
        profile: Profile,
        pass_manager: Any,
        wrt: WrtLike,
        light_cones: bool,
        jobs: JobOptions | None,
    ) -> None:
        self._model = Model(circuit, wrt)
        self._compiler = Compiler(self._model, profile, pass_manager)
        self._dispatcher = Dispatcher(profile, checked_options(jobs))
        self._light_cones = bool(light_cones)
        self._experiments = Recent(_PLANS_KEPT)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """Every parameter of the circuit, in the order that ``x`` holds them."""
        return self._model.parameters.all

    @property
    def wrt(self) -> tuple[Parameter, ...]:
        """The m differentiated parameters, in the order of the derivative axes."""
        return tuple(self.parameters[column] for column in self._model.parameters.wrt)

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__} on {self._model.num_qubits} qubit(s), by {len(self.wrt)} of "
            f"{len(self.parameters)} parameter(s), through {type(self._compiler.profile.primitive).__name__}>"
        )

    def _planned(self, key: Hashable, plan: Callable[[], Readout]) -> Experiment:
        """The experiment for a request, planned once. Those used least recently are let go."""
        return self._experiments.get(key, lambda: Experiment(plan(), self._dispatcher))
