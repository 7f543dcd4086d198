"""The four functions. Each checks its options, finds its backend and ranks, and finishes a run.

All take `threads` (default: this rank's cores), `seed` (default: a fresh one), `comm` (an mpi4py communicator, on all
of whose ranks the call is then made), and `backend` and `device` (default: the state's). They change no argument.
"""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from agpeps.api.result import Result
from agpeps.api.state import State, peps_of
from agpeps.arrays.registry import get_backend
from agpeps.errors import AccuracyWarning, InputError
from agpeps.models.model import Model
from agpeps.parallel.communicator import Communicator
from agpeps.parallel.team import Team
from agpeps.peps.network import Peps
from agpeps.runs.measuring import MeasureRun
from agpeps.runs.memory import expected_size, need_of, require_memory
from agpeps.runs.optimising import OptimizeRun
from agpeps.runs.options import MeasureOptions, OptimizeOptions, SampleOptions, Sampling, SimpleUpdateOptions
from agpeps.runs.run import Chains
from agpeps.runs.updating import SimpleUpdateRun
from agpeps.sampling import streams
from agpeps.sampling.footprint import Size
from agpeps.sampling.walkers import default_walkers, walk_soundly

Options = TypeVar("Options", bound=Sampling)


@contextmanager
def _session(
    kind: type[Options], state: State | None, arguments: dict[str, Any]
) -> Iterator[tuple[Team, Any, Options, int]]:
    """Check a call, and yield its team, its state on the team's backend, its options and its seed."""
    comm, model = Communicator(arguments["comm"]), arguments["model"]
    with comm.guard():
        options = kind.check({key: arguments[key] for key in kind.model_fields})
        if not isinstance(model, Model):
            raise InputError(f"expected a model, such as agpeps.Hubbard(...), not a {type(model).__name__}")
        options.check_against(model)
        peps = None if state is None and kind is SimpleUpdateOptions else peps_of(state)  # type: ignore[arg-type]
        if peps and arguments["backend"] in (None, peps.backend.name) and arguments["device"] is None:
            backend = peps.backend
        else:
            name = arguments["backend"] or (peps.backend.name if peps else "numpy")
            backend = get_backend(name, arguments["device"], local_rank=comm.local_rank)
        team = Team(backend, comm, options.threads)
        if peps:
            peps.check_fits(model)
        if isinstance(options, SimpleUpdateOptions):
            size = expected_size(model, max(options.D))
        else:
            assert peps is not None
            size = Size.of(peps)
        require_memory(team, need_of(team, model, size, options))
    with team.active():
        seed = comm.broadcast(streams.fresh_seed() if options.seed is None else options.seed)
        yield team, peps and _finite(peps.to(backend)), options, seed


def _finite(peps: Peps) -> Peps:
    """The state on its own, cut off from any autodiff graph."""
    backend = peps.backend
    peps = peps.mapped(lambda tensor: tensor.with_data(backend.detached(tensor.data)))
    if not np.isfinite(backend.download(backend.xp.max(backend.xp.abs(peps.parameters())))):
        raise InputError("the state holds a value that is not finite")
    return peps


def simple_update(
    model: Model,
    D: int | Sequence[int],
    *,
    start: str | Sequence[str] | State | None = None,
    dt: float | Sequence[float] | None = None,
    sweeps: int | None = None,
    tol: float | None = None,
    pinning: str | None = None,
    pinning_strength: float | None = None,
    pinning_mu: Any = None,
    pinning_h: Any = None,
    tilt: float | None = None,
    symmetry: str | None = None,
    chi: int | str | None = None,
    precision: str | None = None,
    compression: str | None = None,
    walkers: int | None = None,
    warmup: int | None = None,
    seed: int | None = None,
    threads: int | None = None,
    backend: str | None = None,
    device: str | None = None,
    comm: Any = None,
) -> State:
    """Evolve in imaginary time at each `D` in turn, through the time steps `dt`.

    `start` is a pattern, a list of patterns to race, or a state. By default the sensible patterns race at a small D,
    and `state.info["start"]` names the winner; the options for sampling apply to that race. `sweeps` caps the passes
    over the bonds at each D. A time step ends early once the bond weights change by less than `tol` per pass.
    Pinning fields are on up to the largest D, which is then run again without them. `tilt` turns all spins of the
    result away from z by that many degrees, which lowers the sampled energy. It is 70 after a race, and otherwise 0.
    With `symmetry="U1U1"` the tensors conserve Sz, here and in all that is done with the state later.
    """
    state, start = (start, None) if isinstance(start, State) else (None, start)
    with _session(SimpleUpdateOptions, state, locals()) as (team, peps, options, own_seed):
        made, info = SimpleUpdateRun(team, peps, model, options, own_seed).finish()
    assert made is not None
    return State(made, model, info)


