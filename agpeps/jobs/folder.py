"""The output folder of a job. It is the user's: only files that agpeps wrote are removed or replaced."""

import itertools
import json
import logging
import os
import re
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from agpeps.errors import InputError
from agpeps.io.container import Tree, read_tree, seal_of, sealed, write_tree
from agpeps.io.files import write_whole
from agpeps.io.text import csv_bytes, printable
from agpeps.jobs import ledger, locking

log = logging.getLogger("agpeps")

_RESULTS = ("result.json", "state.h5", "energies.csv", "steps.csv", "maps.csv", "sweep.png")
_CHECKPOINT = r"(?:stage-(\d+)(-old-\d+)?|sweep)\.h5"
_PARTIALS = {
    ".": "|".join(map(re.escape, (*_RESULTS, ledger.NAME))),
    "checkpoints": _CHECKPOINT,
    "states": r".+\.h5",
}
_FIRST_LINES = re.compile(rb"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d .*, seed \d+; ", re.DOTALL)


class Folder:
    """Only one process uses it, and only while it is `claimed`."""

    def __init__(self, path: Path) -> None:
        self.path, self._top = path, self
        self._inputs: list[Path] = []
        self._ledger: ledger.Ledger

    def of_point(self, name: str) -> "Folder":
        """That of one point of a sweep. The claim on this folder covers it."""
        inner = Folder(self.path / "points" / name)
        inner._top = self
        return inner

    @contextmanager
    def claimed(self, *, resume: bool, overwrite: bool, inputs: Iterable[Path]) -> Iterator[None]:
        """Hold the lock, and keep a log. If the block ends well, remove what is left of an overwritten run."""
        with locking.locked(self.path) as has_lock:
            runs = [self.path, *(own for own in self.path.glob("points/*") if not (own / locking.NAME).exists())]
            self._inputs, self._ledger = list(inputs), ledger.Ledger(self.path, runs)
            checkpoints = [path for run in runs for path in _checkpoints_in(run)]
            found = any(os.path.lexists(self.path / name) for name in _RESULTS) or self._ledger.files()
            if (found or checkpoints) and not (resume or overwrite):
                raise InputError(
                    f"{self.path} already holds a run: add --resume to go on with it, --overwrite to replace it, "
                    "or choose another --out"
                )
            if resume and found and not (checkpoints or self._ledger.is_overwriting):
                raise InputError(
                    f"{self.path} holds results but no checkpoints: add --overwrite, or choose another --out"
                )
            aside = self._clear(checkpoints) if overwrite else []
            for path in (path for run in runs for path in _partials_in(run)):
                path.unlink()
            with self._logging():
                if not has_lock:
                    log.warning("%s is on a file system without locks: see that no other run uses it", self.path)
                for path in aside:
                    self._keep(path)
                yield
                self._tidy()

    def _clear(self, checkpoints: list[Path]) -> list[Path]:
        """Remove the checkpoints and the log. Results stay until new ones replace them.

        Return the files that have a checkpoint's name, but are none.
        """
        for path in filter(self._is_input, checkpoints):
            raise InputError(
                f"{path} is this run's input, and --overwrite would remove it: copy it, or choose another --out"
            )
        self._ledger.begin_overwriting()
        others = [path for path in checkpoints if not (path.is_file() and seal_of(path))]
        for path in reversed(checkpoints):  # after a kill, those that are left still belong together
            if path not in others:
                path.unlink()
        with suppress(OSError):
            with (self.path / "run.log").open("rb") as file:
                is_ours = _FIRST_LINES.match(file.read(1 << 16))
            if is_ours:
                (self.path / "run.log").unlink()
        return [path for path in others if "-old-" not in path.name]

    def _tidy(self) -> None:
        for path in self._ledger.files(only_stale=True):
            if not self._is_input(path):
                path.unlink()
                for folder in (path.parent / "checkpoints", path.parent / "states", path.parent, path.parent.parent):
                    if self.path in folder.parents:
                        with suppress(OSError):  # unless it holds something
                            folder.rmdir()
        self._ledger.settle()

    @property
    def has_earlier_result(self) -> bool:
        """Whether `result.json` is still that of the run which this one overwrites."""
        return self.path / "result.json" in self._ledger.files(only_stale=True)

    def _is_input(self, path: Path) -> bool:
        return os.path.exists(path) and any(os.path.exists(own) and own.samefile(path) for own in self._top._inputs)

    @contextmanager
    def _logging(self) -> Iterator[None]:
        handler = _LogFile(self.path / "run.log", encoding="utf-8")
        handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%d %H:%M:%S"))
        log.addHandler(handler)
        try:
            yield
        finally:
            log.removeHandler(handler)
            with suppress(OSError):
                handler.close()

    def checkpoint(self, number: int | None) -> Path:
        """That of a stage, or with None that of a sweep."""
        return self.path / "checkpoints" / ("sweep.h5" if number is None else f"stage-{number}.h5")

    def read_checkpoint(self, number: int | None) -> Tree | None:
        if not self.checkpoint(number).exists():
            return None
        kind, tree = read_tree(self.checkpoint(number))
        if kind != "checkpoint":
            raise InputError(f"{self.checkpoint(number)}: this is a {kind} file, not a checkpoint")
        return tree

    def write_checkpoint(self, number: int | None, tree: Tree) -> None:
        self.checkpoint(number).parent.mkdir(parents=True, exist_ok=True)
        write_tree(self.checkpoint(number), "checkpoint", tree)

    def set_aside(self, number: int) -> Path:
        """Keep a checkpoint that no longer applies, under another name."""
        return self.checkpoint(number).replace(_free_name(self.checkpoint(number)))

    def write(self, name: str, pieces: Sequence[bytes | memoryview]) -> None:
        """Write a result. A file in its way that is the user's, or an input of this run, is kept under another name."""
        path, book = self.path / name, self._top._ledger
        listed, digest = path.relative_to(self._top.path).as_posix(), ledger.checksum(name, pieces)
        if book.holds(listed, digest):
            return book.add(listed, digest)
        if os.path.lexists(path) and (self._is_input(path) or not book.wrote(listed)):
            self._keep(path)
        path.parent.mkdir(parents=True, exist_ok=True)
        book.add(listed, digest)
        write_whole(path, pieces)

    def _keep(self, path: Path) -> None:
        if self._is_input(path):  # it must be there for a restart until the new file is whole
            log.warning("%s is this run's input, and is kept as %s", path, shutil.copy(path, _free_name(path)))
        else:
            log.warning("%s is not as agpeps wrote it, and is kept as %s", path, path.replace(_free_name(path)))

    def write_state(self, name: str, tree: Tree) -> None:
        """An input that holds this very state stays as it is."""
        with suppress(InputError, KeyError, TypeError):
            if self._is_input(self.path / name):
                there = read_tree(self.path / name)[1]["state"]
                if np.array_equal(there["elements"], tree["state"]["elements"]):
                    return
        self.write(name, sealed("state", tree))

    def write_json(self, name: str, content: dict[str, Any]) -> None:
        lines = ",\n".join(
            f"  {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in content.items()
        )
        self.write(name, [f"{{\n{lines}\n}}\n".encode()])

    def write_csv(self, name: str, rows: list[dict[str, Any]]) -> None:
        if rows:
            self.write(name, [csv_bytes(rows)])


def _checkpoints_in(folder: Path) -> list[Path]:
    """The files with a checkpoint's name, in the order of the stages."""
    found = {path: re.fullmatch(_CHECKPOINT, path.name) for path in folder.glob("checkpoints/*.h5")}
    return [path for _, path in sorted((int(name[1] or 0), path) for path, name in found.items() if name)]


def _partials_in(folder: Path) -> Iterator[Path]:
    """What a kill left of the files that were being written."""
    for part, names in _PARTIALS.items():
        for path in (folder / part).glob("*.partial"):
            if re.fullmatch(rf"(?:{names})\.\d+\.partial", path.name) and path.is_file():
                yield path


def _free_name(path: Path) -> Path:
    names = (path.with_name(f"{path.stem}-old-{copy}{path.suffix}") for copy in itertools.count(1))
    return next(name for name in names if not os.path.lexists(name))


class _LogFile(logging.FileHandler):
    def format(self, record: logging.LogRecord) -> str:
        return printable(super().format(record), lines=True)

    def handleError(self, record: logging.LogRecord) -> None:
        """A full disk is reported by the next checkpoint, not by a traceback for each line."""
