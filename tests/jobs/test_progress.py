"""What a batch job prints while it works."""

import logging

import pytest
from support import job_text, raced

from agpeps.jobs import progress


@pytest.fixture
def clock(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(progress, "time", type("Clock", (), {"monotonic": lambda: now[0]}))
    return now


def test_the_time_left_comes_from_the_pace_after_the_race(clock, caplog):
    caplog.set_level(logging.INFO, "agpeps")
    display = progress.StageDisplay("stage", shown=True)
    for clock[0], share, foreseeable in (100, 0.1, False), (200, 0.2, False), (900, 0.6, True), (1020, 0.7, True):
        display.update(share, "at work", foreseeable=foreseeable)
    assert [line.partition("at work")[2] for line in caplog.messages] == ["", "", "", "  about 6.0 min left"]


@pytest.mark.parametrize(("seconds", "lines"), [(1, 0), (60, 2)])
def test_only_a_long_stage_announces_its_checks(clock, caplog, seconds, lines):
    caplog.set_level(logging.INFO, "agpeps")
    display = progress.StageDisplay("stage", shown=True)
    clock[0] = seconds
    display.update(1.0, "at work", foreseeable=True)
    display.checking()
    assert len(caplog.messages) == lines


def test_a_job_shows_its_race_and_its_checks(agpeps_cli, tmp_path, monkeypatch):
    shown = []
    monkeypatch.setattr(progress.StageDisplay, "_show", lambda self, share, text, due: shown.append(text))
    (tmp_path / "job.toml").write_text(raced(job_text()))
    agpeps_cli("run", "job.toml")
    assert {"left" in text for text in shown if "racing" in text} == {False}
    assert [text for text in shown if "checking" in text] == shown[-1:]
