"""The steps of an optimisation, with a way back from a bad one."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from agpeps.arrays.backend import Array
from agpeps.boundary.grid import Accuracy
from agpeps.errors import NumericalError
from agpeps.estimates.filling import Filling
from agpeps.estimates.pairs import numbers_of
from agpeps.estimates.statistics import Series, chain_mean
from agpeps.estimates.truncation import LARGEST_ERROR
from agpeps.models.model import Model
from agpeps.optimisation import tuning
from agpeps.optimisation.averaging import averaged
from agpeps.optimisation.filling import GAIN, present_mu
from agpeps.optimisation.parameters import unit_tensors
from agpeps.optimisation.penalty import Penalised, Penalty
from agpeps.optimisation.step_rule import Batch, Method, StepRule
from agpeps.parallel.team import Team
from agpeps.peps.network import Peps
from agpeps.sampling.moves import Metropolis
from agpeps.sampling.sampler import Sampler, Samples
from agpeps.sampling.walkers import Walkers, walk_soundly


@dataclass(frozen=True)
class Memory:
    """All that an optimisation carries from one step to the next."""

    parameters: Array
    velocity: Array
    average: Array
    safe: Array
    """Parameters whose energy was sampled and found in order."""
    walkers: Walkers
    safe_configurations: np.ndarray
    safe_energy: float = math.inf
    safe_error: float = 0.0
    caution: float = 1.0
    """A factor on the rate, halved at each setback."""
    setbacks: int = 0
    history: list[dict[str, Any]] = field(default_factory=list)
    truncation_error: float = 0.0
    """Of the last step's samples."""
    lower_walkers: tuple[Walkers, ...] = ()
    """Those of the states that this one is kept orthogonal to."""


def fresh_memory(peps: Peps, walkers: Walkers, *lower_walkers: Walkers) -> Memory:
    parameters = peps.parameters()
    memory = Memory(parameters, parameters * 0, parameters, parameters, walkers, walkers.configurations)
    return replace(memory, lower_walkers=lower_walkers)


