"""What to do about an error from a job. Classes are known by name, so that Runtime need not be imported."""

from __future__ import annotations

from typing import Literal

from .primitives import lineage

_TIMED_OUT = {"TimeoutError", "JobTimeoutError"}
_UNREACHABLE = {"OSError", "IBMApiError", "ApiError", "RequestException"}
# Invalid input, a cancelled job, a closed session, an exceeded time limit: trying again changes nothing.
_FINAL = {
    *("ValueError", "TypeError", "LookupError", "AttributeError", "AssertionError", "NotImplementedError"),
    *("MemoryError", "Warning", "PicklingError", "CancelledError", "QShiftError"),
    *("IBMRuntimeError", "IBMNotAuthorizedError", "IBMAccountError", "AerError", "CircuitError", "TranspilerError"),
}


def remedy(error: Exception, *, is_submitted: bool, has_service: bool) -> Literal["wait", "resend", "stop"]:
    """Wait again for a job that may still be running, send again one that failed by chance, or stop."""
    kinds = lineage(error)
    if kinds & _TIMED_OUT or (has_service and kinds & _UNREACHABLE):
        if is_submitted:
            return "wait"
        if has_service:  # The service may have taken the job though its answer never came.
            return "stop" if kinds & _TIMED_OUT else "resend"
    return "stop" if kinds & _FINAL or type(error).__name__ == "QiskitError" else "resend"
