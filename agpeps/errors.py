"""The exceptions and the warning that agpeps raises."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """An argument, job or file cannot be used. The message names the cause and the way out."""


class NumericalError(ArithmeticError):
    """A computation met a fault that it could not recover from."""


class RankError(RuntimeError):
    """Another MPI rank failed."""


class StopRequestedError(Exception):
    """The piece of work in hand was dropped because the run was asked to stop."""


class AccuracyWarning(UserWarning):
    """A result is doubtful, or a fault was recovered from."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return "did you mean ...?" for a near miss, and the list of choices otherwise."""
    names = {name.lower(): name for name in known}
    close = difflib.get_close_matches(word.lower(), names, n=1)
    return f"did you mean {names[close[0]]!r}?" if close else f"choose from {', '.join(names.values())}"
