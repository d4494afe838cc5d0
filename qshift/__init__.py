"""Derivatives of any order and the metric tensor of Qiskit circuits, with error bars.

Each folder holds one subject: see docs/architecture.md.
"""

import importlib as _importlib
from typing import TYPE_CHECKING as _TYPE_CHECKING

from ._common.cost import Cost
from ._common.errors import JobError, QShiftError, QShiftWarning
from ._estimate import Estimate
from ._expectation import Expectation
from ._jobs.options import JobOptions
from ._optimize.minimize import minimize
from ._optimize.progress import History
from ._plan import Plan
from ._quantities.cvar import CVaR
from ._quantities.projector import Projector
from ._rules.parameter_shift import CentralDifference, ForwardDifference, ParameterShift, Scaled
from ._rules.reconstruction import Reconstruction
from ._shots.forms import ShotBudget, TargetError
from ._simulator.estimator import LocalEstimator
from ._simulator.sampler import LocalSampler
from ._state import VariationalState

if _TYPE_CHECKING:
    from . import interop as interop
    from . import plot as plot
    from . import statistics as statistics

__version__ = "1.2.0"

__all__ = [
    "CVaR",
    "CentralDifference",
    "Cost",
    "Estimate",
    "Expectation",
    "ForwardDifference",
    "History",
    "JobError",
    "JobOptions",
    "LocalEstimator",
    "LocalSampler",
    "ParameterShift",
    "Plan",
    "Projector",
    "QShiftError",
    "QShiftWarning",
    "Reconstruction",
    "Scaled",
    "ShotBudget",
    "TargetError",
    "VariationalState",
    "minimize",
]


def __getattr__(name: str) -> object:
    if name not in ("interop", "plot", "statistics"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return _importlib.import_module(f"{__name__}.{name}")
