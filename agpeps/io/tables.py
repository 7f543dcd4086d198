"""Per-site fields from text, CSV and .npy files."""

import csv
import re
from pathlib import Path
from tokenize import TokenError

import numpy as np

from agpeps import limits
from agpeps.errors import InputError
from agpeps.io.files import checked_size, read_text

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?", re.ASCII)


def read_table(path: Path, cols: int) -> np.ndarray:
    """Read a table [row][col]. `cols` settles whether commas are separators or decimal commas."""
    if path.suffix.lower() == ".npy":
        return _read_npy(path)
    text = read_text(path, limits.TABLE_BYTES).replace("\u2212", "-")
    lines = {
        number: content
        for number, line in enumerate(text.split("\n"), 1)
        if (content := re.split(r"#|^\s*%|^\s*\"?sep=", line)[0].strip()).strip(',;|\t" ')
    }
    if not lines:
        raise InputError(f"{path}: the table has no numbers")
    readings, faults = [], []
    for separator, decimal_comma in _forms("\n".join(lines.values())):
        try:
            readings.append(np.array(_parse(lines, separator, decimal_comma, cols)))
        except InputError as fault:
            faults.append(fault)
    if not readings:
        raise InputError(f"{path}, {faults[0]}")
    return readings[0]


def _forms(text: str) -> list[tuple[str | None, bool]]:
    """The possible separators, each with whether a comma is then a decimal one. They give rows of different length."""
    for separator in ";|\t":
        if separator in text:
            return [(separator, True), (None, True), (",", False)]
    if "," not in text:
        return [(None, False)]
    return [(",", False), (None, True)]


def _parse(lines: dict[int, str], separator: str | None, decimal_comma: bool, cols: int) -> list[list[float]]:
    rows = []
    for number, line in lines.items():
        cells = _cells(line, separator)
        while not cells[-1]:
            cells.pop()
        row = []
        for cell in cells:
            digits = cell.replace(",", ".") if decimal_comma or cell.count(",") == 1 else cell
            if not _NUMBER.fullmatch(digits):
                advice = (
                    "fill in the empty cell"
                    if not cell
                    else "expected a finite number; start titles and comments with #"
                )
                raise InputError(f"line {number}: {cell[:40]!r}: {advice}")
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
