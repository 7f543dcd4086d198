"""From the samples of a step to its direction: SR with momentum, or sign SGD."""

import math
from typing import NamedTuple

import numpy as np

from agpeps.arrays.backend import Array
from agpeps.errors import NumericalError
from agpeps.models.model import Model
from agpeps.optimisation import solvers, tuning
from agpeps.optimisation.jacobian import Columns, Jacobian
from agpeps.optimisation.schedule import decay, noise_factor
from agpeps.parallel.team import Team
from agpeps.peps.network import Peps
from agpeps.sampling import streams
from agpeps.sampling.sampler import Samples


class Method(NamedTuple):
    name: str
    solver: str
    rate: float
    follows_noise: bool
    """Whether that rate is only the most, and a step's noise may call for less."""
    shift: float | None
    """With None, it follows the noise."""
    momentum: float
    power: float
    """The samples are drawn from this power of |psi|."""


class Batch(NamedTuple):
    """The samples of one step."""

    samples: Samples
    weights: np.ndarray
    """[walker, sweep], of mean 1: what turns samples of |psi|^power into samples of |psi|^2."""
    clipped: np.ndarray
    """The local energies, with the outliers drawn in."""

    @classmethod
    def of(cls, samples: Samples, power: float) -> "Batch":
        centre = np.median(samples.energies.real)
        distance = np.abs(samples.energies - centre)
        usual = np.sort(distance, axis=None)[:-1].mean()  # The worst outlier must not raise its own limit.
        shrink = np.minimum(1, tuning.CLIP_DEVIATIONS * usual / np.maximum(distance, 1e-300))
        logs = samples.logs.mean(axis=2)
        weights = np.exp((2 - power) * (logs - logs.max()))
        return cls(samples, weights / weights.mean(), centre + (samples.energies - centre) * shrink)


class StepRule:
    def __init__(self, team: Team, template: Peps, model: Model, method: Method, precision: str) -> None:
        self.team, self.method, self.columns = team, method, Columns(template)
        self._sites, self._energy_scale = model.lattice.sites, model.energy_scale()
        self._tolerance = 1e-11 if precision == "double" else 1e-3

    def step(self, batch: Batch, previous: Array, first_rate: float, seed: int, number: int) -> tuple[float, Array]:
        """The rate and the velocity, whose product leaves the parameters. Too large a step is cut short."""
        backend, count = self.team.backend, batch.clipped.size
        large = count**2 * (count + self.columns.width) > tuning.THREADED_SOLVE_OPERATIONS
        with backend.limit_threads(self.team.threads if large else 1):
            samples = batch.samples
            jacobian = Jacobian(
                self.columns, self.team.comm, samples.derivatives, samples.configurations, batch.weights
            )
            energies = jacobian.centred(batch.clipped.ravel())
            rate = first_rate / decay(number)
            if self.method.follows_noise:
                borne = noise_factor(jacobian.trace(), self._variance(energies), count)
                rate = min(rate, first_rate * self.team.comm.broadcast(borne))
            if self.method.name == "sgd":
                velocity = self._signs(jacobian.adjoint_times(energies), seed, number)
            else:
                velocity = self._natural_gradient(jacobian, energies, previous)
            move = rate * math.sqrt(solvers.squared_norm(backend, velocity) / self._sites)
            turn = rate * float(np.sqrt(np.mean(np.abs(jacobian.times(velocity)) ** 2) / self._sites))
        if not math.isfinite(move + turn):
            raise NumericalError("the step is not finite")
        return rate, velocity / self.team.comm.broadcast(
            max(1.0, move / tuning.LARGEST_MOVE, turn / tuning.LARGEST_TURN)
        )

    def _variance(self, energies: np.ndarray) -> float:
        """That of H in units of the energy scale, from centred local energies."""
        return float(np.mean(np.abs(energies) ** 2)) / self._energy_scale**2

    def _natural_gradient(self, jacobian: Jacobian, energies: np.ndarray, previous: Array) -> Array:
        """SPRING: keep the last direction wherever the new samples say nothing against it."""
        method = self.method
        shift = method.shift
        if shift is None:
            shift = max(tuning.SHIFT_PER_NOISE * self._variance(energies) / len(energies), tuning.LEAST_SHIFT)
        kept = method.momentum * previous
        unexplained = energies - jacobian.times(kept)
        solver = (
            solvers.cheaper_solver(jacobian.samples, self.columns.width) if method.solver == "auto" else method.solver
        )
        if solver == "minsr":
            return kept + solvers.in_sample_space(jacobian, unexplained, shift)
        return kept + solvers.matrix_free(jacobian, unexplained, shift, self._tolerance, self.team.poll)

    def _signs(self, gradient: Array, seed: int, number: int) -> Array:
        """The sign of each component of the gradient, times a random number in (0, 1)."""
        backend = self.team.backend
        parts = backend.download(gradient).copy().view(np.float64)
        signs = np.sign(parts) * (np.abs(parts) > 1e-12 * np.abs(parts).max())
        return backend.upload(
            (signs * streams.generator(seed, streams.STEPS, number).random(len(parts))).view(self.columns.dtype)
        )
