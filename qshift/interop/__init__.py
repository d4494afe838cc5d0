"""Drop-in parts for other Qiskit packages, each an optional extra.

``qshift.interop.algorithms`` serves qiskit-algorithms, and ``qshift.interop.machine_learning`` serves
qiskit-machine-learning. The two packages have separate base classes, so each has gradients of its own.
"""

import importlib
from types import ModuleType

__all__ = ["algorithms", "machine_learning"]


def __getattr__(name: str) -> ModuleType:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}; it has the modules {__all__}")
    return importlib.import_module(f"{__name__}.{name}")
