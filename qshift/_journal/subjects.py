"""What a request is about: the circuit and the observable as the user wrote them.

This is part of format 3. It reads nothing that qshift derives from a circuit, so a better lowering or plan cannot
change it. A change to what is written here orphans every stored request.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qiskit.circuit import (
    AnnotatedOperation,
    Clbit,
    ControlFlowOp,
    Parameter,
    ParameterExpression,
    QuantumCircuit,
    Store,
    library,
)
from qiskit.circuit.classical import expr
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Clifford, Operator, SparsePauliOp
from scipy import sparse

from .._common.compatibility import is_product_formula, is_snapshot, operations_of
from .._common.digests import digest
from .._common.errors import UnsupportedCircuitError

_SUMMING = 1e-14  # How far rounding can move a pairwise sum, as a part of the sum of its terms' sizes.


@dataclass(frozen=True)
class Numbers:
    """Flat ``values``. Stored ones stand for them if each lies within its ``tolerances``."""

    values: np.ndarray
    tolerances: np.ndarray

    @classmethod
    def joined(cls, parts: Iterable[tuple[ArrayLike, ArrayLike]]) -> Numbers:
        """From arrays of values, each with tolerances that broadcast to it."""
        pairs = [np.broadcast_arrays(np.asarray(values, dtype=float), tolerances) for values, tolerances in parts]
        values, tolerances = (np.concatenate([[], *(pair[k].ravel() for pair in pairs)]) for k in (0, 1))
        return cls(values + 0.0, tolerances)  # Adding zero turns −0 into 0.

    def distance(self, stored: np.ndarray) -> float:
        """The largest difference from stored values, in units of its tolerance."""
        differences = np.abs(stored - self.values)
        with np.errstate(divide="ignore", over="ignore"):
            return float((differences[differences != 0] / self.tolerances[differences != 0]).max(initial=0))

    @cached_property
    def locator(self) -> float:
        """A weighted sum of the values. The file has an index on it, so a search does not read every record."""
        return float((self._weights * self.values).sum())

    @property
    def range(self) -> tuple[float, float]:
        """Where the locator lies of any values that are within the tolerances."""
        radius = float(self._weights @ (self.tolerances + _SUMMING * np.abs(self.values)))
        return self.locator - radius, self.locator + radius

    @cached_property
    def _weights(self) -> np.ndarray:
        """Knuth's multiplicative hash of each position: uneven, and the same bits on every machine."""
        return 0.5 + np.arange(len(self.values), dtype=np.uint64) * np.uint64(2654435761) % 2**32 / 2**32


_ROUNDING = 1e-13  # Constants agree if they differ by no more, relative to the largest in their matrix or observable.

# Their arguments say all. Their definitions are synthesized, and so differ with rounding and with Qiskit's version.
_KNOWN_BY_ARGUMENTS = (
    *(library.UnitaryGate, library.HamiltonianGate, library.DiagonalGate, library.PermutationGate),
    *(library.StatePreparation, library.Initialize),
)
_SAMPLE_SCALES = (1, 0.1, -0.1, 10, 1e-3)  # The first that lies in the domain of a gate's angles is taken.


