"""The open square lattice. Sites are numbered in row-major order."""

from typing import NamedTuple

Bond = tuple[int, int]
"""Two neighbouring sites, the earlier first."""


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

    def is_vertical(self, bond: Bond) -> bool:
        return bond[1] - bond[0] == self.cols

    def __str__(self) -> str:
        return f"{self.rows}x{self.cols}"
