"""The readouts of distributions, fidelities and the metric, through a Sampler."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._analysis.reach import generator_letters
from .._arrays import groups_of
from .._circuits.gates import PHASE_ROTATIONS
from .._planning.metric import Cut
from .._planning.scheme import Scheme
from .readouts import Binder, Block, Readout
from .samples import Covariances, Outcomes
from .templates import Blueprint, Compiler

Circuit = tuple[Blueprint, Outcomes | Covariances]


def distribution_circuit(compiler: Compiler, qubits: Sequence[int]) -> Circuit:
    """The user's circuit, with the outcomes on some of its qubits."""
    blueprint = replace(compiler.whole, measure=tuple((qubit, "Z") for qubit in qubits))
    return blueprint, Outcomes((0,), 2 ** len(qubits))


def cut_circuit(compiler: Compiler, cut: Cut) -> Circuit:
    """U(θ′)†U(θ) on the gates of a cut, or those gates followed by the measurement of a layer."""
    model, positions = compiler.model, tuple(cut.gates.tolist())
    if cut.pairs is None:
        qubits = compiler.active_qubits(positions) or model.logical_qubits[:1]
        return Blueprint(positions, True, tuple((qubit, "Z") for qubit in qubits)), Outcomes((0,), 1)
    slots, pairs = np.unique(cut.pairs, return_inverse=True)
    gates = [model.gates[position] for position in model.gate_of[slots]]
    measure = sorted({pair for gate in gates for pair in zip(gate.qubits, generator_letters(gate), strict=True)})
    bits = np.array([[qubit in gate.qubits for qubit, _ in measure] for gate in gates])
    all_ones = np.array([gate.name in PHASE_ROTATIONS for gate in gates])
    return Blueprint(positions, False, tuple(measure)), Covariances((0,), bits, all_ones, pairs)


class SamplerReadout(Readout):
    """Reads bits from the given circuits. ``circuit_of`` says which one each evaluation runs."""

    def __init__(
        self, compiler: Compiler, scheme: Scheme, circuits: Sequence[Circuit], circuit_of: np.ndarray | None = None
    ) -> None:
        super().__init__(compiler, scheme)
        self._circuits = circuits
        self._circuit_of = np.zeros(scheme.evaluations, dtype=np.intp) if circuit_of is None else circuit_of
        self._is_layer = np.array([isinstance(question, Covariances) for _, question in circuits], dtype=bool)
        self.fewest_shots = 1 + int(self._is_layer.any())

    @cached_property
    def spread(self) -> np.ndarray:
        """The largest single-shot variance: 1 for a covariance of signs, and ¼ for a probability."""
        return np.where(self._is_layer[self._circuit_of[self.scheme.run]], 1.0, 0.25)

    def blocks(self, runs: np.ndarray) -> Iterator[Block]:
        """One pub for each circuit."""
        for rows in groups_of(self._circuit_of[runs]):
            blueprint, question = self._circuits[self._circuit_of[runs[rows[0]]]]
            template = self.compiler.template(blueprint)
            yield Block(rows, self._cells(runs[rows]), template, replace(question, shape=(len(rows),)), blueprint.undo)

    def identity(self, block: Block) -> list[Any]:
        """The question, field by field."""
        return [type(block.question).__name__, *(getattr(block.question, f.name) for f in fields(block.question))]


class FidelityReadout(SamplerReadout):
    """Reads |⟨ψ(y)|ψ(x)⟩|². Each of its points is an x followed by a y."""

    def binder(self, points: np.ndarray) -> tuple[np.ndarray, Binder]:
        """The angles of x, and a binder that gives those of y."""
        x, y = map(self.compiler.model.angles, np.hsplit(points, 2))
        return x, lambda point, _: y[point]
