"""Write the tables of docs/validation.md and docs/models.md: `python examples/tables.py [OUTPUT_FOLDER ...]`.

The energies in each folder's result.json replace those of its job in results.json, from which the tables are made.
The maps of the full-size jobs go to paper/full/maps, for figures.py.
"""

import json
import re
import sys
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent

# Liu, Zhai, Peng, Gu and Chan, Phys. Rev. Lett. 134, 256502 (2025): energies per site at U = 8, by job and D.
PAPER = {
    "4x4_16_su": {4: -0.4174, 8: -0.4238, 16: -0.4244},
    "4x4_16_sr_D4": {4: -0.42115},
    "4x4_16_sr_D8": {8: -0.42508},
    "4x4_14_su": {4: -0.5497, 8: -0.6016, 16: -0.6152},
    "4x4_14_sr_D4": {4: -0.5892},
    "4x4_14_sr_D8": {8: -0.62314},
    "4x4_14_sr_D12": {12: -0.63159},
    "6x6_32_su": {4: -0.5786, 8: -0.6312, 12: -0.6423},
    "6x6_32_su_D20": {20: -0.6477},
    "6x6_32_sr_D4": {4: -0.6007},
    "6x6_32_sr_D6": {6: -0.6309},
    "6x6_32_sr_D8": {8: -0.6415},
    "6x6_34_sr_D4": {4: -0.5273},
    "6x6_34_sr_D6": {6: -0.5448},
    "4x16_56_su": {4: -0.6120, 8: -0.6621, 12: -0.6742},
    "4x16_56_su_D20": {20: -0.6809},
    "4x16_56_sr_D4": {4: -0.63383},
    "4x16_56_sr_D6": {6: -0.66062},
    "4x16_56_sr_D6_cut": {6: -0.66062},
    "8x8_56_su_untilted": {20: -0.6975},
}
# The jobs in paper/full. The paper has most of these in figures alone.
FULL_SIZE = {
    "8x8_56_su_D20": {20: -0.6975},
    "8x8_56_su_D24_projected": {24: None},
    "8x8_56_su_D20_even": {20: None},
    "8x8_56_su_D20_even_2": {20: None},
    "8x16_120_su_scan": {8: None, 12: None, 16: None},
    "8x16_120_su_D24": {24: -0.60176},
    "8x16_120_su_D24_fine": {24: -0.60176},
    "8x16_120_su_D24_fine_2": {24: -0.60176},
    "8x16_112_stripes_D16": {16: None},
    "12x16_168_stripes_D16": {16: None},
    "12x16_168_stripes_D16_projected": {16: None},
    "16x16_224_su_D20": {20: None},
}
# The lowest variational DMRG energies of that paper; for 8x16 from github.com/hczhai/2d-hubbard-dmrg-2024.
DMRG = {
    "4x4_16": -0.42553,
    "4x4_14": -0.63262,
    "6x6_32": -0.65731,
    "6x6_34": -0.55990,
    "4x16_56": -0.68537,
    "8x8_56": -0.69840,
    "8x16_112": -0.71250,
    "8x16_120": -0.60137,
}


def free_fermions(side, electrons, flux):
    """The sum of the lowest levels of the hopping matrix, per site."""
    along, phases = np.eye(side, k=1), np.diag(np.exp(2j * np.pi * flux * np.arange(side)))
    hops = np.kron(along, np.eye(side)) + np.kron(phases, along)
    return np.linalg.eigvalsh(-hops - hops.conj().T)[:electrons].sum() / side**2


