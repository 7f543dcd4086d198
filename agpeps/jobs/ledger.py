"""Which files in an output folder agpeps wrote. No other is ever removed or replaced."""

import hashlib
import json
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from agpeps import limits
from agpeps.errors import InputError
from agpeps.io.container import read_tree, seal_of
from agpeps.io.files import read_text, write_whole

NAME = ".agpeps-written"

_OVERWRITTEN = ("", "")
_HEADERS = {"energies.csv": b"stage,label,method,D,chi,", "steps.csv": b"stage,step,", "maps.csv": b"row,col,density,"}


def checksum(name: str, pieces: Sequence[bytes | memoryview]) -> str:
    """An HDF5 file's last piece is the checksum of the rest, so such a file need not be read whole."""
    return hashlib.sha256(b"".join(pieces[-1:] if name.endswith(".h5") else pieces)).hexdigest()


class Ledger:
    """A line for each result, with its name and checksum, goes to the disk before the result does.

    Checkpoints are not listed: their names and contents tell them. After `--overwrite` the earlier lines are *stale*.
    """

    def __init__(self, folder: Path, runs: Sequence[Path]) -> None:
        """Without a ledger, as from the first release, the folders of the `runs` are searched for results."""
        self._folder, self._path = folder, folder / NAME
        self._fresh: set[tuple[str, str]] = set()
        self._stale: set[tuple[str, str]] = set()
        self.is_overwriting = False
        self._is_saved = self._path.exists()
        if not self._is_saved:
            names = (path.relative_to(folder).as_posix() for run in runs for path in _results_in(run))
            self._fresh = {self._entry(name) for name in names}
            return
        for line in self._path.read_bytes().splitlines():
            with suppress(ValueError, TypeError):  # a kill may have cut the last line short
                name, digest = map(str, json.loads(line))
                self._note((name, digest))

    def _note(self, entry: tuple[str, str]) -> None:
        if entry == _OVERWRITTEN:
            self._fresh, self._stale, self.is_overwriting = set(), self._stale | self._fresh, True
        elif not Path(entry[0]).is_absolute() and ".." not in Path(entry[0]).parts:
            self._fresh.add(entry)

    def _entry(self, name: str) -> tuple[str, str]:
        """That of the file which now has this name."""
        path = self._folder / name
        if not os.path.isfile(path) or path.is_symlink():
            return name, "none"
        if name.endswith(".h5"):
            return name, checksum(name, [seal_of(path) or b""])
        with path.open("rb") as file:
            return name, hashlib.file_digest(file, "sha256").hexdigest()

    def wrote(self, name: str) -> bool:
        """Whether the file of this name is as agpeps left it."""
        entry = self._entry(name)
        return entry in self._fresh or entry in self._stale

    def holds(self, name: str, digest: str) -> bool:
        return self._entry(name) == (name, digest)

    def files(self, *, only_stale: bool = False) -> list[Path]:
        listed = self._stale - self._fresh if only_stale else self._stale | self._fresh
        return [self._folder / name for name in sorted({name for name, _ in listed}) if self._entry(name) in listed]

    def add(self, name: str, digest: str) -> None:
        if (name, digest) in self._fresh and self._is_saved:
            return
        if not self._is_saved:
            self._save()
        try:
            with self._path.open("ab") as file:
                file.write(b"\n" + json.dumps([name, digest]).encode())
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise OSError(error.errno, f"cannot write {self._path}: {error.strerror}") from None
        self._note((name, digest))

    def begin_overwriting(self) -> None:
        self.add(*_OVERWRITTEN)

    def settle(self) -> None:
        """List just the files that are there now, none of them as stale."""
        names = (path.relative_to(self._folder).as_posix() for path in self.files())
        self._fresh, self._stale, self.is_overwriting = {self._entry(name) for name in names}, set(), False
        self._save()

    def _save(self) -> None:
        write_whole(self._path, ["\n".join(map(json.dumps, sorted(self._fresh))).encode()])
        self._is_saved = True


def _results_in(folder: Path) -> Iterator[Path]:
    """The files that a run in this folder wrote, by their names and contents."""
    result, seeds = _json_of(folder / "result.json"), set()
    if isinstance(result.get("versions"), dict) and "agpeps" in result["versions"] and "stages" in result:
        seeds.add(str(result.get("seed")))
        yield folder / "result.json"
    if first := _tree_of(folder / "checkpoints" / "stage-1.h5"):
        seeds.add(str(first.get("seed")))
    if not seeds:
        return
    for name, header in _HEADERS.items():
        with suppress(OSError), (folder / name).open("rb") as file:
            if file.read(len(header)) == header:
                yield folder / name
    for path in (folder / "state.h5", *folder.glob("states/*.h5")):
        tree = _tree_of(path)
        job = str(tree.get("job"))
        is_scanned = re.search(r"-D\d+$", path.stem) and re.search("[\"']scan[\"']", job, re.IGNORECASE)
        is_named = path.parent == folder or is_scanned or re.search(rf"[\"']{re.escape(path.stem)}(\.h5)?[\"']", job)
        if "job" in tree and str(tree.get("seed")) in seeds and is_named:
            yield path


def _json_of(path: Path) -> dict[str, Any]:
    with suppress(ValueError, RecursionError):
        if isinstance(content := json.loads(read_text(path, 64 * limits.TABLE_BYTES)), dict):
            return content
    return {}


def _tree_of(path: Path) -> dict[str, Any]:
    with suppress(InputError):
        return read_tree(path)[1]
    return {}
