"""One run of a job, by the command or from Python, from the flags to the closing summary."""

import logging
import time
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from agpeps.api.result import Result
from agpeps.api.state import State
from agpeps.arrays.registry import get_backend
from agpeps.errors import InputError, StopRequestedError
from agpeps.estimates.statistics import with_error
from agpeps.jobs import launch, report
from agpeps.jobs.folder import Folder
from agpeps.jobs.job import Job, located, python_job
from agpeps.jobs.planning import check_memory
from agpeps.jobs.progress import duration, printed_log
from agpeps.jobs.runner import Runner
from agpeps.jobs.stopping import Stop, parse_duration
from agpeps.models.model import Model
from agpeps.parallel.communicator import Communicator
from agpeps.parallel.team import Team
from agpeps.runs.options import Sampling
from agpeps.settings import by_rule

log = logging.getLogger("agpeps")


def make_team(
    job: Job, comm: Communicator, stop: Stop, *, backend: str | None, device: str | None, threads: Any
) -> Team:
    """Flags win over the job's keys."""
    threads = Sampling.check({"threads": threads}).threads or job.threads
    with nullcontext() if backend or device else located(job.source):
        chosen = get_backend(
            backend or job.backend, device or (None if backend else job.device), local_rank=comm.local_rank
        )
    return Team(chosen, comm, threads, stop)


def execute(
    read: Callable[[], Job],
    *,
    default_out: Path,
    out: Path | None,
    seed: Any,
    resume: bool,
    overwrite: bool,
    time_limit: str | None,
    **machine: Any,
) -> None:
    """The command's time limit counts from the start of the process."""
    stop = Stop(None if time_limit is None else parse_duration(time_limit) - time.process_time())
    comm, folder = Communicator(launch.world()), Folder(out or default_out)

    def seeded() -> Job:
        return read() if seed is None else replace(read(), seed=Sampling.check({"seed": seed}).seed)

    _carry_out(seeded, comm, stop, folder, resume=resume, overwrite=overwrite, **machine)


def run(
    model: Model,
    stages: Sequence[dict[str, Any]],
    *,
    out: str | PathLike[str],
    state: State | None = None,
    resume: bool = False,
    overwrite: bool = False,
    time_limit: float | str | None = None,
    checkpoint_seconds: float | None = 600.0,
    seed: int | None = by_rule("a fresh one"),
    threads: int | None = by_rule("this rank's share of the cores"),
    backend: str | None = by_rule("the state's, or numpy"),
    device: str | None = by_rule("the state's, or the backend's first"),
    comm: Any = None,
) -> tuple[State, Result | None]:
    """`agpeps run` from Python: do the `stages` of a job, with its checkpoints and results in the folder `out`.

    Return the last state, and the last measurement if there is one. A signal or the `time_limit` saves the work and
    raises `StopRequestedError`; the same call with `resume=True` goes on.
    """
    stop = Stop(None if time_limit is None else parse_duration(str(time_limit)))
    keys = {"checkpoint_seconds": checkpoint_seconds, "seed": seed}
    runner = _carry_out(
        lambda: python_job(model, stages, state, keys),
        Communicator(comm),
        stop,
        Folder(Path(out)),
        resume=resume,
        overwrite=overwrite,
        backend=backend or (state.backend if isinstance(state, State) else None),
        device=device or (state.device if isinstance(state, State) and not backend else None),
        threads=threads,
    )
    assert runner.state is not None
    last = report.last_measurement(runner.records)
    return runner.state, Result(last) if last else None


def _carry_out(
    read: Callable[[], Job],
    comm: Communicator,
    stop: Stop,
    folder: Folder,
    *,
    resume: bool,
    overwrite: bool,
    **machine: Any,
) -> Runner:
    leads = comm.rank == 0
    with stop.on_signals(), printed_log(shown=leads), comm.guard():
        if resume and overwrite:
            raise InputError("--resume and --overwrite contradict each other: give one")
        job = read()
        team = make_team(job, comm, stop, **machine)
        _check_walkers(job, comm.size)
        check_memory(job, team)
        comm.allgather(None)  # the folder is touched only once every rank has accepted the job
        with folder.claimed(resume=resume, overwrite=overwrite) if leads else nullcontext(), team.active():
            runner = Runner(job, team, folder, stop)
            log.info("%r, seed %d; %s, %d x %d cores", job.model, runner.seed, team.backend, comm.size, team.threads)
            try:
                content = runner.run()
            except StopRequestedError as error:
                reason = stop.reason or "another rank"
                error.args = (f"stopped by {reason}; the work is saved in {folder.path}: go on with --resume",)
                log.debug("%s", error)
                raise
            _summarise(content, folder.path)
    return runner


def _check_walkers(job: Job, ranks: int) -> None:
    for number, stage in enumerate(job.stages, 1):
        if not stage.kind.can_start and (stage.options.walkers or ranks) < ranks:
            raise InputError(
                f"{job.source}: stage {number}: walkers = {stage.options.walkers}: "
                f"each of the {ranks} ranks needs one; raise it or leave it out"
            )


def _summarise(content: dict[str, Any], folder: Path) -> None:
    if last := report.last_measurement(content["stages"]):
        log.info("\n%r", Result(last))
    for record in list(filter(report.is_result, content["stages"]))[:-1]:
        for warning in record["warnings"]:
            log.warning("%s at D = %d: %s", record["label"] or "an earlier measurement", record["D"], warning)
    for estimate in content["extrapolations"]:
        value = with_error(estimate["energy_per_site"], estimate["energy_per_site_error"])
        log.info(
            "estimate from %s to 0 (%s): %s",
            estimate["variable"],
            f"{estimate['label']} {estimate['method']}".strip(),
            value,
        )
    log.info("\ndone in %s; the results are in %s", duration(content["seconds"]), folder / "result.json")
