"""An optimisation as a run."""

from typing import Any

import numpy as np

from agpeps import defaults
from agpeps.io.container import Tree
from agpeps.models.model import Model
from agpeps.optimisation.optimiser import Memory, Method, Optimiser, fresh_memory, prepared
from agpeps.parallel.team import Team
from agpeps.peps.network import Peps
from agpeps.peps.tilt import tilted
from agpeps.runs.options import OptimizeOptions
from agpeps.runs.run import Chains, Run
from agpeps.sampling import streams
from agpeps.sampling.walkers import Walkers, default_walkers

_VECTORS = ("parameters", "velocity", "average", "safe")


def optimising_walkers(options: OptimizeOptions, ranks: int) -> int:
    return options.walkers or default_walkers(options.samples, 4, ranks, least=16, most=1024)


class OptimizeRun(Run):
    def __init__(self, team: Team, peps: Peps, model: Model, options: OptimizeOptions, seed: int) -> None:
        self.team, self.model, self.options, self.seed = team, model, options, seed
        tilt = defaults.TILT if options.tilt is None and peps.symmetry == "U1U1" and not peps.keeps_sz else options.tilt
        self.template = prepared(tilted(peps, model, tilt) if tilt else peps, model, seed)
        count, chain_seed = (
            optimising_walkers(options, team.comm.size),
            streams.child_seed(seed, streams.OPTIMISATION, 0),
        )
        power = options.power or (defaults.power(model.lattice.sites) if options.method == "sr" else 2.0)
        self.chains = Chains(team, self.template, model, options, count, chain_seed, (options.samples, None), power)
        self.memory: Memory | None = None
        self._optimiser: Optimiser | None = None

    @property
    def optimiser(self) -> Optimiser:
        if self._optimiser is None:
            options, sweeps = self.options, -(-self.options.samples // self.chains.count)
            rate = options.rate or defaults.RATE[options.method] / (
                self.model.energy_scale() if options.method == "sr" else 1
            )
            method = Method(
                options.method,
                options.solver,
                rate,
                options.rate is None,
                options.shift,
                options.momentum,
                self.chains.power,
                sweeps,
            )
            self._optimiser = Optimiser(self.team, self.template, self.model, self.chains.accuracy, method)
        return self._optimiser

    @property
    def history(self) -> list[dict[str, Any]]:
        return self.memory.history if self.memory else []

    @property
    def done(self) -> bool:
        return len(self.history) >= self.options.steps

    def advance(self) -> None:
        if not self.chains.ready:
            return self.chains.advance()
        assert self.chains.walkers is not None
        self.chains.release()
        self.memory = self.optimiser.step(self.memory or fresh_memory(self.template, self.chains.walkers))

    def status(self) -> tuple[float, str]:
        steps_per_sweep = self.chains.count / self.options.samples / 2
        share = (self.chains.sweeps * steps_per_sweep + len(self.history)) / (
            self.chains.warmup * steps_per_sweep + self.options.steps
        )
        if not self.history:
            return share, "warming up"
        last = self.history[-1]
        return (
            share,
            f"step {last['step']}  E/site {last['energy_per_site']:.5f} +- {last['energy_per_site_error']:.5f}",
        )

    def snapshot(self) -> Tree:
        tree: Tree = {"chains": self.chains.snapshot(), "memory": None}
        if memory := self.memory:
            vectors = {name: self.team.backend.download(getattr(memory, name)) for name in _VECTORS}
            safe_energy = memory.safe_energy if np.isfinite(memory.safe_energy) else None
            tree["memory"] = (
                vars(memory) | vectors | {"walkers": dict(vars(memory.walkers)), "safe_energy": safe_energy}
            )
        return tree

    def restore(self, tree: Tree) -> None:
        self.chains.restore(tree["chains"])
        if saved := tree["memory"]:
            vectors = {name: self.team.backend.upload(saved[name]) for name in _VECTORS}
            safe_energy = np.inf if saved["safe_energy"] is None else saved["safe_energy"]
            self.memory = Memory(
                **saved | vectors | {"walkers": Walkers(**saved["walkers"]), "safe_energy": safe_energy}
            )

    def last_good_state(self) -> Peps:
        return self.template.with_parameters(self.memory.safe) if self.memory else self.template

    def outcome(self) -> tuple[Peps, dict[str, Any]]:
        assert self.memory is not None
        return self.optimiser.result(self.memory), {
            "seed": self.seed,
            "method": self.options.method,
            "history": self.history,
        }
