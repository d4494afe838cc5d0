"""Derivatives of any order and the metric tensor of Qiskit circuits, with error bars."""

from ._errors import JobError, QShiftError, QShiftWarning

__version__ = "1.0.0"

__all__ = ["JobError", "QShiftError", "QShiftWarning"]