# Energies per site by exact diagonalisation. All but that of 4x2 are from the tests of github.com/QuantumLiquids/PEPS.
EXACT = {
    "tj_2x2": -0.735790893,
    "tj_4x3": -0.744298266,
    "spinless_2x2": -0.5,
    "spinless_3x4": -0.623225722,
    "spinless_4x2": -0.203338312,
    "heisenberg_2x2": -0.5,
    "heisenberg_4x3": -0.557640016,
    "heisenberg_4x4": -0.574325442,
    "staggered_4x3": -0.573211118,
    "j1j2_4x3": -0.688029218,
    "xxz_3x4": -0.543660491,
    "free_6x6": free_fermions(6, 13, 0),
    "free_flux_6x6": free_fermions(6, 9, 0.25),
    "u1_4x4": DMRG["4x4_14"],
    "u1u1_4x4": DMRG["4x4_14"],
}
# The projections of the state on 8x16 with 120 electrons, with their time steps.
PROJECTIONS = {"8x16_120_su_D24": 0.1, "8x16_120_su_D24_fine": 0.05, "8x16_120_su_D24_fine_2": 0.05}
# The projections of the even spins on 8x8 with 56 electrons, and the paper's lowest energy there, from SR at D = 20.
EVEN_PROJECTIONS = {"8x8_56_su_D20_even": "First", "8x8_56_su_D20_even_2": "Second"}
PAPER_8X8 = -0.69928
ALLOWED = {"su": 0.003, "sr": 0.0015}
KEPT = ("label", "method", "D", "chi", "samples", "energy_per_site", "energy_per_site_error", "core_seconds")
FROM_STAGE = ("energy_shift", "energy_shift_error", "tau", "time_step_bias", "time_step_bias_error")
MAPS = ("density", "density_error", "sz", "sz_error", "stripe_wavelength", "stripe_wavelength_error")


def kept(result):
    """For each measurement, what the docs quote. Its CPU time counts from the measurement before."""
    stages, done = result["stages"], 0
    for found in result["energies"]:
        own, done = stages[done : found["stage"]], found["stage"]
        cost = {"cpu_seconds": sum(stage["cpu_seconds"] for stage in own)}
        cost["peak_memory"] = max(stage["peak_memory"] for stage in own)
        yield {key: found[key] for key in KEPT} | cost | {key: own[-1][key] for key in FROM_STAGE if key in own[-1]}


def maps(result):
    """Those of each measurement, rounded, as JSON with a line for each quantity."""
    entries = []
    for found in result["energies"]:
        stage = result["stages"][found["stage"] - 1]
        fields = {key: found[key] for key in ("label", "method", "D", "energy_per_site", "energy_per_site_error")}
        fields |= {key: stage[key] and np.round(stage[key], 4).tolist() for key in MAPS}
        fields["stripe_direction"] = stage["stripe_direction"]
        entries.append(",\n".join(f' "{key}": {json.dumps(own, separators=",:")}' for key, own in fields.items()))
    return "[{\n" + "\n}, {\n".join(entries) + "\n}]\n"


def is_projected(found):
    return found["method"].endswith("projected")


def cost(found, unit, digits):
    """Where no CPU time was recorded, it is the wall time times the cores."""
    return f"{found.get('cpu_seconds', found['core_seconds']) / unit:.{digits}f}{' †' * ('cpu_seconds' not in found)}"


def energy(found, digits):
    error = max(found["energy_per_site_error"], 10**-digits)
    return f"{found['energy_per_site']:.{digits}f} ± {error:.{digits}f}"


def line(*cells):
    return f"| {' | '.join('' if cell is None else str(cell) for cell in cells)} |"


def case(job, D, found, digits):
    """The cells that a row begins with, and DMRG's energy."""
    lattice, electrons, kind = job.split("_")[:3]
    words = ["SU", found["label"] if found else "stripes"] if kind == "stripes" else [kind.upper()]
    words += ["untilted"] * job.endswith("untilted") + ["cut from D = 14"] * job.endswith("cut")
    words += ["even spin"] * ("_even" in job)
    words += ["projected"] * (is_projected(found) if found else job.endswith("projected"))
    words += ["dt = 0.05"] * ("_fine" in job)
    cells = f"{lattice}, {electrons}", ", ".join(words), D, energy(found, digits) if found else "not run"
    return cells, DMRG.get(f"{lattice}_{electrons}")


def row(job, D, found):
    (cells, dmrg), paper, verdict = case(job, D, found, 4), PAPER[job][D], None
    if found and paper:
        above = (found["energy_per_site"] - paper) / -paper
        verdict = f"{above:+.2%}{' **short**' if above > ALLOWED[job.split('_')[2]] else ''}"
    return line(*cells, paper, verdict, dmrg, found and cost(found, 3600, 3))


def full_size_row(job, D, found):
    (cells, dmrg), more = case(job, D, found, 5), [None] * 4
    if found:
        more = found["chi"], shift(found, "energy_shift"), cost(found, 3600, 2), f"{found['peak_memory'] / 2**30:.1f}"
    return line(*cells, FULL_SIZE[job][D], dmrg, *more)


