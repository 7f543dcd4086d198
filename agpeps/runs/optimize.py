"""The stage that optimises a state."""

import logging
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from agpeps import costs, defaults
from agpeps.arrays.backend import Array, dtype_for
from agpeps.estimates.statistics import with_error
from agpeps.estimates.truncation import LARGEST_ERROR
from agpeps.io.container import Tree
from agpeps.models.model import Model
from agpeps.optimisation.filling import final_mu
from agpeps.optimisation.optimiser import Memory, Optimiser, fresh_memory
from agpeps.optimisation.overlaps import multiplied_share
from agpeps.optimisation.parameters import prepared
from agpeps.optimisation.penalty import Penalty
from agpeps.optimisation.step_rule import Method
from agpeps.parallel.team import Team
from agpeps.peps.network import Peps
from agpeps.peps.tilt import can_tilt, tilt_after_evolving, tilted, untilted
from agpeps.runs.chains import Chains
from agpeps.runs.comparison import Comparison, Gain
from agpeps.runs.lower_states import falling_doubts, overlap_doubts
from agpeps.runs.measure import MeasureRun
from agpeps.runs.memory import Need, contraction_need, solving_bytes, without_spin_symmetry
from agpeps.runs.optimize_options import OptimizeOptions, optimising_walkers
from agpeps.runs.replicas import Fidelity
from agpeps.runs.run import Record, Run, Status
from agpeps.runs.timing import CornerTimer, seconds
from agpeps.runs.update_options import slow_rates
from agpeps.sampling import streams
from agpeps.sampling.footprint import Size
from agpeps.sampling.walkers import Walkers

_VECTORS = ("parameters", "velocity", "average", "safe")
_CLEARLY_HIGHER = 3.0
"""In error bars."""


