"""What to do about an error from a job. Classes are known by name, so that Runtime need not be imported."""

from __future__ import annotations

import re
from typing import Any, Literal

from .primitives import lineage

_TIMED_OUT = {"TimeoutError", "JobTimeoutError"}
# The job itself has ended badly, as against the wait for it.
_ENDED = {"JobError", "RuntimeInvalidStateError", "RuntimeJobMaxTimeoutError", "CancelledError"}
# Invalid input, a cancelled job, a closed session, an exceeded time limit: trying again changes nothing.
_FINAL = {
    *("ValueError", "TypeError", "LookupError", "AttributeError", "AssertionError", "NotImplementedError"),
    *("MemoryError", "ImportError", "Warning", "PicklingError", "CancelledError", "QShiftError"),
    *("IBMRuntimeError", "IBMNotAuthorizedError", "IBMAccountError", "AerError", "CircuitError", "TranspilerError"),
}
# How IBM's service words a job that failed its validation.
_REJECTED = re.compile(r"Error code (1002|1003|1005|1517)\b|valid", re.IGNORECASE)


def remedy(error: Exception, job: Any, has_service: bool) -> Literal["wait", "resend", "stop"]:
    """Wait again for a job that may be alive, send again one that failed by chance, or stop.

    ``job`` is ``None`` if the error came from submitting. A job on a service is given up only once it is known to
    have ended badly, since it has been paid for.
    """
    kinds = lineage(error)
    if job is not None and (kinds & _TIMED_OUT or (has_service and not kinds & _ENDED and not _has_failed(job))):
        return "wait"
    if has_service and kinds & _TIMED_OUT:  # The service may have taken the job though its answer never came.
        return "stop"
    is_rejected = "RuntimeJobFailureError" in kinds and _REJECTED.search(str(error))
    return "stop" if kinds & _FINAL or is_rejected or type(error).__name__ == "QiskitError" else "resend"


def _has_failed(job: Any) -> bool:
    try:
        status = job.status()
    except Exception:
        return False
    return getattr(status, "name", status) in ("ERROR", "CANCELLED")
