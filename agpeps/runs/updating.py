"""A simple update as a run: a race of the starts, spread over the ranks, then the evolution on rank 0."""

import math
from dataclasses import replace
from typing import Any

from agpeps import defaults
from agpeps.errors import NumericalError
from agpeps.estimates.statistics import analyse
from agpeps.io.container import Tree
from agpeps.io.peps_format import peps_from_tree, peps_to_tree
from agpeps.models.fields import values_of
from agpeps.models.model import Model
from agpeps.parallel.team import Team
from agpeps.peps import starts
from agpeps.peps.evolution import Evolution, Position
from agpeps.peps.network import Peps
from agpeps.peps.simple_update import WeightedPeps
from agpeps.peps.tilt import tilted
from agpeps.runs.measuring import MeasureRun
from agpeps.runs.options import MeasureOptions, SimpleUpdateOptions
from agpeps.runs.run import Run

_RACE_SHARE = 0.4
_CLOSE = 3.0


def pinned_model(model: Model, options: SimpleUpdateOptions) -> Model:
    mu, h = (values_of(name, getattr(options, name), model.lattice) for name in ("pinning_mu", "pinning_h"))
    if options.pinning:
        named = starts.pinning_fields(model, options.pinning)
        mu, h = mu + options.pinning_strength * named[0], h + options.pinning_strength * named[1]
    return model.pinned(mu, h) if mu.any() or h.any() else model


def entrants(options: SimpleUpdateOptions, pinned: Model, *, continues: bool) -> list[str]:
    """The patterns to start from. There are none if the update goes on from a state."""
    if options.start is None and continues:
        return []
    if options.start in (None, ("race",)):
        return starts.sensible_patterns(pinned) if pinned.lattice.bonds else ["neel"]
    return list(dict.fromkeys(options.start or ()))


