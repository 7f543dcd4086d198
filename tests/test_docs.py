"""The docs and examples run, the reference is complete, and the layers keep their order."""

import ast
import inspect
import json
import re
import runpy

import pytest
from support import ROOT, updated

import agpeps
from agpeps.app.cli import commands
from agpeps.app.job import read_job

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("backends/*.md"))]


def blocks(language):
    return [
        pytest.param(text, id=f"{page.stem}-{number}")
        for page in PAGES
        for number, text in enumerate(re.findall(f"```{language}\n(.*?)```", page.read_text(), re.DOTALL))
    ]


@pytest.mark.parametrize("code", blocks("python"))
def test_python_in_the_docs_runs(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(code, {})


@pytest.mark.parametrize("text", blocks("toml"))
def test_jobs_in_the_docs_are_valid(text, tmp_path):
    (tmp_path / "job.toml").write_text(text)
    assert read_job(tmp_path / "job.toml").stages


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.filterwarnings("ignore:.*kahypar")
def test_the_quimb_round_trip():
    found = runpy.run_path(str(ROOT / "examples" / "quimb_round_trip.py"))
    assert abs(found["result"].energy_per_site - found["exact"]) < 4 * found["result"].energy_per_site_error


def test_the_training_loop_learns():
    losses = runpy.run_path(str(ROOT / "examples" / "own_training_loop.py"))["losses"]
    assert losses[-1] < 0.7 * losses[0]


def test_every_public_name_is_in_the_reference():
    words = set(
        re.findall(r"[\w-]+", "".join((ROOT / "docs" / name).read_text() for name in ("reference.md", "jobs.md")))
    )
    public = [getattr(agpeps, name) for name in agpeps.__all__]
    names = {*agpeps.__all__, *commands.commands, *(name for name in dir(agpeps.State) if not name.startswith("_"))}
    names |= {name for item in public if inspect.isfunction(item) for name in inspect.signature(item).parameters}
    names |= {
        flag
        for command in commands.commands.values()
        for option in command.params
        for flag in option.opts
        if "--" in flag
    }
    fields = agpeps.measure(*updated(2, 3, 3, 2, 4), samples=16, warmup=1).to_dict()
    names |= {name for name in fields if name.removesuffix("_error") not in fields or not name.endswith("_error")}
    assert names - words == set()


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_layers_import_only_from_above_and_only_arrays_knows_the_libraries():
    layers = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs" / "architecture.md").read_text(), re.MULTILINE)
    assert set(layers) == {path.parent.name for path in ROOT.glob("agpeps/*/__init__.py")}
    for number, layer in enumerate(layers):
        for path in ROOT.glob(f"agpeps/{layer}/*.py"):
            for name in imports(path):
                package, part, *_ = [*name.split("."), ""]
                assert package != "agpeps" or part not in layers[number + 1 :], f"{path} imports {name}"
                assert package not in ("torch", "jax", "cupy"), f"{path} imports {name}"
            assert layer == "arrays" or not re.search(r"backend\.(name|device) (==|!=|in) ", path.read_text()), path


def test_the_validation_table_is_the_one_that_the_results_give():
    script = runpy.run_path(str(ROOT / "examples" / "paper" / "table.py"))
    results = json.loads((script["HERE"] / "results.json").read_text())
    assert script["table"](results) in script["PAGE"].read_text()
    assert all((script["HERE"] / f"{job}.toml").exists() for job in script["PAPER"])
