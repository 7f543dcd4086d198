"""The parts of `gpu.py`. Each yields titles and functions that find a figure, which is printed as a line of JSON."""

import json
import os
import platform
import re
import subprocess
import sys
import time
import traceback
import warnings
from collections import Counter
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
from cases import samples_file, seconds, state_file

import agpeps
from agpeps import defaults
from agpeps.api.state import peps_of
from agpeps.arrays.forms import SWITCH
from agpeps.arrays.registry import get_backend
from agpeps.boundary import self_check
from agpeps.boundary.grid import Accuracy
from agpeps.cli import machine as checks
from agpeps.io.provenance import versions
from agpeps.kernels.cuda import programs
from agpeps.kernels.cuda.occupancy import Shares
from agpeps.optimisation.step_rule import StepRule
from agpeps.parallel.communicator import Communicator
from agpeps.parallel.team import Team
from agpeps.runs.optimize import OptimizeRun
from agpeps.runs.optimize_options import OptimizeOptions
from agpeps.sampling.footprint import Size
from agpeps.sampling.sampler import Sampler
from agpeps.sampling.walkers import Walkers, filling_walkers, walk

sys.path.append(str(Path(__file__).parent.parent / "tests"))
import oracles

ROUNDS, SWEEPS = 3, 2
"""A timing is the median of so many rounds, each of so many sweeps."""


def _backend(text):
    return get_backend(*text.split("@"))


def _form(form):
    return mock.patch.dict(os.environ, {SWITCH: form})


def _require(condition, found):
    if not condition:
        raise AssertionError(json.dumps(found))
    return found


def machine(name):
    def describe():
        backend = _backend(name)
        card = driver = "stand-in"
        if backend.name != "strictgpu":
            query = ["nvidia-smi", "--query-gpu=name,driver_version", "--format=csv,noheader"]
            card, driver = subprocess.check_output(query, text=True).splitlines()[0].split(", ")
        named = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
        found = {"card": card, "driver": driver, "processor": named[1] if named else platform.machine()}
        return found | {"backend": str(backend), "date": time.strftime("%Y-%m-%d"), "versions": versions(backend.name)}

    yield "machine", describe


# Energies


def energies(name, samples):
    backend, comparison = _backend(name), checks.Comparison()
    where = {"backend": backend.name, "device": backend.device}

    def within(tolerance, difference, *arguments, **setup):
        found = difference(*arguments, **setup)
        return _require(found <= tolerance, {"differs_from_numpy_by": found, "limit": tolerance})

    def in_form(form, check):
        with _form(form):
            return check()

    wanted = {
        "a measurement in double precision": partial(
            within, checks.MEASUREMENT_TOLERANCE, comparison.measurement, **where
        ),
        "SR in double precision": partial(within, checks.UPDATE_TOLERANCE, comparison.optimisation, **where),
        "amplitudes in single precision": partial(
            within, checks.SINGLE_TOLERANCE, comparison.single_precision, backend
        ),
        "SR and a measurement in single precision": partial(_sampled_energy, where, samples),
    }
    for form in ("cuda", "portable")[_form_of(peps_of(comparison.updated).to(backend)) == "PortableRow" :]:
        for title, check in wanted.items():
            yield f"{backend.name}, {form}: {title}", partial(in_form, form, check)


def kernels(name, shares, tool):
    """The CUDA form's own check, with only so much in shared memory. `gpu.py` runs it under the sanitizer's `tool`."""
    needs, too_much = programs._shared_needs, [300_000 * (level > Shares[shares]) for level in Shares]

    def check():
        with (
            _backend(name).working(),
            mock.patch.object(programs, "_shared_needs", lambda *of: np.add(needs(*of), too_much).tolist()),
        ):
            found = self_check.largest_difference(_backend(name), "single")
        return _require(found <= self_check.TOLERANCES["single"], {"differs_from_portable_by": found})

    yield f"the CUDA form under {tool}, sharing {shares}", check


def _form_of(peps):
    with peps.backend.working():
        return type(Sampler(peps, None, Accuracy(4, "single")).by_rows.rows[0]).__name__


