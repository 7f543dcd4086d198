"""What comes before the first sample of any run."""

from agpeps import defaults
from agpeps.boundary.grid import Accuracy
from agpeps.estimates import truncation
from agpeps.io.container import Tree
from agpeps.models.model import Model
from agpeps.parallel.team import Team
from agpeps.peps.network import Peps
from agpeps.runs.options import Sampling
from agpeps.sampling.sampler import Sampler
from agpeps.sampling.walkers import Pace, Walkers, start_walkers, walk

_AUTO_CHI_SAMPLES = 32


def warmup_plan(options: Sampling, D: int) -> tuple[Accuracy, int, int]:
    """The accuracy with which the warm-up begins, its sweeps at that accuracy, and all its sweeps."""
    accuracy, sweeps = options.accuracy(D), options.warmup or 0
    coarse = accuracy._replace(chi=min(options.warmup_chi or accuracy.chi, accuracy.chi))
    early = max(sweeps - defaults.FULL_CHI_WARMUP, 0)
    return (coarse, early, sweeps) if early and coarse != accuracy else (accuracy, 0, sweeps)


class Chains:
    """Starts walkers, warms them up, and settles chi."""

    def __init__(
        self,
        team: Team,
        peps: Peps,
        model: Model,
        options: Sampling,
        count: int,
        seed: int,
        goal: tuple[int, float | None],
        power: float = 2.0,
    ) -> None:
        """`goal` is the number of samples, and the error bar if one is asked for, that chi = "auto" must serve."""
        self.team, self.peps, self.model, self.count, self.seed, self.goal = team, peps, model, count, seed, goal
        self.power = power
        self._coarse, self._coarse_sweeps, self.warmup = warmup_plan(options, peps.D)
        self.accuracy = options.accuracy(peps.D)
        self.auto = options.chi == "auto"
        self.chosen_chi: int | None = None
        self.walkers: Walkers | None = None
        self._pace = Pace(team)
        self._sampler: Sampler | None = None

    @property
    def sampler(self) -> Sampler:
        """That of the next sweep."""
        accuracy = self._coarse if self.sweeps < self._coarse_sweeps else self.accuracy
        if self._sampler is None or self._sampler.accuracy != accuracy:
            self._sampler = Sampler(self.peps, self.model, accuracy, self.team.poll)
        return self._sampler

    def release(self) -> None:
        """Free the state's grids."""
        self._sampler = None

    @property
    def sweeps(self) -> int:
        return self.walkers.sweeps if self.walkers else 0

    @property
    def ready(self) -> bool:
        return self.walkers is not None and self.sweeps >= self.warmup and not (self.auto and self.chosen_chi is None)

    def advance(self) -> None:
        if self.walkers is None:
            self.walkers = start_walkers(self.team, self.sampler, self.count, self.seed)
        elif self.sweeps < self.warmup:
            end = self._coarse_sweeps if self.sweeps < self._coarse_sweeps else self.warmup
            count = self._pace.begin(self.walkers, end - self.sweeps)
            self.walkers, _ = walk(self.team, self.sampler, self.walkers, count, energies=False, power=self.power)
            self._pace.end()
        else:
            self.release()
            some = self.walkers.configurations[:_AUTO_CHI_SAMPLES]
            self.chosen_chi = truncation.chi_for_energy(
                self.team, self.peps, self.model, self.accuracy, some, *self.goal
            )
            self.accuracy = self.accuracy._replace(chi=self.chosen_chi)

    def snapshot(self) -> Tree:
        return {"chosen_chi": self.chosen_chi, "walkers": self.walkers and dict(vars(self.walkers))}

    def restore(self, tree: Tree) -> None:
        self.walkers = tree["walkers"] and Walkers(**tree["walkers"])
        if self.walkers:
            self.count = self.walkers.count
        if self.auto and tree["chosen_chi"]:
            self.chosen_chi = tree["chosen_chi"]
            self.accuracy = self.accuracy._replace(chi=tree["chosen_chi"])
