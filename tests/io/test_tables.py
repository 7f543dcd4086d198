"""A table as people save it gives the clean file's numbers, or a message that names the ambiguity."""

import numpy as np
import pytest
from support import job_text

import agpeps
from agpeps.io.tables import parse_table, read_table

CLEAN = [[0.5, -1, 2], [3, 4.25, 0]]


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
        ",0,1,2\n0,0.5,-1.0,2.0\n1,3.0,4.25,0.0",
        ";0;1;2\n0;0,5;-1,0;2,0\n1;3,0;4,25;0,0",
        "\ta\tb\tc\n7\t0.5\t-1\t2\n9\t3\t4.25\t0",
        "     0     1    2\n0  0.5 -1.00  2.0\n1  3.0  4.25  0.0",
        '"","V1","V2","V3"\n"1",0.5,-1,2\n"2",3,4.25,0',
        "y\\x,1,2,3\n1,0.5,-1,2\n2,3,4.25,0",
        ",-0.5,0.0,0.5\n0.0,0.5,-1,2\n0.5,3,4.25,0",
        "top,0.5,-1,2\nbottom,3,4.25,0",
        "Table 1\nmu at U = 8,,\nleft,middle,right\n0.5,-1,2\n3,4.25,0\nmade on a laptop",
        "#MU/t\n0.5,-1,2\n3,4.25,0",
        ";;;;\n;;0,5;-1;2\n;;3;4,25;0",
        "| a | b | c |\n|---|---|---|\n| 0.5 | -1 | 2 |\n| 3 | 4.25 | 0 |",
    ],
)
def test_the_usual_forms_are_read_without_a_doubt(tmp_path, text):
    (tmp_path / "mu.csv").write_bytes(text.encode())
    values, doubts = read_table(tmp_path / "mu.csv", (2, 3))
    assert (values.tolist(), doubts) == (CLEAN, [])


@pytest.mark.parametrize(
    ("text", "expected", "words"),
    [
        ('"1,000",0,0\n0,0,0', [[1, 0, 0], [0, 0, 0]], "may mean 1000"),
        ("1.000;0;0\n0;0;0", [[1, 0, 0], [0, 0, 0]], "may mean 1000"),
        ("1,2\n3,4", [[1.2], [3.4]], "may be two values"),
        ("0,5\n1,5", [[0.5], [1.5]], "may be two values"),
        ("0,1,2\n0.5,-1,2", [[0, 1, 2], [0.5, -1, 2]], "may be a header: if so remove it, and if not write 0.0"),
        ("0,0.5,1\n1,0.25,2", [[0, 0.5, 1], [1, 0.25, 2]], "may be an index"),
        ("0,1,2\n0.5,-1,2\n3,4.25,0", CLEAN, "skipped as a header"),
        ("0,0.5,-1,2\n1,3,4.25,0", CLEAN, "skipped as an index"),
    ],
)
def test_another_reading_is_named(text, expected, words):
    values, (doubt,) = parse_table(text, np.shape(expected))
    assert values.tolist() == expected
    assert words in doubt


@pytest.mark.parametrize("text", ["0.0,1,2\n0.5,-1,2", '"1,0000",0,0\n0,0,0', "1,000;0,5;0\n0;0;0", "0 1 2\n3 4 5"])
def test_a_doubt_can_be_settled(text):
    assert parse_table(text, (2, 3)).doubts == []


def test_a_run_and_an_estimate_show_the_doubt(agpeps_cli, tmp_path):
    (tmp_path / "mu.csv").write_text('"1,000",0,0\n0,0,0')
    (tmp_path / "job.toml").write_text(job_text(model='U = 8\nmu = "mu.csv"').partition('[[stage]]\ndo = "opt')[0])
    shown = agpeps_cli("run", "job.toml")[1], (tmp_path / "job.out" / "run.log").read_text()
    for text in (*shown, agpeps_cli("estimate", "job.toml", "--json")[2]):
        assert text.count("mu.csv: line 1: '1,000' is read as 1.000, but it may mean 1000") == 1


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("0,5,1,5,2,5\n0,5,1,5,2,5", "line 1.*6 values"),
        ("1,2,3\n1,,3", "line 2.*empty cell"),
        ("1 nan 3\n1 2 3", "line 1: 'nan'.*finite"),
        ("1.000,5;2;3\n1;2;3", "line 1"),
        ("", "no numbers"),
        ("a,b,c", "no numbers"),
        ("#DIV/0!,2,3\n1,2,3\n4,5,6", "line 1.*#DIV"),
        ("#N/A,#N/A,#N/A\n1,2,3\n4,5,6", "line 1.*#N/A"),
        ("1,x,3\n1,2,3\n4,5,6", "line 1: 'x'"),
        ("0.5;1,000;2\n1;2;3", "both decimal points and commas"),
        (",0,1\n0,0.5,1\n1,2,3", "2 values"),
        ("\t0\t1\n0\t0.5\t1\n1\t2\t3", "2 values"),
        (",0,1,2\n0,0.5,1,2", "1 rows of numbers"),
        ("1,2,3\n4,5,6\n7,8,9", "remove line 1 if it is a header"),
        ("1,2,3\n4,5,6\nsum,5,7,9", "line 3: 'sum'"),
        pytest.param("0,5;1,5;2,5\n" * 20_000, "limit is 10,000 lines", id="many lines"),
        pytest.param("1," * 8_000_000, "1,000,000 characters", id="a long line"),
        pytest.param("1" * 100_000 + "x 2 3", "line 1", id="a long cell"),
    ],
)
def test_what_cannot_be_read_is_refused(text, words):
    with pytest.raises(agpeps.InputError, match=words):
        parse_table(text, (2, 3))


@pytest.mark.parametrize("shape", [(1, 4), (4, 1)])
@pytest.mark.parametrize("name", ["mu.txt", "mu.npy"])
def test_a_chain_takes_a_vector(tmp_path, shape, name):
    vector = np.array([0.0, 1.0, -0.25, 3.0])
    (np.save if name == "mu.npy" else np.savetxt)(tmp_path / name, vector)
    values, doubts = read_table(tmp_path / name, shape)
    assert (values.tolist(), doubts) == (vector.reshape(shape).tolist(), [])


def test_npy_files_are_never_unpickled_or_trusted_for_their_size(tmp_path):
    np.save(tmp_path / "objects.npy", np.array([{}], dtype=object))
    with (tmp_path / "huge.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)})
    for name in ("objects.npy", "huge.npy"):
        with pytest.raises(agpeps.InputError, match="plain numbers"):
            read_table(tmp_path / name, (2, 3))
