"""Straight-line estimates of the energy at infinite D, or at zero variance. They are not variational bounds."""

from typing import Any

import numpy as np

_POINTS = 4


def extrapolate(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Fit the largest few D of one series of measurements, if it has three or more.

    The error is the statistical one, scaled up if the line fits badly, joined with the change that dropping the
    smallest D makes. A curve that bends beyond the data is not covered. A variance that lacks its unsampled part, as
    those of the first release do, may be far too low, and is not used.
    """
    points = sorted({row["D"]: row for row in rows}.values(), key=lambda row: row["D"])[-_POINTS:]
    if len(points) < 3:
        return []

    def column(key: str) -> np.ndarray:
        return np.array([point[key] for point in points], dtype=float)

    energy, error = column("energy_per_site"), column("energy_per_site_error")
    axes = {"1/D": (1 / column("D"), np.zeros(len(points)))}
    if all("unsampled_variance_per_site" in point for point in points):
        axes["variance"] = column("variance_per_site"), column("variance_per_site_error")
    estimates = []
    for name, (x, x_error) in axes.items():
        if np.ptp(x[1:]) > 1e-9 * x.max():
            slope, _, _ = _line(x, energy, error)
            total = np.hypot(error, slope * x_error)
            slope, value, uncertainty = _line(x, energy, total)
            if name == "variance" and slope <= 0:  # the states are not yet near one eigenstate
                continue
            change = _line(x[1:], energy[1:], total[1:])[1] - value
            estimates.append(
                {
                    "kind": "estimate",
                    "variable": name,
                    "D": [point["D"] for point in points],
                    "slope": slope,
                    "energy_per_site": value,
                    "energy_per_site_error": float(np.hypot(uncertainty, change)),
                }
            )
    return estimates


def _line(x: np.ndarray, y: np.ndarray, error: np.ndarray) -> tuple[float, float, float]:
    """The slope, the intercept and the intercept's error."""
    inverse = np.linalg.pinv(np.stack([x / x.max(), np.ones_like(x)], axis=1) / error[:, None])
    slope, intercept = inverse @ ((y - y[-1]) / error) / [x.max(), 1] + [0, y[-1]]
    misfit = np.sum(((slope * x + intercept - y) / error) ** 2) / max(len(x) - 2, 1)
    return float(slope), float(intercept), float(np.linalg.norm(inverse[1]) * max(misfit, 1) ** 0.5)
