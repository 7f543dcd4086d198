"""Draw the figures of docs/validation.md from the results that tables.py keeps: `python examples/figures.py`."""

import json
import runpy
from pathlib import Path

from matplotlib.figure import Figure

import agpeps
from agpeps.plots.style import BLUE, RED

HERE = Path(__file__).parent
TABLES = runpy.run_path(str(HERE / "tables.py"))
STRIPES = ("8x16_112_stripes_D16", "12x16_168_stripes_D16", "16x16_224_su_D20")
# Liu, Zhai, Peng, Gu and Chan, Phys. Rev. Lett. 134, 256502 (2025), on 8x16 with 120: D, energy per site and error.
PAPER = (24, 28), (-0.60176, -0.60188), (0.00025, 0.00019)


def energy_against_D():
    results = json.loads((HERE / "results.json").read_text())
    rows = [own for job in ("8x16_120_su_scan", "8x16_120_su_D24") for own in results.get(job, ())]
    figure = Figure(figsize=(5.2, 3.6), layout="constrained")
    ax = figure.subplots()
    ax.axhline(TABLES["DMRG"]["8x16_120"], color="0.4", linestyle="--", linewidth=1, label="DMRG, m = 32,000")
    for projected, style, colour in (False, "o-", BLUE), (True, "D", RED):
        chosen = [own for own in rows if own["method"].endswith("projected") == projected]
        columns = ([own[key] for own in chosen] for key in ("D", "energy_per_site", "energy_per_site_error"))
        label = "agpeps, projected" if projected else "agpeps, simple update"
        ax.errorbar(*columns, fmt=style, color=colour, markersize=4, capsize=2, linewidth=1, label=label)
    ax.errorbar(*PAPER, fmt="s", color="black", mfc="none", markersize=6, capsize=2, linewidth=1, label="Liu et al.")
    ax.set(xlabel="$D$", ylabel="energy per site", xticks=range(8, 29, 4), title="8x16, 120 electrons, U = 8")
    ax.legend(frameon=False)
    return figure


def stripes():
    """A row for each lattice that has been run, and a column for each order."""
    paths = [HERE / "paper" / "full" / "maps" / f"{job}.json" for job in STRIPES]
    found = {path.stem: json.loads(path.read_text()) for path in paths if path.exists()}
    heights = [len(own[0]["density"]) + 2 for own in found.values()]
    figure = Figure(figsize=(12, 0.28 * sum(heights)), layout="constrained")
    grid = figure.add_gridspec(len(found), 2, height_ratios=heights)
    for row, (job, measurements) in enumerate(found.items()):
        for fields in (own for own in measurements if not own["method"].endswith("projected")):
            order = fields["stripe_direction"]
            ax = figure.add_subplot(grid[row, int(order == "vertical")])
            title = f"{job.partition('_')[0]}, {order}, D = {fields['D']}"
            agpeps.plot.site_map(agpeps.Result(fields), title=title, ax=ax)
    return figure


if __name__ == "__main__":
    for name, draw in {"energy_vs_D": energy_against_D, "stripes": stripes}.items():
        draw().savefig(HERE.parent / "docs" / f"{name}.png", dpi=110)
