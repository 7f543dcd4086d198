"""`agpeps estimate`: the time of each stage from a probe on a small lattice, and its memory from a count."""

import json
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np

from agpeps import defaults
from agpeps.boundary.grid import Accuracy
from agpeps.errors import InputError
from agpeps.estimates.observing import Observer
from agpeps.jobs.job import Job, Stage, read_job
from agpeps.jobs.progress import duration
from agpeps.jobs.runner import stage_needs
from agpeps.jobs.session import make_team
from agpeps.jobs.stopping import Stop
from agpeps.models.lattice import Lattice
from agpeps.models.observables import observables
from agpeps.optimisation import solvers
from agpeps.parallel.communicator import Communicator
from agpeps.parallel.team import Team
from agpeps.peps.network import Peps
from agpeps.peps.simple_update import WeightedPeps, make_gates
from agpeps.peps.starts import start_state
from agpeps.runs.measuring import measuring_walkers
from agpeps.runs.memory import PROCESS_BYTES, expected_size, require_memory
from agpeps.runs.optimising import optimising_walkers
from agpeps.runs.options import MeasureOptions, OptimizeOptions, Sampling, SimpleUpdateOptions
from agpeps.runs.updating import entrants, pinned_model, race_measurement
from agpeps.sampling.footprint import Size, footprint
from agpeps.sampling.sampler import Sweeps
from agpeps.sampling.walkers import start_walkers

_PROBE_SIDE = 6


def _seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def _bulk(lattice: Lattice) -> float:
    """Sampling time grows as this count of sites, in which those at and near the edges count for less."""
    return float(np.prod([max(side - 2.3, 0.3 * side) for side in lattice]))


class _Sampling(NamedTuple):
    seconds: float
    """Per sample, on one core."""
    variance: float
    """Of the energy per site of one sample."""


