"""`agpeps plot`: figures from the `result.json` of finished runs. No window opens, and no global style changes."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from agpeps import limits
from agpeps.errors import InputError
from agpeps.estimates.extrapolation import extrapolate
from agpeps.estimates.statistics import with_error
from agpeps.io.files import read_text

Runs = dict[str, dict[str, Any]]

_MORE_HOLES, _FEWER_HOLES, _UP, _DOWN = "#5aae61", "#c2a5cf", "#b2182b", "#2166ac"


def draw_all(folders: list[Path], out: Path, suffix: str) -> list[Path]:
    """Draw every figure for which the runs have data."""
    runs = _read(folders)
    figures = {
        **dict(_maps(runs)),
        "energy_vs_D": _energy_against_bond(runs),
        "energy_vs_step": _energy_against_step(runs),
        "energy_vs_chi": _energy_against_chi(runs),
        "energy_vs_samples": _energy_against_samples(runs),
        "energy_vs_tau": _energy_against_tau(runs),
        "pair_correlations": _pair_correlations(runs),
        "momentum_distribution": _momentum_distribution(runs),
    }
    paths = {out / f"{name}.{suffix}": figure for name, figure in figures.items() if figure}
    if not paths:
        raise InputError("these runs hold no measurement and no optimisation, so there is nothing to draw")
    out.mkdir(parents=True, exist_ok=True)
    for path, figure in paths.items():
        figure.savefig(path, dpi=200, bbox_inches="tight")
    return list(paths)


def _read(folders: list[Path]) -> Runs:
    runs: Runs = {}
    for folder in folders:
        path = folder / "result.json"
        if not path.exists():
            raise InputError(f"{folder}: there is no result.json; give the output folder of a finished run")
        try:
            content = json.loads(read_text(path, 64 * limits.TABLE_BYTES))
        except json.JSONDecodeError as error:
            raise InputError(f"{path}: this is not JSON ({error})") from None
        if not isinstance(content, dict) or not {"stages", "energies"} <= set(content):
            raise InputError(f"{path}: this is not the result of an agpeps run")
        name = folder.resolve().name.removesuffix(".out")
        runs[f"{name}-{len(runs) + 1}" if name in runs else name] = content
    return runs


def _measurements(runs: Runs) -> Iterator[tuple[str, str, dict[str, Any]]]:
    """Each measurement, after the name of its series and the method that made its state."""
    for name, run in runs.items():
        for row in run["energies"]:
            yield (
                " ".join(filter(None, [name * (len(runs) > 1), row["label"]])),
                re.sub(r"^\w+", lambda word: word[0].upper(), row["method"]),
                run["stages"][row["stage"] - 1],
            )


def _plain(x_label: str, y_label: str = "energy per site") -> tuple[Figure, Axes]:
    figure = Figure(figsize=(4.6, 3.3), layout="constrained")
    axes = figure.subplots()
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.tick_params(direction="in", top=True, right=True)
    axes.ticklabel_format(axis="y", useOffset=False)
    return figure, axes


def _finished(figure: Figure, axes: Axes) -> Figure | None:
    if axes.get_legend_handles_labels()[0]:
        axes.legend(frameon=False, fontsize="small")
    return figure if axes.has_data() else None


def _points(axes: Axes, x: Any, records: list[dict[str, Any]], label: str) -> Any:
    energies, errors = ([record[key] for record in records] for key in ("energy_per_site", "energy_per_site_error"))
    return axes.errorbar(x, energies, errors, fmt="o-", markersize=4, linewidth=1, capsize=2, label=label)


def _maps(runs: Runs) -> Iterator[tuple[str, Figure]]:
    """The lowest measurement of each series."""
    best: dict[str, dict[str, Any]] = {}
    for series, _, record in _measurements(runs):
        best[series] = min(best.get(series, record), record, key=lambda found: found["energy_per_site"])
    for series, record in best.items():
        yield "_".join(["map", *re.findall(r"[\w+-]+", series)]), draw_map(record, series)


def draw_map(record: dict[str, Any], title: str) -> Figure:
    """Circles show the hole density less its mean, by their area and colour. Arrows show Sz, by their length."""
    holes, sz = 1 - np.array(record["density"]), np.array(record["sz"])
    (rows, cols), excess = holes.shape, holes - holes.mean()
    row, col = np.indices(holes.shape)
    hole_scale, spin_scale = max(np.abs(excess).max(), 0.02), max(np.abs(sz).max(), 0.05)
    figure = Figure(figsize=(0.42 * max(cols, 8) + 0.5, 0.42 * rows + 0.5))
    axes = figure.subplots()
    for y, x, value in zip(row.flat, col.flat, excess.flat):
        colour = _MORE_HOLES if value > 0 else _FEWER_HOLES
        axes.add_patch(Circle((x, y), 0.46 * np.sqrt(abs(value) / hole_scale), facecolor=colour, edgecolor="none"))
    colours = np.where(sz > 0, _UP, _DOWN).ravel()
    axes.quiver(
        col,
        row,
        0 * sz,
        0.8 * sz / spin_scale,
        color=colours,
        pivot="middle",
        units="xy",
        scale=1,
        width=0.07,
        headwidth=3.5,
        headlength=3.5,
        headaxislength=3.2,
        zorder=3,
    )
    axes.set(xlim=(-0.6, cols - 0.4), ylim=(rows - 0.4, -0.6), aspect="equal", xticks=range(cols), yticks=range(rows))
    axes.tick_params(length=0, labelsize="x-small")
    energy = (
        with_error(record["energy_per_site"], record["energy_per_site_error"]).replace("+-", "±").replace("-", "\u2212")
    )
    axes.set_title(f"{title}{', ' * bool(title)}$D$ = {record['D']}, $E/N$ = {energy}", fontsize="small")
    axes.set_xlabel(
        f"circles: holes above (green) or below (purple) their mean of {holes.mean():.3f}, "
        f"largest {np.abs(excess).max():.3f}\n"
        f"arrows: $\\langle S^z \\rangle$, longest {np.abs(sz).max():.2f}",
        fontsize="x-small",
    )
    return figure


def _energy_against_bond(runs: Runs) -> Figure | None:
    figure, axes = _plain("$1/D$")
    series: dict[str, dict[int, dict[str, Any]]] = {}
    for name, method, record in _measurements(runs):
        series.setdefault(f"{name} {method}".strip(), {})[record["D"]] = record
    if sum(map(len, series.values())) < 2:
        return None
    for label, by_bond in series.items():
        records = [by_bond[D] for D in sorted(by_bond)]
        colour = _points(axes, [1 / record["D"] for record in records], records, label)[0].get_color()
        for estimate in extrapolate(records)[:1]:
            x, value = np.array([0, 1 / estimate["D"][0]]), estimate["energy_per_site"]
            axes.plot(x, value + estimate["slope"] * x, ":", color=colour, linewidth=1)
            axes.errorbar(
                0,
                value,
                estimate["energy_per_site_error"],
                fmt="D",
                color=colour,
                mfc="none",
                capsize=2,
                label=f"{label}, estimate",
            )
    return _finished(figure, axes)


def _energy_against_step(runs: Runs) -> Figure | None:
    figure, axes = _plain("step")
    for name, run in runs.items():
        for record in (record for record in run["stages"] if record["do"] == "optimize"):
            steps, energy, error = (
                np.array([step[key] for step in record["history"]])
                for key in ("step", "energy_per_site", "energy_per_site_error")
            )
            label = f"{name * (len(runs) > 1)} {record['method'].upper()}, $D$ = {record['D']}".strip()
            size = -(-len(steps) // 100)  # long runs are shown as means over this many steps
            starts = np.arange(0, len(steps), size)
            counts = np.diff(np.append(starts, len(steps)))
            steps, energy = (np.add.reduceat(values, starts) / counts for values in (steps, energy))
            error = np.sqrt(np.add.reduceat(error**2, starts)) / counts
            (line,) = axes.plot(steps, energy, linewidth=1, label=label)
            axes.fill_between(steps, energy - error, energy + error, color=line.get_color(), alpha=0.25, linewidth=0)
    return _finished(figure, axes)


def _energy_against_chi(runs: Runs) -> Figure | None:
    figure, axes = _plain(r"$\chi$")
    series: dict[str, dict[int, dict[str, Any]]] = {}
    for name, method, record in _measurements(runs):
        series.setdefault(f"{name} {method}, $D$ = {record['D']}".strip(), {})[record["chi"]] = record
    for label, by_chi in series.items():
        if len(by_chi) > 1:
            _points(axes, sorted(by_chi), [by_chi[chi] for chi in sorted(by_chi)], label)
    return _finished(figure, axes)


def _energy_against_samples(runs: Runs) -> Figure | None:
    figure, axes = _plain("samples")
    last = {name: (method, record) for name, method, record in _measurements(runs) if "running_energy" in record}
    for name, (method, record) in last.items():
        samples, energy, error = np.reshape(record["running_energy"], (-1, 3)).T
        (line,) = axes.plot(samples, energy, linewidth=1, label=f"{name} {method}, $D$ = {record['D']}".strip())
        axes.fill_between(samples, energy - error, energy + error, color=line.get_color(), alpha=0.25, linewidth=0)
    return _finished(figure, axes)


def _energy_against_tau(runs: Runs) -> Figure | None:
    figure, axes = _plain(r"imaginary time $\tau$")
    for name, method, record in _measurements(runs):
        if rows := record.get("projection"):
            label = f"{name} {method}, $D$ = {record['D']}, d$\\tau$ = {record['dt']:g}".strip()
            _points(axes, [row["tau"] for row in rows], rows, label)
    return _finished(figure, axes)


def _latest(runs: Runs, key: str) -> dict[str, dict[str, Any]]:
    """The last measurement of each series that has this field."""
    return {name: record for name, _, record in _measurements(runs) if key in record}


def _pair_correlations(runs: Runs) -> Figure | None:
    """From the reference site along the longer side, towards the farther edge."""
    figure, axes = _plain("distance $r$", r"$\langle \Delta_d^\dagger(0) \, \Delta_d(r) \rangle$")
    errors = []
    for name, record in _latest(runs, "pair_d").items():
        both, (row, col) = np.array([record["pair_d"], record["pair_d_error"]]), record["reference"]
        line, start = (both[:, row], col) if both.shape[2] >= both.shape[1] else (both[:, :, col], row)
        values, error = line[:, start:] if 2 * start < line.shape[1] else line[:, start::-1]
        label = f"{name} $D$ = {record['D']}".strip()
        axes.errorbar(range(len(values)), values, error, fmt="o-", markersize=4, linewidth=1, capsize=2, label=label)
        errors.append(error.min())
    if not errors:
        return None
    # The axis is linear where the noise decides the sign, and logarithmic beyond.
    axes.set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(2 * max(errors))))
    axes.axhline(0, color="0.7", linewidth=0.6, zorder=0)
    axes.locator_params(axis="x", integer=True)
    return _finished(figure, axes)


def _momentum_distribution(runs: Runs) -> Figure | None:
    records = _latest(runs, "momentum_distribution")
    if not records:
        return None
    figure = Figure(figsize=(3.8 * len(records), 3.1), layout="constrained")
    for axes, (name, record) in zip(figure.subplots(1, len(records), squeeze=False)[0], records.items()):
        values = np.fft.fftshift(record["momentum_distribution"])
        (y, half_y), (x, half_x) = ((2 * np.fft.fftshift(np.fft.fftfreq(size)), 1 / size) for size in values.shape)
        extent = (x[0] - half_x, x[-1] + half_x, y[0] - half_y, y[-1] + half_y)
        figure.colorbar(axes.imshow(values, origin="lower", extent=extent, vmin=0), label="$n(q)$")
        axes.set(xlabel=r"$q$ along a row ($\pi$)", ylabel=r"$q$ along a column ($\pi$)")
        axes.set_title(f"{name} $D$ = {record['D']}".strip(), fontsize="small")
    return figure
