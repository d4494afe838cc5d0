"""The embedded Sampler."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit, transpile
from qiskit.primitives import BasePrimitiveJob, BaseSamplerV2, BitArray, DataBin, SamplerPubLike, SamplerPubResult
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.quantum_info import SparseObservable
from qiskit.transpiler import TranspilerError

from .._circuit.classical_control import ALWAYS, NEVER, Condition
from .._circuit.emission import holds_record
from .._circuit.gates import Gate
from .._circuit.light_cones import Subcircuit
from .._common.arrays import unpack
from .._common.errors import UnsupportedCircuitError, check_size, warn, whole_number
from .engines.choice import QuickestEngine, choose_engine
from .engines.engine import Engine
from .engines.noisy import NoisyEngine, has_noise
from .engines.qubit_order import components
from .engines.statevector import KERNEL_QUBITS
from .estimator import SAMPLED_KERNEL_QUBITS, ExactPlan
from .noise.source import DeviceNoise
from .prepared import Prepared, prepare
from .primitive import Embedded, FinishedJob, Seed, Table
from .tensor_networks.amplitude import network_for_pub
from .threads import in_turn

_SMALL_SUBSYSTEM = 10  # Up to this many wires, one simulation is quicker than several.

_MOST_BYTES = 2**32
_AER_BASIS = ["u", "cx", "measure", "reset", "delay", "if_else", "for_loop", "while_loop", "switch_case"]


def sampling_seconds(circuit: Prepared, shots: int) -> float:
    """Roughly how long the embedded sampler takes for one binding. Infinite if nothing can hold the state."""
    return sum(
        (NoisyEngine(each) if has_noise(each.gates) else QuickestEngine(each, SAMPLED_KERNEL_QUBITS)).seconds(
            read, shots
        )
        for each, read in _subsystems(circuit)
    )


def _engines(circuit: Prepared) -> list[tuple[Engine, list[int]]]:
    """An engine for each subsystem, and the wires to read from it."""
    return [(choose_engine(each, SAMPLED_KERNEL_QUBITS), read) for each, read in _subsystems(circuit)]


def _subsystems(circuit: Prepared) -> list[tuple[Subcircuit, list[int]]]:
    """Subcircuits that are sampled independently, each with the wires to read. A unitary circuit is just one."""
    groups: list[Sequence[int]] = [value.wires for value in circuit.lowered.bits.values() if value.wires]
    read = sorted({wire for group in groups for wire in group})
    cone = circuit.cone(read)
    if all(gate.is_unitary for gate in circuit.lowered.gates):
        return [(cone, read)]
    component = components(groups + [gate.wires for gate in cone.gates], cone.wires)
    of_component, filled = [], _SMALL_SUBSYSTEM
    found: list[tuple[list[Gate], list[int], list[int]]] = []  # The gates, the wires, and those that are read.
    for size in np.bincount(component).tolist():
        if filled + size > _SMALL_SUBSYSTEM:
            found.append(([], [], []))
            filled = 0
        filled += size
        of_component.append(found[-1])
    of_wire = {wire: of_component[number] for wire, number in zip(cone.wires, component.tolist(), strict=True)}
    for gate in cone.gates:
        of_wire[gate.qubits[0]][0].append(gate)
    for wire in cone.wires:
        of_wire[wire][1].append(wire)
    for wire in read:
        of_wire[wire][2].append(wire)
    return [(Subcircuit(gates, wires), own) for gates, wires, own in found]


class LocalSampler(Embedded, BaseSamplerV2):
    """A V2 Sampler, ideal or noisy, that is fast on large batches of bindings.

    It runs mid-circuit measurements, resets, conditions and channels itself. With no noise, it passes a
    ``while_loop`` to Aer. ``VariationalState`` takes exact probabilities from it, unless given shots.

    Args:
        seed: Makes the samples reproducible, at any thread count. They still differ between bindings, pubs, calls
            and copies of the sampler.
        default_shots: The shots of pubs that name none.
        noise_model: Aer's ``NoiseModel``, as it is now: errors on gates, labels and given qubits, relaxation during
            delays, and readout errors.

    Raises:
        QShiftError: If the noise model holds what cannot be modelled. From ``run``, if a circuit is too large to
            simulate, or its samples exceed 4 GB.

    Example:
        >>> measured = circuit.measure_all(inplace=False)  # RY(t)
        >>> job = qshift.LocalSampler(seed=1).run([(measured, [np.pi])], shots=100)
        >>> job.result()[0].data.meas.get_counts()
        {'1': 100}
    """

    def __init__(self, seed: Seed = None, *, default_shots: int = 1024, noise_model: Any = None) -> None:
        super().__init__(seed, noise_model)
        self.default_shots = whole_number("default_shots", default_shots, 1)

    def run(self, pubs: Iterable[SamplerPubLike], *, shots: int | None = None) -> BasePrimitiveJob:
        """Sample each pub's classical registers at each of its bindings. The job returned is already done."""
        coerced = [SamplerPub.coerce(pub, self.default_shots if shots is None else shots) for pub in pubs]
        if any(not pub.circuit.cregs for pub in coerced):
            warn("A circuit has no classical register, so its result is empty. Add measurements to it.")
        rng = self._stream()
        return FinishedJob(in_turn(lambda pub: _sample(pub, rng, self._noise), coerced))


