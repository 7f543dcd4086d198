"""agpeps against itself, and against the machine."""

import os
import resource
import shutil
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import numpy as np
from cases import WALKERS, case, compiled, configurations, sample_seconds, seconds

import agpeps
from agpeps import defaults
from agpeps.api.result import with_error
from agpeps.api.state import peps_of
from agpeps.arrays.libraries import NumpyBackend
from agpeps.boundary.grid import Accuracy
from agpeps.estimates import truncation
from agpeps.optimisation import solvers
from agpeps.optimisation.jacobian import Columns, Jacobian
from agpeps.sampling.sampler import Sweeps


def derivatives():
    for D in (8, 16):
        ratio = sample_seconds(case(D), derivatives=True) / sample_seconds(case(D))
        yield f"D = {D}: derivatives add to a sample", f"{ratio - 1:.0%}", "at most 25%"
    state, count = case(8), defaults.STEP_SAMPLES
    flat = configurations(state, count).reshape(count, -1).astype(np.int8)
    with compiled(state) as (team, sampler):
        columns = Columns(sampler.peps)
        stored = np.resize(
            sampler.derivatives(flat[:48]), (count, 1, columns.width)
        )  # the values do not affect the time
        solve = seconds(
            lambda: solvers.in_sample_space(
                Jacobian(columns, team.comm, [stored], flat[:, None]), np.arange(count), 0.1
            )
        )
    yield f"D = 8: SR solve over its {count:,} samples", f"{solve / count / sample_seconds(state):.2f}", "under 1"


class Counted(np.ndarray):
    """An array that counts the arithmetic of its matrix products."""

    operations = 0

    def __array_ufunc__(self, function, method, *inputs, **options):
        if "out" in options:
            options["out"] = tuple(map(np.asarray, options["out"]))
        result = getattr(function, method)(*(np.asarray(x) if isinstance(x, Counted) else x for x in inputs), **options)
        if function is np.matmul:
            Counted.operations += 2 * result.size * inputs[0].shape[-1]
        return result.view(Counted) if isinstance(result, np.ndarray) else result


def arithmetic():
    state, matrix = case(16), np.ones((1500, 1500), np.float32)
    peak = 2 * 1500**3 / seconds(lambda: matrix @ matrix, 5)
    flat, sample = configurations(state, 2).reshape(2, -1), sample_seconds(state)
    with (
        compiled(state) as (_, sampler),
        mock.patch.object(NumpyBackend, "take", lambda _, a, i, axis=0: a.take(i, axis).view(Counted)),
    ):
        sampler.run(flat, 0, Sweeps(1, 0, 4))
    rate = Counted.operations / 8 / sample
    yield (
        "D = 16: share of the matrix-product peak",
        f"{rate / peak:.0%} ({rate / 1e9:.0f} of {peak / 1e9:.0f} GFLOP/s)",
        "50%",
    )


def in_process(function, *arguments, prefix=()):
    """Call a function of this file in a fresh process, and return the numbers that it prints."""
    program = f"import costs; costs.{function.__name__}(*{arguments!r})"
    done = subprocess.run(
        [*prefix, sys.executable, "-c", program], cwd=Path(__file__).parent, stdout=subprocess.PIPE, check=True
    )
    return [float(word) for word in done.stdout.split()]


def print_ranked_seconds():
    from mpi4py import MPI

    found = sample_seconds(case(8), MPI.COMM_WORLD.size * WALKERS[8], ranked=True)
    if MPI.COMM_WORLD.rank == 0:
        print(found)


def parallel():
    for D in (4, 8, 16):
        one, two = (sample_seconds(case(D), threads * WALKERS[D], threads=threads) for threads in (1, 2))
        yield f"D = {D}: two threads over one", f"{one / two:.2f}", "1.7" if D > 4 else ""
    launcher = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    one, two = (in_process(print_ranked_seconds, prefix=(launcher, "-n", ranks))[0] for ranks in "12")
    yield "D = 8: two ranks over one", f"{one / two:.2f}", "1.8"


def scaling():
    times = {side: sample_seconds(case(8, side, side), 24, sweeps=2) for side in (8, 12, 16)}
    for count, title in ((lambda side: side**2, "site"), (lambda side: (side - 2) ** 2, "inner site")):
        each = ", ".join(f"{took / count(side) * 1e3:.2f}" for side, took in times.items())
        yield f"D = 8: ms per sample and {title} on 8x8, 12x12, 16x16", each, "constant"
    power = np.log2(sample_seconds(case(16)) / sample_seconds(case(8)))
    yield "Power of D in the time of a sample, from 8 to 16", f"{power:.1f}", "at most 6"


def other_backend(name, walkers=None):
    state = case(16)
    total = time.perf_counter()
    found = sample_seconds(state.to(name), walkers)
    total = time.perf_counter() - total - 9 * (walkers or WALKERS[16]) * found
    ratio = found / sample_seconds(state)
    yield (
        f"D = 16: {name}'s time over NumPy's",
        f"{ratio:.2f}, after {total:.0f} s of set-up",
        "1.5" if name == "torch" else "",
    )


def plain_method():
    """The same samples by both methods, so that their difference is known far better than either energy."""
    state = case(12)
    flat = configurations(state, 32).reshape(32, -1)
    with compiled(state, threads=None) as (team, sampler):
        fast, plain = (
            truncation.evaluate(team, peps_of(state), state.model, accuracy, flat)
            for accuracy in (sampler.accuracy, Accuracy(36, "double", "svd"))
        )
    shift = truncation.energy_shift(fast, plain)
    energies = " and ".join(
        with_error(own.energies.mean(), own.energies.std(ddof=1) / 32**0.5) for own in (fast, plain)
    )
    yield (
        "D = 12: energy per site, fast and plain",
        f"{energies}; difference {with_error(shift.mean, shift.error)}",
        "equal within errors",
    )


def print_peak_memory(D, rows, cols):
    state = case(D, rows, cols)
    took = seconds(lambda: agpeps.sample(state, state.model, samples=1, warmup=0, chi=4 * D, threads=1))
    print(took, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)


def largest_cases():
    for D, rows, cols in ((28, 8, 16), (20, 16, 16)):
        case(D, rows, cols, sweeps=8)
        took, peak = in_process(print_peak_memory, D, rows, cols)
        yield (
            f"{rows}x{cols}, D = {D}, chi = {4 * D}: peak memory of a sample",
            f"{peak:.1f} GiB ({took:.0f} s with set-up)",
            "under 8 GiB",
        )
