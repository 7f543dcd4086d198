import subprocess
import sys

import pytest

from agpeps.arrays import host

UNDER_A_LIMIT = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2)
import pytest, agpeps
from agpeps.arrays.host import host_free_bytes
from agpeps.runs.run import Run
assert 0 < host_free_bytes() < 4e9
model = agpeps.Hubbard(4, 4, electrons=14, U=8)
state = agpeps.simple_update(model, 4, start="neel", sweeps=4)
Run.__init__ = None  # no work may start
for function in (agpeps.measure, agpeps.project, agpeps.optimize):
    with pytest.raises(agpeps.InputError, match="memory.*lower walkers = 1000000"):
        function(state, model, walkers=1e6)
with pytest.raises(agpeps.InputError, match="memory.*lower walkers = 1000000"):
    agpeps.simple_update(model, 4, walkers=1e6)
"""


def test_too_many_walkers_for_a_ulimit_are_refused_before_any_work(monkeypatch):
    monkeypatch.setenv("AGPEPS_KERNELS", "portable")
    done = subprocess.run([sys.executable, "-c", UNDER_A_LIMIT], capture_output=True, text=True, timeout=100)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("line", "folder", "files"),
    [
        ("0::/job/step", "job", {"max": "9000", "current": "5000", "stat": "active_file 400\ninactive_file 600"}),
        (
            "4:memory:/job/step",
            "memory/job",
            {
                "limit_in_bytes": "9000",
                "usage_in_bytes": "5000",
                "stat": "total_active_file 0\ntotal_inactive_file 1000",
            },
        ),
    ],
)
def test_ranks_share_what_all_processes_leave_of_their_cgroup(monkeypatch, tmp_path, line, folder, files):
    (tmp_path / folder / "step").mkdir(parents=True)
    (tmp_path / folder / "step" / "memory.max").write_text("max\n")
    for name, text in files.items():
        (tmp_path / folder / f"memory.{name}").write_text(text)
    (tmp_path / "own").write_text(line)
    monkeypatch.setattr(host, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(host, "_GROUPS", tmp_path)
    assert (host.host_free_bytes(), host.host_free_bytes(4)) == (5000, 1250)
    monkeypatch.setattr(host, "_left_by_ulimit", lambda: [1200])
    assert host.host_free_bytes(4) == 1200