class ExpectedSampler(LocalSampler):
    """Stands for the exact means of its samples, with the exact errors that those would have."""


def exact_probabilities(pub: SamplerPub, count: int, noise: DeviceNoise | None) -> np.ndarray:
    """The exact probabilities of a circuit's first ``count`` bit strings, shape ``(bindings, count)``."""
    circuit = prepare(pub.circuit, noise)
    wires = measured_wires(circuit, pub.circuit)
    angles, key = circuit.angles(pub.parameter_values), ("zeros", *wires)
    if count == 1:  # In a tuple, so that it is remembered if there is none.
        (network,) = circuit.plans.get(key, lambda: (network_for_pub(circuit.cone(wires), wires),))
        if network is not None:
            return network.means(angles, np.ones((len(angles), 1), dtype=bool))
    engine = circuit.plans.get(("exact", *wires), lambda: choose_engine(circuit.cone(wires), KERNEL_QUBITS))
    return engine.probabilities(angles, wires, count)


def exact_means(pub: SamplerPub, observables: Sequence[SparseObservable], noise: DeviceNoise | None) -> np.ndarray:
    """The exact means of diagonal observables on a circuit's bits, shape ``(bindings, observables)``."""
    circuit, cells = prepare(pub.circuit, noise), np.tile(np.arange(len(observables)), (pub.size, 1))
    wires = measured_wires(circuit, pub.circuit)
    table = Table.of(cells, list(observables), tuple(range(len(wires))), len(wires))
    letters = np.zeros((len(table.letters), circuit.lowered.num_wires), dtype=np.uint8)
    for bit, wire in enumerate(wires):  # Two bits can hold one wire, and Z·Z = I.
        letters[:, wire] ^= table.letters[:, bit]
    acts = letters.any(axis=1)
    table = Table(cells, letters[acts], table.weights[:, np.flatnonzero(acts)], table.constants + table.weights @ ~acts)
    key = (cells.shape, table.letters.tobytes(), table.weights.toarray().tobytes(), table.constants.tobytes())
    return circuit.plans.get(key, lambda: ExactPlan(circuit, table))(circuit.angles(pub.parameter_values))


def measured_wires(circuit: Prepared, original: QuantumCircuit) -> list[int]:
    """The wire of each bit that one of qshift's own circuits reads out. The user's records are not among those."""
    hidden = {original.find_bit(register[0]).index for register in original.cregs if holds_record(register)}
    return [value.wires[0] for clbit, value in sorted(circuit.lowered.bits.items()) if clbit not in hidden]


