"""Timing a model on a corner of its lattice, to predict the time of a stage."""

import time
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from agpeps.boundary.grid import Accuracy
from agpeps.models.lattice import Lattice
from agpeps.models.model import Model
from agpeps.parallel.team import Team
from agpeps.peps.network import Peps
from agpeps.peps.simple_update import WeightedPeps, make_gates
from agpeps.peps.starts import start_state
from agpeps.runs.chains import warmup_plan
from agpeps.runs.memory import expected_size
from agpeps.runs.options import Sampling
from agpeps.sampling.footprint import Size, footprint
from agpeps.sampling.sampler import Sampler
from agpeps.sampling.walkers import Walkers, start_walkers, walk

_SIDE = 8
_PASSES = 20
_SWEEP_SHARE = 0.5
"""Of a sample's time. The rest is its local energy."""
_LEAST_SECONDS = 0.3
"""Of one timing."""


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def _bulk(lattice: Lattice) -> float:
    """Sampling time grows as this count of sites, in which those at and near the edges count for less."""
    return float(np.prod([max(side - 2.3, 0.3 * side) for side in lattice]))


class Timing(NamedTuple):
    """For the whole lattice, with all threads at work."""

    sample: float
    """Seconds, within a long run of sweeps."""
    variance: float
    """Of the energy per site of one sample."""


class Probe:
    def __init__(self, team: Team, model: Model) -> None:
        self.team, self.model = team, model
        self.corner = model.corner(Lattice(*(min(side, _SIDE) for side in model.lattice)))
        self.bulk_ratio = _bulk(model.lattice) / _bulk(self.corner.lattice)
        self.evolved, self.warm, self.timing = cache(self._evolved), cache(self._warm), cache(self._timing)

    def fits(self, size: Size, options: Sampling) -> bool:
        """Whether the probe itself fits in memory."""
        backend, small = self.team.backend, expected_size(self.corner, size.D)
        need = footprint(backend, small, options.accuracy(size.D))
        held = self.team.workers * (need.walker + need.thread) + need.grids
        return held + 40 * small.parameters < backend.free_bytes() / 2

    def _evolved(self, D: int, symmetry: str) -> tuple[Peps, float]:
        """A state whose bonds have grown to D, and the seconds of a pass over the whole lattice."""
        backend, corner = self.team.backend, self.corner
        state = WeightedPeps.of(start_state(backend, corner, "neel", 0, symmetry), corner)
        gates = make_gates(backend, corner, state.symmetry, 0.2 / corner.energy_scale(), state.dtype)
        passes = (partial(state.apply, gates, D, backwards=n % 2 == 1, each=self.team.each) for n in range(_PASSES))
        took = float(np.median([seconds(work) for work in passes][-6:]))
        # A bond costs little unless its sites have all four legs.
        inner = [np.prod([max(side - 1.5, 0.5 * side) for side in own.lattice]) for own in (self.model, corner)]
        return state.peps(), took * float(inner[0] / inner[1])

    def state_like(self, size: Size) -> Peps:
        peps = self.evolved(size.D, "U1U1" if any(size.basis.spins) else "U1")[0]
        return peps if size.spin_on_bonds else peps.without_spin_symmetry()

    def _warm(self, size: Size, accuracy: Accuracy, walkers: int) -> tuple[Sampler, Walkers]:
        """A sampler on the corner, and a full batch of these many walkers for each thread."""
        team, sampler = self.team, Sampler(self.state_like(size), self.corner, accuracy, self.team.poll)
        batches = team.workers * -(-walkers // (team.workers * sampler.batch))
        started = start_walkers(team, sampler, min(walkers, team.workers * -(-walkers // batches)), 0)
        return sampler, walk(team, sampler, started, 3)[0]

    def _timing(self, size: Size, accuracy: Accuracy, walkers: int) -> Timing:
        sampler, chains = self.warm(size, accuracy, walkers)
        start, energies = time.perf_counter(), []
        while time.perf_counter() - start < _LEAST_SECONDS:
            chains, samples = walk(self.team, sampler, chains, 3)
            energies.append(samples.bounded_energies.real)
        took = (time.perf_counter() - start) / np.size(energies) * self.bulk_ratio
        return Timing(took, float(np.var(energies)) / self.corner.lattice.sites / self.model.lattice.sites)

    def sweeps(self, size: Size, options: Sampling, walkers: int, samples: float) -> float:
        """The seconds for the warm-up and for `samples` samples."""
        coarse, early, warmup = warmup_plan(options, size.D)
        sweeps = {coarse: early} | {options.accuracy(size.D): warmup - early + samples / walkers / _SWEEP_SHARE}
        return (
            _SWEEP_SHARE
            * walkers
            * sum(count * self.timing(size, own, walkers).sample for own, count in sweeps.items())
        )
