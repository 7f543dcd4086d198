"""Running a sweep: each point as a job in a folder of its own, and then their table and figure."""

import logging
from dataclasses import replace
from typing import Any

from agpeps.errors import InputError
from agpeps.io.provenance import versions
from agpeps.io.text import digest
from agpeps.jobs import report, resuming
from agpeps.jobs.folder import Folder
from agpeps.jobs.job import Job
from agpeps.jobs.planning import Teams
from agpeps.jobs.runner import Outcome, Runner
from agpeps.jobs.source import located
from agpeps.jobs.sweep import name_of, title
from agpeps.sampling import streams

log = logging.getLogger("agpeps")


class SweepRunner:
    def __init__(self, job: Job, teams: Teams, folder: Folder) -> None:
        assert job.sweep is not None
        self.job, self.sweep, self.teams, self.folder = job, job.sweep, teams, folder
        self.leads = teams.comm.rank == 0
        self.folders = [folder.of_point(name_of(point.values)) for point in self.sweep.points]
        self.seed = teams.comm.broadcast(self._choose_seed() if self.leads else 0)

    def _choose_seed(self) -> int:
        """Check the job against what the folder holds, and take over its seed."""
        saved = self.folder.read_checkpoint(None)
        with located(self.job.source):
            if self.folder.checkpoint(1).exists():
                raise InputError(f"cannot resume, as the run in {self.folder.path} is no sweep. Choose another --out")
            if saved:
                resuming.check_same_seed(saved, self.job.seed)
            for point, folder in zip(self.sweep.points, self.folders):
                if first := folder.read_checkpoint(1):  # the points share all other keys, so one tells
                    resuming.check_same_problem(first, self.sweep.model_at(point.values).describe(), None)
                    break
        if saved:
            return int(saved["seed"])
        seed = streams.fresh_seed() if self.job.seed is None else self.job.seed
        self.folder.write_checkpoint(None, {"do": "sweep", "seed": seed, "versions": versions("numpy")})
        return seed

    def run(self) -> Outcome:
        done: list[report.FinishedPoint] = []
        for (point, job), folder in zip(self.job.parts(), self.folders):
            log.info("point %d of %d: %s", len(done) + 1, len(self.folders), title(point.values))
            # Points have independent errors, and each keeps its seed when others are added.
            seed = streams.child_seed(self.seed, streams.STAGES, int(digest(folder.path.name), 16) << 32)
            neighbour = None if point.neighbour is None else self.folders[point.neighbour]
            runner = Runner(replace(job, seed=seed), self.teams, folder, neighbour)
            state, content = runner.run()
            done.append(report.FinishedPoint(point.values, f"points/{folder.path.name}", content))
            if self.leads:
                self.folder.write_csv("energies.csv", report.sweep_rows(done))
        content = report.sweep_content(done, self.sweep.keys, self.sweep.start) | runner.provenance()
        content["seed"] = self.seed
        if self.leads:
            if content["energies"]:
                self._draw(content)
            self.folder.write_json("result.json", content)
        return Outcome(state, content)

    def _draw(self, content: dict[str, Any]) -> None:
        try:
            from agpeps.plots.figures import picture, sweep_figure  # matplotlib takes a second to load

            data = picture(sweep_figure(content), "png")
        except Exception as error:  # the results matter more than their figure
            log.warning("the sweep could not be drawn: %r", error)
        else:
            self.folder.write("sweep.png", [data])
