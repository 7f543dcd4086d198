"""The direction and wavelength of stripes, from a map of the density."""

from typing import Any

import numpy as np

from agpeps.estimates.statistics import Units

_RESAMPLES = 64
_WAVES = 256
_LONGEST = 1.5
"""The longest wave that is tried, over the number of lines that it crosses."""


def find_stripes(density: Units, shape: tuple[int, int]) -> dict[str, Any]:
    """Fit one plane wave along each of the columns, the rows and the two diagonals, and keep the best.

    Errors come from resampling the units. Open edges make waves in the density too, which this cannot tell apart.
    """
    row, col = np.divmod(np.arange(shape[0] * shape[1]), shape[1])
    directions = [("vertical", col), ("horizontal", row), ("diagonal", col - row), ("diagonal", col + row)]
    counts = np.random.default_rng(0).multinomial(len(density.shares), density.shares, _RESAMPLES)
    maps = np.vstack([density.mean(), counts @ density.means / len(density.shares)])
    maps = maps - maps.mean(axis=1, keepdims=True)
    fits = {
        number: _best_wave(maps, across)
        for number, (name, across) in enumerate(directions)
        if np.ptp(across) >= 3 and (name != "diagonal" or min(shape) >= 4)
    }
    found: dict[str, Any] = dict.fromkeys(("wavelength", "wavelength_error", "confidence"))
    found |= {"direction": "none", "amplitude": 0.0, "amplitude_error": 0.0}
    if fits:
        winners = np.array(list(fits))[np.argmax([amplitude.round(12) for amplitude, _ in fits.values()], axis=0)]
        amplitude, wavelength = fits[winners[0]]
        found |= {"amplitude": float(amplitude[0]), "amplitude_error": float(amplitude[1:].std())}
        if amplitude[0] > 5 * amplitude[1:].std() + 1e-9:
            found["direction"], across = directions[winners[0]]
            found["wavelength"] = float(wavelength[0])
            found["wavelength_error"] = float(np.hypot(wavelength[1:].std(), wavelength[0] ** 2 / (4 * _WAVES)))
            if np.isclose(wavelength[0], _LONGEST * (np.ptp(across) + 1)):  # the best fit may lie anywhere beyond
                found["wavelength_error"] = found["wavelength"]
            found["confidence"] = float(np.mean(winners[1:] == winners[0]))
    return {f"stripe_{key}": value for key, value in found.items()}


def _best_wave(maps: np.ndarray, across: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each map, the amplitude and the wavelength of the least-squares wave in the coordinate `across`."""
    lines, line, sizes = np.unique(across, return_inverse=True, return_counts=True)
    sums = maps @ (line[:, None] == np.arange(len(lines)))
    frequencies = np.linspace(1 / (_LONGEST * len(lines)), 0.5, _WAVES)
    angles = 2 * np.pi * frequencies[:, None] * lines
    waves = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    waves -= (waves @ sizes)[..., None] / sizes.sum()
    overlaps = np.einsum("fwl,ml->mfw", waves, sums)
    inverse = np.linalg.pinv((waves * sizes) @ waves.swapaxes(1, 2), 1e-10)
    explained = np.einsum("mfw,fwv,mfv->mf", overlaps, inverse, overlaps)
    return np.sqrt(2 * np.abs(explained.max(axis=1)) / len(across)), 1 / frequencies[explained.round(12).argmax(axis=1)]