def _sampled_energy(where, samples):
    """The energies that it is judged by are sums over all configurations, with a Hamiltonian that is not agpeps's."""
    model, where = agpeps.Hubbard(3, 3, up=4, down=3, U=8), where | {"seed": 1, "walkers": samples // 8}
    start = agpeps.simple_update(model, 4, start="neel", sweeps=60)
    state = agpeps.optimize(start, model, steps=10, samples=samples // 8, **where)
    before, summed = (oracles.energy_of(made.to("numpy").wavefunction(), model) for made in (start, state))
    result = agpeps.measure(state, model, samples=samples, **where)
    mean, error = result.energy_per_site, result.energy_per_site_error
    found = {"summed_before_sr": before, "summed": summed, "sampled": mean, "error": error}
    return _require(summed < before and abs(mean - summed) < 4 * error < 4 / np.sqrt(samples), found)


# Speed


def prepare(side, D, tilt):
    samples_file(D, side, side, tilt=tilt)
    return ()


class Bench:
    """A state on one backend, with the defaults of a measurement."""

    def __init__(self, backend, state, places):
        self.team, self.places = Team(backend, Communicator(), 1), places
        peps, accuracy = peps_of(state).to(backend), Accuracy(defaults.chi(state.D), defaults.SAMPLING_PRECISION)
        self.walkers = filling_walkers(self.team, Size.of(peps), accuracy, sys.maxsize) or max(4, 1024 // state.D**2)
        with self.team.active():
            self.sampler = Sampler(peps, state.model, accuracy)

    def wait(self):
        self.team.backend.download(self.team.backend.upload(np.zeros(1)))

    def run(self, derivatives, seed=0, *, walkers=None, sweeps=SWEEPS):
        """The seconds per sample, and the samples."""
        walkers = walkers or self.walkers
        chains = Walkers(np.resize(self.places, (walkers, self.places.shape[1])), seed)
        with self.team.active():
            start = time.perf_counter()
            samples = walk(self.team, self.sampler, chains, sweeps, derivatives=derivatives)[1]
            self.wait()
            return (time.perf_counter() - start) / (walkers * sweeps), samples._replace(derivatives=None)


def speed(name, side, D, tilt, step_samples):
    state = agpeps.load(state_file(D, side, side, tilt=tilt))
    places = np.load(samples_file(D, side, side, tilt=tilt)).astype(np.int8)
    card, core = (Bench(backend, state, places) for backend in (_backend(name), get_backend()))
    title = f"D = {D}, {'tilted' if tilt else 'Sz kept'}"
    yield f"{title}: agreement", partial(_agreement, card, core)
    yield f"{title}: samples", partial(_against_core, card, core, derivatives=False)
    yield f"{title}: derivatives", partial(_against_core, card, core, derivatives=True)
    yield f"{title}: profile", partial(_profile, card)
    if tilt:
        yield f"{title}: step", partial(_step, card, step_samples)
    yield f"{title}: portable", partial(_portable, name, state, places, card.walkers, core)


def _agreement(card, core):
    """Both take the same samples, but for a move that rounding decides. That also warms them up."""
    ours, theirs = (bench.run(True, walkers=core.walkers)[1] for bench in (card, core))
    same = (ours.configurations == theirs.configurations).all(axis=2)
    found = {
        "form": type(card.sampler.by_rows.rows[0]).__name__,
        "same_samples": same.mean(),
        "largest_log_difference": abs(ours.logs - theirs.logs)[same].max(),
        "truncation_errors": [np.sqrt(np.mean(np.diff(samples.logs) ** 2)) for samples in (ours, theirs)],
    }
    return _require(same.mean() > 0.7 and found["largest_log_difference"] < 1e-3, found)


def _against_core(card, core, *, derivatives, rounds=ROUNDS):
    """The two take turns, so that a slow spell of the machine meets both."""
    card.run(derivatives, sweeps=1)
    took = np.array([[bench.run(derivatives, seed)[0] for bench in (card, core)] for seed in range(rounds)])
    ours, theirs = np.median(took, axis=0)
    ratios = took[:, 1] / took[:, 0]
    found = {"speed_up": np.median(ratios), "range": [ratios.min(), ratios.max()], "seconds": ours}
    return found | {"core_seconds": theirs, "walkers": card.walkers}


def _portable(name, state, places, walkers, core):
    with _form("portable"):
        card = Bench(_backend(name), state, places)
        card.walkers = walkers
        card.run(True, walkers=2, sweeps=1)  # It makes its rows now, so that the core keeps the compiled form.
    return _against_core(card, core, derivatives=True, rounds=1)


def _timed(spent, name, method, wait):
    def call(*arguments, **keywords):
        wait()
        start = time.perf_counter()
        result = method(*arguments, **keywords)
        wait()
        spent[name] += time.perf_counter() - start
        return result

    return call


def _profile(card):
    """The host waits for the card around each call of a row, so none of its other work is hidden here."""
    spent, form = Counter(), type(card.sampler.by_rows.rows[0])
    with ExitStack() as stack:
        for name in ("extended", "sweep", "measure"):
            stack.enter_context(mock.patch.object(form, name, _timed(spent, name, getattr(form, name), card.wait)))
        each = card.run(True)[0]
    shares = {name: took / (each * card.walkers * SWEEPS) for name, took in spent.items()}
    return shares | {"other_seconds": each * (1 - sum(shares.values()))}


def _step(card, samples):
    """Steps with all defaults. Their sampling is timed apart, with the same walkers and a state that is laid out."""
    options = OptimizeOptions.check({"samples": samples, "warmup": 2, "keep_sz": False})
    run, spent = OptimizeRun(card.team, card.sampler.peps, card.sampler.model, options, 1), Counter()
    with card.team.active():
        while not run.history:
            run.advance()
        with mock.patch.object(StepRule, "step", _timed(spent, "solver", StepRule.step, card.wait)):
            whole = np.mean([seconds(lambda: (run.advance(), card.wait())) for _ in range(ROUNDS)])
        sampler, walkers = run.chains.sampler, run.memory.walkers
        sweeps = -(-run.options.samples // walkers.count)
        sample = partial(walk, card.team, sampler, walkers, sweeps, derivatives=True, move=run.chains.move)
        sampling = seconds(lambda: (sample(), card.wait()), repeats=2)
    count = sweeps * walkers.count
    found = {"seconds": whole, "samples": count, "walkers": walkers.count, "chi": sampler.accuracy.chi}
    return found | {"outside_sampling": 1 - sampling / whole, "solver": spent["solver"] / ROUNDS / whole}


if __name__ == "__main__":
    warnings.simplefilter("ignore", agpeps.AccuracyWarning)
    os.environ[SWITCH] = "cuda"
    lines, sys.stdout = sys.stdout, sys.stderr
    for title, find in globals()[sys.argv[1]](*json.loads(sys.argv[2])):
        try:
            line = "figures", title, find()
        except Exception as error:
            traceback.print_exc()
            line = "failures", title, f"{type(error).__name__}: {error}"
        print(json.dumps(line), file=lines, flush=True)
