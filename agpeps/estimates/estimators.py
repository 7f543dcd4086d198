"""The sums of a measurement, and the estimates that follow from them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from agpeps.estimates.statistics import Bins, Series, Units, analyse
from agpeps.estimates.stripes import find_stripes
from agpeps.models.model import Model
from agpeps.sampling.sampler import Samples

_ENERGY, _SQUARE, _IMAGINARY, _GAP, _GAP_SQUARED, _BOUNDED, _BOUNDED_SQUARE = range(7)
_SCALARS = 7

_BOUNDED_UP_TO = 1.15
"""The bounded energy is used while its variance is under this times the plain one's, whose tail may be yet to come."""

_ROUNDING = {"single": 2e-7, "double": 1e-14}


@dataclass
class Sums:
    scalars: Bins
    maps: Bins
    tally: np.ndarray
    """Moves proposed and accepted."""

    def snapshot(self) -> dict[str, Any]:
        return {"scalars": dict(vars(self.scalars)), "maps": dict(vars(self.maps)), "tally": self.tally}

    @classmethod
    def restored(cls, tree: dict[str, Any]) -> "Sums":
        """A checkpoint may lack the sums of the bounded energy. Its measurement then does without."""
        scalars = Bins(**tree["scalars"])
        sums = np.pad(scalars.sums, ((0, 0), (0, 0), (0, _SCALARS - scalars.sums.shape[2])))
        return cls(replace(scalars, sums=sums), Bins(**tree["maps"]), tree["tally"])


class Estimators:
    def __init__(self, model: Model, reference: tuple[int, int], *, bounded: bool) -> None:
        self._may_bound = bounded
        self.model, self.reference = model, reference[0] * model.cols + reference[1]
        self._on_site = model.site_observables()
        self._names = list(self._maps(np.zeros((1, model.lattice.sites), np.int8)))

    def empty(self, walkers: int) -> Sums:
        maps = Bins.empty(walkers, len(self._names) * self.model.lattice.sites)
        return Sums(Bins.empty(walkers, _SCALARS, 64), maps, np.zeros(2, np.int64))

    def add(self, sums: Sums, samples: Samples) -> None:
        for sweep in range(samples.energies.shape[1]):
            energy = samples.energies[:, sweep] / self.model.lattice.sites
            bounded = samples.bounded_energies[:, sweep].real / self.model.lattice.sites
            gap = samples.logs[:, sweep, 0] - samples.logs[:, sweep, 1]
            sums.scalars.add(
                np.stack([energy.real, energy.real**2, energy.imag**2, gap, gap**2, bounded, bounded**2], axis=1)
            )
            sums.maps.add(np.concatenate(list(self._maps(samples.configurations[:, sweep]).values()), axis=1))
        sums.tally = sums.tally + samples.tally.sum(axis=0)

    def energy(self, sums: Sums) -> Series:
        return analyse(self._energies(sums))

    def rounding(self, energy: float, precision: str) -> float:
        """The least error bar of an energy per site. Near an eigenstate the scatter vanishes, but rounding does not."""
        return _ROUNDING[precision] * max(abs(energy), self.model.energy_scale())

    def _bounds(self, sums: Sums) -> np.ndarray:
        """Whether each walker counts its bounded energies. The *other* walkers decide, so the choice adds no bias."""
        totals = sums.scalars.sums.sum(axis=1)
        others = (totals.sum(axis=0) - totals) / max((len(totals) - 1) * sums.scalars.sweeps, 1)
        plain, bounded = (others[:, first + 1] - others[:, first] ** 2 for first in (_ENERGY, _BOUNDED))
        return np.asarray(self._may_bound & (bounded < _BOUNDED_UP_TO * plain))

    def _energies(self, sums: Sums) -> Bins:
        """The sums of the energy and of its square, by the estimator of each walker."""
        plain, bounded = (sums.scalars.sums[:, :, first : first + 2] for first in (_ENERGY, _BOUNDED))
        return replace(sums.scalars, sums=np.where(self._bounds(sums)[:, None, None], bounded, plain))

    def _maps(self, configurations: np.ndarray) -> dict[str, np.ndarray]:
        """One value per site and walker of each quantity."""
        maps = {name: values[configurations] for name, values in self._on_site.items()}
        lattice, density, sz = self.model.lattice, maps["density"], maps["sz"]
        maps["szsz"] = sz * sz[:, [self.reference]]
        maps["density_correlation"] = density * density[:, [self.reference]]
        for name, field in (("spin", sz), ("charge", density - self.model.particles / lattice.sites)):
            spectrum = np.abs(np.fft.fft2(field.reshape(-1, *lattice))) ** 2 / lattice.sites
            maps[f"{name}_structure_factor"] = spectrum.reshape(-1, lattice.sites)
        return maps

    def estimates(self, sums: Sums, precision: str) -> dict[str, Any]:
        """Each quantity under its name, and its error bar under that name plus "_error"."""
        lattice, series, scalars = self.model.lattice, self.energy(sums), sums.scalars.units()
        mean, means = scalars.mean(), scalars.means
        rounding = self.rounding(series.mean, precision)
        error, plain = max(series.error, rounding), analyse(sums.scalars)
        # Errors of functions of several means come from the linear part of the function.
        variance = lattice.sites * (
            means[:, _SQUARE] + means[:, _IMAGINARY] - (2 * means[:, _ENERGY] - plain.mean) * plain.mean
        )
        found: dict[str, Any] = {
            "energy_per_site": series.mean,
            "energy_per_site_error": error,
            "energy": series.mean * lattice.sites,
            "energy_error": error * lattice.sites,
            "estimator": "bounded" if self._bounds(sums).mean() > 0.5 else "plain",
            "plain_energy_per_site": plain.mean,
            "plain_energy_per_site_error": max(plain.error, rounding),
            "variance_per_site": max(0.0, float(scalars.shares @ variance)),
            "variance_per_site_error": float(Units(variance, scalars.shares).error()),
            "acceptance": float(sums.tally[1] / max(sums.tally[0], 1)),
            "r_hat": series.r_hat,
            "autocorrelation": series.autocorrelation,
            "truncation_error": float(np.sqrt(mean[_GAP_SQUARED])),
            "running_energy": _running_energy(self._energies(sums)),
        }
        units = sums.maps.units()
        maps = dict(zip(self._names, np.moveaxis(units.means.reshape(len(units.means), -1, *lattice), 1, 0)))
        density = maps["density"]
        average = Units(density, units.shares).mean()
        at_reference = (..., *np.divmod([[self.reference]], lattice.cols))
        maps["density_correlation"] = maps["density_correlation"] - (
            density[at_reference] * average + average[at_reference] * (density - average)
        )
        staggered = maps["sz"] * (1 - 2 * (np.indices(lattice).sum(axis=0) % 2))
        for name, field in (("density", density), ("staggered_sz", staggered)):
            maps[f"row_{name}"], maps[f"column_{name}"] = field.mean(axis=2), field.mean(axis=1)
        for name, values in maps.items():
            found |= sums.maps.with_error(name, Units(values, units.shares))
        return found | find_stripes(Units(density.reshape(len(density), -1), units.shares), lattice)


def _running_energy(bins: Bins) -> np.ndarray:
    """Rows of (samples so far, energy per site, error)."""
    ends = np.cumsum(bins.counts()).tolist()
    parts = (Bins(bins.sums, bins.width, end).units() for end in ends)
    rows = [
        (end * len(bins.sums), part.mean()[_ENERGY], part.error()[_ENERGY])
        for end, part in zip(ends, parts)
        if len(part.shares) > 1
    ]
    return np.array(rows).reshape(-1, 3)
