"""Check the energies on a GPU, then time it beside one compiled core. `ci/gpu` runs this.

Each part of `gpu_parts.py` has a process of its own, so one that fails or hangs stops no other. Every figure goes into
a JSON file as it comes. With --table, print the manual's table from such a file.
"""

import argparse
import importlib.util
import json
import os
import re
import shutil
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

_HERE = Path(__file__).parent
_OTHER_LIBRARIES = ("torch", "jax")
_SANITIZER = "compute-sanitizer", "--error-exitcode", "1", "--log-file", "/dev/stderr", "--kernel-name", "regex=_row"
_SANITIZED = [("racecheck", "ALL"), *(("memcheck", name) for name in ("ALL", "SOURCES", "SITES", "SLABS", "NOTHING"))]
"""Its tools, each with what the blocks keep in shared memory."""


class Report:
    def __init__(self, seconds):
        self.found, self.path = {"figures": {}, "failures": {}}, None
        self._deadline, self._lock = time.monotonic() + seconds, threading.Lock()

    def add(self, kind, title, value):
        with self._lock:
            print(f"{'FAILED ' * (kind == 'failures')}{title}: {json.dumps(value)}", flush=True)
            self.found[kind][title] = value
            if self.path:
                self.path.parent.mkdir(parents=True, exist_ok=True)
                self.path.write_text(json.dumps(self.found, indent=1) + "\n")

    def run(self, part, *arguments, share=1.0, under=()):
        """Let a part run for at most that `share` of the time that is left, `under` another program if one is given."""
        title, seconds = " ".join(map(str, (part, *arguments))), share * (self._deadline - time.monotonic())
        line = [*under, sys.executable, _HERE / "gpu_parts.py", part, json.dumps(arguments)]
        environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        with subprocess.Popen(line, stdout=subprocess.PIPE, text=True, env=environment) as process:
            timer = threading.Timer(seconds, process.kill)
            timer.start()
            for printed in process.stdout:
                self.add(*json.loads(printed))
            process.wait()
            is_late = timer.finished.is_set()
            timer.cancel()
        if process.returncode:
            self.add("failures", title, "out of time" if is_late else f"exit status {process.returncode}")


def check_and_time(given):
    report = Report(given.seconds)
    report.run("machine", given.backend, share=0.1)
    card = report.found["figures"].get("machine", {}).get("card", "no card")
    report.path = given.out or _HERE / "cards" / f"{re.sub(r'[^a-z0-9]+', '-', card.lower())}.json"
    others = [f"{name}@cuda" for name in _OTHER_LIBRARIES if importlib.util.find_spec(name)]
    states = [(D, tilt) for D in given.bonds for tilt in (70, 0)]
    # These parts time nothing, and mostly wait for compilers or for the simple update. So they run side by side.
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        for backend in dict.fromkeys([given.backend, *(others if given.also is None else given.also)]):
            pool.submit(report.run, "energies", backend, given.samples, share=0.5)
        if shutil.which(_SANITIZER[0]) and given.backend.startswith("cupy"):
            for tool, shares in _SANITIZED:
                sanitizer = [*_SANITIZER, "--tool", tool]
                pool.submit(report.run, "kernels", given.backend, shares, tool, share=0.5, under=sanitizer)
        for state in states:
            pool.submit(report.run, "prepare", given.side, *state, share=0.5)
    for state in states:
        report.run("speed", given.backend, given.side, *state, given.step_samples)
    print(f"The figures are in {report.path}.")
    return not report.found["failures"]


def table(figures):
    """In Markdown, with a column for each state."""
    states = list(dict.fromkeys(title.partition(": ")[0] for title in figures if title.startswith("D = ")))
    states.sort(key=lambda state: (int(re.findall(r"\d+", state)[0]), state))

    def against_core(found):
        return f"**{found['speed_up']:.0f}x** ({1 / found['seconds']:,.0f})"

    def shares(*names):
        return lambda found: ", ".join(f"{found[name]:.0%}" for name in names)

    rows = [
        ("Samples per second over one compiled core (and per second)", "samples", against_core),
        ("The same with derivatives", "derivatives", against_core),
        ("The same in the portable form", "portable", against_core),
        ("Walkers, by default", "derivatives", lambda found: f"{found['walkers']:,}"),
        (
            "The core's ms per sample with derivatives",
            "derivatives",
            lambda found: f"{found['core_seconds'] * 1e3:.3g}",
        ),
        (
            "`truncation_error` on the card and on the core",
            "agreement",
            lambda found: "{:.1e}, {:.1e}".format(*found["truncation_errors"]),
        ),
        ("Shares of boundaries, moves, and ratios with derivatives", "profile", shares("extended", "sweep", "measure")),
        (
            "All else, which is mostly the host's work, in µs per sample",
            "profile",
            lambda found: f"{found['other_seconds'] * 1e6:.0f}",
        ),
        (
            "Seconds of a whole SR step",
            "step",
            lambda found: f"{found['seconds']:.2f} ({found['samples']:,} samples, chi = {found['chi']})",
        ),
        ("Its share outside sampling, and that of the solver alone", "step", shares("outside_sampling", "solver")),
    ]
    lines = [["Quantity", *states]]
    for title, name, shown in rows:
        lines.append([title, *(shown(found) if (found := figures.get(f"{state}: {name}")) else "" for state in states)])
    head, *body = (f"| {' | '.join(line)} |" for line in lines)
    return "\n".join([head, "|---" * len(lines[0]) + "|", *body])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("backend", nargs="?", default="cupy", help="the one to check and time: NAME or NAME@DEVICE")
    parser.add_argument("--also", nargs="*", help="others to check; by default torch@cuda and jax@cuda, if there")
    parser.add_argument("--bonds", type=int, nargs="*", default=[8, 16], help="the D of the timings")
    parser.add_argument("--side", type=int, default=8, help="of their lattice")
    parser.add_argument("--samples", type=int, default=8192, help="of a checked energy")
    parser.add_argument("--step-samples", type=int, help="of a timed SR step, if not the default")
    parser.add_argument("--seconds", type=float, default=570, help="for all parts together")
    parser.add_argument("--out", type=Path, help="the JSON file; by default in benchmarks/cards, named after the card")
    parser.add_argument("--table", type=Path, metavar="FILE")
    given = parser.parse_args()
    if given.table:
        print(table(json.loads(given.table.read_text())["figures"]))
    elif not check_and_time(given):
        sys.exit(1)
