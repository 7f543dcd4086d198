"""`agpeps estimate` against the time that jobs of a fixed length then take."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

JOB = """
seed = 1
[model]
name = "hubbard"
rows = {rows}
cols = {cols}
electrons = {electrons}
U = 8
[[stage]]
do = "simple_update"
D = {D}
start = "vertical"
sweeps = 120
tol = 0
[[stage]]
do = "measure"
samples = {samples}
warmup = 8
"""
JOBS = {
    "quickstart": (Path(__file__).parent.parent / "examples" / "quickstart.toml").read_text(),
    "6x6 at D = 16": JOB.format(rows=6, cols=6, electrons=32, D=16, samples=320),
    "12x12 at D = 8": JOB.format(rows=12, cols=12, electrons=126, D=8, samples=640),
}


def compare():
    found = []
    for name, text in JOBS.items():
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "job.toml").write_text(text)
            command = [sys.executable, "-m", "agpeps"]
            predicted = subprocess.check_output([*command, "estimate", "job.toml", "--json"], cwd=folder)
            subprocess.check_output([*command, "run", "job.toml"], cwd=folder)
            took = json.loads(Path(folder, "job.out", "result.json").read_text())["seconds"]
        found.append(f"{name}: {json.loads(predicted)['seconds']:.0f} s for {took:.0f}")
    yield "`agpeps estimate` against the run", "; ".join(found)
