"""The public functions. Each checks its options, finds its backend and ranks, and finishes a run.

All take `comm`, an mpi4py communicator on all of whose ranks the call is then made. They change no argument. Their
defaults are spelled out for help() and for editors, and a test holds them to those of the options.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from agpeps import default_texts as texts
from agpeps.api.call import checked_call, finished, result_of, started
from agpeps.api.docstrings import with_shared_arguments
from agpeps.api.result import Result
from agpeps.api.state import State, placed
from agpeps.errors import InputError
from agpeps.models.model import Model
from agpeps.runs import sample as drawing
from agpeps.runs.measure import MeasureRun
from agpeps.runs.optimize import OptimizeRun
from agpeps.runs.project import ProjectRun
from agpeps.runs.simple_update import SimpleUpdateRun
from agpeps.settings import by_rule


@with_shared_arguments
def simple_update(
    model: Model,
    D: int | Sequence[int],
    *,
    start: str | Sequence[str] | State | None = "race",
    dt: float | Sequence[float] | None = by_rule(texts.TIME_STEPS),
    sweeps: int | None = by_rule(texts.SWEEPS),
    tol: float | None = by_rule(texts.TOL),
    pinning: str | None = None,
    pinning_strength: float | None = by_rule(texts.PINNING_STRENGTH),
    pinning_mu: Any = 0.0,
    pinning_h: Any = 0.0,
    tilt: float | None = by_rule(texts.TILT_AFTER_RACE),
    symmetry: str | None = by_rule("the state's, or U1"),
    chi: int | str | None = by_rule(texts.CHI),
    precision: str | None = "double",
    compression: str | None = "fit",
    walkers: int | None = by_rule(texts.RACE_WALKERS),
    warmup: int | None = by_rule(texts.RACE_WARMUP),
    seed: int | None = by_rule("a fresh one"),
    threads: int | None = by_rule("this rank's share of the cores"),
    backend: str | None = by_rule("the state's, or numpy"),
    device: str | None = by_rule("the state's, or this rank's own"),
    comm: Any = None,
) -> State:
    r"""Make a PEPS by evolution in imaginary time, with the simple update.

    .. math:: |\psi\rangle \propto \Big(\prod_{\langle ij \rangle} e^{-dt\, h_{ij}}\Big)^n |\text{start}\rangle

    After each Trotter gate, its bond is cut back to `D` states. The update is cheap, and decides the state's order.
    See :doc:`/docs/method/simple-update`. It always runs on a CPU; with a backend on a GPU, the result then goes there.

    The arguments from `chi` to `warmup` apply only to the measurements that compare several starts. The last round of
    that race, at a large D, has the defaults of :func:`measure` and a fixed chi.

    Args:
        model: The Hamiltonian, with its lattice and filling.
        D: The bond dimension, or a list of them to go through, up or down.
        start: A pattern (`"neel"`, `"vertical"`, `"horizontal"`, `"diagonal"` or `"random"`), a list of patterns, or
            a state. Of a list, each is tried at a small D, and the lowest goes on. `"race"` stands for all the
            patterns that suit the model. `state.info["start"]` names the winner.
        dt: The Trotter step, or a list of them to go through at each D.
        sweeps: The most passes over the bonds at each D, shared among the time steps.
        tol: A time step ends once the bond weights change by less than this per pass. 0 runs all passes. The paper
            uses 1e-10.
        pinning: Temporary fields that hold a pattern: `"neel"`, or the direction of stripes. They pin both charge
            and spin; add `_charge` or `_spin` for one alone, as in `"horizontal_charge"`. They are on up to the
            largest D, which is then run again without them.
        pinning_strength: The size of those fields.
        pinning_mu: A temporary chemical potential, as a table `[row][col]`.
        pinning_h: A temporary magnetic field, as such a table.
        tilt: The degrees by which all spins of the result are rotated away from z. That lowers the energy, and
            shrinks the map of Sz by about its cosine. See :doc:`/docs/method/spin`.
        symmetry: `"U1"` conserves the number of electrons. `"U1U1"` also conserves Sz, in this state and all that is
            made from it, until a `tilt` or `"U1"` ends that. With a pair field, `"Z2"` and `"Z2U1"` take their places,
            and the second is the default.
        <sampling>

    Returns:
        The evolved state. If the model has a pair field and a filling, `info` has the `mu` that was found.

    Example:
        >>> model = agpeps.Hubbard(2, 2, electrons=4, U=8)
        >>> agpeps.simple_update(model, D=[2, 4], start="neel", sweeps=30)
        State(2x2, D=4, backend='numpy', start='neel')
    """
    state, start = (start, None) if isinstance(start, State) else (None, start)
    with started(SimpleUpdateRun, state, locals()) as run:
        made, info = finished(run, "simple_update")
    return placed(State(made, model, info), device, state)


@with_shared_arguments
def optimize(
    state: State,
    model: Model,
    *,
    steps: int | None = by_rule(texts.STEPS),
    samples: int | None = 2000,
    method: str | None = "sr",
    solver: str | None = "auto",
    rate: float | None = by_rule(texts.RATE),
    shift: float | None = by_rule("follows the noise"),
    momentum: float | None = 0.4,
    power: float | None = by_rule(texts.POWER),
    tilt: float | None = by_rule(texts.OPTIMISING_TILT),
    keep_sz: bool | None = by_rule(texts.KEEP_SZ),
    orthogonal_to: Sequence[State] | State | None = (),
    penalty: float | None = by_rule(texts.PENALTY),
    callback: Callable[[dict[str, Any]], object] | None = None,
    chi: int | str | None = by_rule(texts.OPTIMISING_CHI),
    precision: str | None = "single",
    compression: str | None = "fit",
    walkers: int | None = by_rule(texts.WALKERS),
    warmup: int | None = by_rule(texts.WARMUP),
    seed: int | None = by_rule("a fresh one"),
    threads: int | None = by_rule("this rank's share of the cores"),
    backend: str | None = by_rule("the state's, or numpy"),
    device: str | None = by_rule("the state's, or this rank's own"),
    comm: Any = None,
) -> State:
    r"""Lower a state's energy by stochastic reconfiguration (SR).

    .. math:: \theta \to \theta - \text{rate} \cdot (S + \text{shift})^{-1} g

    Here :math:`\theta` holds the elements of all tensors, :math:`g` is the gradient of the energy, and :math:`S` is the
    covariance of :math:`\partial_\theta \log\psi`. Both are sampled. See :doc:`/docs/method/optimisation`.

    Args:
        state: The state to begin with, usually from :func:`simple_update`.
        model: The Hamiltonian.
        steps: The number of steps.
        samples: The number of samples in each step.
        method: `"sr"`, or `"sgd"` for the paper's descent along the signs of the gradient.
        solver: `"minsr"` solves in the space of the samples, and `"cg"` by conjugate gradients. `"auto"` takes the
            cheaper one. Both work in double precision.
        rate: The learning rate of the first step. Later steps take less. By default the noise also limits it.
        shift: The diagonal shift of S, for site tensors of norm 1.
        momentum: The share of the last direction that a step of SR keeps.
        power: Samples are drawn from this power of the amplitude's size, from 1 to 2, and are weighted back. Below 2,
            a step is less noisy. The paper uses 2.
        tilt: The degrees by which all spins are first rotated away from z. See :doc:`/docs/method/spin`.
        keep_sz: Whether the tensors conserve Sz during the steps, which makes them cheaper and less noisy. The spins
            are then rotated after the steps, not before. A tilt that the state already has is undone and redone.
        orthogonal_to: Lower states of the same sector. The result is then an excited state: the lowest that is
            orthogonal to them. With `keep_sz`, it is left without a tilt. See :doc:`/docs/gaps`.
        penalty: The energy that a squared overlap of 1 with one of those costs. It must exceed the gap.
        callback: A function that gets a dictionary after each step, on every rank. It has `step`, `energy_per_site`,
            `energy_per_site_error`, `variance_per_site`, `acceptance` and `rate`. The energy is that before the step,
            and the variance lacks the part near the zeros of the state. `state.info["history"]` lists the same.
        <sampling>

    Returns:
        The mean of the states of the last steps. Its energy is lower than theirs, so measure it. If it is clearly
        above the start, the start is returned. `info` has `gain_per_site` with its error, `kept_sz` and `warnings`.
        With `orthogonal_to`, the gain includes the penalty, `info` has the squared `overlaps` that remain and their
        `overlaps_error`, and each step has their sum as `overlap`.

    Example:
        >>> model = agpeps.Hubbard(2, 2, electrons=4, U=8)
        >>> state = agpeps.simple_update(model, D=4, start="neel", sweeps=30)
        >>> better = agpeps.optimize(state, model, steps=3, samples=64, seed=1)
        >>> [entry["step"] for entry in better.info["history"]]
        [1, 2, 3]
    """
    if callback is not None and not callable(callback):
        raise InputError(f"callback = {callback!r}: expected a function of one argument")
    with started(OptimizeRun, state, locals()) as run:

        def report_step() -> None:
            if callback and run.history:
                callback(dict(run.history[-1]))

        made, info = finished(run, "optimize", report_step)
    return placed(State(made, model, info), device, state)


@with_shared_arguments
def measure(
    state: State,
    model: Model,
    *,
    samples: int | None = by_rule(texts.SAMPLES),
    target_error: float | None = None,
    reference: Sequence[int] | None = (0, 0),
    observables: Any = (),
    even_spin: bool | None = False,
    chi: int | str | None = by_rule(texts.CHI),
    precision: str | None = "single",
    compression: str | None = "fit",
    walkers: int | None = by_rule(texts.WALKERS),
    warmup: int | None = by_rule(texts.WARMUP),
    seed: int | None = by_rule("a fresh one"),
    threads: int | None = by_rule("this rank's share of the cores"),
    backend: str | None = by_rule("the state's, or numpy"),
    device: str | None = by_rule("the state's, or this rank's own"),
    comm: Any = None,
) -> Result:
    r"""Measure a state's energy, its maps of charge and spin, and its correlations, by variational Monte Carlo.

    .. math::
        E = \sum_k p(k)\, \frac{\langle k|H|\psi\rangle}{\langle k|\psi\rangle}, \qquad
        p(k) \propto |\langle k|\psi\rangle|^2

    The configurations :math:`k` are sampled. See :doc:`/docs/method/sampling`.

    Args:
        state: The state to measure.
        model: The Hamiltonian.
        samples: The number of samples. With `target_error`, the most that are taken.
        target_error: Go on until the error bar of the energy per site is this small.
        reference: The site `(row, col)` from which correlations are measured.
        observables: A list of more to measure: `"green"`, `"spin_correlation"`, `"pairing"`,
            `"bond_pairing"`, `"spin_dot_structure_factor"`, and dictionaries from names to operators, or to lists or
            tables of them. `{"bond_pairing": sites}` takes the mean over several references.
        even_spin: Keep only the even total spins of a tilted state. That lowers the energy a little, at two to three
            times the cost. See :doc:`/docs/method/spin`.
        <sampling>

    Returns:
        A result with :doc:`these fields </docs/results>`. What makes it doubtful is listed in `result.warnings`, and
        is raised as an :class:`AccuracyWarning`.

    Example:
        >>> model = agpeps.Hubbard(2, 2, electrons=4, U=8)
        >>> state = agpeps.simple_update(model, D=4, start="neel", sweeps=30)
        >>> pair = model.op("n", (0, 0)) * model.op("n", (1, 1))
        >>> result = agpeps.measure(state, model, samples=1000, observables={"pair": pair}, seed=1)
        >>> print(f"{result.energy_per_site:.1f} {result.density.sum():.1f} {result.observables['pair']:.0f}")
        -0.3 4.0 1
    """
    return result_of(MeasureRun, "measure", state, locals())


@with_shared_arguments
def project(
    state: State,
    model: Model,
    *,
    tau: float | None = by_rule(texts.PROJECTION_TAU),
    dt: float | None = by_rule(texts.PROJECTION_DT),
    samples: int | None = by_rule(texts.PROJECTION_SAMPLES),
    target_error: float | None = None,
    reference: Sequence[int] | None = (0, 0),
    observables: Any = (),
    even_spin: bool | None = False,
    chi: int | str | None = by_rule(texts.CHI),
    precision: str | None = "single",
    compression: str | None = "fit",
    walkers: int | None = by_rule(texts.WALKERS),
    warmup: int | None = by_rule(texts.WARMUP),
    seed: int | None = by_rule("a fresh one"),
    threads: int | None = by_rule("this rank's share of the cores"),
    backend: str | None = by_rule("the state's, or numpy"),
    device: str | None = by_rule("the state's, or this rank's own"),
    comm: Any = None,
) -> Result:
    r"""Lower the energy beyond the state's, by fixed-node Green's function Monte Carlo.

    .. math::
        E(\tau) = \frac{\langle\psi| H_\text{FN}\, e^{-\tau H_\text{FN}} |\psi\rangle}
        {\langle\psi| e^{-\tau H_\text{FN}} |\psi\rangle}

    :math:`H_\text{FN}` is the fixed-node Hamiltonian of the state. The energy is still an upper bound, but for the
    errors of the time step and of chi. It takes at least two walkers. See :doc:`/docs/method/projection`.

    Args:
        state: The trial state, whose signs are kept.
        model: The Hamiltonian.
        tau: The imaginary time. It is rounded up to a multiple of 4 `dt`.
        dt: The time step. Halving it doubles the cost of an error bar.
        samples: The number of samples, one for each walker and sweep. With `target_error`, the most that are taken.
        target_error: Go on until the error bar of the projected energy per site is this small.
        reference: The site `(row, col)` from which correlations are measured.
        observables: A dictionary from names to operators, as in :func:`measure`. They must be diagonal in the
            configurations, as products of `n` and `sz` are. Any other is refused.
        even_spin: As in :func:`measure`, before the projection.
        <sampling>

    Returns:
        A result, and no new state. It belongs to `result.tau`, the last time that the samples support.
        `result.projection` is the whole curve, and `result.time_step_bias` estimates the error of `dt`.

    Example:
        >>> model = agpeps.Hubbard(2, 2, electrons=4, U=8)
        >>> state = agpeps.simple_update(model, D=4, start="neel", sweeps=30)
        >>> result = agpeps.project(state, model, tau=0.4, samples=1000, seed=1)
        >>> print(f"{result.tau:.1f} {result.energy_per_site:.1f}")
        0.4 -0.3
    """
    return result_of(ProjectRun, "project", state, locals())


@with_shared_arguments
def sample(
    state: State,
    model: Model,
    *,
    samples: int,
    chi: int | str | None = by_rule(texts.CHI),
    precision: str | None = "single",
    compression: str | None = "fit",
    walkers: int | None = by_rule(texts.WALKERS),
    warmup: int | None = by_rule(texts.WARMUP),
    seed: int | None = by_rule("a fresh one"),
    threads: int | None = by_rule("this rank's share of the cores"),
    backend: str | None = by_rule("the state's, or numpy"),
    device: str | None = by_rule("the state's, or this rank's own"),
    comm: Any = None,
) -> np.ndarray:
    r"""Draw configurations :math:`k` with the probability :math:`p(k) \propto |\langle k|\psi\rangle|^2`.

    Args:
        state: The state to sample.
        model: The model, which fixes the numbers of up and down electrons.
        samples: The number of configurations.
        <sampling>

    Returns:
        NumPy integers of the shape `[samples, rows, cols]`: the first sample of each walker, then the second, and so
        on. For electrons, 0 is empty, 1 up, 2 down and 3 both.

    Example:
        >>> model = agpeps.Hubbard(2, 2, electrons=4, U=8)
        >>> state = agpeps.simple_update(model, D=4, start="neel", sweeps=30)
        >>> agpeps.sample(state, model, samples=100, seed=1).shape
        (100, 2, 2)
    """
    with checked_call(drawing.SampleOptions, drawing.need, state, locals()) as call:
        return drawing.draw(*call)
