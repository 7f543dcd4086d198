"""The open square lattice. Sites are numbered in row-major order."""

from typing import Any, NamedTuple

from agpeps import limits
from agpeps.errors import InputError
from agpeps.settings import checked, one_or_more, whole

Bond = tuple[int, int]
"""Two sites that share a side or a corner, the earlier first."""

Place = tuple[int, int]
"""A site as users name it: (row, col)."""


class Lattice(NamedTuple):
    rows: int
    cols: int

    @property
    def sites(self) -> int:
        return self.rows * self.cols

    @property
    def bonds(self) -> list[Bond]:
        """The horizontal bonds row by row, then the vertical ones."""
        across = [(site, site + 1) for site in range(self.sites) if (site + 1) % self.cols]
        return across + [(site, site + self.cols) for site in range(self.sites - self.cols)]

    @property
    def diagonals(self) -> list[Bond]:
        """The diagonals that fall to the right, plaquette by plaquette, then those that fall to the left."""
        corners = [site for site in range(self.sites - self.cols) if (site + 1) % self.cols]
        return [(site, site + self.cols + 1) for site in corners] + [(site + 1, site + self.cols) for site in corners]

    def is_vertical(self, bond: Bond) -> bool:
        return bond[1] - bond[0] == self.cols

    def place(self, site: int) -> Place:
        return divmod(site, self.cols)

    def site(self, place: Place) -> int:
        return place[0] * self.cols + place[1]

    def __str__(self) -> str:
        return f"{self.rows}x{self.cols}"


def checked_lattice(rows: Any, cols: Any) -> Lattice:
    lattice = Lattice(checked("rows", rows, whole(1, limits.SIDE)), checked("cols", cols, whole(1, limits.SIDE)))
    if lattice.sites > limits.SITES:
        raise InputError(f"rows = {rows}, cols = {cols}: the limit is {limits.SITES:,} sites")
    return lattice


def place(value: Any) -> Place:
    """Check a site given as [row, col]."""
    found = one_or_more(whole(0, limits.SIDE))(value)
    if len(found) != 2:
        raise ValueError("expected [row, col], counted from 0")
    return found[0], found[1]


def neighbours(rows: int, cols: int, *, diagonal: bool = False) -> list[tuple[Place, Place]]:
    """Each pair of nearest neighbours once, or each pair of `diagonal` ones, as ((row, col), (row, col))."""
    lattice = checked_lattice(rows, cols)
    return [(lattice.place(i), lattice.place(j)) for i, j in (lattice.diagonals if diagonal else lattice.bonds)]