class OptimizeRun(Run[OptimizeOptions]):
    options_class = OptimizeOptions
    makes_state = True

    @classmethod
    def size_after(cls, model: Model, size: Size | None, options: OptimizeOptions) -> Size:
        assert size is not None
        if options.keep_sz and options.orthogonal_to:
            return options.size_of_steps(size)._replace(was_upright=False)
        is_tilted = size.was_upright or (bool(options.tilt) and can_tilt(model))
        if options.keep_sz and not is_tilted:
            return size
        return without_spin_symmetry(size)._replace(was_upright=bool(options.keep_sz))

    @classmethod
    def need(cls, team: Team, model: Model, size: Size, options: OptimizeOptions) -> Need:
        comparison = MeasureRun.need(team, model, cls.size_after(model, size, options), options.of_comparison(size.D))
        lower, size, ranks = options.lower_sizes(size), options.size_of_steps(size), team.comm.size
        walkers, accuracy = optimising_walkers(options, team, size), options.accuracy(size.D)
        samples = walkers * -(-options.samples // walkers)
        in_sample_space = options.in_sample_space(size, samples)
        on_device, on_host = solving_bytes(size, accuracy, samples, ranks, in_sample_space=in_sample_space)
        sampling = contraction_need(team, size, accuracy, walkers, changes=bool(model.far_terms))
        for each in lower:
            beside = contraction_need(team, each, options.of_overlaps(model, each).accuracy(each.D), walkers)
            sampling, comparison = sampling.joined(beside), comparison.joined(beside)
        setting = f"walkers = {walkers}" if walkers > options.samples else f"samples = {options.samples}"
        return max(sampling.plus(setting, on_host, on_device=on_device), comparison, key=lambda need: need.total)

    @classmethod
    def seconds(cls, timer: CornerTimer, size: Size, options: OptimizeOptions) -> float:
        after = cls.size_after(timer.model, size, options)
        comparison = 2 * MeasureRun.seconds(timer, after, options.of_comparison(size.D).settled(timer.model, after))
        lower, size, backend = options.lower_sizes(size), options.size_of_steps(size), timer.team.backend
        n, width, matrix = options.samples, size.slice_width, backend.upload(np.ones((600, 600)))
        rate = 2 * 600**3 / min(seconds(lambda: backend.download(matrix @ matrix)) for _ in range(3))
        operations = (
            costs.JACOBIAN_READ
            * n
            * width
            * (4 if options.in_sample_space(size) or options.method == "sgd" else costs.CG_READS)
        )
        if options.in_sample_space(size):
            pairs = multiplied_share(backend, timer.model.basis.size)
            operations += n**2 * (pairs * (width + costs.GRAM_SITE * size.lattice.sites) + n) / timer.team.threads
        assert options.steps
        walkers = optimising_walkers(options, timer.team, size)
        sampling = timer.sweeps(size, options, walkers, costs.DERIVATIVES * n * options.steps)
        for each in lower:
            beside = options.of_overlaps(timer.model, each)
            sampling += timer.sweeps(each, beside, walkers, costs.OVERLAP * (n * options.steps + 4 * beside.samples))
        return sampling + comparison + options.steps * operations / rate

    @staticmethod
    def line(record: Record) -> str:
        steps = record["history"]
        first, last = (
            with_error(step["energy_per_site"], step["energy_per_site_error"]) for step in (steps[0], steps[-1])
        )
        kept = " with Sz kept" if record.get("kept_sz") else ""
        text = f"{len(steps)} steps{kept}, the first at {first} and the last at {last}"
        if "gain_per_site" not in record:  # An earlier release made it.
            return text
        gain = with_error(record["gain_per_site"], record["gain_per_site_error"])
        text += f"; the averaged state gains {gain} per site"
        overlaps = ", ".join(map(with_error, record.get("overlaps", ()), record.get("overlaps_error", ())))
        return f"{text}; squared overlaps {overlaps}" if overlaps else text

    def __init__(self, team: Team, peps: Peps, model: Model, options: OptimizeOptions, seed: int) -> None:
        super().__init__(team, peps, model, options, seed)
        options = self.options
        assert options.power and options.rate and options.steps
        self._steps = options.steps
        self.start, self._last_tilt = peps, 0.0
        """With Sz kept, the spins are turned after the steps and not before them. An excited state is not turned."""
        if options.keep_sz:
            self._last_tilt = 0.0 if options.orthogonal_to else (options.tilt or 0.0) + (peps.tilt or 0.0)
            peps = untilted(peps, model) if peps.before_tilt else peps
        elif options.tilt:
            peps = tilted(peps, model, options.tilt)
        if options.size_of_steps(Size.of(peps)).complex_:  # as it is if a lower state is
            peps = peps.astype(dtype_for(complex_=True))
        self.template = prepared(peps, model, seed, keep_sz=bool(options.keep_sz))
        count, chain_seed = (
            optimising_walkers(options, team, Size.of(self.template)),
            streams.child_seed(seed, streams.OPTIMISATION, 0),
        )
        goal = options.samples, None
        self.chains = Chains(team, self.template, model, options, count, chain_seed, goal, options.power)
        self.lower = [self._lower_chains(number) for number in range(len(options.orthogonal_to))]
        self.method = Method(
            name=options.method,
            solver=options.solver,
            rate=options.rate,
            follows_noise="rate" not in options.model_fields_set and options.method == "sr",
            shift=options.shift,
            momentum=options.momentum,
            power=options.power,
        )
        self.memory: Memory | None = None

    def _lower_chains(self, number: int) -> Chains:
        given = self.options.orthogonal_to[number].peps
        assert given is not None
        options, goal = self.options.of_overlaps(self.model, Size.of(given)), self.chains.goal
        seed = streams.child_seed(self.seed, streams.LOWER_STATES, number)
        return Chains(self.team, given.to(self.team.backend), self.model, options, self.chains.count, seed, goal)

    @cached_property
    def optimiser(self) -> Optimiser:
        """It is made once the chains are ready, as they may choose chi."""
        sweeps = -(-self.options.samples // self.chains.count)
        strength, lower = self.options.penalty, [chains.sampler for chains in self.lower]
        penalty = Penalty(self.team, strength, lower) if strength else None
        return Optimiser(self.team, self.template, self.model, self.chains.accuracy, self.method, sweeps, penalty)

    @property
    def history(self) -> list[dict[str, Any]]:
        return self.memory.history if self.memory else []

    @property
    def done(self) -> bool:
        return len(self.history) >= self._steps

    def advance(self) -> None:
        for chains in (self.chains, *self.lower):
            if not chains.ready:
                return chains.advance()
        walkers = [chains.walkers for chains in (self.chains, *self.lower) if chains.walkers]
        self.chains.release()
        self.memory = self.optimiser.step(self.memory or fresh_memory(self.template, *walkers))
        line = "step {step}: energy per site {energy_per_site:.6f} +- {energy_per_site_error:.6f}"
        self.team.note(line.format_map(self.history[-1]), logging.DEBUG)

    def status(self) -> Status:
        sweeps = self.options.samples / self.chains.count
        worked = self.chains.warming() + sweeps * len(self.history)
        share = worked / (self.chains.warming(whole=True) + sweeps * self._steps)
        if not self.history:
            return Status(share, self.chains.progress, share)
        last = self.history[-1]
        text = f"step {last['step']}  E/site {last['energy_per_site']:.5f} +- {last['energy_per_site_error']:.5f}"
        return Status(share, text, share)

    def snapshot(self) -> Tree:
        tree: Tree = {"chains": self.chains.snapshot(), "memory": None}
        tree |= {f"lower {number}": chains.snapshot() for number, chains in enumerate(self.lower)}
        if memory := self.memory:
            vectors = {name: self.team.backend.download(getattr(memory, name)) for name in _VECTORS}
            safe_energy = memory.safe_energy if np.isfinite(memory.safe_energy) else None
            lower = {str(number): dict(vars(walkers)) for number, walkers in enumerate(memory.lower_walkers)}
            walkers = {"walkers": dict(vars(memory.walkers)), "lower_walkers": lower}
            tree["memory"] = vars(memory) | vectors | walkers | {"safe_energy": safe_energy}
        return tree

    def restore(self, tree: Tree) -> None:
        self.chains.restore(tree["chains"])
        for number, chains in enumerate(self.lower):
            chains.restore(tree[f"lower {number}"])
            chains.count = self.chains.count
        if saved := tree["memory"]:
            vectors = {name: self.team.backend.upload(saved[name]) for name in _VECTORS}
            safe_energy = np.inf if saved["safe_energy"] is None else saved["safe_energy"]
            lower = tuple(Walkers(**saved["lower_walkers"][str(number)]) for number in range(len(self.lower)))
            walkers = {"walkers": Walkers(**saved["walkers"]), "lower_walkers": lower}
            self.memory = Memory(**saved | vectors | walkers | {"safe_energy": safe_energy})

    def last_good_state(self) -> Peps:
        if not self.memory:
            return self.start
        doubts = (*self.template.doubts, "The optimisation of this state was broken off by a fault.")
        return replace(self._state_of(self.memory.safe), doubts=doubts)

    def _state_of(self, parameters: Array) -> Peps:
        peps = self.template.with_parameters(parameters)
        peps = tilted(peps, self.model, self._last_tilt) if self._last_tilt else peps
        mu = final_mu(self.history) if self.model.conserved.holds_mean and self.history else None
        return replace(peps, tilt=tilt_after_evolving(peps, self.model), mu=mu)

    @cached_property
    def checks(self) -> Comparison:
        def run(number: int) -> MeasureRun | Fidelity:
            assert self.memory is not None
            peps = self._state_of(self.memory.average) if number % 2 else self.start
            seed = streams.child_seed(self.seed, streams.OPTIMISATION, number + 1)
            if number < 2:
                return MeasureRun(self.team, peps, self.model, self.options.of_comparison(peps.D), seed)
            both = peps, self.lower[number // 2 - 1].peps
            copies = [(each, self.options.of_overlaps(self.model, Size.of(each))) for each in both]
            return Fidelity(self.team, self.model, copies, seed)

        runs = [partial(run, number) for number in range(2 + 2 * len(self.lower))]
        return Comparison(runs, (self.options.penalty or 0.0) / self.model.lattice.sites)

    def outcome(self) -> tuple[Peps, Record]:
        assert self.memory is not None
        gain = self.team.comm.broadcast(self.checks.gain)
        is_worse = gain.mean < -_CLEARLY_HIGHER * gain.error
        peps = self.start if is_worse else replace(self._state_of(self.memory.average), doubts=self._doubts())
        excited: Record = {}
        if penalty := self.options.penalty:
            overlaps = self.team.comm.broadcast(self.checks.overlaps(of_start=is_worse))
            peps = replace(peps, doubts=peps.doubts + overlap_doubts(overlaps, penalty))
            excited = dict(zip(("overlaps", "overlaps_error"), map(list, zip(*overlaps))), penalty=penalty)
        notes = [] if gain.mean > gain.error else [self._why_no_gain(gain, is_worse)]
        for note in notes:
            self.team.note(note)
        return peps, {
            "seed": self.seed,
            "method": self.options.method,
            "tilt": peps.tilt,
            "kept_sz": bool(self.options.keep_sz),
            "gain_per_site": gain.mean,
            "gain_per_site_error": gain.error,
            **({"mu": peps.mu} if self.model.conserved.holds_mean else {}),
            **excited,
            "history": self.history,
            "warnings": [*notes, *peps.doubts],
        }

    def _why_no_gain(self, gain: Gain, is_worse: bool) -> str:
        samples, parameters = len(self.history) * self.options.samples, self.template.offsets[-1]
        change = with_error(-gain.mean, gain.error) + " (with the penalty)" * bool(self.lower)
        if is_worse:
            return (
                f"The optimisation raised the energy per site by {change}, so its start is returned. The noise of its "
                "steps outweighed their gradient: take more samples, or a lower rate."
            )
        verdict = f"The optimisation has not clearly gained: the energy per site changed by {change}."
        if self.lower:
            return verdict
        cause = f"{samples:,} samples are few for {parameters:,} parameters: take more steps, or project the state"
        if samples > defaults.SAMPLES_TO_FREE_SZ * parameters:
            cause = "The state is about as good as its D and its start allow: raise D, or project it"
        return f"{verdict} {cause}."

    def _doubts(self) -> tuple[str, ...]:
        """Those of the final state. The earlier ones are moot once the steps have had the time to relax the state.

        A step of SR is one of imaginary time, as long as its rate. Those of SGD measure no time, so they are counted.
        """
        if self.options.method == "sr":
            has_relaxed = sum(step["rate"] for step in self.history) * slow_rates(self.model)[1] >= 1
        else:
            has_relaxed = len(self.history) >= defaults.steps(self.model.lattice.sites)
        doubts = () if has_relaxed else self.template.doubts
        if self.lower:
            energies = np.array([step["energy_per_site"] for step in self.history]) * self.model.lattice.sites
            doubts += falling_doubts(energies, self.model.energy_scale())
        if self.memory and self.memory.truncation_error > LARGEST_ERROR:
            chi = self.chains.accuracy.chi
            doubts += (
                f"This state was optimised at chi = {chi}, which was too small for it. Go on with a larger one.",
            )
        return tuple(dict.fromkeys(doubts))
