"""`agpeps info` and `agpeps check`."""

import warnings
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import click
import numpy as np
from threadpoolctl import threadpool_info

from agpeps.api.evaluation import Evaluation
from agpeps.api.functions import measure, optimize, sample, simple_update
from agpeps.api.state import State, peps_of
from agpeps.arrays.backend import Backend
from agpeps.arrays.forms import SWITCH, chosen_form, compiler_fault
from agpeps.arrays.precision import PRODUCT_TOLERANCE, product_error
from agpeps.arrays.registry import backend_class, backend_names, get_backend
from agpeps.errors import AccuracyWarning, InputError
from agpeps.io.provenance import versions
from agpeps.jobs import launch
from agpeps.models.fermions import Hubbard
from agpeps.parallel.communicator import Communicator, usable_cores
from agpeps.runs.options import Contraction

MEASUREMENT_TOLERANCE = 1e-9
UPDATE_TOLERANCE = 1e-7
SINGLE_TOLERANCE = 2e-5
"""For log amplitudes, whose largest error is about 1e-6 in full single precision and 1e-3 with TF32."""


def _kernels() -> dict[str, str]:
    """The form that runs, and why, on each library that has a compiled one."""
    if reason := f"{SWITCH} asks" if chosen_form() == "portable" else compiler_fault():
        return dict.fromkeys(("numpy", "cupy"), f"portable, as {reason}")
    from agpeps.arrays.jit import cache_folder

    return {
        "numpy": f"compiled, and kept in {cache_folder()}; {SWITCH}=portable selects the other form",
        "cupy": "CUDA for real states; portable for complex ones, or if it fails its check",
    }


def show_info() -> None:
    click.echo(", ".join(f"{name} {version}" for name, version in versions("numpy").items()))
    cores, visible = Communicator().cores, len(usable_cores())
    click.echo(f"cores: {cores}" + (f" of {visible}, by the CPU quota of a cgroup" if cores < visible else ""))
    for library, form in _kernels().items():
        click.echo(f"kernels on {library}: {form}")
    for library in threadpool_info():
        if library["user_api"] == "blas":
            click.echo(f"BLAS: {library['internal_api']} {library['version']} {library.get('architecture') or ''}")
    for name in backend_names():
        try:
            get_backend(name)
            click.echo(f"backend {name}: usable on {', '.join(backend_class(name).devices())}")
        except InputError as error:
            click.echo(f"backend {name}: not usable: {error}")
    try:
        import mpi4py

        mpi4py.rc.initialize = False
        from mpi4py import MPI

        click.echo(
            f"MPI: mpi4py {mpi4py.__version__} with {' '.join(MPI.Get_library_version().splitlines()[0].split())}"
        )
    except (ImportError, RuntimeError) as error:
        click.echo(f"MPI: not usable ({str(error).splitlines()[0]}): it needs an MPI library and the extra [mpi]")


