"""A scan projects each of its states, after it has measured them all."""

import json

import pytest
from support import job_text, result_in

import agpeps

SCAN = f"""{job_text().partition("[[stage]]")[0]}[[stage]]
do = "scan"
D = [2, 3]
starts = ["neel", "vertical"]
sweeps = 4
measure = {{ samples = 32, warmup = 2 }}
"""
PROJECT = "project = { samples = 64, warmup = 2, tau = 0.2, seed = 7 }\n"
STATES = [("neel", 2), ("neel", 3), ("vertical", 2), ("vertical", 3)]


def check_each_projection_is_of_its_state(folder):
    rows = [row for row in result_in(folder)["energies"] if row["method"] == "su projected"]
    assert [(row["label"], row["D"]) for row in rows] == STATES
    for row in rows:
        state = agpeps.load(folder / "states" / f"{row['label']}-D{row['D']}.h5")
        alone = agpeps.project(state, state.model, samples=64, warmup=2, tau=0.2, seed=7, threads=1)
        assert row["energy_per_site"] == pytest.approx(alone.energy_per_site, abs=1e-7)


@pytest.mark.filterwarnings("ignore::agpeps.AccuracyWarning")
def test_projections_can_be_added_to_a_finished_scan(agpeps_cli, tmp_path):
    (tmp_path / "job.toml").write_text(SCAN)
    agpeps_cli("run", "job.toml")
    before = result_in(tmp_path / "job.out")["stages"]
    (tmp_path / "job.toml").write_text(SCAN + PROJECT)
    assert agpeps_cli("run", "job.toml", "--resume")[0] == 0
    assert result_in(tmp_path / "job.out")["stages"][:8] == before  # their times too, so none ran again
    check_each_projection_is_of_its_state(tmp_path / "job.out")


@pytest.mark.filterwarnings("ignore::agpeps.AccuracyWarning")
def test_a_point_of_a_sweep_projects_its_own_states(agpeps_cli, tmp_path):
    sweep = '[sweep]\nV = [0, 1]\nstart = "neighbour"\n[[stage]]'
    (tmp_path / "job.toml").write_text(SCAN.replace("[[stage]]", sweep) + PROJECT)
    assert agpeps_cli("run", "job.toml")[0] == 0
    check_each_projection_is_of_its_state(tmp_path / "job.out" / "points" / "V=1")


def test_each_projection_is_estimated_at_its_own_bond(agpeps_cli, tmp_path):
    (tmp_path / "job.toml").write_text(SCAN + PROJECT)
    stages = json.loads(agpeps_cli("estimate", "job.toml", "--json")[1])["stages"]
    assert [stage["D"] for stage in stages if stage["do"] == "project"] == [D for _, D in STATES]


@pytest.mark.parametrize(("value", "words"), [("true", "project = "), ("{ taus = 1 }", "project: ")])
def test_a_bad_projection_is_refused_before_any_work(agpeps_cli, tmp_path, value, words):
    (tmp_path / "job.toml").write_text(f"{SCAN}project = {value}")
    status, _, message = agpeps_cli("run", "job.toml")
    assert (status, words in message, (tmp_path / "job.out").exists()) == (2, True, False)
