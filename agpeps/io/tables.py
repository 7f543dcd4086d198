"""Per-site fields from text, CSV and .npy files."""

import csv
import re
from pathlib import Path
from tokenize import TokenError

import numpy as np

from agpeps import limits
from agpeps.errors import InputError
from agpeps.io.files import checked_size, read_text

_COMMENT = re.compile(r'#(?![A-Z]+[/!?])|^\s*%|^\s*"?sep=')  # a spreadsheet's #DIV/0! is no comment
_EXPECTED = "expected a finite number with no thousands separator; start titles and comments with #"
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?", re.ASCII)


def read_table(path: Path, cols: int) -> np.ndarray:
    """Read a table [row][col]. `cols` settles whether commas are separators or decimal commas."""
    if path.suffix.lower() == ".npy":
        return _read_npy(path)
    text = read_text(path, limits.TABLE_BYTES).replace("\u2212", "-")
    lines = {
        number: content
        for number, line in enumerate(text.split("\n"), 1)
        if (content := _COMMENT.split(line)[0].strip()).strip(',;|\t" ')
    }
    if not lines:
        raise InputError(f"{path}: the table has no numbers")
    faults = []
    for separator in _separators("\n".join(lines.values())):
        try:
            return np.array(_parse(lines, separator, cols))
        except InputError as fault:
            faults.append(fault)
    raise InputError(f"{path}, {faults[0]}")


def _separators(text: str) -> list[str | None]:
    """The possible separators, where None is white space. Any other comma is a decimal one."""
    return [*(mark for mark in ";|\t," if mark in text), None]


def _parse(lines: dict[int, str], separator: str | None, cols: int) -> list[list[float]]:
    rows = []
    for number, line in lines.items():
        cells = _cells(line, separator)
        while not cells[-1]:
            cells.pop()
        row = []
        for cell in cells:
            digits = cell.replace(",", ".")
            if not _NUMBER.fullmatch(digits):
                advice = "fill in the empty cell" if not cell else _EXPECTED
                raise InputError(f"line {number}: {cell[:40]!r}: {advice}")
            if "," in cell and any("." in other for other in lines.values()):
                raise InputError(f"line {number}: {cell!r}: the table has both decimal points and commas; use one kind")
            row.append(float(digits.lower().replace("d", "e")))
        if len(row) != cols:
            raise InputError(f"line {number}: the row has {len(row)} values, and the lattice has {cols} columns")
        rows.append(row)
    return rows


def _cells(line: str, separator: str | None) -> list[str]:
    if separator is None:
        return [cell.strip('"') for cell in line.split()]
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    except csv.Error:
        return [line]


def _read_npy(path: Path) -> np.ndarray:
    checked_size(path, limits.TABLE_BYTES)
    try:
        return np.array(np.lib.format.open_memmap(path, mode="r"))  # a map allocates nothing that the file lacks
    except (ValueError, OSError, EOFError, OverflowError, SyntaxError, TokenError) as error:
        raise InputError(f"{path}: expected a .npy file of plain numbers ({error})") from None
