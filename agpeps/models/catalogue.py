"""Models by name, as job files and state files describe them."""

from collections.abc import Mapping
from typing import Any

from agpeps.errors import InputError
from agpeps.models.hubbard import Hubbard
from agpeps.models.model import Model
from agpeps.settings import checked, word

MODELS = {"hubbard": Hubbard}


def build_model(description: Mapping[str, Any]) -> Model:
    arguments = dict(description)
    if "name" not in arguments:
        raise InputError(f"name is missing: add name = {' or '.join(map(repr, MODELS))}")
    kind = MODELS[checked("name", arguments.pop("name"), word(*MODELS))]
    kind.settings_class.check(arguments)
    return kind(**arguments)
