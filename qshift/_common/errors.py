"""The errors and the warning that qshift raises, and the checks shared by every stage."""

from __future__ import annotations

import functools
import importlib
import math
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral, Real
from pathlib import Path
from types import FrameType, ModuleType
from typing import Any

MAX_NUMBERS = 50_000_000
"""The most numbers in any one array that a request may need: 400 MB of floats."""

MAX_COVARIANCES = 2**24
"""The most covariances that the embedded estimator reports for one pub. Pubs for it are cut to fit."""

_caveats: ContextVar[list[str] | None] = ContextVar("caveats", default=None)


class QShiftError(Exception):
    """Base of every error that qshift raises.

    Errors about input are also a ``ValueError`` or a ``TypeError``, and come before any job is sent.

    Example:
        >>> import qshift
        >>> try:
        ...     qshift.CentralDifference(step=0)
        ... except qshift.QShiftError as error:
        ...     print(error)
        step must be a positive finite number, not 0.
    """


class JobError(QShiftError, RuntimeError):
    """A job failed for good, or returned results that cannot be right.

    The message says what finished and how to resume; ``__cause__`` is the primitive's own error. When it comes
    out of ``minimize``, its ``result`` holds the progress so far.

    Example:
        >>> import qshift
        >>> issubclass(qshift.JobError, qshift.QShiftError)
        True
    """

    result: Any = None


class QShiftWarning(UserWarning):
    """A result is not as good as it looks, or as was asked for. The message names the cure.

    Example:
        >>> import warnings, qshift
        >>> warnings.simplefilter("error", qshift.QShiftWarning)  # stop rather than go on
    """


class InputError(QShiftError, ValueError):
    """An argument has a value that cannot be used."""


class InputTypeError(QShiftError, TypeError):
    """An argument has a type that cannot be used."""


class UnsupportedCircuitError(InputError):
    """A circuit holds an instruction that cannot be handled correctly."""


class DomainError(InputError):
    """An angle has no value at a point."""


class TooLargeError(InputError):
    """A request would exhaust the machine's memory."""


def check_size(numbers: int, what: str, way_out: str, limit: int = MAX_NUMBERS) -> None:
    """Refuse to build ``what`` if it holds more than ``limit`` numbers."""
    if numbers > limit:
        size = f"{numbers:,}" if numbers < 10**21 else f"about 10^{math.log10(numbers):.0f}"
        raise TooLargeError(f"Too large: {what} needs {size} numbers, and the limit is {limit:,}. {way_out}")


def whole_number(name: str, value: object, minimum: int) -> int:
    """Return ``value`` as an int, if it is an integer of at least ``minimum``."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InputTypeError(f"{name} must be an integer, not {value!r}.")
    if int(value) < minimum:
        raise InputError(f"{name} must be at least {minimum}, not {value!r}.")
    if int(value) > 2**53:
        raise InputError(f"{name} must be at most 2^53, not {value!r}.")
    return int(value)


def positive_number(name: str, value: object) -> float:
    """Return ``value`` as a float, if it is a positive finite number."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputTypeError(f"{name} must be a number, not {value!r}.")
    if not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a positive finite number, not {value!r}.")
    if not 1e-100 < float(value) < 1e100:
        raise InputError(f"{name} must lie between 1e-100 and 1e100, so that it can be squared, not {value!r}.")
    return float(value)


class MissingExtraError(QShiftError, ImportError):
    """An optional package is not installed."""


def require_extra(module: str, package: str, extra: str) -> ModuleType:
    """Import an optional package, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"This part of qshift needs {package}. Run `pip install {package}`, or install qshift with its "
            f"[{extra}] extra."
        ) from error


def warn(message: str) -> None:
    """Issue a ``QShiftWarning`` that points at the user's line."""
    inside = str(Path(__file__).parents[1]), functools.__file__  # A cached property is called from there.
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(inside):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, QShiftWarning, stacklevel=level)


def note_caveat(message: str) -> None:
    """Attach a warning to the result in hand, so that a journal can give it again with that result."""
    if (noted := _caveats.get()) is not None and message not in noted:
        noted.append(message)


def caveat(message: str) -> None:
    """Warn of a result, and attach the warning to it."""
    note_caveat(message)
    warn(message)


@contextmanager
def noting_caveats() -> Iterator[list[str]]:
    """Collect the caveats on the results that are made meanwhile."""
    token = _caveats.set(noted := list[str]())
    try:
        yield noted
    finally:
        _caveats.reset(token)
        for message in noted:
            note_caveat(message)