class Comparison:
    """A small problem, solved on NumPy with one thread and one rank, for other set-ups to match.

    Its fields and start are random, so no two singular values are equal, and its chi really truncates.
    """

    def __init__(self) -> None:
        fields = np.random.default_rng(1).uniform(-0.5, 0.5, (2, 3, 3))
        self.model = Hubbard(3, 3, up=4, down=3, U=6.0, mu=fields[0], h=fields[1])
        self._sampling: dict[str, Any] = {
            "seed": 1,
            "precision": "double",
            "chi": 2,
            "walkers": 12,
            "warmup": 2,
            "threads": 1,
        }
        self.updated = self._update()
        self._expected = self._numbers(self.updated)
        self._amplitudes = self.updated.wavefunction()
        self._optimised = self._optimise(solver="minsr").parameters()

    def _update(self, **setup: Any) -> State:
        return simple_update(self.model, 4, start="random", seed=1, dt=0.1, sweeps=6, tol=0, **setup)

    def _optimise(self, **setup: Any) -> State:
        return optimize(self.updated, self.model, steps=2, samples=24, **self._sampling | setup)

    def _numbers(self, state: State, **setup: Any) -> np.ndarray:
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            result = measure(state, self.model, samples=48, **self._sampling | setup)
        return np.hstack(
            [result.energy_per_site, result.energy_per_site_error, result.density.ravel(), result.sz.ravel()]
        )

    def measurement(self, **setup: Any) -> float:
        return float(np.abs(self._numbers(self.updated, **setup) - self._expected).max())

    def simple_update(self, **setup: Any) -> float:
        found = self._update(**setup).to("numpy").wavefunction()
        return float(np.abs(found - self._amplitudes).max() / np.abs(self._amplitudes).max())

    def optimisation(self, **setup: Any) -> float:
        return float(np.abs(self._optimise(**setup).to("numpy").parameters() - self._optimised).max())

    @cached_property
    def _large(self) -> tuple[State, np.ndarray, np.ndarray]:
        """A state, some of its samples, and their log amplitudes in double precision.

        Its products have sides of about 100, as a GPU may use TF32 for large products only.
        """
        state = simple_update(self.model, 16, start="random", seed=1, dt=0.1, sweeps=12, tol=0, threads=1)
        configs = sample(state, self.model, samples=32, walkers=32, warmup=4, seed=1, chi=32, threads=1)
        return state, configs, state.log_amplitudes(configs, chi=32, threads=1)[1]

    def single_precision(self, backend: Backend) -> float:
        state, configs, expected = self._large
        options = Contraction.check({"chi": 32, "precision": "single", "threads": 1})
        peps = peps_of(state)  # `log_amplitudes` would leave the work on a CPU to NumPy
        logs = Evaluation(peps, options, backend=backend).amplitudes(peps.parameters(), configs)[1]
        return float(np.abs(logs - expected).max())

    def batches(self) -> float:
        """Amplitudes one at a time, against all at once."""
        heaviest = np.argsort(-np.abs(self._amplitudes).ravel())[:8]
        configs = np.stack(np.unravel_index(heaviest, self._amplitudes.shape), axis=1).reshape(-1, 3, 3)
        alone = [self.updated.log_amplitudes(one, chi=2)[1] for one in configs]
        return float(np.abs(self.updated.log_amplitudes(configs, chi=2)[1] - alone).max())


def run_check(names: list[str], device: str | None, *, no_mpi: bool = False) -> bool:
    """Print each comparison, and return whether all passed. A backend that is asked for by name must be usable."""
    world = launch.world(no_mpi=no_mpi)
    comm = Communicator(world)
    echo = click.echo if comm.rank == 0 else lambda text: None
    backends: list[Backend] = []
    with comm.guard():
        for name in names or backend_names():
            try:
                backends.append(get_backend(name, device, local_rank=comm.local_rank))
            except InputError as error:
                if names:
                    raise
                echo(f"not checked: {error}")
    comparison, passed = Comparison(), True

    def report(title: str, difference: Callable[[], float], tolerance: float) -> None:
        nonlocal passed
        with comm.guard():
            found = float(np.max(comm.allgather(difference())))  # each rank may have a GPU of its own
        passed &= found <= tolerance
        echo(f"{'ok' if found <= tolerance else 'FAILED':<7}{title:<54}differs by {found:.0e} (limit {tolerance:.0e})")

    report("amplitudes in a batch and one at a time", comparison.batches, MEASUREMENT_TOLERANCE)
    for backend in dict.fromkeys(backends):
        title = f"{backend}, {comm.size} x 2 threads"
        setup = {"backend": backend.name, "device": backend.device, "comm": world, "threads": 2}
        report(f"measurement, {title}", partial(comparison.measurement, **setup), MEASUREMENT_TOLERANCE)
        report(f"simple update, {title}", partial(comparison.simple_update, **setup), UPDATE_TOLERANCE)
        report(f"SR, {title}", partial(comparison.optimisation, **setup), UPDATE_TOLERANCE)
        report(f"single-precision products, {backend}", partial(product_error, backend), PRODUCT_TOLERANCE)
        report(
            f"single-precision amplitudes, {backend}", partial(comparison.single_precision, backend), SINGLE_TOLERANCE
        )
    return passed