class Description:
    """Collects a *structure*, which must be equal, and constants, which may differ by rounding."""

    def __init__(self) -> None:
        self._words: list[Any] = []
        self._constants: list[tuple[Any, Any]] = []
        self._variables: dict[Any, int] = {}
        self._enclosing: list[QuantumCircuit] = []  # The circuits around the present instruction, outermost first.

    @property
    def structure(self) -> str:
        """A digest of all but the constants."""
        return digest(*self._words)

    @property
    def constants(self) -> Numbers:
        """Fixed angles, matrices and coefficients."""
        return Numbers.joined(self._constants)

    def add(self, *words: Any) -> None:
        """Add plain data, or arrays of integers."""
        self._words += words

    def add_circuit(self, circuit: QuantumCircuit, parameters: Sequence[Parameter] | None = None) -> None:
        """Add a circuit. Its parameters count by their positions, among its own or all ``parameters``, not by name."""
        layout = circuit.layout
        self.add("circuit", circuit.num_qubits, circuit.num_parameters, layout and list(layout.final_index_layout()))
        self._add_body(circuit.copy(), _columns(parameters or circuit.parameters))

    def add_amplitudes(self, values: np.ndarray) -> None:
        """Add an array of numbers, whose rounding follows the largest."""
        self._add_argument(values, {})

    def add_expressions(self, operator: SparsePauliOp, parameters: Sequence[Parameter]) -> None:
        """Add a sum of Pauli terms whose coefficients hold some of the ``parameters``, term by term as it stands."""
        columns = _columns(parameters)
        self.add("expressions", operator.paulis.to_labels())
        for coefficient in operator.coeffs:
            self._add_argument(coefficient, columns)

    def add_observables(self, letters: np.ndarray, weights: sparse.csr_array, constants: np.ndarray) -> None:
        """Add sums of Pauli terms. The order in which the terms are given does not count."""
        order = np.lexsort(letters.T)
        weights = weights[:, order].sorted_indices()
        self.add("observables", letters[order], weights.indptr, weights.indices)
        for row, constant in enumerate(constants):
            coefficients = weights.data[weights.indptr[row] : weights.indptr[row + 1]]
            size = np.abs(coefficients).max(initial=0)
            self._constants += [(coefficients, _ROUNDING * size), (constant, _ROUNDING * max(size, abs(constant)))]

    def _add_body(self, circuit: QuantumCircuit, columns: Mapping[Parameter, int]) -> None:
        self.add("begin", len(circuit))
        self._enclosing.append(circuit)
        for instruction in circuit.data:
            bits = [[circuit.find_bit(bit).index for bit in each] for each in (instruction.qubits, instruction.clbits)]
            self.add(bits)
            if instruction.is_standard_gate():
                self._add_named(instruction, columns, least=1)
            elif isinstance(operation := instruction.operation, ControlFlowOp):
                self._add_control_flow(operation, columns)
            elif isinstance(operation, Store):
                self.add("store", self._classical(operation.lvalue), self._classical(operation.rvalue))
            else:
                self._add_operation(operation, columns)
        self._enclosing.pop()

    def _add_operation(self, operation: Any, columns: Mapping[Parameter, int]) -> None:
        if isinstance(operation, AnnotatedOperation):
            self.add("annotated", len(operation.modifiers))
            for modifier in operation.modifiers:
                self.add(getattr(modifier, "num_ctrl_qubits", None), getattr(modifier, "ctrl_state", None))
                self._add_argument(getattr(modifier, "power", None), columns)
            self._add_operation(operation.base_op, columns)
        elif isinstance(operation, Clifford):
            self.add("clifford", operation.tableau)
        elif is_snapshot(operation):
            self.add("snapshot")
        elif type(operation) in _KNOWN_BY_ARGUMENTS or _is_known_by_name(operation):
            self._add_named(operation, columns)
        elif is_product_formula(operation):
            self._add_product_formula(operation, columns)
        elif (definition := _definition(operation)) is not None:
            self._add_argument(definition.global_phase, columns, least=1)  # Under a control, it is no longer global.
            self._add_body(definition, columns)  # Its name is left out: Qiskit numbers unnamed gates as they are made.
        elif (matrix := _sample_matrix(operation)) is not None:
            self.add("matrix")
            self._add_arguments([*(p for p in operation.params if isinstance(p, ParameterExpression)), matrix], columns)
        else:  # A measurement, a reset, a barrier or a delay.
            self._add_named(operation, columns)
            self.add(getattr(operation, "unit", None))

    def _add_named(self, operation: Any, columns: Mapping[Parameter, int], least: float = 0) -> None:
        self.add(operation.name, operation.label)  # A noise model can go by labels.
        self._add_arguments(operation.params, columns, least)

    def _add_product_formula(self, gate: library.PauliEvolutionGate, columns: Mapping[Parameter, int]) -> None:
        formula, operators = gate.synthesis, gate.operator if isinstance(gate.operator, list) else [gate.operator]
        self.add("evolution", formula.order, formula.reps, formula.preserve_order, formula.insert_barriers)
        self.add(formula.settings.get("cx_structure"), len(operators))
        for terms in (operator.to_sparse_list() for operator in operators):
            self.add([(str(letters), list(map(int, qubits))) for letters, qubits, _ in terms])
            self._add_arguments([coefficient for *_, coefficient in terms], columns)
        self._add_arguments(gate.params, columns)

    def _add_control_flow(self, block: ControlFlowOp, columns: Mapping[Parameter, int]) -> None:
        self.add(block.name, len(block.blocks))
        if block.name == "for_loop":
            indices, counter, _ = block.params
            self.add(indices if isinstance(indices, range) else [int(index) for index in indices])
            columns = {**columns, counter: len(columns)}
        elif block.name == "if_else":
            self.add(self._classical(block.condition))
        elif block.name == "switch_case":
            cases = [[int(v) if isinstance(v, int) else "default" for v in vs] for vs, _ in block.cases_specifier()]
            self.add(self._classical(block.target), cases)
        for body in block.blocks:
            self._add_body(body, columns)

    def _classical(self, node: Any) -> Any:
        """A condition, a bit, a register or an expression of them, as plain data."""
        if isinstance(node, tuple):
            return [self._classical(node[0]), int(node[1])]
        if isinstance(node, Clbit):
            return self._place(node)
        if not isinstance(node, expr.Expr):
            return [self._place(bit) for bit in node]
        width = getattr(node.type, "width", None)
        if isinstance(node, expr.Var) and node.standalone:
            return ["variable", self._variables.setdefault(node, len(self._variables)), width]
        if isinstance(node, expr.Var):
            return self._classical(node.var)
        parts = [getattr(node, name) for name in ("operand", "left", "right", "target", "index") if hasattr(node, name)]
        what = _last_word(node.op) if hasattr(node, "op") else getattr(node, "value", None)
        return [what, width, *map(self._classical, parts)]

    def _place(self, bit: Clbit) -> Any:
        """A bit's index. ``compose`` can leave a nested block's condition on the bits of a circuit further out."""
        depth, circuit = next(each for each in enumerate(reversed(self._enclosing)) if bit in each[1].clbits)
        return ["outer", depth, circuit.find_bit(bit).index] if depth else circuit.find_bit(bit).index

    def _add_arguments(self, arguments: Sequence[Any], columns: Mapping[Parameter, int], least: float = 0) -> None:
        if len(arguments) > 3 and all(isinstance(argument, float | complex) for argument in arguments):
            arguments = [np.array(arguments)]  # Amplitudes, whose rounding follows the largest.
        self.add(len(arguments))
        for argument in arguments:
            self._add_argument(argument, columns, least)

    def _add_argument(self, argument: Any, columns: Mapping[Parameter, int], least: float = 0) -> None:
        """A number's rounding follows its size, which for an angle counts as at ``least`` one radian."""
        if argument is None or isinstance(argument, str):
            self.add(argument)
        elif isinstance(argument, expr.Expr):  # The duration of a delay.
            self.add(getattr(argument, "name", None) or re.sub(r"UUID\(.*?\)", "", repr(argument)))
        elif isinstance(argument, Parameter):
            self.add(("parameter", columns.get(argument, argument.name)))
        elif isinstance(argument, ParameterExpression) and argument.parameters:
            self.add("expression")
            for step in operations_of(argument):
                self._add_argument(step.lhs, columns)
                self._add_argument(step.rhs, columns)
                self.add(_last_word(step.op))
        else:
            values = np.asarray(complex(argument) if isinstance(argument, ParameterExpression) else argument, complex)
            self.add(values.shape)
            self._constants.append(([values.real, values.imag], _ROUNDING * np.abs(values).max(initial=least)))


