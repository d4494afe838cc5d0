"""A user's observables, sorted by their kind: Pauli terms, projectors and CVaRs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit.circuit import Parameter, QuantumCircuit

from .._circuit.coefficients import analyse_terms, with_expressions
from .._common.errors import InputError
from .._operators.observables import Terms, flattened
from .cvar import CVaR, plain_mean
from .projector import Projector, parameters_of


@dataclass(frozen=True)
class ObservableList:
    """A user's observables, checked against the circuit.

    Attributes:
        shape: Their axes in a result.
        parameters: The circuit's, and then those that only they hold.
        kinds: All their Pauli terms together, if there are any; and each projector and each CVaR.
        outputs: The flat outputs that each of those gives.
    """

    shape: tuple[int, ...]
    parameters: tuple[Parameter, ...]
    kinds: tuple[Terms | Projector | CVaR, ...]
    outputs: tuple[np.ndarray, ...]

    @classmethod
    def of(cls, observable: Any, circuit: QuantumCircuit) -> ObservableList:
        """One observable, or any nested lists of them."""
        items, shape = flattened(observable)
        items = [plain_mean(item) if isinstance(item, CVaR) else item for item in items]
        parameters = _all_parameters(circuit, items)
        is_apart = np.array([isinstance(item, Projector | CVaR) for item in items], dtype=bool)
        kinds = [items[place] for place in np.flatnonzero(is_apart)]
        outputs = list(np.argwhere(is_apart))
        if not kinds or not is_apart.all():
            sums = [items[place] for place in np.flatnonzero(~is_apart)]
            kinds.insert(0, analyse_terms(sums, (len(sums),) if kinds else shape, circuit, parameters))
            outputs.insert(0, np.flatnonzero(~is_apart))
        return cls(shape, parameters, tuple(kinds), tuple(outputs))

    @property
    def terms(self) -> Terms | None:
        """The Pauli terms, if they are all that there is."""
        return self.kinds[0] if len(self.kinds) == 1 and isinstance(self.kinds[0], Terms) else None


def _all_parameters(circuit: QuantumCircuit, items: list[Any]) -> tuple[Parameter, ...]:
    known, holder = {parameter.name: parameter for parameter in circuit.parameters}, QuantumCircuit(1)
    for item in items:
        held = parameters_of(item) if isinstance(item, Projector) else getattr(with_expressions(item), "parameters", ())
        for parameter in held:
            if parameter.name not in known:
                known[parameter.name] = parameter
                holder.rz(parameter, 0)  # A circuit puts them in Qiskit's order.
            elif known[parameter.name] != parameter:
                raise InputError(
                    f"Two different parameters are named {parameter.name!r}. If they are meant to be one, use the same "
                    "object. If not, give one another name, with parameter_prefix= or assign_parameters."
                )
    return (*circuit.parameters, *holder.parameters)
