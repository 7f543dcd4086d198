"""Finite fermionic PEPS and variational Monte Carlo for the 2D Hubbard model.

Names are imported on first use, so `import agpeps` loads no array library.
"""

import importlib
from typing import TYPE_CHECKING, Any

from agpeps.errors import AccuracyWarning, InputError, NumericalError
from agpeps.version import __version__

if TYPE_CHECKING:
    from agpeps.api.functions import measure, optimize, sample, simple_update
    from agpeps.api.result import Result
    from agpeps.api.state import State, from_quimb, load
    from agpeps.arrays.backend import Backend
    from agpeps.arrays.registry import register_backend
    from agpeps.grassmann.dispatch import GrassmannTensor
    from agpeps.models.hubbard import Hubbard

__all__ = [
    "AccuracyWarning",
    "Backend",
    "GrassmannTensor",
    "Hubbard",
    "InputError",
    "NumericalError",
    "Result",
    "State",
    "__version__",
    "from_quimb",
    "load",
    "measure",
    "optimize",
    "register_backend",
    "sample",
    "simple_update",
]

_HOMES = {
    "api.functions": ("measure", "optimize", "sample", "simple_update"),
    "api.result": ("Result",),
    "api.state": ("State", "from_quimb", "load"),
    "arrays.backend": ("Backend",),
    "arrays.registry": ("register_backend",),
    "grassmann.dispatch": ("GrassmannTensor",),
    "models.hubbard": ("Hubbard",),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"agpeps.{home}"), name)
    raise AttributeError(f"module 'agpeps' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
