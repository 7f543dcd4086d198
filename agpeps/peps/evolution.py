"""Imaginary-time evolution by the simple update: the schedule, and the test of convergence."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from agpeps.models.model import Model
from agpeps.peps.simple_update import Each, Gates, WeightedPeps, in_turn, make_gates, spectral_change

log = logging.getLogger("agpeps")


class Phase(NamedTuple):
    D: int
    dt: float
    sweeps: int
    pinned: bool


def schedule(bonds: Sequence[int], time_steps: Sequence[float], sweeps: Sequence[int], *, pinned: bool) -> list[Phase]:
    """Go through all time steps at each D, each for at most its `sweeps`.

    Pinning fields stay on up to the largest D, which is then run again without them.
    """
    plan = [(D, False) for D in bonds]
    if pinned:
        peak = bonds.index(max(bonds))
        plan = [(D, True) for D in bonds[: peak + 1]] + plan[peak:]
    return [Phase(D, dt, share, pin) for D, pin in plan for dt, share in zip(time_steps, sweeps) if share]


@dataclass
class Position:
    """How far an evolution has come."""

    phase: int = 0
    sweeps_in_phase: int = 0
    sweeps: int = 0
    change: float | None = None
    """The last relative change of the bond weights per pass."""
    drift_reported: bool = False

    def share_of(self, phases: list[Phase]) -> float:
        """The share of the longest possible work that is behind."""
        if self.phase >= len(phases):
            return 1.0
        costs = [phase.sweeps * (1 + (phase.D / 12) ** 4) for phase in phases]
        return (sum(costs[: self.phase]) + costs[self.phase] * self.sweeps_in_phase / phases[self.phase].sweeps) / sum(
            costs
        )


class Evolution:
    def __init__(
        self,
        state: WeightedPeps,
        model: Model,
        pinned: Model,
        phases: list[Phase],
        tol: float,
        position: Position,
        each: Each = in_turn,
    ) -> None:
        self.state = state
        self.model = model
        self.pinned = pinned
        self.phases = phases
        self.tol = tol
        self.position = position
        self.each = each
        self._gates: dict[int, Gates] = {}

    @property
    def done(self) -> bool:
        return self.position.phase >= len(self.phases)

    def advance(self) -> None:
        """A pass forwards and one backwards, which make a symmetric step. Weights are compared only after both."""
        at, state = self.position, self.state
        phase = self.phases[at.phase]
        if at.phase not in self._gates:
            model = self.pinned if phase.pinned else self.model
            self._gates = {at.phase: make_gates(state.backend, model, state.symmetry, phase.dt, state.dtype)}
        before = state.spectra()
        passes = min(2, phase.sweeps - at.sweeps_in_phase)
        for number in range(passes):
            state.apply(self._gates[at.phase], phase.D, backwards=number == 1, each=self.each)
        at.sweeps += passes
        at.sweeps_in_phase += passes
        at.change = spectral_change(before, state.spectra()) / passes
        if at.sweeps_in_phase % 4 == 0:
            self._hold_sector(state.symmetry)
        if at.change < self.tol or at.sweeps_in_phase >= phase.sweeps:
            at.phase, at.sweeps_in_phase = at.phase + 1, 0

    def _hold_sector(self, symmetry: str) -> None:
        """Keep what the tensors do not conserve at the model's value."""
        basis = self.model.basis
        if symmetry == "Z2":
            self.state.hold_sector(np.array(basis.charges), self.model.electrons)
        if symmetry != "U1U1":
            drift = self.state.hold_sector(np.array(basis.spins), self.model.spin)
            if abs(drift) > 1 and not self.position.drift_reported:
                self.position.drift_reported = True
                log.warning("the state had drifted by %.2f from the model's Sz, and is being steered back", drift / 2)
