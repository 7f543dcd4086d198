"""Bad input gets a short, clear answer before any work, and untidy input gets the result of tidy input."""

import re

import numpy as np
import pytest
from support import job_text, updated

import agpeps
from agpeps.io.tables import read_table
from agpeps.jobs.job import read_job
from agpeps.jobs.resuming import named_settings

GOOD = job_text()


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("electrons = 5", "electrons = 13", "electrons = 13.*0 to 12"),
        ("electrons = 5", "electrons = 2.5", "electrons = 2.5.*whole number"),
        ("electrons = 5", "up = 7\ndown = 0", "up = 7.*0 to 6"),
        ("electrons = 5", "up = 2", "both up and down"),
        ("electrons = 5", "electons = 5", "electons = 5.*did you mean 'electrons'"),
        ("rows = 2", "rows = 0", "rows = 0.*from 1"),
        ("rows = 2", "rows = 100000", "rows = 100000.*256"),
        ("rows = 2", "rows = true", "rows = True"),
        ("U = 8", "U = nan", "U = nan.*finite"),
        ("U = 8", "u = 8", "did you mean 'U'"),
        ("U = 8", "", "U is missing"),
        ("U = 8", "U = 8,5", "line 9.*decimal point"),
        ("U = 8", 'U = "8"', "without quotes"),
        ("U = 8", "U = 8\nmu = [[1, 2], [3, 4], [5, 6]]", "mu has shape 3x2.*2 rows of 3"),
        ("U = 8", "U = 8\nh = [[1, 2, 3], [4, inf, 6]]", r"h = .*\[1\]\[1\] is inf"),
        ("U = 8", "U = 8\nh = [[1, 2, 3], [4]]", "equal length"),
        ("U = 8", 'U = 8\nmu = "none.csv"', "none.csv: no such file"),
        ('"hubbard"', '"hubard"', "did you mean 'hubbard'"),
        ('"hubbard"', "\u201chubbard\u201d", "straight quotes"),
        ("D = 3", "D = -1", "stage 1: D = -1"),
        ("D = 3", "D = [4, 5000]", "stage 1: D = .*128"),
        ("D = 3", "", "stage 1: D is missing"),
        ("dt = 0.2", "dt = 0", "dt = 0.*above 0"),
        ('"neel"', '"stripy"', "start = 'stripy'"),
        ("steps = 3", "steps = 3\nchi = 1e9", "stage 2: chi.*4,096"),
        ("steps = 3", "steps = 3\ntilt = 30", "stage 2: tilt = 30.*up = down"),
        ("samples = 32", "samples = 1e11", "stage 2.*memory.*lower samples"),
        ("samples = 64", "sample = 64", "stage 3: sample = 64.*did you mean 'samples'"),
        ("samples = 64", "samples = 64\nreference = [2, 0]", "stage 3: reference"),
        ("samples = 64", 'samples = 64\nbackend = "torch"', "top of the file"),
        (
            'do = "simple_update"\nD = 3\nstart = "neel"\ndt = 0.2\nsweeps = 8',
            'do = "measure"',
            "stage 1.*needs a state",
        ),
        ('do = "measure"', 'do = "mesure"', "did you mean 'measure'"),
        ("seed = 1", "seed = -1", "seed = -1"),
        ("seed = 1", 'backend = "tourch"', "did you mean 'torch'"),
        ("seed = 1", 'state = "other.h5"', "does not fit the model: it has 4 electrons"),
        ("[model]", "[modle]", "did you mean 'model'"),
    ],
)
def test_errors_name_the_file_the_key_and_the_remedy(agpeps_cli, tmp_path, old, new, words):
    updated(2, 3, 2, 2, 4)[0].save(tmp_path / "other.h5")
    (tmp_path / "job.toml").write_text(GOOD.replace(old, new), encoding="utf-8")
    status, _, error = agpeps_cli("run", "job.toml", "--out", "out")
    assert status == 2
    assert re.fullmatch(f"error: job.toml: .*{words}.*\n", error)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "arguments",
    [
        ("run", "none.toml"),
        ("run", "."),
        ("run", "job.toml", "--threads", "0"),
        ("run", "job.toml", "--time-limit", "soon"),
        ("run", "job.toml", "--out", "job.toml"),
        ("measure", "job.toml"),
        ("plot", "."),
    ],
)
def test_bad_flags_and_files(agpeps_cli, tmp_path, arguments):
    (tmp_path / "job.toml").write_text(GOOD)
    status, _, error = agpeps_cli(*arguments)
    assert (status, error.count("\n")) == (2, 1)


