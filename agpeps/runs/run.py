"""Work that goes on in short pieces, and can be saved between any two."""

from abc import ABC, abstractmethod
from typing import Any

from agpeps import defaults
from agpeps.estimates import truncation
from agpeps.io.container import Tree
from agpeps.models.model import Model
from agpeps.parallel.team import Team
from agpeps.peps.network import Peps
from agpeps.runs.options import Sampling
from agpeps.sampling.sampler import Sampler
from agpeps.sampling.walkers import Pace, Walkers, start_walkers, walk

_AUTO_CHI_SAMPLES = 32


class Run(ABC):
    """All ranks make the same calls. A piece that raises leaves the run as it was before that piece."""

    @property
    @abstractmethod
    def done(self) -> bool: ...

    @abstractmethod
    def advance(self) -> None:
        """Do one piece."""

    @abstractmethod
    def status(self) -> tuple[float, str]:
        """The share of the work that is done, and a few words on where it stands."""

    @abstractmethod
    def snapshot(self) -> Tree:
        """All that `restore` needs, on the host. Rank 0's is complete."""

    @abstractmethod
    def restore(self, tree: Tree) -> None: ...

    @abstractmethod
    def outcome(self) -> tuple[Peps | None, dict[str, Any]]:
        """The new state, if the run makes one, and what it found."""

    def last_good_state(self) -> Peps | None:
        return None

    def finish(self) -> tuple[Peps | None, dict[str, Any]]:
        while not self.done:
            self.advance()
        return self.outcome()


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
        self.warmup = defaults.warmup(*model.lattice) if options.warmup is None else options.warmup
        self.accuracy = options.accuracy(peps.D)
        self.auto = options.chi == "auto"
        self.chosen_chi: int | None = None
        self.walkers: Walkers | None = None
        self._pace = Pace(team)
        self._sampler: Sampler | None = None

    @property
    def sampler(self) -> Sampler:
        if self._sampler is None or self._sampler.accuracy != self.accuracy:
            self._sampler = self.team.sampler(self.peps, self.model, self.accuracy)
        return self._sampler

    def release(self) -> None:
        """Free the compiled state."""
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
            count = self._pace.begin(self.walkers, self.warmup - self.sweeps)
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