class Optimiser:
    def __init__(
        self,
        team: Team,
        template: Peps,
        model: Model,
        accuracy: Accuracy,
        method: Method,
        sweeps: int,
        penalty: Penalty | None = None,
    ) -> None:
        """Each step takes so many `sweeps` of each walker."""
        self.team, self.template, self.model, self.accuracy, self.method = team, template, model, accuracy, method
        self._sweeps, self._rule = sweeps, StepRule(team, template, model, method, accuracy.precision)
        self._energy_scale, self._doubts_chi, self._penalty = model.energy_scale(), False, penalty

    def step(self, memory: Memory) -> Memory:
        """Sample the present parameters, and move them. If they turn out bad, go back and step from safe ones."""
        while True:
            try:
                with self.team.comm.guard():
                    return self._step(memory)
            except NumericalError as error:
                if memory.setbacks >= tuning.MOST_SETBACKS or not memory.history:
                    raise
                self.team.note(
                    f"step {len(memory.history) + 1}: {error}; going back to the last good state, at half the rate"
                )
                memory = replace(
                    memory,
                    parameters=memory.safe,
                    average=memory.safe,
                    velocity=memory.safe * 0,
                    walkers=replace(memory.walkers, configurations=memory.safe_configurations),
                    safe_energy=math.inf,
                    caution=memory.caution / 2,
                    setbacks=memory.setbacks + 1,
                )

    def _sample(self, memory: Memory) -> tuple[Walkers, Batch, Series, Penalised | None]:
        """Return the moved walkers, their samples, and the mean of the clipped energies, unless that has jumped.

        Those energies include the penalty, which is also returned.
        """
        sampler = Sampler(self.template.with_parameters(memory.parameters), self.model, self.accuracy, self.team.poll)
        order = {"derivatives": True, "move": Metropolis(self.method.power)}
        walkers, samples = walk_soundly(self.team, sampler, memory.walkers, self._sweeps, **order)
        if self.model.conserved.holds_mean:
            mu = present_mu(memory.history, self.template.mu)
            samples = samples._replace(energies=samples.energies - mu * self._excess(samples))
        batch, penalised = Batch.of(samples, self.method.power), None
        if self._penalty:
            penalised = self._penalty.on(sampler, samples.configurations, batch.weights, memory.lower_walkers)
            batch = Batch.of(samples._replace(energies=samples.energies + penalised.energies), self.method.power)
        robust = chain_mean(batch.clipped.real / self.model.lattice.sites, batch.weights)
        if penalised:
            robust = robust._replace(error=math.hypot(robust.error, penalised.error / self.model.lattice.sites))
        # Near an eigenstate, the safe state's samples may have missed the rare large energies that these have met.
        # So their own error counts too.
        excused = min(tuning.SPIKE_ERRORS * robust.error, tuning.HARMLESS_RISE * self._energy_scale)
        margin = tuning.SPIKE_ERRORS * math.sqrt(2) * memory.safe_error + excused + tuning.ROUNDING * self._energy_scale
        if memory.safe_error and robust.mean > memory.safe_energy + margin:
            raise NumericalError(f"the energy per site jumped from {memory.safe_energy:.5f} to {robust.mean:.5f}")
        return walkers, batch, robust, penalised

    def _excess(self, samples: Samples) -> np.ndarray:
        return numbers_of(self.model, samples.configurations) - self.model.particles

    def _truncation_error(self, batch: Batch) -> float:
        """The steps may make a state harder to contract than it began. Say so once."""
        error = math.sqrt(np.mean(batch.weights * np.diff(batch.samples.logs)[..., 0] ** 2))
        if error > LARGEST_ERROR and not self._doubts_chi:
            self._doubts_chi = True
            self.team.note(
                f"chi = {self.accuracy.chi} is too small to optimise this state: amplitudes by rows and by columns "
                f"differ by {error:.0%}. Raise chi."
            )
        return error

    def _step(self, memory: Memory) -> Memory:
        sites, number = self.model.lattice.sites, len(memory.history)
        walkers, batch, robust, penalised = self._sample(memory)
        first_rate = self.method.rate * memory.caution
        rate, velocity = self._rule.step(batch, memory.velocity, first_rate, walkers.seed, number)
        moved, on_filling = self.template.with_parameters(memory.parameters - rate * velocity), {}
        if self.model.conserved.holds_mean:
            mu = present_mu(memory.history, self.template.mu)
            filling = Filling.of(self._excess(batch.samples), batch.samples.energies, mu, batch.weights)
            moved = moved.with_fugacity(GAIN * filling.log_fugacity)
            on_filling = {"mean_electrons": self.model.particles + filling.excess, "mu": filling.mu}
        parameters = unit_tensors(moved).parameters()
        energies = batch.samples.energies - (penalised.energies if penalised else 0)
        series = chain_mean(energies.real / sites, batch.weights)
        proposed, accepted = batch.samples.tally.sum(axis=0)
        record = {
            "step": number + 1,
            "energy_per_site": series.mean,
            "energy_per_site_error": series.error,
            "variance_per_site": series.variance * sites,
            "acceptance": float(accepted / max(proposed, 1)),
            "rate": rate,
        } | on_filling
        if penalised:
            record["overlap"] = penalised.overlap
        return replace(
            _vouched_for(memory, walkers, robust, batch.clipped.size),
            parameters=parameters,
            velocity=velocity,
            average=averaged(memory.average, parameters, number + 1),
            walkers=walkers,
            lower_walkers=penalised.walkers if penalised else (),
            history=[*memory.history, record],
            truncation_error=self._truncation_error(batch),
        )


def _vouched_for(memory: Memory, walkers: Walkers, energy: Series, samples: int) -> Memory:
    """Take the present parameters as the safe ones, if their energy is in order. The safe level follows it slowly."""
    if not energy.mean <= memory.safe_energy + tuning.SAFE_ERRORS * memory.safe_error:
        return memory
    return replace(
        memory,
        safe=memory.parameters,
        safe_configurations=walkers.configurations,
        safe_energy=energy.mean if math.isinf(memory.safe_energy) else (3 * memory.safe_energy + energy.mean) / 4,
        safe_error=max(energy.error, math.sqrt(energy.variance / samples)) if samples >= 16 else 0.0,
    )
