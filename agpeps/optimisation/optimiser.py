"""Steps of SR or sign SGD, with a way back from a bad one."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from agpeps import defaults
from agpeps.arrays.backend import Array, dtype_for
from agpeps.boundary.grid import Accuracy
from agpeps.errors import NumericalError
from agpeps.estimates.statistics import Series, chain_mean
from agpeps.models.model import Model
from agpeps.optimisation import solvers
from agpeps.optimisation.jacobian import Columns, Jacobian
from agpeps.parallel.team import Team
from agpeps.peps.network import Peps
from agpeps.sampling import streams
from agpeps.sampling.sampler import Samples
from agpeps.sampling.walkers import Walkers, walk_soundly

_CLIP = 50.0
"""In the gradient, local energies are held within this many mean absolute deviations of their median.

The tails are heavy and carry signal: a limit of 8 already biases the optimum.
"""
_MAX_MOVE = 0.05
"""The largest root-mean-square change of the site tensors in a step. They have norm 1."""
_MAX_TURN = 0.1
"""The largest standard deviation of the change of log(psi) in a step, over the square root of the sites."""
_NOISE = 0.1
_LEAST_SHIFT = 1e-5
_AVERAGED_SHARE = 1 / 6
_DECAY_STEPS = 200
_WINDOW = 12
_LONGEST_SPAN = 120
_THREADED_SOLVE = 5e9
_SPIKE_ERRORS = 6.0
_HARMLESS = 0.01
_MAX_SETBACKS = 8


class Method(NamedTuple):
    name: str
    solver: str
    rate: float
    adaptive: bool
    """Whether the rate is lowered while the energy does not fall."""
    shift: float | None
    momentum: float
    power: float
    """The samples are drawn from this power of |psi|."""
    sweeps: int
    """Per walker and step."""


@dataclass(frozen=True)
class Memory:
    """All that an optimisation carries from one step to the next."""

    parameters: Array
    velocity: Array
    average: Array
    """A running mean of the parameters over the latest steps. It is the result, as it averages out their noise."""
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


def prepared(peps: Peps, model: Model, seed: int) -> Peps:
    """Free all elements that may change, and scale each tensor to norm 1.

    A sample of fixed Sz has no derivative towards elements that break an exact Sz symmetry, so those get noise.
    """
    backend, xp = peps.backend, peps.backend.xp
    peps = peps.astype(dtype_for(complex_=peps.is_complex or model.is_complex))
    peps = _unit_tensors(peps.mapped(lambda tensor: tensor / xp.max(xp.abs(tensor.data))))
    if peps.symmetry != "U1U1" or peps.keeps_sz:
        return peps
    peps = peps.freed()
    random = streams.generator(seed, streams.NOISE)
    return peps.mapped(
        lambda t: t.with_data(
            t.data + backend.upload(random.normal(size=t.layout.size) * _NOISE / math.sqrt(t.layout.size))
        )
    )


def _unit_tensors(peps: Peps) -> Peps:
    return peps.mapped(lambda tensor: tensor / tensor.norm())


def fresh_memory(peps: Peps, walkers: Walkers) -> Memory:
    parameters = peps.parameters()
    return Memory(parameters, parameters * 0, parameters, parameters, walkers, walkers.configurations)


class Optimiser:
    def __init__(self, team: Team, template: Peps, model: Model, accuracy: Accuracy, method: Method) -> None:
        self.team, self.template, self.model, self.accuracy, self.method = team, template, model, accuracy, method
        self.columns = Columns(template)
        self._energy_scale = model.energy_scale()

    def step(self, memory: Memory) -> Memory:
        """Sample the present parameters, and move them. If they turn out bad, go back and step from safe ones."""
        while True:
            try:
                with self.team.comm.guard():
                    return self._step(memory)
            except NumericalError as error:
                if memory.setbacks >= _MAX_SETBACKS or not memory.history:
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

    def result(self, memory: Memory) -> Peps:
        """The averaged state. No step has sampled it, so it is checked here."""
        try:
            with self.team.comm.guard():
                self._sample(memory, memory.average, derivatives=False)
        except NumericalError as error:
            self.team.note(f"after the last step: {error}; the last good state is returned")
            return self.template.with_parameters(memory.safe)
        return self.template.with_parameters(memory.average)

    def _sample(
        self, memory: Memory, parameters: Array, *, derivatives: bool
    ) -> tuple[Walkers, Samples, np.ndarray, Series]:
        """Return the moved walkers, their samples, the weights of those, and the mean of the clipped energies."""
        sampler = self.team.sampler(self.template.with_parameters(parameters), self.model, self.accuracy)
        walkers, samples = walk_soundly(
            self.team, sampler, memory.walkers, self.method.sweeps, derivatives=derivatives, power=self.method.power
        )
        weights = weights_of(samples, self.method.power)
        robust = chain_mean(clipped(samples.energies).real / self.model.lattice.sites, weights)
        # Near an eigenstate, the safe state's samples may have missed the rare large energies that these have met.
        # So their own error counts too, but only so far: that of a ruined state is huge.
        own = min(_SPIKE_ERRORS * robust.error, _HARMLESS * self._energy_scale)
        margin = _SPIKE_ERRORS * math.sqrt(2) * memory.safe_error + own + 1e-4 * abs(memory.safe_energy)
        if memory.safe_error and robust.mean > memory.safe_energy + margin:
            raise NumericalError(f"the energy per site jumped from {memory.safe_energy:.5f} to {robust.mean:.5f}")
        return walkers, samples, weights, robust

    def _step(self, memory: Memory) -> Memory:
        backend, sites, number = self.team.backend, self.model.lattice.sites, len(memory.history)
        walkers, samples, weights, robust = self._sample(memory, memory.parameters, derivatives=True)
        energies = clipped(samples.energies).ravel()
        rate = self.method.rate * memory.caution / math.sqrt(1 + number / _DECAY_STEPS)
        rate *= cooling(memory.history) if self.method.adaptive else 1
        # Threads of BLAS spin for a while afterwards, which costs the next sweeps more than a small solve gains.
        large = len(energies) ** 2 * (len(energies) + self.columns.width) > _THREADED_SOLVE
        with backend.limit_threads(self.team.threads if large else 1):
            jacobian = Jacobian(self.columns, self.team.comm, samples.derivatives, samples.configurations, weights)
            energies = jacobian.centred(energies)
            if self.method.name == "sgd":
                velocity = self._signs(jacobian.adjoint_times(energies), walkers.seed, number)
            else:
                velocity = self._natural_gradient(jacobian, energies, memory.velocity)
            move = rate * math.sqrt(solvers.squared_norm(backend, velocity) / sites)
            turn = rate * float(np.sqrt(np.mean(np.abs(jacobian.times(velocity)) ** 2) / sites))
        if not math.isfinite(move + turn):
            raise NumericalError("the step is not finite")
        velocity = velocity / self.team.comm.broadcast(max(1.0, move / _MAX_MOVE, turn / _MAX_TURN))
        parameters = _unit_tensors(self.template.with_parameters(memory.parameters - rate * velocity)).parameters()
        weight = min(1.0, 1 / (_AVERAGED_SHARE * (number + 1)))
        series = chain_mean(samples.energies.real / sites, weights)
        proposed, accepted = samples.tally.sum(axis=0)
        record = {
            "step": number + 1,
            "energy_per_site": series.mean,
            "energy_per_site_error": series.error,
            "variance_per_site": series.variance * sites,
            "acceptance": float(accepted / max(proposed, 1)),
            "rate": rate,
        }
        if robust.mean <= memory.safe_energy + 3 * memory.safe_error:
            level = robust.mean if math.isinf(memory.safe_energy) else (3 * memory.safe_energy + robust.mean) / 4
            error = max(robust.error, math.sqrt(robust.variance / len(energies))) if len(energies) >= 16 else 0.0
            memory = replace(
                memory,
                safe=memory.parameters,
                safe_configurations=walkers.configurations,
                safe_energy=level,
                safe_error=error,
            )
        return replace(
            memory,
            parameters=parameters,
            velocity=velocity,
            average=memory.average + weight * (parameters - memory.average),
            walkers=walkers,
            history=[*memory.history, record],
        )

    def _natural_gradient(self, jacobian: Jacobian, energies: np.ndarray, previous: Array) -> Array:
        """SPRING: keep the last direction wherever the new samples say nothing against it."""
        method = self.method
        shift = method.shift
        if shift is None:
            scatter = math.sqrt(np.mean(np.abs(energies) ** 2))
            shift = max(defaults.SHIFT_FACTOR * scatter / self._energy_scale / len(energies), _LEAST_SHIFT)
        kept = method.momentum * previous
        unexplained = energies - jacobian.times(kept)
        solver = (
            solvers.cheaper_solver(jacobian.samples, self.columns.width) if method.solver == "auto" else method.solver
        )
        if solver == "minsr":
            return kept + solvers.in_sample_space(jacobian, unexplained, shift)
        tolerance = 1e-11 if self.accuracy.precision == "double" else 1e-3
        return kept + solvers.matrix_free(jacobian, unexplained, shift, tolerance, self.team.poll)

    def _signs(self, gradient: Array, seed: int, number: int) -> Array:
        """The sign of each component of the gradient, times a random number in (0, 1)."""
        backend = self.team.backend
        parts = backend.download(gradient).copy().view(np.float64)
        signs = np.sign(parts) * (np.abs(parts) > 1e-12 * np.abs(parts).max())
        return backend.upload(
            (signs * streams.generator(seed, streams.STEPS, number).random(len(parts))).view(self.columns.dtype)
        )


def cooling(history: list[dict[str, Any]]) -> float:
    """A factor on the rate. The noise of the steps heats the state, which pays only while the energy falls fast.

    After each window of steps, the mean energy of the latest ones is compared with that of as many before, or of the
    first step. They are a quarter of all, so that a fall still stands out from the noise as it slows.
    """

    def level(steps: list[dict[str, Any]]) -> tuple[float, float]:
        energies, errors = ([step[key] for step in steps] for key in ("energy_per_site", "energy_per_site_error"))
        return sum(energies) / len(steps), math.hypot(*errors) / len(steps)

    factor = 1.0
    for end in range(_WINDOW, len(history) + 1, _WINDOW):
        span = min(max(_WINDOW, end // 4), _LONGEST_SPAN)
        before, error_before = level(history[max(0, end - 2 * span) : end - span] or history[:1])
        after, error = level(history[end - span : end])
        if after > before:
            factor = max(0.6 * factor, 0.1)
        elif after < before - 2 * math.hypot(error_before, error):
            factor = min(1.2 * factor, 1.0)
    return factor


def weights_of(samples: Samples, power: float) -> np.ndarray:
    """[walker, sweep], of mean 1: what turns samples of |psi|^power into samples of |psi|^2."""
    logs = samples.logs.mean(axis=2)
    weights = np.exp((2 - power) * (logs - logs.max()))
    return weights / weights.mean()


def clipped(energies: np.ndarray) -> np.ndarray:
    centre = np.median(energies.real)
    distance = np.abs(energies - centre)
    limit = _CLIP * distance.mean()
    return centre + (energies - centre) * np.minimum(1, limit / np.maximum(distance, 1e-300))
