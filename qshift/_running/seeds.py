"""Random streams. A fixed integer seed makes Qiskit's primitives repeat their noise."""

from __future__ import annotations

import copy
from numbers import Integral
from typing import Any

import numpy as np

from .._errors import warn
from .primitives import Profile


def seed_of(profile: Profile) -> Any:
    """The primitive's seed: an integer, a generator or ``None``."""
    core = profile.core
    if profile.family in ("local", "statevector"):
        return core._seed
    if profile.family == "runtime":
        seed = core.options.simulator.seed_simulator
        return seed if isinstance(seed, Integral) else None
    if profile.family == "unknown":
        return None
    seeds = [
        getattr(core, "seed", None),
        (getattr(core.options, "run_options", None) or {}).get("seed_simulator"),
        getattr(core.options, "seed_simulator", None),
        None if profile.is_gaussian else getattr(profile.backend.options, "seed_simulator", None),
    ]
    return next((seed for seed in seeds if seed is not None), None)


def warn_of_repeats(profile: Profile, *, bindings: int, pubs: int, jobs: int) -> bool:
    """Warn, and return true, if a fixed seed gives the same noise to that many bindings, pubs or jobs."""
    if not isinstance(seed := seed_of(profile), Integral):
        return False
    if profile.family == "statevector" and profile.role == "sampler" and bindings > 1:
        where = "binding"
    elif (profile.is_gaussian or profile.family == "runtime") and pubs > 1:
        where = "pub"
    elif jobs > 1:
        where = "job"
    else:
        return False
    cure = f"seed=numpy.random.default_rng({seed})" if profile.family == "statevector" else "no seed"
    warn(
        f"{type(profile.core).__name__} has the fixed seed {seed}, so every {where} draws the same noise. Results "
        f"are then not independent, and can look better than they are. Give it {cure}, or use "
        f"qshift.Local{profile.role.title()}(seed={seed}), which is reproducible and never repeats."
    )
    return True


def skip_job(profile: Profile) -> None:
    """Move a seeded generator past a job that was replayed, so that new jobs do not repeat its noise."""
    if isinstance(stream := seed_of(profile), np.random.Generator):
        stream.spawn(1)
        if profile.family != "local":
            stream.bit_generator.state = type(stream.bit_generator)(stream.integers(2**63)).state


def with_own_stream(profile: Profile, number: int) -> Any:
    """The primitive for job ``number`` on an executor, where copies of one seed would give one noise."""
    seed = seed_of(profile)
    if seed is None:
        return profile.primitive
    stream = seed.spawn(1)[0] if isinstance(seed, np.random.Generator) else np.random.default_rng([seed, number])
    core, integer = copy.copy(profile.core), int(stream.integers(2**31))
    if profile.family in ("local", "statevector"):
        core._seed = stream
    elif profile.family == "runtime":
        core.options = copy.deepcopy(core.options)
        core.options.simulator.seed_simulator = integer
    else:
        core._options = copy.copy(core.options)
        if profile.family == "backend":
            core.options.seed_simulator = integer
        else:
            core._seed = None
            core.options.run_options = {**core.options.run_options, "seed_simulator": integer}
    for wrapper, inner in zip(profile.layers[-2::-1], profile.layers[::-1], strict=False):
        outer = copy.copy(wrapper)
        vars(outer).update({name: core for name, held in vars(wrapper).items() if held is inner})
        core = outer
    return core
