"""What each stage of a job will work on, and whether it fits, before any of them runs."""

from collections.abc import Iterator
from typing import NamedTuple

from agpeps.api.state import peps_of
from agpeps.jobs.job import Job, Stage, located
from agpeps.parallel.team import Team
from agpeps.runs.memory import Need, require_memory
from agpeps.sampling.footprint import Size


class Planned(NamedTuple):
    stage: Stage
    """With its options settled."""
    before: Size | None
    after: Size
    need: Need


def planned_stages(job: Job, team: Team) -> Iterator[Planned]:
    size = Size.of(peps_of(job.state)) if job.state else None
    for stage in job.stages:
        size = Size.of(peps_of(stage.start)) if stage.start else size
        options = stage.options.settled(job.model, size)
        after = stage.kind.size_after(job.model, size, options)
        yield Planned(stage._replace(options=options), size, after, stage.kind.need(team, job.model, size, options))
        size = after


def check_memory(job: Job, team: Team) -> None:
    for number, planned in enumerate(planned_stages(job, team), 1):
        with located(f"{job.source}: stage {number} ({planned.stage.do})"):
            require_memory(team, planned.need)
