"""Schemes for the Fubini-Study metric.

The metric is −½ times the Hessian of the survival probability |⟨ψ(θ′)|ψ(θ)⟩|² at θ′ = θ. The gradient there
is zero, so the chain rule needs only first derivatives of the slots. For rotations exp(−iφG/2) in one layer,
the same entries are ¼ Cov(G_a, G_b), and one circuit measures them all.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._analysis.layers import layer_stages
from .._analysis.model import Model
from .._analysis.reach import generator_cones
from .._arrays import distinct_rows, groups_of, pack, unpack
from .._circuits.gates import IDLE
from .._errors import InputError, check_size
from .chain_rule import chain_rule
from .parity_sums import parity_sums
from .requests import Request
from .rules import DEFAULT_RULE
from .scheme import Scheme
from .variables import Variables


@dataclass(frozen=True)
class Cut:
    """A circuit to run: some of the gates, and what is measured after them.

    Attributes:
        gates: The positions of the gates kept.
        pairs: For a layer, the pairs of slots whose generators' covariance is read. ``None`` for the
            survival probability.
    """

    gates: np.ndarray
    pairs: np.ndarray | None = None


def metric_scheme(
    variables: Variables, approximation: str | None, light_cones: bool
) -> tuple[Scheme, list[Cut], np.ndarray]:
    """The scheme, its circuits, and the circuit of each evaluation."""
    model = variables.model
    stages = layer_stages(model)
    request = _request(model, approximation, stages)
    past, reach = _pasts(variables, light_cones)
    chain = chain_rule(request.entries, variables.links(1), pack(reach))
    variables.require(np.unique(chain.slots))

    # A rule other than the default asks for survival probabilities, and so does the paper's diagonal.
    by_layer = variables.rule == DEFAULT_RULE and approximation is not None
    by_layer &= light_cones or approximation == "block-diagonal"
    stage = stages[model.gate_of[chain.slots]] if by_layer else np.broadcast_to([0, 1], chain.slots.shape)
    in_layer, across = np.flatnonzero(stage[:, 0] == stage[:, 1]), np.flatnonzero(stage[:, 0] != stage[:, 1])

    form = "one-sided" if variables.diagonal_forms() == ("symmetric",) else "pi"
    sums = parity_sums(chain.slots[across], variables, np.arange(len(past)), form)
    moved = np.diff(sums.shifts.indptr) > 0  # With nothing shifted the state survives for certain.
    run_of, measured = np.cumsum(moved) - 1, moved[sums.evaluation]
    rows, columns = [across[sums.derivative[measured]]], [run_of[sums.evaluation[measured]]]
    weights = [-sums.weight[measured] / 2]
    offsets = np.bincount(across[sums.derivative[~measured]], -sums.weight[~measured] / 2, len(chain.slots))

    cuts, cut_of_pair = _survival_cuts(model, chain.slots[across], past)
    circuit = np.zeros(moved.sum(), dtype=np.intp)
    # A forward difference shares single shifts between pairs. Any of their circuits holds that gate's past.
    circuit[columns[0]] = cut_of_pair[sums.derivative[measured]]
    sizes = [1] * len(circuit)
    for members in groups_of(stage[in_layer, 0]):
        pairs = chain.slots[in_layer[members]]
        gates = past[np.unique(pairs)].any(axis=0) & (stages < stage[in_layer[members[0]], 0])
        rows.append(in_layer[members])
        columns.append(sum(sizes) + np.arange(len(pairs)))
        weights.append(np.full(len(pairs), 1 / 4))
        sizes.append(len(pairs))
        circuit = np.append(circuit, len(cuts))
        cuts.append(Cut(np.flatnonzero(gates), pairs))

    shifts = sums.shifts[np.flatnonzero(moved)]
    shifts.resize(len(sizes), shifts.shape[1])
    items = (np.concatenate(weights), (np.concatenate(rows), np.concatenate(columns)))
    run = np.repeat(np.arange(len(sizes)), sizes)
    scheme = Scheme(
        request=request,
        axes=(),
        shifts=shifts,
        shifts_angles=variables.are_angles,
        evaluation=np.arange(len(sizes)),
        run=run,
        part=np.arange(len(run)),
        weights=sparse.csr_array(items, (len(chain.slots), len(run))),
        offsets=offsets.astype(float),
        chain=chain,
    )
    return scheme, cuts, circuit


def _request(model: Model, approximation: str | None, stages: np.ndarray) -> Request:
    """The entries kept. A parameter belongs to the block of the first layer in which it appears."""
    m = len(model.axes)
    check_size(m * m, f"a metric of {m} parameters", "Choose fewer parameters with wrt=.")
    if approximation is None:
        return Request(m, (2,))
    if approximation == "diagonal":
        return Request(m, (2,), blocks=tuple(range(m)))
    if approximation != "block-diagonal":
        raise InputError(f"approximation must be None, 'diagonal' or 'block-diagonal', not {approximation!r}.")
    first = np.full(m, len(model.gates) * 2 + 1)
    axis, angle = model.dependence.nonzero()
    np.minimum.at(first, axis, stages[model.gate_of[angle]])
    return Request(m, (2,), blocks=tuple(first.tolist()))


def _pasts(variables: Variables, light_cones: bool) -> tuple[np.ndarray, np.ndarray]:
    """For each variable, the gates in its past, and the qubits that its generator reaches at the start.

    The initial state is a product, so an entry is exactly zero where two such sets of qubits do not meet.
    """
    model = variables.model
    past = np.full((len(model.angles), len(model.gates)), not light_cones)
    reach = np.full((len(model.angles), model.num_qubits), not light_cones)
    if light_cones:
        slots = np.flatnonzero(model.is_slot & model.moves_state)
        cones = generator_cones(model, slots)
        past[slots], reach[slots] = cones.gates.T, cones.qubits.T
        past[slots, model.gate_of[slots]] = True
    return variables.gather(past), variables.gather(reach)


def _survival_cuts(model: Model, pairs: np.ndarray, past: np.ndarray) -> tuple[list[Cut], np.ndarray]:
    """Circuits that serve the pairs, and the circuit of each pair.

    Pairs share a circuit if their pasts cover the same qubits, and hold about as many entangling gates (to a
    factor of two). That keeps the circuits narrow and short, and yet few.
    """
    wires = np.zeros((len(model.gates), model.num_qubits), dtype=np.float32)
    for position, gate in enumerate(model.gates):
        wires[position, list(gate.qubits)] = gate.name not in IDLE
    kept = sparse.csr_array(past)
    qubits = pack(kept @ wires > 0)
    size = np.ceil(np.log2(1 + kept @ (wires.sum(axis=1) > 1).astype(float))).astype(np.uint64)
    keys = np.column_stack([qubits[pairs[:, 0]] | qubits[pairs[:, 1]], size[pairs].max(axis=1)])
    cut_of, packed = distinct_rows(keys)[1], pack(past)
    unions = (np.bitwise_or.reduce(packed[np.unique(pairs[members])]) for members in groups_of(cut_of))
    return [Cut(np.flatnonzero(unpack(union, len(model.gates)))) for union in unions], cut_of