def _sample(pub: SamplerPub, rng: np.random.Generator, noise: DeviceNoise | None) -> SamplerPubResult:
    registers = pub.circuit.cregs
    sizes = [(register.size + 7) // 8 for register in registers]
    check_size(pub.size * pub.shots * sum(sizes), "this pub's samples", "Use fewer shots.", limit=_MOST_BYTES)
    arrays = [np.zeros((pub.size, pub.shots, size), dtype=np.uint8) for size in sizes]
    try:
        circuit = prepare(pub.circuit, noise)
    except UnsupportedCircuitError:
        if noise is not None:
            raise
        _fill_on_aer(pub, arrays, rng)
    else:
        _fill(circuit, pub, arrays, rng)
    data = {
        register.name: BitArray(array.reshape(*pub.shape, *array.shape[1:]), register.size)
        for register, array in zip(registers, arrays, strict=True)
    }
    metadata = {"shots": pub.shots, "circuit_metadata": pub.circuit.metadata}
    return SamplerPubResult(DataBin(**data, shape=pub.shape), metadata)


def _fill(circuit: Prepared, pub: SamplerPub, arrays: list[np.ndarray], rng: np.random.Generator) -> None:
    values = {pub.circuit.clbits[clbit]: value for clbit, value in circuit.lowered.bits.items()}
    registers = [[values.get(clbit, NEVER) for clbit in register] for register in pub.circuit.cregs]
    for array, register in zip(arrays, registers, strict=True):
        array[:] = _packed([value == ALWAYS for value in register])
    if not any(value.wires for value in values.values()):
        return
    angles = circuit.angles(pub.parameter_values)
    for engine, wires in circuit.plans.get("sampled", lambda: _engines(circuit)):
        for rows, outcomes, counts in engine.counts(angles, wires, pub.shots, rng):
            seen = np.flatnonzero(counts.any(axis=0))
            bits = dict(zip(wires, unpack(outcomes[seen], len(wires)).T, strict=True))
            tables = [_bytes_of(register, bits, len(seen)) for register in registers]
            for row, times in enumerate(counts[:, seen], rows.start):
                drawn = np.repeat(np.arange(len(seen)), times)
                rng.shuffle(drawn)
                for array, table in zip(arrays, tables, strict=True):
                    array[row] |= table.take(drawn, axis=0)


def _bytes_of(register: list[Condition], bits: dict[int, np.ndarray], count: int) -> np.ndarray:
    """What a register holds for each of ``count`` outcomes on some wires. Bits that read other wires are left 0."""
    flags = np.zeros((len(register), count), dtype=bool)
    for place, value in enumerate(register):
        if value.wires and value.wires[0] in bits:
            flags[place] = value.holds(bits)
    return _packed(flags.T)


def _packed(flags: ArrayLike) -> np.ndarray:
    """Rows of bits, the least significant first, as a ``BitArray`` stores them."""
    return np.packbits(np.asarray(flags, dtype=bool), axis=-1, bitorder="little")[..., ::-1]


def _fill_on_aer(pub: SamplerPub, arrays: list[np.ndarray], rng: np.random.Generator) -> None:
    """One run for each binding, with its own seed: within a run, Aer lets bindings share random numbers."""
    from qiskit_aer.primitives import SamplerV2

    for row, index in enumerate(np.ndindex(pub.shape)):
        try:
            bound = transpile(
                pub.parameter_values.bind(pub.circuit, index), basis_gates=_AER_BASIS, optimization_level=0
            )
        except TranspilerError as error:
            raise UnsupportedCircuitError(f"Neither the kernel nor Aer can run this circuit: {error}") from error
        data = SamplerV2(seed=int(rng.integers(2**62))).run([bound], shots=pub.shots).result()[0].data
        for array, register in zip(arrays, pub.circuit.cregs, strict=True):
            array[row] = data[register.name].array
