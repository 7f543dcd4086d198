"""Kernels that have two forms: a portable one for every library, and a compiled one that autoray holds for NumPy."""

import importlib
import os
from collections.abc import Callable
from typing import Any

import autoray

from agpeps.arrays.backend import Backend
from agpeps.errors import InputError, suggestion

SWITCH = "AGPEPS_KERNELS"
FORMS = ("compiled", "portable")


def chosen_form() -> str:
    """The form that NumPy runs."""
    form = os.environ.get(SWITCH, "").strip().lower() or FORMS[0]
    if form not in FORMS:
        raise InputError(f"{SWITCH} = {form!r} in the environment: {suggestion(form, FORMS)}")
    return form


class TwoForms:
    """An autoray function whose default is `portable`. For NumPy it is `compiled`, given as "module:name".

    That module, and Numba with it, is imported on first use.
    """

    def __init__(self, name: str, portable: Callable[..., Any], compiled: str) -> None:
        self._name, self.portable = name, portable
        module, _, attribute = compiled.partition(":")

        def load(*arguments: Any) -> Any:
            return getattr(importlib.import_module(module), attribute)(*arguments)

        def default(*arguments: Any) -> Any:
            return portable(*arguments)

        autoray.compose(default, name=name).register("numpy", load)
        self._compiled = load

    def on(self, backend: Backend) -> Callable[..., Any]:
        return self.portable if chosen_form() == "portable" else autoray.get_lib_fn(backend.name, self._name)

    def is_compiled(self, backend: Backend) -> bool:
        return self.on(backend) is self._compiled
