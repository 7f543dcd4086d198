"""The output folder of a job, which one run at a time may write to."""

import csv
import io
import json
import logging
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from agpeps.errors import InputError
from agpeps.io.container import Tree, read_tree, write_tree
from agpeps.io.files import write_whole

log = logging.getLogger("agpeps")

_OUTPUTS = ("result.json", "state.h5", "energies.csv", "steps.csv", "maps.csv", "checkpoints", "states")


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path

    @contextmanager
    def claimed(self, *, resume: bool, overwrite: bool) -> Iterator[None]:
        """Hold the folder's lock, which the system releases even if the process is killed, and keep a log in it."""
        lock = FileLock(self.path / ".lock", blocking=False)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock.acquire()
        except Timeout:
            raise InputError(
                f"{self.path}: another run is using this folder; wait for it, or choose another --out"
            ) from None
        except OSError as error:
            raise InputError(f"{self.path}: cannot use this as the output folder: {error.strerror}") from None
        try:
            found = [self.path / name for name in _OUTPUTS if (self.path / name).exists()]
            if found and not (resume or overwrite):
                raise InputError(
                    f"{self.path} already holds a run: add --resume to go on with it, --overwrite to replace it, "
                    "or choose another --out"
                )
            if resume and found and not (self.path / "checkpoints").exists():
                raise InputError(
                    f"{self.path} holds results but no checkpoints: add --overwrite, or choose another --out"
                )
            if overwrite:
                self._clear()
            for partial in self.path.glob("**/*.partial"):
                partial.unlink()
            with self._logging():
                yield
        finally:
            lock.release()

    def _clear(self) -> None:
        for name in (*_OUTPUTS, "run.log"):
            path = self.path / name
            shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)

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

    def checkpoint(self, number: int) -> Path:
        return self.path / "checkpoints" / f"stage-{number}.h5"

    def read_checkpoint(self, number: int) -> Tree | None:
        if not self.checkpoint(number).exists():
            return None
        kind, tree = read_tree(self.checkpoint(number))
        if kind != "checkpoint":
            raise InputError(f"{self.checkpoint(number)}: this is a {kind} file, not a checkpoint")
        return tree

    def set_aside(self, number: int) -> Path:
        """Keep a checkpoint that no longer applies, under another name."""
        path, copy = self.checkpoint(number), 1
        while (aside := path.with_name(f"{path.stem}-old-{copy}.h5")).exists():
            copy += 1
        return path.replace(aside)

    def write(self, path: Path, kind: str, tree: Tree) -> None:
        path.parent.mkdir(exist_ok=True)
        write_tree(path, kind, tree)

    def write_json(self, name: str, content: dict[str, Any]) -> None:
        lines = ",\n".join(
            f"  {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in content.items()
        )
        write_whole(self.path / name, [f"{{\n{lines}\n}}\n".encode()])

    def write_csv(self, name: str, rows: list[dict[str, Any]]) -> None:
        if rows:
            text = io.StringIO()
            writer = csv.DictWriter(text, list(rows[0]))
            writer.writeheader()
            writer.writerows(rows)
            write_whole(self.path / name, [text.getvalue().encode()])


class _LogFile(logging.FileHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """A full disk is reported by the next checkpoint, not by a traceback for each line."""
