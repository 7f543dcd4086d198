"""Count how often error bars cover the truth: `python benchmarks/error_bars.py [SEEDS]` prints docs/errors.md's table.

The truth is a sum over all configurations, with the Hamiltonians of the tests, which share no code with the sampler.
It exits with status 1 if a bar is too small, or if an estimate is biased.
"""

import sys
import time
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import scipy.stats

TESTS = Path(__file__).parent.parent / "tests"
sys.path[:0] = [str(TESTS), str(TESTS / "runs")]

import relatives  # noqa: E402
from test_project import projected  # noqa: E402

import agpeps  # noqa: E402

SITE = (1, 1)
TAU, DT = 0.4, 0.025


def summed(case, state):
    """What a measurement should find. Correlations are those of `SITE` with the first site."""
    fock, psi = case.fock, case.fock.amplitudes(state)

    def mean(operator):
        return np.vdot(psi, fock.restricted(operator) @ psi).real

    here, there, sites = (0, 0), SITE, len(fock.places)
    density, szsz = mean(fock.n(there)), mean(fock.sz(here) @ fock.sz(there))
    return {
        "energy_per_site": case.energy(state),
        "variance_per_site": np.linalg.norm(case.hamiltonian @ psi) ** 2 / sites - sites * case.energy(state) ** 2,
        "density": density,
        "szsz": szsz,
        "density_correlation": mean(fock.n(here) @ fock.n(there)) - mean(fock.n(here)) * density,
        "spin_correlation": szsz + mean(fock.flips(here, there)),
    }


def trials():
    """Each has a title, a function, its arguments, and the truth."""
    hubbard, tj = relatives.case("hubbard", 2, 3, 0, 0), relatives.case("tj", 3, 3, 0, 0)
    first, second = (agpeps.simple_update(own.model, 4, start="neel", sweeps=60, tilt=0) for own in (hubbard, tj))
    few = {"samples": 960, "observables": "spin_correlation"}
    yield "Hubbard 2x3, 960 samples", agpeps.measure, first, few, summed(hubbard, first)
    truth = {key: value for key, value in summed(tj, second).items() if key != "spin_correlation"}
    yield "t-J 3x3, to a target error", agpeps.measure, second, {"target_error": 0.0025, "walkers": 32}, truth
    after = cache(partial(projected, hubbard, first))  # a projection may stop short of TAU
    truth = {"energy_per_site": lambda own: after(own.tau)[0], "density": lambda own: after(own.tau)[1][SITE]}
    options = {"tau": TAU, "dt": DT, "samples": 3072, "walkers": 128}
    yield "Hubbard 2x3, projected", agpeps.project, first, options, truth


def field(results, name):
    return np.array([value[SITE] if np.ndim(value := getattr(own, name)) else value for own in results])


def row(title, name, results, truth):
    """A line of the table, and whether all is well. n walkers give a bar with the statistics of Student's t."""
    truth = [truth(own) for own in results] if callable(truth) else truth
    misses, errors = field(results, name) - truth, field(results, f"{name}_error")
    cells, sound = [], True
    for bars in (1, 2, 3):
        covered, due = (
            int(np.sum(abs(misses) <= bars * errors)),
            2 * scipy.stats.t.cdf(bars, results[0].walkers - 1) - 1,
        )
        cells.append(f"{covered / len(results):.1%} ({due:.1%})")
        sound &= scipy.stats.binom.cdf(covered, len(results), due) > 2e-4
    bias, noise = misses.mean() / errors.mean(), scipy.stats.sem(misses) / errors.mean()
    line = f"| {title} | `{name}` | {' | '.join(cells)} | {bias:+.2f} ± {noise:.2f} |"
    return line, sound and abs(bias) < 4 * noise


def main(seeds):
    warnings.simplefilter("ignore", agpeps.AccuracyWarning)
    print("| Run | Quantity | Within 1 bar | 2 bars | 3 bars | Bias, in bars |\n|---|---|---|---|---|---|")
    notes, failed = [], False
    for title, function, state, options, truths in trials():
        results = [function(state, state.model, seed=seed, threads=1, **options) for seed in range(seeds)]
        for name, truth in truths.items():
            line, sound = row(title, name, results, truth)
            print(line if sound else f"{line} FAILED", flush=True)
            failed |= not sound
        warned, samples = sum(bool(own.warnings) for own in results), field(results, "samples").mean()
        notes.append(f"{title}: {results[0].walkers} walkers, {samples:,.0f} samples, {warned} results with a warning")
        if function is agpeps.project:
            bias = field(results, "time_step_bias") / field(results, "energy_per_site_error").mean()
            notes.append(f"Its mean time_step_bias is {bias.mean():+.2f} ± {scipy.stats.sem(bias):.2f} bars")
    print("", *notes, f"{seeds} seeds took {time.process_time() / 60:.0f} core-minutes", sep="\n")
    return int(failed)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if sys.argv[1:] else 1000))
