"""How a state's energy converges in chi: `python benchmarks/chi.py STATE.h5 SAMPLES CHI CHI ...`.

The same samples are evaluated at each chi, and compared with the last. So the differences are known far better than
separate measurements could tell. The samples are drawn at the first chi.
"""

import sys
import time

import numpy as np

import agpeps
from agpeps.api.state import peps_of
from agpeps.boundary.grid import Accuracy, sectors_of
from agpeps.estimates import truncation
from agpeps.parallel.communicator import Communicator
from agpeps.parallel.team import Team


def rows(state, samples, chis):
    peps, model = peps_of(state), state.model
    drawn = agpeps.sample(state, model, samples=samples, chi=chis[0], seed=1, threads=1).reshape(samples, -1)
    reference = None
    with Team(peps.backend, Communicator(), 1).active() as team:
        for chi in reversed(chis):
            accuracy, start = Accuracy(chi, "single"), time.process_time()
            found = truncation.evaluate(team, peps, model, accuracy, drawn.astype(np.int8))
            seconds, (fold, m) = (time.process_time() - start) / samples, sectors_of(peps, accuracy)
            reference = reference or found
            shift, gap = truncation.energy_shift(found, reference), np.sqrt(np.mean(np.diff(found.logs) ** 2))
            excess = "" if found is reference else f"{-shift.mean:+.5f} ± {shift.error:.5f}"
            yield f"| {chi} | {fold.N} x {m} | {excess} | {gap:.4f} | {seconds:.2f} |"


if __name__ == "__main__":
    path, *numbers = sys.argv[1:]
    count, *ladder = map(int, numbers)
    print(f"| chi | Sectors | Energy per site, less that at chi = {ladder[-1]} | `truncation_error` | Seconds |")
    print("|---|---|---|---|---|")
    for line in rows(agpeps.load(path), count, ladder):
        print(line, flush=True)