def measurements(results, jobs):
    """Yield each job, D and what was found there, which is None if it has not run."""
    for job, bonds in jobs.items():
        for D in bonds:
            for found in [own for own in results.get(job, ()) if own["D"] == D] or [None]:
                yield job, D, found


def full_size_table(results):
    header = "| Lattice, electrons | State | D | agpeps | Paper | DMRG | chi | A larger chi adds | Core-hours | GiB |"
    return header, [full_size_row(*own) for own in measurements(results, FULL_SIZE)]


def together(results, jobs):
    """The mean of projections that differ in their random numbers. They count by samples, as error bars are noisy."""
    runs = [results[job][-1] for job in jobs if job in results]
    found = runs[0] | {"samples": sum(own["samples"] for own in runs)}
    shares = np.array([own["samples"] for own in runs]) / found["samples"]
    for key in "energy_per_site", "time_step_bias", "energy_shift":
        found[key] = shares @ [own[key] for own in runs]
        found[f"{key}_error"] = np.linalg.norm(shares * [own[f"{key}_error"] for own in runs])
    return found


def finest_projection(results):
    return together(results, [job for job, dt in PROJECTIONS.items() if dt == min(PROJECTIONS.values())])


def shift(found, key):
    return f"{found[key]:+.5f} ± {max(found[f'{key}_error'], 1e-5):.5f}"


def bars_below(level, found):
    """As it is, and without the time step's bias. The two share samples, so their error bars are added whole."""
    mean, error = found["energy_per_site"] - level, found["energy_per_site_error"]
    return -mean / error, (found["time_step_bias"] - mean) / (error + found["time_step_bias_error"])


def projection_row(name, found, *levels):
    bars = [own for level in levels for own in bars_below(level, found)]
    cells = found["tau"], f"{found['samples']:,}", energy(found, 5), shift(found, "time_step_bias")
    return line(name, *cells, *(f"{own:.1f}" for own in bars))


def projections_table(results):
    runs = [(dt, results[job][-1]) for job, dt in PROJECTIONS.items() if job in results]
    runs.append(("**0.05, together**", finest_projection(results)))
    header = "| dt | tau | Samples | Energy | `time_step_bias` | Error bars below DMRG | Without that bias |"
    return header, [projection_row(*run, DMRG["8x16_120"]) for run in runs]


def even_projections_table(results):
    runs = [(name, results[job][-1]) for job, name in EVEN_PROJECTIONS.items() if job in results]
    runs.append(("**Together**", together(results, EVEN_PROJECTIONS)))
    header = "| Run | tau | Samples | Energy | `time_step_bias` | Error bars below DMRG | Without that bias |"
    header += " Below the paper | Without that bias |"
    return header, [projection_row(*run, DMRG["8x8_56"], PAPER_8X8) for run in runs]


def paper_table(results):
    lines = [row(*own) for own in measurements(results, PAPER)]
    return "| Lattice, electrons | Method | D | agpeps | Paper | Above the paper | DMRG | Core-hours |", lines


def models_table(results):
    lines = []
    for job, exact in EXACT.items():
        for found in results.get(job, ()):
            above = (found["energy_per_site"] - exact) / -exact
            cells = [f"`{job}`", found["method"].upper(), found["D"], energy(found, 5), f"{exact:.5f}", f"{above:+.2%}"]
            lines.append(line(*cells, cost(found, 60, 1)))
    return "| Job | Method | D | agpeps | Exact | Above it | Core-minutes |", lines


def tables(results):
    """Yield each page, the first line of its table, and the whole table."""
    for table in full_size_table, even_projections_table, projections_table, paper_table, models_table:
        page = "models.md" if table is models_table else "validation.md"
        header, lines = table(results)
        rule = "|---" * (header.count("|") - 1) + "|"
        yield HERE.parent / "docs" / page, header, "\n".join([header, rule, *lines, ""])


if __name__ == "__main__":
    path = HERE / "results.json"
    results = json.loads(path.read_text())
    for folder in map(Path, sys.argv[1:]):
        result = json.loads((folder / "result.json").read_text())
        results[folder.stem] = list(kept(result))
        if folder.stem in FULL_SIZE:
            (HERE / "paper" / "full" / "maps" / f"{folder.stem}.json").write_text(maps(result))
    path.write_text(json.dumps(results, indent=1, sort_keys=True) + "\n")
    for page, header, table in tables(results):
        page.write_text(re.sub(re.escape(header) + r"\n(\|.*\n)*", table, page.read_text()))
