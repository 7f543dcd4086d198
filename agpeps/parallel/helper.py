"""A process that takes batches of walkers for its parent. It talks over its standard input and output alone."""

import os
import pickle
import signal
import subprocess
import sys
from contextlib import suppress
from typing import Any

from agpeps.arrays.backend import keep_freed_memory
from agpeps.sampling.sampler import Sampler

_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


class Helper:
    """The parent's end. The process is a fresh interpreter, so the user's script needs no main guard."""

    def __init__(self) -> None:
        program = f"import sys; sys.path[:] = {sys.path!r}; from agpeps.parallel.helper import serve; serve()"
        self._process = subprocess.Popen(
            [sys.executable, "-c", program],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | _ONE_THREAD,
            start_new_session=True,
        )
        self._sampler: Sampler | None = None

    def start(self, sampler: Sampler, method: str, calls: list[tuple[Any, ...]]) -> None:
        recipe = None if sampler is self._sampler else (sampler.peps, sampler.model, sampler.accuracy)
        self._sampler = sampler
        assert self._process.stdin is not None
        with suppress(BrokenPipeError):  # `finish` reports it
            pickle.dump((recipe, method, calls), self._process.stdin, pickle.HIGHEST_PROTOCOL)
            self._process.stdin.flush()

    def finish(self) -> list[Any]:
        assert self._process.stdout is not None
        try:
            answer = pickle.load(self._process.stdout)
        except (EOFError, pickle.UnpicklingError):
            status = self._process.wait()
            raise RuntimeError(
                f"a sampling process ended with status {status}; if memory ran out, lower threads"
            ) from None
        if isinstance(answer, Exception):
            raise answer
        return list(answer)

    def close(self) -> None:
        self._process.kill()
        with suppress(OSError), self._process:
            pass


def serve() -> None:
    """The helper's end. A batch system signals all processes of a job, but it is the parent that saves and stops."""
    for name in ("SIGTERM", "SIGINT", "SIGUSR1"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), signal.SIG_IGN)
    parent, channel = os.getppid(), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    keep_freed_memory()

    def poll() -> None:
        if os.getppid() != parent:
            os._exit(0)

    try:
        while True:
            recipe, method, calls = pickle.load(sys.stdin.buffer)
            answer: Any
            try:
                if recipe:
                    peps, model, accuracy = recipe
                    sampler = Sampler(peps, model, accuracy, poll)
                with sampler.backend.working():
                    answer = [getattr(sampler, method)(*call) for call in calls]
            except Exception as error:
                answer = error
            pickle.dump(answer, channel, pickle.HIGHEST_PROTOCOL)
            channel.flush()
    except (EOFError, BrokenPipeError, pickle.UnpicklingError):
        os._exit(0)
