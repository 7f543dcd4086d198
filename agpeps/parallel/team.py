"""The cores of one rank, which share out batches of walkers."""

import logging
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import pairwise
from threading import Event
from typing import Any

import numpy as np

from agpeps.arrays.backend import Backend, keep_freed_memory
from agpeps.boundary.grid import Accuracy
from agpeps.errors import StopRequestedError
from agpeps.models.model import Model
from agpeps.parallel.communicator import Communicator
from agpeps.parallel.helper import Helper
from agpeps.peps.network import Peps
from agpeps.sampling.footprint import Size, footprint
from agpeps.sampling.sampler import Sampler

HELPERS_AFTER_SECONDS = 1.0
"""Helper processes take a while to start, so they wait until about this much work has come."""

HELPER_BYTES = 1 << 28
"""Each helper holds a copy of the compiled state. Beyond this size, products are large enough for threads."""


class Team:
    """Where work runs: a backend, this rank's threads, and the other ranks."""

    def __init__(
        self, backend: Backend, comm: Communicator, threads: int | None = None, stop: Callable[[], bool] = lambda: False
    ) -> None:
        self.backend, self.comm, self.stop = backend, comm, stop
        self.threads = threads or comm.cores
        self._helpers: list[Helper] = []
        self._abandoned = Event()
        self._work = 0.0

    @contextmanager
    def active(self) -> Iterator["Team"]:
        """Hold the libraries to one thread for the batches, and end all helpers afterwards."""
        keep_freed_memory()
        try:
            with self.comm.guard(), self.backend.working(), self.backend.limit_threads(1):
                yield self
        finally:
            self._dismiss()

    @contextmanager
    def alone(self) -> Iterator["Team"]:
        """Work as if there were no other ranks."""
        shared, self.comm = self.comm, Communicator()
        try:
            yield self
        finally:
            self.comm = shared

    def note(self, message: str, level: int = logging.WARNING) -> None:
        """Log something that all ranks know, once."""
        if self.comm.rank == 0:
            logging.getLogger("agpeps").log(level, message)

    def poll(self) -> None:
        if self._abandoned.is_set() or self.stop():
            raise StopRequestedError

    def sampler(self, peps: Peps, model: Model | None, accuracy: Accuracy) -> Sampler:
        return Sampler(peps, model, accuracy, self.poll)

    def map(
        self,
        sampler: Sampler,
        method: str,
        configurations: np.ndarray,
        extra: Callable[[int], tuple[Any, ...]] = lambda start: (),
        passes: int = 1,
    ) -> list[Any]:
        """Call a method of `sampler` on batches of `configurations`. `extra(start)` gives its other arguments."""
        backend, need, count = self.backend, footprint(Size.of(sampler.peps), sampler.accuracy), len(configurations)
        workers = min(self.threads, count) if backend.threaded else 1
        processes = backend.small_products_lock and need.compiled < HELPER_BYTES
        self._work += passes * sampler.peps.lattice.sites * (4e-4 + count * (2e-5 + 1e-8 * need.step))
        if processes and self._work < HELPERS_AFTER_SECONDS:
            workers = 1
        batches = min(count, workers * -(-count // (workers * backend.batch_size(need.step, need.walker))))
        calls = [(configurations[a:b], *extra(a)) for a, b in pairwise(_cuts(count, batches))]
        shares = [calls[a:b] for a, b in pairwise(_cuts(len(calls), workers))]

        def work(share: list[tuple[Any, ...]]) -> list[Any]:
            with backend.working():
                return [getattr(sampler, method)(*call) for call in share]

        if workers == 1:
            return work(calls)
        results = self._on_helpers(sampler, method, shares, work) if processes else self._on_threads(shares, work)
        return [result for share in results for result in share]

    def _on_helpers(self, sampler: Sampler, method: str, shares: list[Any], work: Callable[[Any], Any]) -> list[Any]:
        try:
            self._helpers += [Helper() for _ in range(len(shares) - 1 - len(self._helpers))]
            busy = self._helpers[: len(shares) - 1]
            for helper, share in zip(busy, shares[1:]):
                helper.start(sampler, method, share)
            return [work(shares[0]), *(helper.finish() for helper in busy)]
        except BaseException:
            self._dismiss()
            raise

    def _on_threads(self, shares: list[Any], work: Callable[[Any], Any]) -> list[Any]:
        try:
            with ThreadPoolExecutor(len(shares) - 1) as pool:
                others = [pool.submit(work, share) for share in shares[1:]]
                try:
                    return [work(shares[0]), *(other.result() for other in others)]
                finally:
                    self._abandoned.set()
        finally:
            self._abandoned.clear()

    def _dismiss(self) -> None:
        while self._helpers:
            self._helpers.pop().close()


def _cuts(count: int, parts: int) -> list[int]:
    return [count * part // parts for part in range(parts + 1)]
