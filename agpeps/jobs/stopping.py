"""Signals and the time limit."""

import re
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

from agpeps.errors import InputError, StopRequestedError

_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGINT", "SIGUSR1") if hasattr(signal, name)]
_UNITS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}


def parse_duration(text: str) -> float:
    """Seconds, from "90", "30m", "1.5h", "2d", "HH:MM:SS" or "D-HH:MM:SS"."""
    seconds = 0.0
    if found := re.fullmatch(r"(\d+(?:\.\d*)?(?:e[+-]?\d\d?)?|\.\d+) ?([smhd]?)", text.strip().lower()):
        seconds = float(found[1]) * _UNITS[found[2]]
    elif found := re.fullmatch(r"(?:(\d{1,9})-)?(\d{1,9}):(\d\d):(\d\d)", text.strip()):
        seconds = sum(int(part or 0) * unit for part, unit in zip(found.groups(), (86400, 3600, 60, 1)))
    if not seconds:
        raise InputError(f"--time-limit {text}: expected a positive time, such as 3600, 90m, 12h or 11:50:00")
    return seconds


class Stop:
    """Called to ask whether the run should stop. The time limit counts from now.

    It takes effect only after the first piece of work, so that even a tiny limit gets a run to its end in time.
    """

    def __init__(self, time_limit: float | None = None) -> None:
        self._deadline = None if time_limit is None else time.monotonic() + time_limit
        self.reason = ""
        self.has_progressed = False
        self._at_once = False

    def __call__(self) -> bool:
        if not self.reason and self.has_progressed and self._deadline and time.monotonic() > self._deadline:
            self.reason = "the time limit"
        return bool(self.reason)

    @contextmanager
    def at_once(self) -> Iterator[None]:
        """For work that has nothing to save: a signal raises `StopRequestedError` wherever it strikes."""
        self._at_once = True
        try:
            yield
        finally:
            self._at_once = False

    @contextmanager
    def on_signals(self) -> Iterator[None]:
        def note(number: int, frame: FrameType | None) -> None:
            self.reason = signal.Signals(number).name
            if self._at_once:
                raise StopRequestedError

        handled = _SIGNALS if threading.current_thread() is threading.main_thread() else ()
        before = {number: signal.signal(number, note) for number in handled}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)