def test_python_calls_make_the_same_checks():
    state, model = updated(2, 3, 3, 2, 4)
    mistakes = {
        "samples = 0": lambda: agpeps.measure(state, model, samples=0),
        "chi = -1": lambda: state.log_amplitudes(np.zeros((2, 3), int), chi=-1),
        "did you mean 'single'": lambda: agpeps.sample(state, model, samples=1, precision="singel"),
        "its lattice is 2x3": lambda: agpeps.optimize(state, agpeps.Hubbard(3, 2, electrons=5, U=8)),
        "up - down": lambda: agpeps.measure(state, agpeps.Hubbard(2, 3, up=4, down=1, U=8)),
        "expected a model": lambda: agpeps.measure(model, state),
        "expected a state": lambda: agpeps.measure(None, model),
        "from 0 to 3": lambda: state.log_amplitudes(np.full((1, 2, 3), 4)),
        "has shape": lambda: state.log_amplitudes(np.zeros((1, 3, 2), int)),
        "not finite": lambda: agpeps.measure(state.with_parameters(state.parameters() * np.nan), model),
        "lower D = 128": lambda: agpeps.simple_update(agpeps.Hubbard(64, 64, electrons=4096, U=8), 128),
        "mpi4py communicator": lambda: agpeps.measure(state, model, comm=2),
    }
    for words, mistake in mistakes.items():
        with pytest.raises(agpeps.InputError, match=words):
            mistake()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_job_files_as_people_save_them(tmp_path, encoding):
    (tmp_path / "my jobs").mkdir()
    np.save(tmp_path / "my jobs" / "a field.npy", np.eye(2, 3))
    (tmp_path / "clean.toml").write_text(job_text(samples=10000, model="U = 8.0\nmu = [[1, 0, 0], [0, 1, 0]]"))
    untidy = job_text(samples="1e4", top="# Néel, café", model='U = 8\nmu = "a field.npy"').replace(
        '"hubbard"', '"Hubbard"'
    )
    (tmp_path / "my jobs" / "job.toml").write_bytes(untidy.replace("\n", "\r\n").encode(encoding))
    clean, found = read_job(tmp_path / "clean.toml"), read_job(tmp_path / "my jobs" / "job.toml")
    assert found.model.describe() == clean.model.describe()
    assert [named_settings(own.options) for own in found.stages] == [
        named_settings(own.options) for own in clean.stages
    ]


@pytest.mark.parametrize(
    "text",
    [
        "0.5 -1 2\n3 4.25 0",
        "# mu\n\n0.5,-1,2\r\n\r\n3, 4.25, 0  # last\r\n,,\r\n",
        "\ufeffsep=;\n0,5;-1;2;\n3;4,25;0;\n",
        "0,5\t\u22121\t2\n3\t4,25\t0",
        "0,5 -1 2\n3 4,25 0",
        '"0,5","-1","2"\n3,"4,25",0',
        "5d-1 | -1 | +2.\n3 | 425E-2 | .0",
    ],
)
def test_tables_in_the_usual_forms(tmp_path, text):
    (tmp_path / "mu.csv").write_bytes(text.encode())
    np.testing.assert_array_equal(read_table(tmp_path / "mu.csv", 3), [[0.5, -1, 2], [3, 4.25, 0]])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("0,5,1,5,2,5", "line 1.*6 values"),
        ("a,b,c\n1,2,3", "line 1: 'a'.*#"),
        ("1,2,3\n1,,3", "line 2.*empty cell"),
        ("1 nan 3", "finite"),
        ("1.000,5;2;3", "line 1"),
        ("", "no numbers"),
        ("#DIV/0!,2,3", "line 1.*#DIV"),
        ("0.5;1,000;2", "both decimal points and commas"),
    ],
)
def test_ambiguous_tables_are_refused(tmp_path, text, words):
    (tmp_path / "mu.csv").write_text(text)
    with pytest.raises(agpeps.InputError, match=words):
        read_table(tmp_path / "mu.csv", 3)


def test_npy_files_are_never_unpickled_or_trusted_for_their_size(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([{}], dtype=object))
    with (tmp_path / "huge.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)})
    for name in ("objects.npy", "huge.npy"):
        with pytest.raises(agpeps.InputError, match="plain numbers"):
            read_table(tmp_path / name, 3)
