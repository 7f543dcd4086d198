"""A measurement as a run."""

import math
from typing import Any

from agpeps import defaults, limits
from agpeps.estimates import truncation
from agpeps.estimates.diagnosis import doubts
from agpeps.estimates.estimators import Estimators, Sums
from agpeps.estimates.observing import Observer
from agpeps.estimates.statistics import Bins, analyse
from agpeps.io.container import Tree
from agpeps.models.model import Model
from agpeps.models.observables import observables
from agpeps.parallel.team import Team
from agpeps.peps.network import Peps
from agpeps.runs.options import MeasureOptions
from agpeps.runs.run import Chains, Run
from agpeps.sampling import streams
from agpeps.sampling.walkers import Pace, default_walkers, walk_soundly

_FIRST_LOOK = 16
"""With a target error, the error bar is looked at after this many sweeps, and then after every quarter more."""


def measuring_walkers(options: MeasureOptions, model: Model, ranks: int) -> int:
    """Many walkers fill the batches and steady the error bar, but each needs its own warm-up."""
    sweeps = 2 * defaults.warmup(*model.lattice)
    planned = defaults.SAMPLES if options.target_error else options.planned_samples
    most = max(32, 8192 // model.lattice.sites)
    return options.walkers or default_walkers(
        min(planned, options.samples or planned), sweeps, ranks, least=16, most=min(most, 512)
    )


class MeasureRun(Run):
    def __init__(self, team: Team, peps: Peps, model: Model, options: MeasureOptions, seed: int) -> None:
        self.team, self.peps, self.model, self.options, self.seed = team, peps, model, options, seed
        count = measuring_walkers(options, model, team.comm.size)
        goal = (
            limits.SAMPLES if options.target_error and not options.samples else options.planned_samples,
            options.target_error,
        )
        self.chains = Chains(team, peps, model, options, count, streams.child_seed(seed, streams.MEASUREMENT, 0), goal)
        self.estimators = Estimators(model, options.reference)
        self.sums = self.estimators.empty(count)
        wanted = observables(model, options.observables, options.reference)
        self.observer = Observer(model, wanted, complex_=peps.is_complex)
        self.observed = Bins.empty(count, self.observer.quantities)
        self._pace = Pace(team, self.observer.quantities)

    @property
    def _most_sweeps(self) -> int:
        return -(-self.chains.goal[0] // self.chains.count)

    def _next_look(self) -> int:
        """The first count of sweeps, from the present one on, at which the run may end."""
        look = _FIRST_LOOK if self.options.target_error else self._most_sweeps
        while look < self.sums.scalars.sweeps:
            look += look // 4 + 1
        return min(look, self._most_sweeps)

    @property
    def done(self) -> bool:
        sweeps, target = self.sums.scalars.sweeps, self.options.target_error
        if sweeps >= self._most_sweeps:
            return True
        return target is not None and sweeps == self._next_look() and analyse(self.sums.scalars).error <= target

    def advance(self) -> None:
        chains, sweeps = self.chains, self.sums.scalars.sweeps
        if not chains.ready:
            return chains.advance()
        assert chains.walkers is not None
        count = self._pace.begin(chains.walkers, max(1, self._next_look() - sweeps))
        walkers, samples = walk_soundly(self.team, chains.sampler, chains.walkers, count)
        if self.observer.quantities:
            # All come first, so that a stop adds nothing. A sweep is a batch, so that no result depends on the pace.
            found = [
                self.observer.values(self.team, chains.sampler, own) for own in samples.configurations.swapaxes(0, 1)
            ]
            for values in found:
                self.observed.add(values)
        chains.walkers = walkers
        self.estimators.add(self.sums, samples)
        self._pace.end()

    def status(self) -> tuple[float, str]:
        sweeps, target = self.sums.scalars.sweeps, self.options.target_error
        total, text = float(self._most_sweeps), "warming up"
        if target:
            total = min(total, defaults.SAMPLES / self.chains.count)
        if sweeps * self.chains.count > 1:
            series = analyse(self.sums.scalars)
            text = f"E/site {series.mean:.5f} +- {series.error:.5f}"
            if target:
                total = min(self._most_sweeps, max(sweeps, sweeps * (series.error / target) ** 2))
        warmup = self.chains.warmup / 2  # a sweep without a local energy takes half the time
        return min(1.0, (min(self.chains.sweeps / 2, warmup) + sweeps) / (warmup + total)), text

    def snapshot(self) -> Tree:
        sums = self.sums
        return {
            "chains": self.chains.snapshot(),
            "scalars": dict(vars(sums.scalars)),
            "maps": dict(vars(sums.maps)),
            "tally": sums.tally,
            "observed": dict(vars(self.observed)) if self.observer.quantities else None,
        }

    def restore(self, tree: Tree) -> None:
        if tree["chains"]["walkers"]:
            self.chains.restore(tree["chains"])
            self.sums = Sums(Bins(**tree["scalars"]), Bins(**tree["maps"]), tree["tally"])
            if self.observer.quantities:
                self.observed = Bins(**tree["observed"])

    def outcome(self) -> tuple[None, dict[str, Any]]:
        team, chains, accuracy = self.team, self.chains, self.chains.accuracy
        assert chains.walkers is not None
        samples = self.sums.scalars.sweeps * chains.count
        some = chains.walkers.configurations[: min(max(samples // 100, 4), 64)]
        chains.release()
        fine = truncation.finer(accuracy)
        shift = truncation.energy_shift(
            *(truncation.evaluate(team, self.peps, self.model, own, some) for own in (accuracy, fine))
        )
        found = self.estimators.estimates(self.sums, accuracy.precision)
        if self.observer.quantities:
            found |= self.observer.estimates(self.observed)
        warnings = doubts(found, self.sums, shift, accuracy.chi)
        if analyse(self.sums.scalars).error > (self.options.target_error or math.inf):
            warnings.append(f"The target error was not reached within samples = {self.options.samples}.")
        return None, found | {
            "energy_shift": shift.mean,
            "energy_shift_error": shift.error,
            "warnings": warnings,
            "reference": list(self.options.reference),
            "samples": samples,
            "walkers": chains.count,
            "D": self.peps.D,
            **accuracy._asdict(),
            "seed": self.seed,
            "backend": self.peps.backend.name,
            "device": self.peps.backend.device,
            "ranks": team.comm.size,
        }
