"""Derivatives of any order and the metric tensor of Qiskit circuits, with error bars.

The folders follow a request through the library: ``_analysis``, ``_planning``, ``_running``, ``_combining``.
"""

from ._combining.estimate import Estimate
from ._combining.reconstruction import Reconstruction
from ._errors import JobError, QShiftError, QShiftWarning
from ._expectation import Expectation
from ._plan import Plan
from ._planning.rules import CentralDifference, ForwardDifference, ParameterShift, Scaled
from ._planning.shots import ShotBudget, TargetError
from ._running.options import JobOptions
from ._running.readings import Cost
from ._simulator.estimator import LocalEstimator
from ._simulator.sampler import LocalSampler
from ._state import VariationalState

__version__ = "1.0.0"