def race_measurement(options: SimpleUpdateOptions, model: Model) -> MeasureOptions:
    """Many walkers and short chains, which is cheapest at a small D."""
    samples = defaults.race_samples(model.lattice.sites)
    given = options.model_dump(include={"chi", "precision", "compression", "walkers", "warmup"}, exclude_none=True)
    return MeasureOptions.check({"samples": samples, "walkers": samples // 12, "warmup": defaults.RACE_WARMUP} | given)


class SimpleUpdateRun(Run):
    def __init__(self, team: Team, peps: Peps | None, model: Model, options: SimpleUpdateOptions, seed: int) -> None:
        self.team, self.given, self.model, self.options, self.seed = team, peps, model, options, seed
        self.pinned = pinned_model(model, options)
        self.patterns = entrants(options, self.pinned, continues=peps is not None)
        self.phases = options.phases(model, pinned=self.pinned is not model)
        if peps and not self.patterns:
            options.check_goes_on_from(peps.symmetry)
        self.tilt = options.tilt
        if self.tilt is None and len(self.patterns) > 1 and options.symmetry != "U1U1":
            self.tilt = defaults.TILT
        self.race: list[dict[str, Any]] = []
        self.waiting = self.patterns if len(self.patterns) > 1 else []
        """The starts that have yet to run in the race, or once all have, in its final."""
        self.leader: Tree | None = None
        self.position = Position()
        self._kept: WeightedPeps | None = None
        """The state after the last whole piece."""
        self._evolution: Evolution | None = None

    @property
    def _ranking(self) -> list[dict[str, Any]]:
        finished = [entry for entry in self.race if entry["energy_per_site"] is not None]
        return sorted(finished, key=lambda entry: (-entry["D"], round(entry["energy_per_site"], 7)))

    @property
    def winner(self) -> str:
        if self._ranking:
            return str(self._ranking[0]["start"])
        return self.patterns[0] if self.patterns else "state"

    @property
    def done(self) -> bool:
        return self.position.phase >= len(self.phases)

    def advance(self) -> None:
        if self.waiting:
            return self._race_round()
        position = self.position
        if self.team.comm.rank == 0:
            self.team.poll()
            evolution, self._evolution = self._evolution or self._begin(), None
            evolution.advance()
            self._evolution, position = evolution, replace(evolution.position)
            self._kept = evolution.state.copy()
        self.position = self.team.comm.broadcast(position)

    def _start(self, pattern: str) -> WeightedPeps:
        symmetry = "U1U1" if self.options.symmetry == "U1U1" else None
        return WeightedPeps.of(
            starts.start_state(self.team.backend, self.pinned, pattern, self.seed, symmetry), self.model
        )

    def _tilted(self, state: WeightedPeps) -> Peps:
        """A random start has found an axis of its own, so it is turned only on request."""
        peps = state.peps()
        if self.options.symmetry:
            peps = replace(peps, keeps_sz=self.options.symmetry == "U1U1")
        turns = self.tilt and (self.options.tilt or peps.symmetry == "U1U1")
        return tilted(peps, self.model, self.tilt) if self.tilt and turns else peps

    def _begin(self) -> Evolution:
        if self._kept:
            state = self._kept.copy()
        elif self.leader and self.options.sweeps is None:  # the race's passes would count against a cap
            state = WeightedPeps(peps_from_tree(self.leader, self.team.backend))
        elif self.patterns:
            state = self._start(self.winner)
        else:
            assert self.given is not None
            state = WeightedPeps.of(self.given, self.model)
        return Evolution(state, self.model, self.pinned, self.phases, self.options.tolerance, replace(self.position))

    def _race_round(self) -> None:
        comm, final = self.team.comm, len(self.race) == len(self.patterns)
        running = self.waiting[: comm.size]
        entry, tree = None, None
        if comm.rank < len(running):
            with self.team.alone():
                entry, tree = self._try(running[comm.rank], self.options.race_bonds[final])
        finished = [own for own in comm.allgather(entry) if own and not (final and own["energy_per_site"] is None)]
        self.race = list({own["start"]: own for own in [*self.race, *finished]}.values())
        self.waiting = self.waiting[comm.size :] or ([] if final else self._finalists())
        if any(own["start"] == self.winner for own in finished):
            self.leader = comm.broadcast(tree, running.index(self.winner))

    def _finalists(self) -> list[str]:
        """The leader and those within a few error bars of it, if there are any, and a larger D can tell them apart."""
        ranking, (small, large) = self._ranking, self.options.race_bonds
        close = [
            entry["start"]
            for entry in ranking
            if entry["energy_per_site"] - ranking[0]["energy_per_site"]
            < _CLOSE * math.hypot(entry["energy_per_site_error"], ranking[0]["energy_per_site_error"])
        ]
        return close if len(close) > 1 and large > small else []

    def _try(self, pattern: str, D: int) -> tuple[dict[str, Any], Tree | None]:
        """Evolve one start at a small D and measure it. One that ends with no weight in the sector drops out."""
        entry: dict[str, Any] = {"start": pattern, "D": D, "energy_per_site": None, "energy_per_site_error": None}
        options = race_measurement(self.options, self.model)
        phases = self.options.race_phases(self.model, D, pinned=self.pinned is not self.model)
        try:
            evolution = Evolution(
                self._start(pattern),
                self.model,
                self.pinned,
                phases,
                self.options.tolerance,
                Position(drift_reported=True),
            )
            while not evolution.done:
                self.team.poll()
                evolution.advance()
            run = MeasureRun(self.team, self._tilted(evolution.state), self.model, options, self.seed)
            while not run.done:
                run.advance()
        except NumericalError:
            return entry, None
        series = analyse(run.sums.scalars)
        return entry | {"energy_per_site": series.mean, "energy_per_site_error": series.error}, peps_to_tree(
            evolution.state.bare()
        )

    def status(self) -> tuple[float, str]:
        before = _RACE_SHARE / (1 + (max(self.options.D) / 12) ** 2) if len(self.patterns) > 1 else 0.0
        if self.waiting:
            return before * len(self.race) / len(self.patterns), f"racing {self.waiting[0]}"
        phase = self.phases[min(self.position.phase, len(self.phases) - 1)]
        text = f"D {phase.D}  dt {phase.dt:g}  pass {self.position.sweeps}{'  pinned' if phase.pinned else ''}"
        return before + (1 - before) * self.position.share_of(self.phases), text

    def snapshot(self) -> Tree:
        bare = self._kept and peps_to_tree(self._kept.bare())
        return {
            "race": self.race,
            "waiting": self.waiting,
            "leader": None if bare else self.leader,
            "position": dict(vars(self.position)),
            "bare": bare,
        }

    def restore(self, tree: Tree) -> None:
        """A checkpoint may lack `waiting` and the D of each entry. Its race then had no final."""
        self.race = [{"D": self.options.race_bonds[0]} | entry for entry in tree["race"]]
        self.waiting = tree.get("waiting", self.waiting[len(self.race) :])
        self.leader, self.position = tree["leader"], Position(**tree["position"])
        self._kept = tree["bare"] and WeightedPeps(peps_from_tree(tree["bare"], self.team.backend))

    def last_good_state(self) -> Peps | None:
        return self._kept.peps() if self._kept else self.given

    def outcome(self) -> tuple[Peps, dict[str, Any]]:
        comm, peps = self.team.comm, self._tilted(self._kept) if self._kept else None
        if comm.size > 1:
            peps = peps_from_tree(comm.broadcast(peps_to_tree(peps) if peps else {}), self.team.backend)
        assert peps is not None
        found = {"seed": self.seed, "start": self.winner, "race": self.race, "sweeps": self.position.sweeps}
        change = self.position.change
        converged = change is not None and change < self.options.tolerance
        if self.options.tol and not converged:
            self.team.note(f"the bond weights still change by {change:.1e} per pass, above tol: raise sweeps")
        return peps, found | {"weight_change": change, "converged": converged}
