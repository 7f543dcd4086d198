"""What all figures share. No two series differ by their colour alone."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from agpeps.errors import InputError
from agpeps.io.text import printable

BLUE, RED, GREEN = "#0072b2", "#d55e00", "#009e73"
SIZE = 4.6, 3.3

_COLOURS = (BLUE, RED, GREEN, "#cc79a7", "#000000", "#e69f00", "#56b4e9")
"""Those of Okabe and Ito, which stay apart under the common kinds of colour blindness."""
_MARKERS = "os^vPX<>"
_DASHES = ("-", "--", "-.", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))
_LONGEST = 80


class NothingToDrawError(InputError):
    """The results lack what a figure shows."""


def as_typed(text: str) -> str:
    """Text that matplotlib takes neither for a formula nor for a hidden label. A long one loses its middle."""
    text = printable(text)
    if len(text) > _LONGEST:
        text = f"{text[: _LONGEST // 2]}…{text[-_LONGEST // 2 :]}"
    return "\u200b" * text.startswith("_") + text.replace("$", r"\$")


def axes_for(ax: Axes | None, size: tuple[float, float] = SIZE) -> Axes:
    if ax is None:
        from matplotlib import pyplot  # it chooses a backend, which the command must not

        return pyplot.figure(figsize=size, layout="constrained").subplots()
    if not isinstance(ax, Axes):
        raise InputError(f"ax: expected one Axes of matplotlib, not a {type(ax).__name__}")
    return ax


def graph(ax: Axes | None, x_label: str, y_label: str = "energy per site") -> Axes:
    ax = axes_for(ax)
    ax.set(xlabel=x_label, ylabel=y_label)
    ax.tick_params(direction="in", top=True, right=True)
    if ax.get_yscale() == "linear":
        ax.ticklabel_format(axis="y", useOffset=False)
    return ax


def _next_style(ax: Axes, label: str) -> tuple[dict[str, Any], str]:
    """The style of a further series, and its marker."""
    number = sum(line.get_gid() is not None for line in ax.lines)
    style = {"color": _COLOURS[number % len(_COLOURS)], "linestyle": _DASHES[number % len(_DASHES)], "linewidth": 1}
    return style | {"label": as_typed(label)}, _MARKERS[number % len(_MARKERS)]


def points(ax: Axes, columns: Any, label: str) -> Any:
    """Draw a series from its x, y and error bars, and return its colour."""
    style, marker = _next_style(ax, label)
    ax.errorbar(*columns, marker=marker, markersize=4, capsize=2, **style)[0].set_gid(f"series-{len(ax.lines)}")
    return style["color"]


def band(ax: Axes, x: np.ndarray, y: np.ndarray, error: np.ndarray, label: str) -> None:
    """Draw a series as a line, within one error bar on either side."""
    style, marker = _next_style(ax, label)
    ax.plot(x, y, marker=marker * (len(x) == 1), gid=f"series-{len(ax.lines)}", **style)
    ax.fill_between(x, y - error, y + error, color=style["color"], alpha=0.2, linewidth=0)


def with_key(ax: Axes) -> Axes:
    """A long key goes beside the axes."""
    labels = ax.get_legend_handles_labels()[1]
    if len(labels) > 6 or max(map(len, labels), default=0) > 40:
        columns = -(-len(labels) // 16)
        ax.legend(frameon=False, fontsize="small", handlelength=3, loc=(1.02, 0), ncols=columns)
    elif labels:
        ax.legend(frameon=False, fontsize="small", handlelength=3)
    return ax
