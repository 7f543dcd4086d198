"""From the paths of hopping walkers to the energy and the maps after each imaginary time tau.

A window of n sweeps has the weight exp(-dt sum of (e - centre)), by the trapezoid rule over its local energies e. The
energy at tau = n dt is the weighted mean of e at the window's two ends, and a map is read at its middle. The windows
of all lengths share their middle.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from agpeps.estimates.statistics import Bins, Units

_CAP = 2.0
"""In the weight alone, dt |e - centre| is held to this. A walker stays at such a place for less than a step."""

_WEIGHT, _SQUARED_WEIGHT, _ENERGY, _MAPS = range(4)


class Point(NamedTuple):
    """What the windows of one length say. Means and their errors come from a jackknife over the walkers."""

    energy: Units
    maps: Units
    effective_share: float
    tau: float
    walked: float
    """The imaginary time of all walkers together."""
    fall: float = 0.0
    """How far the energy falls along the curve that this point belongs to."""

    def energy_error(self, variance: float) -> float:
        """The scatter of the walkers, and room for one more visit to a configuration of tiny amplitude.

        Such visits are rare, and lower the energy. So a short run that has met none is too high, and scatters too
        little. A walker stays for about 1 / |e| there, which weights its windows by exp(1) and moves their mean by
        exp(1) / `walked`. No visit can add more than the whole fall of the energy, which the `variance` of H limits.

        Few walkers may agree by chance, and a target error would stop just then. But the `fall` is about the integral
        of the local energy's autocovariance, so no mean over the time `walked` scatters less than that calls for.
        """
        scatter = max(float(self.energy.error()), math.sqrt(2 * max(self.fall, 0.0) / self.walked))
        return math.hypot(scatter, min(math.e / self.walked, variance * self.tau))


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

    @classmethod
    def empty(cls, lengths: np.ndarray, dt: float, walkers: int, sites: int, maps: int) -> "Windows":
        """Without `maps`, the lengths may be odd."""
        sums = Bins.empty(walkers, len(lengths) * (_MAPS + maps * sites))
        return cls(lengths, dt, np.zeros((walkers, 0)), np.zeros((walkers, 0, sites), np.int8), sums)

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

    def curve(self, count: int, least_share: float | None = None) -> list[Point]:
        """The first `count` points, or those before the first with less than that share of effective windows."""
        points = [self._point(0)]
        for point in map(self._point, range(1, count)):
            if least_share is not None and not point.effective_share >= least_share:
                break
            points.append(point)
        fall = float(points[0].energy.mean() - points[-1].energy.mean())
        return [point._replace(fall=fall) for point in points]

    def _point(self, number: int) -> Point:
        units = self.sums.units()
        means = units.means.reshape(len(units.shares), len(self.lengths), -1)[:, number]
        total, shares = units.shares @ means, units.shares[:, None]
        ratios = total[_ENERGY:] / total[_WEIGHT]
        others = total - shares * means
        pseudo_values = ratios + (1 - shares) / shares * (ratios - others[:, _ENERGY:] / others[:, :1])
        energy, maps = (Units(own, units.shares) for own in (pseudo_values[:, 0], pseudo_values[:, 1:]))
        tau, walked = self.dt * float(self.lengths[number]), self.dt * self.sums.sweeps * len(self.energies)
        return Point(energy, maps, float(total[_WEIGHT] ** 2 / total[_SQUARED_WEIGHT]), tau, walked)
