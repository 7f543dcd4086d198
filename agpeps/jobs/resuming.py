"""Whether a checkpoint still applies to a job that may have been edited."""

import hashlib
import json
from typing import Any

import numpy as np

from agpeps.api.state import State, peps_of
from agpeps.errors import InputError
from agpeps.io.container import Tree
from agpeps.jobs.job import Stage
from agpeps.models.observables import Observable
from agpeps.settings import shown

_EXTENDS = {
    "simple_update": set(),
    "optimize": {
        "steps",
        "samples",
        "chi",
        "precision",
        "compression",
        "method",
        "solver",
        "rate",
        "shift",
        "momentum",
        "power",
    },
    "measure": {"samples", "target_error"},
}
"""The keys that may change while a stage keeps its progress."""


def settings_of(stage: Stage) -> dict[str, Any]:
    """The keys that a stage sets, as JSON gives them back. Threads change no result."""
    values = {key: getattr(stage.options, key) for key in sorted(stage.options.model_fields_set - {"threads"})}
    defaults = type(stage.options).model_fields
    changed = {key: value for key, value in values.items() if value != defaults[key].default}
    return dict(json.loads(json.dumps(changed, default=Observable.fingerprint)))


def lineage(parent: str, stage: Stage) -> str:
    """A fingerprint of all that led to the state after `stage`."""
    if stage.do == "measure":
        return parent
    return hashlib.sha256(json.dumps([parent, stage.do, settings_of(stage)]).encode()).hexdigest()


def fingerprint(state: State | None) -> str:
    if state is None:
        return ""
    peps = peps_of(state)
    return hashlib.sha256(peps.backend.download(peps.parameters()).tobytes()).hexdigest()


def differences(old: dict[str, Any], new: dict[str, Any]) -> dict[str, str]:
    def describe(key: str) -> str:
        before: Any = old.get(key)
        after: Any = new.get(key)
        if isinstance(before, dict) and isinstance(after, dict):
            return f"in {key}, {next(iter(differences(before, after).values()))}"
        if np.ndim(before) == 2 and np.shape(before) == np.shape(after):
            row, col = np.argwhere(np.not_equal(before, after))[0]
            return f"{key}[{row}][{col}] was {old[key][row][col]} and is now {new[key][row][col]}"
        before, after = ("unset" if value is None else shown(value) for value in (before, after))
        return f"{key} was {before} and is now {after}"

    return {key: describe(key) for key in old | new if old.get(key) != new.get(key)}


def check_same_problem(saved: Tree, model: dict[str, Any] | None, seed: int | None) -> None:
    old, new = (dict(description or {}) for description in (saved["model"], model))
    for description in (old, new):
        if "up" in description:
            description["electrons"] = description["up"] + description["down"]
    if changes := differences(old, new):
        raise InputError(
            f"cannot resume, as the model has changed: {'; '.join(changes.values())}. Choose another --out"
        )
    if seed not in (None, saved["seed"]):
        raise InputError(f"cannot resume, as the seed was {saved['seed']} and is now {seed}. Choose another --out")


def reason_to_restart(saved: Tree, stage: Stage, parent: str) -> str | None:
    """Why the progress in a stage's checkpoint cannot be kept, if it cannot."""
    if saved["do"] != stage.do:
        return f"it was {saved['do']!r} and is now {stage.do!r}"
    if saved["parent"] != parent:
        return "the state that it starts from has changed"
    changes = differences(saved["settings"], settings_of(stage))
    return "; ".join(text for key, text in changes.items() if key not in _EXTENDS[stage.do]) or None
