"""The Hubbard model."""

from typing import Annotated, Any

import numpy as np

from agpeps import limits
from agpeps.errors import InputError
from agpeps.models.basis import ANNIHILATE_DOWN, ANNIHILATE_UP, SPINFUL
from agpeps.models.fields import Field, field, per_site
from agpeps.models.lattice import Lattice
from agpeps.models.model import Model, field_terms
from agpeps.settings import Settings, real, rule, whole

_Side = Annotated[int, rule(whole(1, limits.SIDE))]
_Count = Annotated[int | None, rule(whole(0, 2 * limits.SITES))]


class HubbardSettings(Settings):
    rows: _Side
    cols: _Side
    electrons: _Count = None
    up: _Count = None
    down: _Count = None
    U: Annotated[float | None, rule(real())] = None
    t: Annotated[float, rule(real())] = 1.0
    mu: Annotated[Field, rule(field)] = 0.0
    h: Annotated[Field, rule(field)] = 0.0


class Hubbard(Model):
    """H = -t Σ (c†c + h.c.) + U Σ n↑ n↓ - Σ mu n - Σ h Sz on an open lattice of `rows` x `cols` sites.

    Give `electrons` (an odd one is up), or `up` and `down`. `mu` and `h` are numbers or tables [row][col].
    """

    settings_class = HubbardSettings

    def __init__(
        self,
        rows: int,
        cols: int,
        *,
        U: float | None = None,
        electrons: int | None = None,
        up: int | None = None,
        down: int | None = None,
        t: float = 1.0,
        mu: Any = 0.0,
        h: Any = 0.0,
    ) -> None:
        given = HubbardSettings.check(
            {key: value for key, value in locals().items() if key in HubbardSettings.model_fields}
        )
        lattice = Lattice(given.rows, given.cols)
        if lattice.sites > limits.SITES:
            raise InputError(f"rows = {rows}, cols = {cols}: the limit is {limits.SITES:,} sites")
        self.up, self.down = _filling(given, lattice)
        fields = field_terms(SPINFUL, per_site("mu", given.mu, lattice), per_site("h", given.h, lattice))
        if given.U is None:
            raise InputError("U is missing: give the interaction, such as U = 8")
        self.U, self.t, self.mu, self.h = given.U, given.t, given.mu, given.h
        forwards = sum(SPINFUL.product(c.T, c) for c in (ANNIHILATE_UP, ANNIHILATE_DOWN))
        hopping = -self.t * (forwards + np.transpose(forwards))
        site_terms = fields + self.U * np.diag([0, 0, 0, 1])
        bond_terms = dict.fromkeys(lattice.bonds, hopping)
        super().__init__(lattice, SPINFUL, self.up + self.down, self.up - self.down, site_terms, bond_terms)

    def describe(self) -> dict[str, Any]:
        keys = ("rows", "cols", "up", "down", "U", "t", "mu", "h")
        return {"name": "hubbard", **{key: getattr(self, key) for key in keys}}

    def __repr__(self) -> str:
        fields = "".join(
            f", {name}={'<table>' if np.ndim(value) else value}"
            for name, value in (("mu", self.mu), ("h", self.h))
            if np.any(value)
        )
        return f"Hubbard({self.rows}, {self.cols}, up={self.up}, down={self.down}, U={self.U:g}, t={self.t:g}{fields})"


def _filling(given: HubbardSettings, lattice: Lattice) -> tuple[int, int]:
    electrons, up, down = given.electrons, given.up, given.down
    if electrons is not None and electrons > 2 * lattice.sites:
        raise InputError(f"electrons = {electrons}: a {lattice} lattice holds from 0 to {2 * lattice.sites} electrons")
    if up is None and down is None and electrons is not None:
        return (electrons + 1) // 2, electrons // 2
    if up is None or down is None:
        raise InputError("the filling is incomplete: give electrons, or both up and down")
    if electrons not in (None, up + down):
        raise InputError(f"electrons = {electrons}: up + down is {up + down}; give electrons, or up and down")
    for name, count in (("up", up), ("down", down)):
        if count > lattice.sites:
            raise InputError(
                f"{name} = {count}: a {lattice} lattice holds from 0 to {lattice.sites} electrons of a spin"
            )
    return up, down