def _columns(parameters: Sequence[Parameter]) -> dict[Parameter, int]:
    return {parameter: column for column, parameter in enumerate(parameters)}


def _last_word(code: Any) -> str:
    return str(code).rpartition(".")[2]


def _is_known_by_name(operation: Any) -> bool:
    """Whether it is a channel, or a state of another package's making. A user's own gate may bear any name."""
    if operation.name in ("ParameterizedInitialize", "initialize"):
        return type(operation).__module__.startswith("qiskit_machine_learning")
    return operation.name in ("kraus", "set_statevector")


def _definition(operation: Any) -> QuantumCircuit | None:
    try:
        return getattr(operation, "definition", None)
    except (TypeError, QiskitError):  # It can be defined only once its parameters are numbers.
        return None


def _sample_matrix(operation: Any) -> np.ndarray | None:
    """The matrix of a gate with no definition, at fixed values of its parameters."""
    if not hasattr(operation, "to_matrix") or operation.name == "delay":
        return None
    holder = QuantumCircuit(operation.num_qubits)
    holder.append(operation, holder.qubits)
    for scale in _SAMPLE_SCALES:
        with suppress(RuntimeError, QiskitError, ValueError, ZeroDivisionError):
            values = scale * np.sqrt(np.arange(holder.num_parameters) + 0.5)
            return np.asarray(Operator(holder.assign_parameters(values)).data)
    raise UnsupportedCircuitError(
        f"A journal knows the gate {operation.name!r} by its matrix, which could not be found at any trial value of "
        "its parameters. Give the gate a definition."
    )


def digest_of_circuit(circuit: QuantumCircuit) -> str:
    """A digest of a circuit to its last bit."""
    description = Description()
    description.add_circuit(circuit)
    return digest(description.structure, description.constants.values)
