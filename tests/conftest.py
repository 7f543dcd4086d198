import sys

import pytest

from agpeps.cli import commands as cli


@pytest.fixture
def agpeps_cli(monkeypatch, capsys, tmp_path):
    """Call the command in this process, from an empty folder. Return its status, output and errors."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["agpeps", *map(str, arguments)])
        with pytest.raises(SystemExit) as stopped:
            cli.main()
        return stopped.value.code, *capsys.readouterr()

    return call
