"""Fingerprints: digests that recognize the same job in another process, and no other job."""

from __future__ import annotations

import dataclasses
import hashlib
import re
from collections.abc import Mapping
from enum import Enum
from typing import Any

import numpy as np
from qiskit.circuit import Instruction, ParameterExpression, QuantumCircuit
from qiskit.quantum_info import Operator
from qiskit.transpiler import CouplingMap, Layout, Target

from .primitives import Profile, lineage
from .seeds import seed_of

# Options that say how a job is run or labelled, and not what it measures; and ids that differ on every run.
_IGNORED = ("environment", "max_execution_time", "executor", "id", "max_job_size", "max_shot_size")
_PASS_SETTINGS = re.compile("layout|seed|basis|degree|method|coupling|dd_|spacing|^_?(target|qubits)$")


def digest(*things: Any) -> str:
    """SHA-256 of plain data and arrays."""
    sha = hashlib.sha256()
    for thing in things:
        if isinstance(thing, np.ndarray):
            sha.update(f"{thing.dtype.kind}{thing.shape}".encode())
            sha.update(np.ascontiguousarray(thing, dtype={"f": "<f8", "c": "<c16"}.get(thing.dtype.kind, "<i8")).data)
        else:
            sha.update(f"{thing!r};".encode())
    return sha.hexdigest()


def circuit_digest(circuit: QuantumCircuit) -> str:
    """A digest of an emitted circuit, whose parameters have fixed names."""
    steps: list[Any] = [circuit.num_qubits]
    for instruction in circuit.data:
        steps += [instruction.name, [circuit.find_bit(bit).index for bit in (*instruction.qubits, *instruction.clbits)]]
        steps += [str(p) if isinstance(p, ParameterExpression) else _plain(p) for p in instruction.operation.params]
        if instruction.name == "delay":
            steps.append(instruction.operation.unit)
        elif instruction.is_parameterized() and not instruction.is_standard_gate():
            holder = QuantumCircuit.from_instructions([instruction])
            bound = holder.assign_parameters(np.sqrt(np.arange(holder.num_parameters) + 0.5))
            steps.append(_plain(Operator(bound).data))
    return digest(*steps)


def setup_digest(profile: Profile, pass_manager: Any) -> str:
    """A digest of the primitive, its backend and options, and the pass manager's settings.

    It leaves out the transpiled circuit and a device's calibration: both can change between two runs of one
    program, and neither makes a paid result wrong.
    """
    core, backend, seed = profile.core, profile.backend, seed_of(profile)
    family = type(core).__qualname__ if profile.family == "unknown" else profile.family
    setup = [family, profile.role, getattr(core, "options", None), getattr(backend, "name", None)]
    if isinstance(seed, np.random.Generator):  # The number that it began with, unless the system chose that.
        seed = getattr(seed.bit_generator.seed_seq, "entropy", None)
        seed = seed if isinstance(seed, int) and seed < 2**64 else None
    setup += [seed, getattr(backend, "calibration_id", None)]
    if "AerSimulator" in lineage(backend):
        defaults = _plain(vars(backend._default_options()))
        setup.append([item for item in _plain(vars(backend.options)) if item not in defaults])
    elif "GenericBackendV2" in lineage(backend):  # These share a name, and differ in their random errors.
        setup.append({name: list(map(repr, gates.items())) for name, gates in backend.target.items()})
    flow = pass_manager.to_flow_controller() if hasattr(pass_manager, "to_flow_controller") else None
    return digest(_plain(setup), _passes(flow, {}))


def _passes(task: Any, seen: dict[int, str]) -> Any:
    """Each pass, with what it was built with as against what it notes down while it runs."""
    if hasattr(task, "tasks"):
        return [_passes(inner, seen) for inner in task.tasks]
    settings = {name: value for name, value in getattr(task, "__dict__", {}).items() if _PASS_SETTINGS.search(name)}
    for name, value in settings.items():
        if id(value) not in seen:  # Most passes hold the same large target.
            is_unordered = "basis" in name and isinstance(value, list | tuple)
            seen[id(value)] = digest(_plain(set(value) if is_unordered else value))
    return type(task).__name__, sorted((name, seen[id(value)]) for name, value in settings.items())


def _plain(thing: Any) -> Any:
    """Nested settings as data with a stable ``repr``. Other objects count by their class alone."""
    if thing is None or isinstance(thing, str | bool | int | Enum):
        return thing
    if isinstance(thing, np.ndarray) and thing.dtype.kind in "fc":
        return digest(thing + 0.0)
    if isinstance(thing, float | complex | np.generic):
        return thing.item() if isinstance(thing, np.generic) else thing
    if isinstance(thing, Mapping):
        return sorted((str(key), _plain(value)) for key, value in thing.items() if key not in _IGNORED)
    if isinstance(thing, set | frozenset):
        return sorted(map(str, thing))
    if isinstance(thing, list | tuple | range | np.ndarray):
        return [_plain(item) for item in thing]
    if isinstance(thing, CouplingMap):
        return sorted(thing.get_edges())
    if isinstance(thing, Target):
        return sorted((name, sorted(map(str, gates))) for name, gates in thing.items())
    if isinstance(thing, Instruction):
        return thing.name, list(map(str, thing.params))
    if "NoiseModel" in lineage(thing):  # Its order follows the hashes of strings, which differ between processes.
        return sorted(repr(_plain(error)) for error in thing.to_dict()["errors"])
    if isinstance(thing, Layout):
        return list(thing.get_physical_bits())
    if hasattr(thing, "model_dump"):  # Leaving out defaults lets a new option appear without changing this.
        return _plain(thing.model_dump(exclude_defaults=True))
    for method in ("to_dict", "to_sparse_list"):
        if hasattr(thing, method):
            return _plain(getattr(thing, method)())
    return _plain(vars(thing)) if dataclasses.is_dataclass(thing) else type(thing).__name__
