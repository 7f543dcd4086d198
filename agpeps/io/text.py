"""A user's text, made harmless for file names, terminals and spreadsheets."""

import csv
import hashlib
import io
import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

_STEM_CHARACTERS = 60
_STEM_BYTES = 180
"""Most file systems allow 255, which leaves room for what is put around a stem."""
_DEVICES = re.compile(r"con|prn|aux|nul|(com|lpt)\d", re.IGNORECASE)
_CONTROLS = re.compile("[\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_FORMULA = re.compile(r"\s*[=+@\uff1d\uff0b\uff0d\uff20-]|[\t\r]")
_SIGNED_NUMBER = re.compile(r"[+-]\d+(\.\d*)?(e[+-]?\d+)?")


def shortened(name: str, limit: int = _STEM_BYTES) -> str:
    """A name of at most `limit` bytes. One that had to be cut ends in a digest of the whole."""
    data = name.encode(errors="surrogatepass")
    return name if len(data) <= limit else f"{data[: limit - 9].decode(errors='ignore')}-{digest(name)}"


def digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="surrogatepass")).hexdigest()[:8]


def plain_stem(text: str) -> str:
    """The letters and digits of a text, fit for a file name on any system. Different texts may share a stem."""
    stem = shortened(re.sub(r"[^\w+-]+", "_", text).strip("_+-")[:_STEM_CHARACTERS]) or "unnamed"
    return f"{stem}_" if _DEVICES.fullmatch(stem) else stem


def folded(name: str) -> str:
    """Equal for the names that some file system takes for one."""
    return unicodedata.normalize("NFKC", name).casefold()


class FileStems:
    """Called with a text, gives a stem for its file name: always the same one, and one that no other text has."""

    def __init__(self) -> None:
        self._stems: dict[str, str] = {}
        self._taken: set[str] = set()

    def __call__(self, text: str) -> str:
        if text not in self._stems:
            stem = plain_stem(text)
            while folded(stem) in self._taken:
                stem = f"{plain_stem(text)}-{digest(stem + text)}"
            self._taken.add(folded(stem))
            self._stems[text] = stem
        return self._stems[text]


def printable(text: str, *, lines: bool = False) -> str:
    """Spell out the characters that would steer a terminal. With `lines`, line ends stay."""
    return _CONTROLS.sub(lambda found: found[0] if lines and found[0] == "\n" else ascii(found[0])[1:-1], text)


def csv_bytes(rows: Iterable[Mapping[str, Any]]) -> bytes:
    """A table with a column for each key. An apostrophe goes before text that a spreadsheet would evaluate."""
    rows, text = list(rows), io.StringIO()
    columns = list(dict.fromkeys(key for row in rows for key in row))
    cells: list[list[Any]] = [columns, *([row.get(key) for key in columns] for row in rows)]
    csv.writer(text).writerows([_inert(cell) for cell in line] for line in cells)
    return text.getvalue().encode(errors="backslashreplace")


def _inert(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) and not _SIGNED_NUMBER.fullmatch(cell) else cell
