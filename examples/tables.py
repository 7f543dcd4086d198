"""Write the manual's tables of results: `python examples/tables.py [OUTPUT_FOLDER ...]`.

The energies in each folder's result.json replace those of its job in results.json, from which the tables are made.
The maps of the simple updates in paper/full go to paper/full/maps, for figures.py.
"""

import json
import re
import sys
import tomllib
from pathlib import Path

import numpy as np

from agpeps.defaults import STEP_SAMPLES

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
    "6x6_32_sr_D10": {10: -0.6448},
    "6x6_32_sr_D12": {12: -0.6485},
    "6x6_32_sr_D16": {16: -0.65327},
    "6x6_34_sr_D4": {4: -0.5273},
    "6x6_34_sr_D6": {6: -0.5448},
    "4x16_56_su": {4: -0.6120, 8: -0.6621, 12: -0.6742},
    "4x16_56_su_D20": {20: -0.6809},
    "4x16_56_sr_D4": {4: -0.63383},
    "4x16_56_sr_D6": {6: -0.66062},
    "4x16_56_sr_D6_cut": {6: -0.66062},
    "4x16_56_sr_D10": {10: -0.67712},
    "8x8_56_sr_D6": {6: None},
    "8x8_56_sr_D6_gpu": {6: None},
    "8x8_56_sr_D6_gpu_2": {6: None},
    "8x8_56_su_untilted": {20: -0.6975},
}
PAPER_8X8 = -0.69928  # the paper's lowest energy with 56 electrons, from SR at D = 20
# The paper has most of these in figures alone.
FULL_SIZE = {
    "8x8_56_su_D20": {20: -0.6975},
    "8x8_56_sr_D16": {16: None},
    "8x8_56_sr_D20_gpu": {20: PAPER_8X8},
    "8x8_56_su_D24_projected": {24: None},
    "8x8_56_su_D20_even": {20: None},
    "8x16_120_su_scan": {8: None, 12: None, 16: None},
    "8x16_120_su_D24": {24: -0.60176},
    "8x16_120_su_D24_fine": {24: -0.60176},
    "8x16_112_stripes_D16": {16: None},
    "12x16_168_stripes_D16": {16: None},
    "12x16_168_stripes_D16_projected": {16: None},
    "16x16_224_sr_D6": {6: None},
    "16x16_224_su_D20": {20: None},
    "16x16_224_su_D20_projected": {20: None},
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
# Projections that a second job repeats with other random numbers. The two make one row.
REPEATS = {"8x8_56_su_D20_even": "8x8_56_su_D20_even_2", "8x16_120_su_D24_fine": "8x16_120_su_D24_fine_2"}
ALLOWED = {"su": 0.003, "sr": 0.0015}
KEPT = ("label", "method", "D", "chi", "samples", "energy_per_site", "energy_per_site_error", "core_seconds")
FROM_STAGE = ("energy_shift", "energy_shift_error", "tau", "time_step_bias", "time_step_bias_error")
FROM_STEPS = ("gain_per_site", "gain_per_site_error", "kept_sz")
MAPS = ("density", "density_error", "sz", "sz_error", "stripe_wavelength", "stripe_wavelength_error")


def kept(result):
    """For each measurement, what the docs quote. Its CPU time counts from the measurement before."""
    stages, done = result["stages"], 0
    optimisations = (stage for stage in tomllib.loads(result["job"])["stage"] if stage["do"] == "optimize")
    for found in result["energies"]:
        since, done = stages[done : found["stage"]], found["stage"]
        cost = {"cpu_seconds": sum(stage["cpu_seconds"] for stage in since)}
        cost["peak_memory"] = max(stage["peak_memory"] for stage in since)
        cost |= {"gpu": True} if result["device"] != "cpu" else {}
        for stage in since:
            if "gain_per_site" in stage:
                cost |= {key: stage[key] for key in FROM_STEPS} | {"steps": len(stage["history"])}
                cost["step_samples"] = next(optimisations).get("samples", STEP_SAMPLES)
        yield {key: found[key] for key in KEPT} | cost | {key: since[-1][key] for key in FROM_STAGE if key in since[-1]}


def maps(result):
    """Those of each measurement, rounded, as JSON with a line for each quantity."""
    entries = []
    for found in result["energies"]:
        stage = result["stages"][found["stage"] - 1]
        fields = {key: found[key] for key in ("label", "method", "D", "energy_per_site", "energy_per_site_error")}
        fields |= {key: stage[key] and np.round(stage[key], 4).tolist() for key in MAPS}
        fields["stripe_direction"] = stage["stripe_direction"]
        entries.append(",\n".join(f' "{key}": {json.dumps(value, separators=",:")}' for key, value in fields.items()))
    return "[{\n" + "\n}, {\n".join(entries) + "\n}]\n"


def is_projected(found):
    return found["method"].endswith("projected")


def cost(found, unit, digits):
    """The one thread that drives a GPU never sleeps, so its CPU time is the time on the clock."""
    if found.get("gpu"):
        return f"GPU: {found['cpu_seconds'] / 60:.0f} min"
    return f"{found['cpu_seconds'] / unit:.{digits}f}"


def job_file(job):
    return next(HERE.rglob(f"{job}.toml"))


def link(job, text="job", root=".."):
    return f"[{text}]({root}/{job_file(job).relative_to(HERE.parent).as_posix()})"


def energy(found, digits):
    error = max(found["energy_per_site_error"], 10**-digits)
    return f"{found['energy_per_site']:.{digits}f} ± {error:.{digits}f}"


def line(*cells):
    return f"| {' | '.join('' if cell is None else str(cell) for cell in cells)} |"


def shift(found, key):
    return f"{found[key]:+.5f} ± {max(found[f'{key}_error'], 1e-5):.5f}" if key in found else None


def case(job, D, found, digits):
    """The cells that a row begins with, and DMRG's energy."""
    lattice, electrons, kind = job.split("_")[:3]
    words = ["SU", found["label"]] if kind == "stripes" else ["SR" if "sr" in found["method"].split() else "SU"]
    words += ["untilted"] * job.endswith("untilted") + ["cut from D = 14"] * job.endswith("cut")
    words += ["second seed"] * job.endswith("_2") + ["even spin"] * ("_even" in job)
    words += [f"projected to {found['tau']:g}"] if is_projected(found) else []
    words += ["[pooled](#pooled-runs)"] * (job in REPEATS)
    return (f"{lattice}, {electrons}", ", ".join(words), D, energy(found, digits)), DMRG.get(f"{lattice}_{electrons}")


def pooled(results, job):
    """The mean of a projection and its repeat. They count by their samples, as error bars are noisy."""
    runs = [results[name][-1] for name in (job, REPEATS[job])]
    found = runs[0] | {key: sum(run[key] for run in runs) for key in ("samples", "cpu_seconds")}
    found["chi"] = ", ".join(dict.fromkeys(str(run["chi"]) for run in runs))
    found["peak_memory"] = max(run["peak_memory"] for run in runs)
    shares = np.array([run["samples"] for run in runs]) / found["samples"]
    for key in "energy_per_site", "time_step_bias", "energy_shift":
        found[key] = shares @ [run[key] for run in runs]
        found[f"{key}_error"] = np.linalg.norm(shares * [run[f"{key}_error"] for run in runs])
    return found


def measurements(results, jobs):
    """Yield each job and D that has a result, with what was found there."""
    for job, bonds in jobs.items():
        entries = [pooled(results, job)] if job in REPEATS else results.get(job, ())
        yield from ((job, D, found) for D in bonds for found in entries if found["D"] == D)


def full_size_table(results):
    lines = []
    for job, D, found in measurements(results, FULL_SIZE):
        cells, dmrg = case(job, D, found, 5)
        biases = found["chi"], shift(found, "energy_shift"), shift(found, "time_step_bias")
        jobs = f"{link(job, 'first')}, {link(REPEATS[job], 'second')}" if job in REPEATS else link(job)
        memory = f"{found['peak_memory'] / 2**30:.1f}"
        lines.append(line(*cells, FULL_SIZE[job][D], dmrg, *biases, cost(found, 3600, 2), memory, jobs))
    header = "| Lattice, electrons | State | D | agpeps | Paper | DMRG | chi | A larger chi adds | The time step adds |"
    return f"{header} Core-hours | GiB | Job |", lines


def pooled_table(results):
    """The cautious count is without the time step's bias. The two share samples, so their error bars add whole."""
    lines = []
    for job, name, level in (
        ("8x16_120_su_D24_fine", "DMRG", DMRG["8x16_120"]),
        ("8x8_56_su_D20_even", "DMRG", DMRG["8x8_56"]),
        ("8x8_56_su_D20_even", "The paper, with SR", PAPER_8X8),
    ):
        found = pooled(results, job)
        below, error = level - found["energy_per_site"], found["energy_per_site_error"]
        cautious = (below + found["time_step_bias"]) / (error + found["time_step_bias_error"])
        bars = f"{below / error:.1f}", f"{cautious:.1f}"
        lines.append(line(", ".join(job.split("_")[:2]), energy(found, 5), f"{name}: {level}", *bars))
    return "| Lattice, electrons | Pooled energy | Compared with | Error bars below it | Cautiously |", lines


def paper_table(results):
    lines = []
    for job, D, found in measurements(results, PAPER):
        (cells, dmrg), paper, verdict = case(job, D, found, 4), PAPER[job][D], None
        if paper:
            above = (found["energy_per_site"] - paper) / -paper
            verdict = f"{above:+.2%}{' **short**' if above > ALLOWED[job.split('_')[2]] else ''}"
        lines.append(line(*cells, paper, verdict, dmrg, shift(found, "energy_shift"), cost(found, 3600, 2), link(job)))
    header = "| Lattice, electrons | Method | D | agpeps | Paper | Above the paper | DMRG | A larger chi adds |"
    return f"{header} Core-hours | Job |", lines


def gain_table(results):
    """Every run of SR on the Hubbard model that has measured its gain."""
    rows = []
    for job, entries in results.items():
        for found in entries:
            if "steps" in found and "_sr_" in job:
                model = tomllib.loads(job_file(job).read_text())["model"]
                samples = found["step_samples"] * found["steps"]
                gain = f"{found['gain_per_site']:.4f} ± {found['gain_per_site_error']:.4f}"
                cells = (
                    ", ".join(job.split("_")[:2]),
                    found["D"],
                    f"{samples:,}",
                    "Kept" if found["kept_sz"] else "Free",
                )
                order = model["rows"] * model["cols"], model["rows"], model["electrons"], found["D"], samples, job
                rows.append((order, line(*cells, gain, energy(found, 4), link(job, root="../.."))))
    header = "| Lattice, electrons | D | Samples | Sz | Gain per site | Energy per site | Job |"
    return header, [text for _, text in sorted(rows)]


def models_table(results):
    lines = []
    for job, exact in EXACT.items():
        for found in results.get(job, ()):
            above = (found["energy_per_site"] - exact) / -exact
            cells = found["method"].upper(), found["D"], energy(found, 5), f"{exact:.5f}", f"{above:+.2%}"
            lines.append(line(link(job, job), *cells, cost(found, 1, 0)))
    return "| Job | Method | D | agpeps | Exact | Above it | Core-seconds |", lines


def tables(results):
    """Yield each page, the first line of its table, and the whole table."""
    pages = dict.fromkeys((full_size_table, pooled_table, paper_table), "validation.md")
    for table, page in (pages | {gain_table: "method/optimisation.md", models_table: "models.md"}).items():
        header, lines = table(results)
        rule = "|---" * (header.count("|") - 1) + "|"
        yield HERE.parent / "docs" / page, header, "\n".join([header, rule, *lines, ""])


if __name__ == "__main__":
    path = HERE / "results.json"
    results = json.loads(path.read_text())
    for folder in map(Path, sys.argv[1:]):
        result = json.loads((folder / "result.json").read_text())
        results[folder.stem] = list(kept(result))
        if job_file(folder.stem).parent.name == "full" and "_sr_" not in folder.stem:
            (HERE / "paper" / "full" / "maps" / f"{folder.stem}.json").write_text(maps(result))
    path.write_text(json.dumps(results, indent=1, sort_keys=True) + "\n")
    for page, header, table in tables(results):
        page.write_text(re.sub(re.escape(header) + r"\n(\|.*\n)*", table, page.read_text()))
