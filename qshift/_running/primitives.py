"""What kind of primitive the user gave, and what follows from that. Aer and Runtime are never imported here."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2
from qiskit.providers import BackendV2
from qiskit.transpiler import Target

from .._errors import InputTypeError

Role = Literal["estimator", "sampler"]

_FAMILIES = {
    "qshift._simulator": "local",
    "qiskit.primitives.statevector": "statevector",
    "qiskit.primitives.backend": "backend",
    "qiskit_aer.primitives": "aer",
    "qiskit_ibm_runtime": "runtime",
}
_RUNTIME_EXECUTIONS = 10_000_000  # IBM's limit on circuits × shots in one job.
_RUNTIME_NUMBERS = 4_000_000  # 43 MB once encoded, under the 50 MB that is the lower of IBM's two payload limits.
_SAMPLES_IN_MEMORY = 10_000_000
_NUMBERS_IN_MEMORY = 2**24


def lineage(thing: object) -> set[str]:
    """The names of an object's class and of all its bases."""
    return {base.__name__ for base in type(thing).__mro__}


def precision_for(shots: int) -> float:
    """The precision that gives exactly ``shots``. A bare 1/√N can round to N + 1."""
    precision = 1 / math.sqrt(shots)
    while shots_for(precision) > shots:
        precision = math.nextafter(precision, math.inf)
    return precision


def shots_for(precision: float | None) -> int:
    """The shots that Qiskit's estimators take for a precision; 0 stands for an exact result."""
    return math.ceil(1.0 / precision**2) if precision else 0


def _family(primitive: object) -> str | None:
    modules = (base.__module__ for base in type(primitive).__mro__)
    return next((name for module in modules for start, name in _FAMILIES.items() if module.startswith(start)), None)


@dataclass(frozen=True)
class Profile:
    """A primitive, as the user gave it. Options are read afresh each time, since users change them."""

    primitive: Any
    role: Role

    def __post_init__(self) -> None:
        kinds, wanted = lineage(self.primitive), self.role.title()
        if f"Base{wanted}V1" in kinds or "BasePrimitiveV1" in kinds:
            raise InputTypeError(
                f"{type(self.primitive).__name__} is a V1 primitive. Pass a V2 one, such as "
                f"qiskit_aer.primitives.{wanted}V2()."
            )
        other = "BaseSamplerV2" if self.role == "estimator" else "BaseEstimatorV2"
        runs = callable(getattr(self.primitive, "run", None)) and not isinstance(self.primitive, type)
        if not runs or other in kinds or isinstance(self.primitive, BackendV2):
            raise InputTypeError(
                f"{self.role} must be an instance of a V2 {wanted}, not {self.primitive!r}. Leave it out for the "
                f"embedded simulator, or wrap a backend in qiskit_ibm_runtime.{wanted}V2(mode=backend)."
            )

    @cached_property
    def layers(self) -> list[Any]:
        """The primitive, then each primitive that it wraps. A wrapper that logs or counts is seen through."""
        layers = [self.primitive]
        while _family(layers[-1]) is None:
            held = getattr(layers[-1], "__dict__", {}).values()
            inner = [item for item in held if isinstance(item, BaseEstimatorV2 | BaseSamplerV2)]
            if len(inner) != 1 or any(inner[0] is layer for layer in layers):
                break
            layers.append(inner[0])
        return layers

    @property
    def core(self) -> Any:
        """The primitive that does the work."""
        return self.layers[-1]

    @cached_property
    def family(self) -> str:
        """One of local, statevector, aer, backend, runtime and unknown."""
        return _family(self.core) or "unknown"

    @property
    def is_embedded(self) -> bool:
        """Whether this is the embedded simulator itself."""
        return self.family == "local" and len(self.layers) == 1

    @property
    def is_gaussian(self) -> bool:
        """Whether it adds noise of a fixed width in place of sampling."""
        return self.role == "estimator" and self.family in ("statevector", "aer")

    @property
    def has_backend(self) -> bool:
        """Whether it samples from a backend, which may be a device."""
        return self.family in ("backend", "runtime")

    @property
    def backend(self) -> Any:
        """The backend behind the primitive, if there is one."""
        return getattr(self.core, "_backend", None)

    @cached_property
    def target(self) -> Target | None:
        """The gates and couplings of the device that is used or modelled."""
        if "AerSimulator" in lineage(self.backend):
            return getattr(self.backend, "_target", None)
        return getattr(self.backend, "target", None)

    @property
    def is_strict(self) -> bool:
        """Whether circuits outside the target would be rejected."""
        ibm = self.family == "runtime" or (self.family == "backend" and _family(self.backend) == "runtime")
        return ibm and self.target is not None

    @property
    def service(self) -> Any:
        """The service from which jobs can be fetched by id, if there is one."""
        services = (getattr(layer, name, None) for layer in self.layers for name in ("service", "_service"))
        return next((service for service in services if callable(getattr(service, "job", None))), None)

    @property
    def default_shots(self) -> int:
        """The shots taken when none are asked for; 0 if the result is exact or the number is unknown."""
        if self.is_embedded and self.role == "sampler":
            return 0
        for holder in (self.core, getattr(self.core, "options", None)):
            if isinstance(shots := getattr(holder, "default_shots", None), int):
                return shots
            if isinstance(precision := getattr(holder, "default_precision", None), int | float):
                return shots_for(precision)
        return 4096 if self.family == "runtime" else 0

    def spending(self) -> Callable[[int], int]:
        """The shots really spent on a circuit, given those asked for.

        Runtime's twirling rounds up to whole randomizations, and its ZNE repeats them for each noise factor.
        """
        if self.family != "runtime" or not hasattr(self.core, "finalize_options"):
            return int
        from qiskit_ibm_runtime.executor.calculate_twirling_shots import calculate_twirling_shots
        from qiskit_ibm_runtime.executor_estimator.utils import resolve_noise_factors

        options = self.core.finalize_options()
        twirling = options.twirling
        amplified = self.role == "estimator" and options.resilience.zne_mitigation
        repeats = len(resolve_noise_factors(options.resilience.zne)[0]) if amplified else 1

        def spent(shots: int) -> int:
            if twirling.enable_gates or twirling.enable_measure:
                split = calculate_twirling_shots(shots, twirling.num_randomizations, twirling.shots_per_randomization)
                shots = math.prod(split)
            return repeats * shots

        return spent

    def trajectories(self, qubits: int) -> int:
        """How many random trajectories Aer's estimator averages while it reports no error; 0 if none."""
        if self.family != "aer" or self.role != "estimator":
            return 0
        options = {**vars(self.backend.options), **self.core.options.run_options}
        noise, method, shots = options.get("noise_model"), options.get("method"), options.get("shots", 1024)
        exact = method in ("density_matrix", "superop") or (method == "automatic" and 2**qubits < shots)
        return 0 if noise is None or noise.is_ideal() or exact else int(shots)

    @property
    def max_executions(self) -> float:
        """The most circuits × shots in one job."""
        if self.family == "runtime":
            return _RUNTIME_EXECUTIONS
        if self.role == "estimator":
            return math.inf
        return _SAMPLES_IN_MEMORY * (10 if self.family == "local" else 1)

    @property
    def max_numbers(self) -> int:
        """The most bound values in one job."""
        return _RUNTIME_NUMBERS if self.family == "runtime" else _NUMBERS_IN_MEMORY
