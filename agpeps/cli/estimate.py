"""`agpeps estimate`: the time of each stage from a probe on a small lattice, and its memory from a count."""

import json
from pathlib import Path
from typing import Any

import click

from agpeps.errors import InputError
from agpeps.jobs.job import read_job
from agpeps.jobs.planning import planned_stages
from agpeps.jobs.progress import duration
from agpeps.jobs.session import make_team
from agpeps.jobs.stopping import Stop
from agpeps.parallel.communicator import Communicator
from agpeps.runs.memory import PROCESS_BYTES, require_memory
from agpeps.runs.probe import Probe


def show_estimate(path: Path, *, as_json: bool, **machine: Any) -> None:
    job = read_job(path)
    team = make_team(job, Communicator(), Stop(), **machine)
    probe, refusals = Probe(team, job.model), []
    rows: list[dict[str, Any]] = []
    with team.active():
        for number, (stage, before, size, need) in enumerate(planned_stages(job, team), 1):
            try:
                require_memory(team, need)
            except InputError as error:
                refusals.append(f"stage {number} does not fit on this machine: {error}")
            seconds = None
            if probe.fits(size._replace(D=max(getattr(stage.options, "D", [size.D]))), stage.options):
                seconds = stage.kind.seconds(probe, before, stage.options)
            rows.append(
                {
                    "stage": number,
                    "do": stage.do,
                    "D": size.D,
                    "seconds": seconds,
                    "bytes": int(need.total) + PROCESS_BYTES,
                }
            )
    times = [row["seconds"] for row in rows]
    total: dict[str, Any] = {
        "seconds": None if None in times else sum(times),
        "bytes": max(row["bytes"] for row in rows),
    }
    if as_json:
        return click.echo(json.dumps({**total, "threads": team.threads, "fits": not refusals, "stages": rows}))
    click.echo(f"{job.model!r} with {team.backend}, {team.threads} threads, one rank")
    for title, row in [*((f"{row['stage']}. {row['do']}, D = {row['D']}", row) for row in rows), ("total", total)]:
        took = "too large to probe" if row["seconds"] is None else duration(row["seconds"])
        click.echo(f"{title:<30}time {took:>12}   memory {row['bytes'] / 2**30:8.2f} GiB")
    for line in [
        *refusals,
        "These are good to about 30% for a fixed length. An update may converge early, and a target error is a guess.",
    ]:
        click.echo(line)
