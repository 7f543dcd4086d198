"""Plain words on what makes a measurement doubtful."""

from typing import Any

from agpeps.estimates.estimators import Sums
from agpeps.estimates.statistics import R_HAT_LIMIT, UNITS, Series
from agpeps.estimates.truncation import LARGEST_ERROR, Shift


def doubts(found: dict[str, Any], series: Series, sums: Sums, shift: Shift, chi: int) -> list[str]:
    walkers, sweeps = len(sums.scalars.sums), sums.scalars.sweeps
    constant = series.variance <= series.resolution**2
    notes = []
    if constant:
        notes.append(
            "All local energies are equal, so the error bar is zero but for rounding. Either this is an exact "
            "eigenstate, or the walkers never moved."
        )
    if sums.tally[0] and found["acceptance"] < 0.01:
        notes.append(
            f"Only {found['acceptance']:.2%} of the moves were accepted, so the walkers may have missed part of the "
            "state. Take more samples per walker, and compare two seeds."
        )
    if series.r_hat > max(R_HAT_LIMIT, (1 + 8 / sweeps) ** 0.5):
        notes.append(
            f"The walkers disagree or drift (R-hat = {series.r_hat:.2f}), so the mean may be off. "
            "Raise warmup, or take more samples per walker."
        )
    elif abs(series.drift) > 4.5:
        notes.append("The energy was still drifting while it was measured. Raise warmup.")
    if not constant and walkers < UNITS and sweeps * walkers < 10 * UNITS * max(series.autocorrelation, 1):
        notes.append("There are too few samples for a reliable error bar. Raise samples, or use at least 16 walkers.")
    notes += chi_doubts(found, series, shift, chi)
    outliers = found["variance_per_site_error"] > 0.5 * found["variance_per_site"] and sweeps * walkers >= 500
    if outliers and series.variance > (10 * series.resolution) ** 2 and found["estimator"] == "plain":
        notes.append(
            "A few huge local energies dominate the variance, so the error bar is uncertain. Raise chi or samples."
        )
    return notes


def chi_doubts(found: dict[str, Any], series: Series, shift: Shift, chi: int) -> list[str]:
    notes = []
    shifted = abs(shift.mean) - 2 * shift.error > max(0.5 * series.error, series.resolution)
    if (
        shifted
        or shift.scatter > max(0.3 * series.variance**0.5, 10 * series.resolution)
        or found["truncation_error"] > LARGEST_ERROR
    ):
        notes.append(
            f"chi = {chi} is too small: a larger one shifts the energy per site by "
            f"{shift.mean:.1e} +- {shift.error:.0e}, and amplitudes by rows and by columns differ by "
            f"{found['truncation_error']:.1%}. Raise chi, or set it to 'auto'."
        )
    return notes