class Probe:
    """Times the job's model on a corner of its lattice, and scales the times up."""

    def __init__(self, job: Job, team: Team) -> None:
        self.team, self.lattice = team, job.model.lattice
        self.model = job.model.corner(Lattice(*(min(side, _PROBE_SIDE) for side in self.lattice)))
        self.evolved = cache(self._evolved)
        self.sampling = cache(self._sampling)

    def fits(self, stage: Stage, size: Size) -> bool:
        """Whether the probe itself fits in memory."""
        small = expected_size(self.model, size.D)
        need = footprint(small, stage.options.accuracy(size.D))
        return need.walker + need.compiled + 40 * small.parameters < self.team.backend.free_bytes() / 2

    def _evolved(self, D: int) -> tuple[Peps, float]:
        """A state whose bonds have grown to D, and the seconds of a pass over the job's lattice."""
        backend = self.team.backend
        state = WeightedPeps.of(start_state(backend, self.model, "neel", 0), self.model)
        tensor = state.tensors[0]
        gates = make_gates(backend, self.model, tensor.symmetry, 0.2 / self.model.energy_scale(), tensor.dtype)
        times = [_seconds(partial(state.apply, gates, D, backwards=number % 2 == 1)) for number in range(16)]
        return state.peps(), min(times[-4:]) * len(self.lattice.bonds) / max(len(self.model.lattice.bonds), 1)

    def _sampling(self, D: int, accuracy: Accuracy, walkers: int) -> _Sampling:
        sampler = self.team.sampler(self.evolved(D)[0], self.model, accuracy)
        need = footprint(Size.of(sampler.peps), accuracy)
        count = min(walkers, self.team.backend.batch_size(need.step, need.walker))
        places = start_walkers(self.team, sampler, count, 0).configurations
        places = sampler.run(places, 0, Sweeps(0, 0, 3, energies=False)).configurations[:, 0]
        start = time.perf_counter()
        energies = sampler.run(places, 0, Sweeps(0, 3, 2)).energies
        seconds = (time.perf_counter() - start) / (2 * count) * _bulk(self.lattice) / _bulk(self.model.lattice)
        return _Sampling(seconds, float(energies.var()) / self.model.lattice.sites / self.lattice.sites)

    def sweeps(self, D: int, options: Sampling, walkers: int, samples: float) -> float:
        """The seconds for the warm-up and for `samples` samples."""
        cores = min(self.team.threads, walkers) if self.team.backend.threaded else 1
        warmup = defaults.warmup(*self.lattice) if options.warmup is None else options.warmup
        return (
            (samples + 0.55 * warmup * walkers)
            * self.sampling(D, options.accuracy(D), -(-walkers // cores)).seconds
            / cores
        )

    def stage(self, job: Job, stage: Stage, size: Size, *, continues: bool) -> float:
        options = stage.options
        if isinstance(options, SimpleUpdateOptions):
            pinned = pinned_model(job.model, options)
            phases = options.phases(job.model, pinned=pinned is not job.model)
            starts, race = len(entrants(options, pinned, continues=continues)), 0.0
            if starts > 1:
                measuring = race_measurement(options, job.model)
                walkers = measuring_walkers(measuring, job.model, 1)
                small, large = options.race_bonds
                for D, count in ({large: 2} | {small: starts}).items():  # a final usually has two starts
                    phases += options.race_phases(job.model, D, pinned=pinned is not job.model) * count
                    race += count * self.sweeps(D, measuring, walkers, measuring.planned_samples)
            return race + sum(phase.sweeps * self.evolved(phase.D)[1] for phase in phases)
        if isinstance(options, OptimizeOptions):
            sampling = self.sweeps(
                size.D, options, optimising_walkers(options, 1), 1.15 * options.samples * (options.steps + 1)
            )
            return sampling + options.steps * self._solve(options, size)
        assert isinstance(options, MeasureOptions)
        walkers, samples = measuring_walkers(options, job.model, 1), float(options.planned_samples)
        if options.target_error:
            variance = self.sampling(size.D, options.accuracy(size.D), walkers).variance
            samples = min(max(1.5 * variance / options.target_error**2, 16 * walkers), options.samples or np.inf)
        observing = samples * self._observing(size.D, options, walkers) if options.observables else 0.0
        return self.sweeps(size.D, options, walkers, 1.05 * samples + 20) + observing

    def _observing(self, D: int, options: MeasureOptions, walkers: int) -> float:
        """The seconds of a sample's observables. Each operator costs about a pass along the shorter side."""
        small, reference = self.model.lattice, (self.model.rows // 2, self.model.cols // 2)
        sampler = self.team.sampler(self.evolved(D)[0], self.model, options.accuracy(D))
        places = start_walkers(self.team, sampler, 4, 0).configurations
        places = sampler.run(places, 0, Sweeps(0, 0, 3, energies=False)).configurations[:, 0]
        total = 0.0
        for name in options.observables:
            observer = Observer(self.model, observables(self.model, [name], reference), complex_=False)
            seconds = _seconds(partial(sampler.observe, places, observer.strings, 2 * observer.quantities))
            more = self.lattice.sites / small.sites if name == "green" else max(self.lattice) / max(small)
            total += seconds / len(places) * more * _bulk(self.lattice) / _bulk(small) * min(self.lattice) / min(small)
        return total / (min(self.team.threads, walkers) if self.team.backend.threaded else 1)

    def _solve(self, options: OptimizeOptions, size: Size) -> float:
        backend, n, width = self.team.backend, options.samples, size.slice_width
        matrix = backend.upload(np.ones((600, 600)))
        rate = 2 * 600**3 / min(_seconds(lambda: backend.download(matrix @ matrix)) for _ in range(3))
        solver = solvers.cheaper_solver(n, width) if options.solver == "auto" else options.solver
        operations = 30.0 * n * width * (200 if solver == "cg" and options.method == "sr" else 4)
        if solver == "minsr" and options.method == "sr":
            operations += n**2 * (width + 100 * self.lattice.sites + n) / self.team.threads
        return operations / rate


def show_estimate(path: Path, *, as_json: bool, **machine: Any) -> None:
    job = read_job(path)
    team = make_team(job, Communicator(), Stop(), **machine)
    probe, refusals = Probe(job, team), []
    rows: list[dict[str, Any]] = []
    with team.active():
        for number, (stage, size, need) in enumerate(stage_needs(job, team), 1):
            try:
                require_memory(team, need)
            except InputError as error:
                refusals.append(f"stage {number} does not fit on this machine: {error}")
            seconds = None
            if probe.fits(stage, size):
                seconds = probe.stage(job, stage, size, continues=bool(number > 1 or job.state or stage.start))
            rows.append(
                {
                    "stage": number,
                    "do": stage.do,
                    "D": size.D,
                    "seconds": seconds,
                    "bytes": int(need.total) + PROCESS_BYTES,
                }
            )
    times = [row["seconds"] for row in rows]
    total: dict[str, Any] = {
        "seconds": None if None in times else sum(times),
        "bytes": max(row["bytes"] for row in rows),
    }
    if as_json:
        return click.echo(json.dumps({**total, "threads": team.threads, "fits": not refusals, "stages": rows}))
    click.echo(f"{job.model!r} with {team.backend}, {team.threads} threads, one rank")
    for title, row in [*((f"{row['stage']}. {row['do']}, D = {row['D']}", row) for row in rows), ("total", total)]:
        took = "too large to probe" if row["seconds"] is None else duration(row["seconds"])
        click.echo(f"{title:<30}time {took:>12}   memory {row['bytes'] / 2**30:8.2f} GiB")
    for line in [
        *refusals,
        "These are estimates, good to about a factor of two. A simple update that converges early takes less.",
    ]:
        click.echo(line)