def optimize(
    state: State,
    model: Model,
    *,
    steps: int | None = None,
    samples: int | None = None,
    method: str | None = None,
    solver: str | None = None,
    rate: float | None = None,
    shift: float | None = None,
    momentum: float | None = None,
    power: float | None = None,
    tilt: float | None = None,
    callback: Callable[[dict[str, Any]], object] | None = None,
    chi: int | str | None = None,
    precision: str | None = None,
    compression: str | None = None,
    walkers: int | None = None,
    warmup: int | None = None,
    seed: int | None = None,
    threads: int | None = None,
    backend: str | None = None,
    device: str | None = None,
    comm: Any = None,
) -> State:
    """Lower the energy by `steps` steps of stochastic reconfiguration ("sr") or sign SGD ("sgd").

    Each step takes `samples` samples. `callback` gets a dictionary after each, as listed in `state.info["history"]`.
    The samples are drawn from |psi| to the `power`, and weighted back to |psi|^2. Below 2, a step of SR is less noisy.
    `tilt` first turns all spins away from z: by 70 degrees if the state has an exact Sz, and otherwise by 0.
    """
    with _session(OptimizeOptions, state, locals()) as (team, peps, options, own_seed):
        if callback is not None and not callable(callback):
            raise InputError(f"callback = {callback!r}: expected a function of one argument")
        run = OptimizeRun(team, peps, model, options, own_seed)
        while not run.done:
            run.advance()
            if callback and run.history:
                callback(dict(run.history[-1]))
        made, info = run.outcome()
    return State(made, model, info)


def measure(
    state: State,
    model: Model,
    *,
    samples: int | None = None,
    target_error: float | None = None,
    reference: Sequence[int] | None = None,
    observables: Any = None,
    chi: int | str | None = None,
    precision: str | None = None,
    compression: str | None = None,
    walkers: int | None = None,
    warmup: int | None = None,
    seed: int | None = None,
    threads: int | None = None,
    backend: str | None = None,
    device: str | None = None,
    comm: Any = None,
) -> Result:
    """Sample the energy, the maps, and the correlations with the site `reference`.

    With `target_error`, it goes on until the error bar of the energy per site is that small, but not past `samples`.
    `observables` lists more: "green", "spin_correlation", "pairing", and dictionaries from names to operators.
    What makes the result doubtful is listed in `result.warnings`, and raised as an `AccuracyWarning`.
    """
    with _session(MeasureOptions, state, locals()) as (team, peps, options, own_seed):
        result = Result(MeasureRun(team, peps, model, options, own_seed).finish()[1])
    for warning in result.warnings if team.comm.rank == 0 else ():
        warnings.warn(warning, AccuracyWarning, stacklevel=2)
    return result


def sample(
    state: State,
    model: Model,
    *,
    samples: int,
    chi: int | str | None = None,
    precision: str | None = None,
    compression: str | None = None,
    walkers: int | None = None,
    warmup: int | None = None,
    seed: int | None = None,
    threads: int | None = None,
    backend: str | None = None,
    device: str | None = None,
    comm: Any = None,
) -> np.ndarray:
    """Draw configurations [samples, rows, cols] with probability |psi|^2: every walker's first, then the next."""
    with _session(SampleOptions, state, locals()) as (team, peps, options, own_seed):
        count = options.walkers or default_walkers(options.samples, 8, team.comm.size, least=16, most=1024)
        chains = Chains(team, peps, model, options, count, own_seed, (options.samples, None))
        while not chains.ready:
            chains.advance()
        assert chains.walkers is not None
        _, found = walk_soundly(team, chains.sampler, chains.walkers, -(-options.samples // count))
    return found.configurations.swapaxes(0, 1).reshape(-1, *model.lattice)[: options.samples].astype(np.int64)
