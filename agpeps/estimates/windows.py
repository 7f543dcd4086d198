"""From the paths of hopping walkers to the energy and the maps after each imaginary time tau.

A window of n sweeps has the weight exp(-dt sum of (e - centre)), by the trapezoid rule over its local energies e. The
energy at tau = n dt is the weighted mean of e at the window's two ends, and a map is read at its middle. The windows
of all lengths share their middle.

Hops keep |psi|^2 at any time step. So the *control*, the plain mean of a bounded e at those middles, has the same
expectation for walkers at any two steps, and its noise is most of the energy's.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from agpeps.estimates.statistics import Bins, Units

_CAP = 2.0
"""In the weight alone, dt |e - centre| is held to this. A walker stays at such a place for less than a step."""

_POOLED = 0.4
"""The share of the coarse walkers in a pooled control. A half is best for a short dt, and up to this none does harm."""

_VISIT = math.e - _POOLED * _CAP / 4
"""What a visit to a tiny amplitude takes off the energy, times the time walked. Pooling gives a little back."""

_WEIGHT, _SQUARED_WEIGHT, _ENERGY, _MAPS = range(4)


class Point(NamedTuple):
    """What the windows of one length say. Means and their errors come from a jackknife over the walkers."""

    energy: Units
    maps: Units
    effective_share: float
    tau: float
    walked: float
    """The imaginary time of all walkers together."""
    control: Units | None
    fall: float = 0.0
    """How far the energy falls along the curve that this point belongs to."""
    fallen: float = 0.0
    """How far it has fallen at this point."""
    kept: float = 1.0
    """The least share of the control's variance that is still in the energy."""

    def pooled(self, coarse: "Point") -> "Point":
        """With the control of both sets of walkers for its own. Walkers that started together count as one unit."""
        if self.control is None or coarse.control is None:
            return self
        return self._moved(_POOLED * (coarse.control.means - self.control.means), (1 - _POOLED) ** 2 + _POOLED**2)

    def less_control(self) -> "Point":
        """For comparing two time steps."""
        return self if self.control is None else self._moved(-self.control.means, 0.0)

    def _moved(self, by: np.ndarray, kept: float) -> "Point":
        return self._replace(energy=Units(self.energy.means + by, self.energy.shares), kept=kept)

    def energy_error(self, variance: float) -> float:
        """The scatter of the walkers, and room for one more visit to a configuration of tiny amplitude.

        Such visits are rare, and lower the energy. So a short run that has met none is too high, and scatters too
        little. A walker stays for about 1 / |e| there, which weights its windows by exp(1) and moves their mean by
        about exp(1) / `walked`. No visit can take the energy further down than tau times the `variance` of H in all.

        Few walkers may agree by chance, and a target error would stop just then. But the `fall` is about the integral
        of the local energy's autocovariance, so no mean over the time `walked` scatters less than that calls for.
        The fall's own scatter is added as for Gaussian noise, which has the least.
        """
        spectrum = 2 * self.fall
        least = math.sqrt(spectrum * (self.kept + spectrum * self.tau) / self.walked)
        scatter = max(float(self.energy.error()), least)
        return math.hypot(scatter, min(_VISIT / self.walked, max(variance * self.tau - self.fallen, 0.0)))


@dataclass
class Windows:
    lengths: np.ndarray
    """In sweeps, rising from 0."""
    dt: float
    energies: np.ndarray
    """[walker, sweep]: the latest local energies less the centre, as many as the longest window has."""
    configurations: np.ndarray
    """[walker, sweep, site]: those from that window's middle on."""
    sums: Bins
    controls: Bins | None
    """None if a checkpoint has none."""

    @classmethod
    def empty(cls, rounds: int, steps: int, dt: float, walkers: int, sites: int, maps: int) -> "Windows":
        """For 0 to so many `rounds` of `steps` sweeps, which must be even for `maps`.

        Windows whose rounds take the same time have the same units and bound e alike in the control.
        """
        sums, controls = (
            replace(Bins.empty(walkers, count), width=steps) for count in ((rounds + 1) * (_MAPS + maps * sites), 1)
        )
        open_windows = np.zeros((walkers, 0)), np.zeros((walkers, 0, sites), np.int8)
        return cls(steps * np.arange(rounds + 1), dt, *open_windows, sums, controls)

    def add(self, energies: np.ndarray, configurations: np.ndarray, on_site: np.ndarray) -> None:
        """Add one sweep. `on_site` [map, local state] has the values of the maps."""
        longest, walkers = int(self.lengths[-1]), len(energies)
        self.energies = np.concatenate([self.energies, energies[:, None]], axis=1)[:, -1 - longest :]
        self.configurations = np.concatenate([self.configurations, configurations[:, None]], axis=1)
        self.configurations = self.configurations[:, -1 - longest // 2 :]
        if self.energies.shape[1] <= longest:
            return
        first = (longest - self.lengths) // 2
        last, steps = first + self.lengths, np.clip(self.dt * self.energies, -_CAP, _CAP)
        running = np.cumsum(steps, axis=1) - steps / 2
        weights = np.exp(running[:, first] - running[:, last])
        ends = (self.energies[:, first] + self.energies[:, last]) / 2
        maps = on_site[:, self.configurations[:, 0]].swapaxes(0, 1).reshape(walkers, 1, -1)
        scalars = np.stack([weights, weights**2, weights * ends], axis=2)
        self.sums.add(np.concatenate([scalars, weights[..., None] * maps], axis=2).reshape(walkers, -1))
        if self.controls:
            bound = _CAP / (self.lengths[1] * self.dt)
            self.controls.add(np.clip(self.energies[:, first[:1]], -bound, bound))

    def curve(self, count: int, least_share: float | None = None) -> list[Point]:
        """The first `count` points, or those before the first with less than that share of effective windows."""
        points = [self._point(0)]
        for point in map(self._point, range(1, count)):
            if least_share is not None and not point.effective_share >= least_share:
                break
            points.append(point)
        falls = [max(float(points[0].energy.mean() - point.energy.mean()), 0.0) for point in points]
        return [point._replace(fall=falls[-1], fallen=fallen) for point, fallen in zip(points, falls)]

    def _point(self, number: int) -> Point:
        units = self.sums.units()
        means = units.means.reshape(len(units.shares), len(self.lengths), -1)[:, number]
        total, shares = units.shares @ means, units.shares[:, None]
        ratios = total[_ENERGY:] / total[_WEIGHT]
        others = total - shares * means
        pseudo_values = ratios + (1 - shares) / shares * (ratios - others[:, _ENERGY:] / others[:, :1])
        energy, maps = (Units(own, units.shares) for own in (pseudo_values[:, 0], pseudo_values[:, 1:]))
        tau, walked = self.dt * float(self.lengths[number]), self.dt * self.sums.sweeps * len(self.energies)
        control = Units(self.controls.units().means[:, 0], units.shares) if self.controls else None
        return Point(energy, maps, float(total[_WEIGHT] ** 2 / total[_SQUARED_WEIGHT]), tau, walked, control)

    def snapshot(self) -> dict[str, Any]:
        binned = {"sums": dict(vars(self.sums)), "controls": self.controls and dict(vars(self.controls))}
        return {"energies": self.energies, "configurations": self.configurations} | binned

    def restore(self, tree: dict[str, Any]) -> None:
        self.energies, self.configurations = tree["energies"], tree["configurations"]
        if tree["sums"]["sweeps"]:
            self.sums = Bins(**tree["sums"])
            self.controls = Bins(**tree["controls"]) if tree.get("controls") else None
