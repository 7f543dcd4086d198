"""The figures that show one result over the lattice, or over its momenta."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PatchCollection
from matplotlib.patches import Circle, FancyArrow, Rectangle

from agpeps.api.result import Result
from agpeps.estimates.statistics import with_error
from agpeps.plots.series import Results, joined, results_with, series, with_method_and_D
from agpeps.plots.style import BLUE, RED, as_typed, axes_for

_CELL = 0.42
"""Inches per site."""
_LEAST_DENSITY, _LEAST_SZ = 0.02, 0.05
"""The largest symbol stands for no less, so that noise looks small."""
_KEY_ROWS = 4


def map_size(result: Result) -> tuple[float, float]:
    rows, cols = result.density.shape
    cell = min(_CELL, 10 / max(rows, cols))
    return cell * (cols + 2) + 1.7, cell * max(rows, _KEY_ROWS) + 0.9


def _title(result: Result, title: str | None) -> str:
    return as_typed(joined(*series([result], with_method_and_D)) if title is None else title)


def site_map(results: Results, *, title: str | None = None, ax: Axes | None = None) -> Axes:
    """The density and Sz on each site, for the last of the results. What the model lacks is left out.

    The area of a circle is the distance of the density from its mean, and the length of an arrow is Sz.
    """
    result = results_with(results, "density")[-1]
    ax = axes_for(ax, map_size(result))
    (rows, cols), mean = result.density.shape, result.density.mean()
    shapes: list[Any] = [Rectangle((-0.6, -0.6), cols + 0.2, rows + 0.2, facecolor="none", edgecolor="black", lw=0.8)]
    key: list[tuple[Any, int, str]] = []
    if np.ptp(result.density) > 1e-9:
        unit = _rounded(max(np.abs(result.density - mean).max(), _LEAST_DENSITY))
        shapes += [_circle(col, row, (value - mean) / unit) for (row, col), value in np.ndenumerate(result.density)]
        key += [
            (_circle, sign, rf"$\langle n \rangle = {mean:.3f} {'+' if sign > 0 else '-'} {unit:g}$")
            for sign in (-1, 1)
        ]
    if np.abs(result.sz).max() > 1e-9:
        unit = _rounded(max(np.abs(result.sz).max(), _LEAST_SZ))
        shapes += [_arrow(col, row, value / unit) for (row, col), value in np.ndenumerate(result.sz)]
        key += [(_arrow, sign, rf"$\langle S^z \rangle = {sign * unit:+g}$") for sign in (1, -1)]
    for row, (symbol, sign, text) in enumerate(key):
        shapes.append(symbol(cols + 0.4, row, sign))
        ax.text(cols + 1.05, row, text, va="center", fontsize="small")
    if not key:
        ax.text(
            cols,
            0,
            rf"$\langle n \rangle = {mean:g}$ and $\langle S^z \rangle = 0$" "\non every site",
            va="center",
            fontsize="small",
        )
    ax.add_collection(PatchCollection(shapes, match_original=True))
    ax.set(xlim=(-0.65, cols + 0.95), ylim=(max(rows, len(key)) - 0.35, -0.65), aspect="equal")
    ax.set(xticks=range(0, cols, -(-cols // 16)), yticks=range(0, rows, -(-rows // 16)))
    ax.spines[:].set_visible(False)
    ax.spines["bottom"].set_position(("data", rows - 0.4))
    ax.tick_params(length=0, labelsize="x-small")
    energy = (
        with_error(result.energy_per_site, result.energy_per_site_error)
        .removesuffix(" +- 0")
        .replace("+-", "±")
        .replace("-", "\u2212")
    )
    ax.set_title(f"{_title(result, title)}\nenergy per site {energy}".strip(), fontsize="small", loc="left")
    return ax


def _rounded(value: float) -> float:
    return float(f"{value:.2g}")


def _circle(x: float, y: float, size: float) -> Circle:
    """Filled below the mean, and open above it."""
    return Circle((x, y), 0.45 * abs(size) ** 0.5, facecolor="0.75" if size < 0 else "none", edgecolor="0.35", lw=0.6)


def _arrow(x: float, y: float, size: float) -> FancyArrow:
    length, head = 0.8 * size, min(0.24, 0.6 * abs(size))
    shape: dict[str, Any] = {"width": 0.3 * head, "head_width": head, "head_length": head, "length_includes_head": True}
    return FancyArrow(x, y + length / 2, 0, -length, facecolor=RED if size > 0 else BLUE, edgecolor="none", **shape)


def momentum_distribution(results: Results, *, title: str | None = None, ax: Axes | None = None) -> Axes:
    """n(q), for the last of the results that has it."""
    result = results_with(results, "momentum_distribution", 'measure with observables = ["green"]')[-1]
    ax, values = axes_for(ax, (3.8, 3.1)), np.fft.fftshift(result.momentum_distribution)
    y, x = (2 * np.fft.fftshift(np.fft.fftfreq(size)) for size in values.shape)
    edges = (np.append(centres, centres[-1] + 2 / len(centres)) - 1 / len(centres) for centres in (x, y))
    mesh = ax.pcolormesh(*edges, values, vmin=0, cmap="cividis", edgecolors="face", linewidth=0.2)
    ax.figure.colorbar(mesh, ax=ax, label="$n(q)$").solids.set(rasterized=False, edgecolor="face")  # type: ignore[union-attr]
    ax.set(xlabel=r"$q / \pi$ along a row", ylabel=r"$q / \pi$ along a column", aspect="equal")
    ax.set_title(_title(result, title), fontsize="small")
    return ax
