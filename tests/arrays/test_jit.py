"""The cache of compiled kernels, on a copy of the package's compiler with two small modules of its own."""

import os
import shutil
import subprocess
import sys

import pytest
from support import ROOT

PROGRAM = """
import numpy as np
from agpeps.outer import total
print(total(np.ones(3, "{dtype}")), len(total.stats.cache_hits))
"""


@pytest.fixture
def package(tmp_path):
    folder = tmp_path / "agpeps"
    (folder / "arrays").mkdir(parents=True)
    shutil.copy(ROOT / "agpeps" / "arrays" / "jit.py", folder / "arrays")
    (folder / "__init__.py").touch()
    (folder / "inner.py").write_text("from agpeps.arrays.jit import part\n@part\ndef scaled(x):\n    return 2 * x\n")
    (folder / "outer.py").write_text(
        "from agpeps.arrays.jit import kernel\nfrom agpeps.inner import scaled\n"
        "@kernel\ndef total(x):\n    return scaled(x[0]) + x.itemsize\n"
    )
    return folder


def launch(package, dtype="float64", cache="cache"):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(package.parent / cache), "PYTHONDONTWRITEBYTECODE": "1"}
    line = [sys.executable, "-c", PROGRAM.format(dtype=dtype)]
    return subprocess.Popen(
        line, cwd=package.parent, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


def printed(process):
    output, errors = process.communicate(timeout=120)
    assert process.returncode == 0, errors
    return output.strip()


def test_processes_that_start_together_share_a_cache_that_is_never_stale(package):
    before = sorted(package.glob("**/*"))
    together = [launch(package, dtype) for dtype in ("float32", "float64", "float32")]
    assert [printed(process).split()[0] for process in together] == ["6.0", "10.0", "6.0"]
    assert [printed(launch(package, dtype)) for dtype in ("float32", "float64")] == ["6.0 1", "10.0 1"]
    assert sorted(package.glob("**/*")) == before  # so the install may be read-only

    for path in (package.parent / "cache" / "agpeps").iterdir():
        path.write_bytes(path.read_bytes()[:-9])
    assert printed(launch(package)) == "10.0 0"

    (package / "inner.py").write_text((package / "inner.py").read_text().replace("2 * x", "3 * x"))
    assert printed(launch(package)) == "11.0 0"


def test_without_a_place_for_the_cache_it_runs_and_says_so(package):
    (package.parent / "a file").touch()
    output, errors = launch(package, cache="a file").communicate(timeout=120)
    assert output.strip() == "10.0 0"
    assert "NUMBA_CACHE_DIR" in errors
