"""The Hubbard, t-J and spinless models.

All three hop by -t on the bonds, by -t2 on both diagonals of each plaquette, with `flux` quanta through it, and by -t3
over two bonds in a line. They have V n n on the bonds and -mu n on the sites.
"""

from typing import Annotated, Any

import numpy as np

from agpeps.errors import InputError
from agpeps.models import terms
from agpeps.models.fields import Field, field
from agpeps.models.local import PROJECTED, SPINFUL, SPINLESS
from agpeps.models.named import SHAPE_KEYS, FermionSettings, NamedModel, PerBond, SpinfulSettings, accepted
from agpeps.settings import rule

_SHARED = ("t2", "t3", "V", "flux", "mu")


class HubbardSettings(SpinfulSettings):
    U: Annotated[Field | None, rule(field)] = None


class Hubbard(NamedModel):
    """H = -t Σ (c†c + h.c.) + U Σ n↑ n↓ + V Σ n n - Σ mu n - Σ h Sz, and hops by -t2 and -t3 to further neighbours.

    Give `electrons` (an odd one is up), or `up` and `down`. `U`, `mu`, `h` and `flux` are numbers or tables [row][col].
    `t` and `V` are numbers, or {"horizontal": ..., "vertical": ...} with a number or a table each.

    The lattice is open, unless `periodic="vertical"` joins the last row to the first. `geometry="triangular"` adds
    the bond from (r, c) to (r + 1, c + 1), whose direction is "diagonal".
    """

    name, settings_class, keys = "hubbard", HubbardSettings, ("up", "down", "U", "t", *_SHARED, "h", *SHAPE_KEYS)

    def __init__(
        self,
        rows: int,
        cols: int,
        *,
        U: Any = None,
        electrons: int | None = None,
        up: int | None = None,
        down: int | None = None,
        t: Any = 1.0,
        t2: float = 0.0,
        t3: float = 0.0,
        V: Any = 0.0,
        flux: Any = 0.0,
        mu: Any = 0.0,
        h: Any = 0.0,
        periodic: str | None = None,
        geometry: str = "square",
    ) -> None:
        given = accepted(HubbardSettings, locals())
        up, down = given.filling(2)
        if given.U is None:
            raise InputError("U is missing: give the interaction, such as U = 8")
        repulsion = np.multiply.outer(given.site_values("U"), np.diag([0, 0, 0, 1]))
        self._build(given, SPINFUL, (up + down, up - down), given.pair_terms(SPINFUL), repulsion, up=up, down=down)


class TJSettings(SpinfulSettings):
    J: PerBond


class TJ(NamedModel):
    """H = -t Σ (c†c + h.c.) + J Σ (S·S - n n / 4) + V Σ n n, with no doubly occupied site.

    `J` may differ from bond to bond as `t` may. The other arguments are those of `Hubbard`.
    """

    name, settings_class, keys = "tj", TJSettings, ("up", "down", "t", "J", *_SHARED, "h", *SHAPE_KEYS)

    def __init__(
        self,
        rows: int,
        cols: int,
        *,
        J: Any = None,
        electrons: int | None = None,
        up: int | None = None,
        down: int | None = None,
        t: Any = 1.0,
        t2: float = 0.0,
        t3: float = 0.0,
        V: Any = 0.0,
        flux: Any = 0.0,
        mu: Any = 0.0,
        h: Any = 0.0,
        periodic: str | None = None,
        geometry: str = "square",
    ) -> None:
        given = accepted(TJSettings, locals())
        up, down = given.filling(1)
        J = terms.strengths(given.shape, "J", given.J)
        magnetic = [*terms.exchange(PROJECTED, J, J), terms.products(PROJECTED, J, "n", "n", -0.25)]
        self._build(given, PROJECTED, (up + down, up - down), magnetic + given.pair_terms(PROJECTED), up=up, down=down)


class Spinless(NamedModel):
    """H = -t Σ (c†c + h.c.) + V Σ n n for fermions without spin. The arguments are those of `Hubbard`."""

    name, settings_class, keys = "spinless", FermionSettings, ("electrons", "t", *_SHARED, *SHAPE_KEYS)

    def __init__(
        self,
        rows: int,
        cols: int,
        *,
        electrons: int | None = None,
        t: Any = 1.0,
        t2: float = 0.0,
        t3: float = 0.0,
        V: Any = 0.0,
        flux: Any = 0.0,
        mu: Any = 0.0,
        periodic: str | None = None,
        geometry: str = "square",
    ) -> None:
        given = accepted(FermionSettings, locals())
        if given.electrons is None:
            raise InputError("electrons is missing: give the number of fermions")
        given.check_room(given.electrons, 1)
        self._build(given, SPINLESS, (given.electrons, 0), given.pair_terms(SPINLESS))
