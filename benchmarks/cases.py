"""The states that are timed, and how a sample is timed."""

import importlib
import time
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numpy as np

import agpeps
from agpeps.api.state import peps_of
from agpeps.boundary.grid import Accuracy
from agpeps.parallel.communicator import Communicator
from agpeps.parallel.team import Team
from agpeps.sampling.walkers import Walkers, walk

CACHE = Path(__file__).with_name("cache")
WALKERS = {4: 512, 8: 48, 16: 4}
"""Per core: enough to fill a batch."""


@cache
def case(D, rows=8, cols=8, sweeps=40):
    """A stripe state at U = 8 and 1/8 doping."""
    path = CACHE / f"{rows}x{cols}-D{D}.h5"
    if not path.exists():
        CACHE.mkdir(exist_ok=True)
        model = agpeps.Hubbard(rows, cols, electrons=rows * cols * 7 // 8, U=8.0)
        agpeps.simple_update(model, D, start="vertical", dt=0.1, sweeps=sweeps, tilt=60).save(path)
    return agpeps.load(path)


def configurations(state, count):
    """Samples of the state, repeated if there are more than 48."""
    path = CACHE / f"{state.rows}x{state.cols}-D{state.D}-samples.npy"
    if not path.exists():
        number = 48 if state.D <= 8 else 32
        np.save(path, agpeps.sample(state, state.model, samples=number, walkers=number, warmup=8, chi=state.D, seed=1))
    return np.resize(np.load(path), (count, state.rows, state.cols))


def seconds(work, repeats=1):
    """The shortest of some timings."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


@contextmanager
def compiled(state, precision="single", threads=1, comm=None):
    peps = peps_of(state)
    with Team(peps.backend, Communicator(comm), threads).active() as team:
        yield team, team.sampler(peps, state.model, Accuracy(3 * state.D, precision))


@cache
def sample_seconds(state, walkers=None, *, threads=1, ranked=False, derivatives=False, sweeps=4):
    """The time of a sweep and a local energy, with the default precision and chi, once the state is compiled."""
    comm = importlib.import_module("mpi4py.MPI").COMM_WORLD if ranked else None
    count = walkers or WALKERS[state.D]
    start = Walkers(configurations(state, count).reshape(count, -1), 1)
    with compiled(state, threads=threads, comm=comm) as (team, sampler):
        walk(team, sampler, start, 1, derivatives=derivatives)
        return (
            seconds(lambda: walk(team, sampler, start, sweeps, derivatives=derivatives), 2 if state.rows == 8 else 1)
            / sweeps
            / count
        )
