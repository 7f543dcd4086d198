"""Kernels that have two forms: a portable one for every library, and compiled ones that autoray holds for some."""

import importlib
import logging
import os
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import autoray

from agpeps.arrays.backend import Backend
from agpeps.errors import InputError, suggestion

SWITCH = "AGPEPS_KERNELS"
FORMS = ("compiled", "portable", "cuda")
"""The last is like the first, but also turns on the CUDA form where a GPU is only imitated."""

_NUMBA_MODULES: list[str] = []
"""Those that hold a compiled form for NumPy."""


def chosen_form() -> str:
    """The form that is asked for where there is a compiled one."""
    form = os.environ.get(SWITCH, "").strip().lower() or FORMS[0]
    if form not in FORMS:
        raise InputError(f"{SWITCH} = {form!r} in the environment: {suggestion(form, FORMS)}")
    return form


def wants_cuda(backend: Backend) -> bool:
    return chosen_form() == "cuda" or not backend._emulates_cuda


@cache
def compiler_fault() -> str | None:
    """Why nothing can be compiled here, if that is so. The kernels use private parts of Numba, which may change."""
    name = "Numba"
    try:
        numba = importlib.import_module("numba")
        name += f" {numba.__version__}"
        if numba.config.DISABLE_JIT:
            return "NUMBA_DISABLE_JIT switches Numba's compiler off"
        for module in _NUMBA_MODULES:
            importlib.import_module(module)
        _load("agpeps.arrays.trial:run_trial")
    except Exception as error:
        cause = " ".join(f"{type(error).__name__}: {error}".split())
        return f"{name} cannot compile them ({cause[:300]})"
    return None


@cache
def _can_compile() -> bool:
    if fault := compiler_fault():
        logging.getLogger("agpeps").warning(
            "the kernels run in their portable form, which is several times slower, as %s", fault
        )
    return not fault


class TwoForms:
    """An autoray function whose default is `portable`. Libraries have `compiled` ones, given as "module:name".

    Such a module, and Numba with it, is imported on first use. If Numba fails, the portable form runs instead.
    """

    def __init__(self, name: str, portable: Callable[..., Any], **compiled: str) -> None:
        self._name, self.portable = name, portable

        def default(*arguments: Any) -> Any:
            return portable(*arguments)

        self._default, composed = default, autoray.compose(default, name=name)
        for library, place in compiled.items():
            composed.register(library, partial(_load, place))
        _NUMBA_MODULES.append(compiled["numpy"].partition(":")[0])

    def on(self, backend: Backend) -> Callable[..., Any]:
        if chosen_form() == "portable":
            return self.portable
        form: Callable[..., Any] = autoray.get_lib_fn(backend.name, self._name)
        return form if form is self._default or _can_compile() else self.portable

    def is_compiled(self, backend: Backend) -> bool:
        return self.on(backend) not in (self.portable, self._default)


def _load(place: str, *arguments: Any) -> Any:
    module, _, attribute = place.partition(":")
    return getattr(importlib.import_module(module), attribute)(*arguments)
