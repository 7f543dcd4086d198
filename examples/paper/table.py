"""Write the table of docs/validation.md: `python examples/paper/table.py [OUTPUT_FOLDER ...]`.

The energies in each folder's result.json replace those of its job in results.json, from which the table is made.
"""

import json
import re
import sys
from pathlib import Path

HERE = Path(__file__).parent
PAGE = HERE.parent.parent / "docs" / "validation.md"

# Liu, Zhai, Peng, Gu and Chan, Phys. Rev. Lett. 134, 256502 (2025): energies per site at U = 8, by job and D.
PAPER = {
    "4x4_16_su": {4: -0.4174, 8: -0.4238, 16: -0.4244},
    "4x4_16_sr_D4": {4: -0.42115},
    "4x4_16_sr_D8": {8: -0.42508},
    "4x4_14_su": {4: -0.5497, 8: -0.6016, 16: -0.6152},
    "4x4_14_sr_D4": {4: -0.5892},
    "4x4_14_sr_D8": {8: -0.62314},
    "6x6_32_su": {4: -0.5786, 8: -0.6312, 12: -0.6423},
    "6x6_32_sr_D4": {4: -0.6007},
    "4x16_56_su": {4: -0.6120, 8: -0.6621, 12: -0.6742},
    "4x16_56_sr_D4": {4: -0.63383},
    "8x8_56_su": {20: -0.6975},
    "8x16_112_stripes": {8: None},
    "12x16_168_stripes": {8: None},
    "16x16_224_stripes": {8: None},
}
# The lowest variational DMRG energies of that paper; for 8x16 from github.com/hczhai/2d-hubbard-dmrg-2024.
DMRG = {
    "4x4_16": -0.42553,
    "4x4_14": -0.63262,
    "6x6_32": -0.65731,
    "4x16_56": -0.68537,
    "8x8_56": -0.69840,
    "8x16_112": -0.71250,
}
ALLOWED = {"su": 0.003, "sr": 0.0015}
KEPT = ("label", "method", "D", "chi", "samples", "energy_per_site", "energy_per_site_error", "core_seconds")


def row(job, D, found):
    lattice, electrons, kind = job.split("_")[:3]
    paper, dmrg = PAPER[job][D], DMRG.get(f"{lattice}_{electrons}")
    method = f"SU, {found['label'] if found else 'stripes'}" if kind == "stripes" else kind.upper()
    ours, verdict, hours = "not run", "", ""
    if found:
        ours = f"{found['energy_per_site']:.4f} ± {found['energy_per_site_error']:.4f}"
        hours = f"{found['core_seconds'] / 3600:.3f}"
    if found and paper:
        above = (found["energy_per_site"] - paper) / -paper
        verdict = f"{above:+.2%}{' **short**' if above > ALLOWED[kind] else ''}"
    return f"| {lattice}, {electrons} | {method} | {D} | {ours} | {paper or ''} | {verdict} | {dmrg or ''} | {hours} |"


def table(results):
    lines = [
        "| Lattice, electrons | Method | D | agpeps | Paper | Above the paper | DMRG | Core-hours |",
        "|---" * 8 + "|",
    ]
    for job, bonds in PAPER.items():
        for D in bonds:
            lines += [row(job, D, found) for found in [own for own in results.get(job, ()) if own["D"] == D] or [None]]
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    path = HERE / "results.json"
    results = json.loads(path.read_text()) if path.exists() else {}
    for folder in map(Path, sys.argv[1:]):
        energies = json.loads((folder / "result.json").read_text())["energies"]
        results[folder.stem] = [{key: energy[key] for key in KEPT} for energy in energies]
    path.write_text(json.dumps(results, indent=1, sort_keys=True) + "\n")
    PAGE.write_text(re.sub(r"\| Lattice, electrons .*\n(\|.*\n)*", table(results), PAGE.read_text()))
