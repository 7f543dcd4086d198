"""The exact ground state of a small case."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse.linalg

from agpeps.api.result import Result
from agpeps.api.state import checked_model
from agpeps.errors import AccuracyWarning, NumericalError
from agpeps.estimates.maps import Maps
from agpeps.estimates.statistics import Units
from agpeps.models.lattice import check_reference, place
from agpeps.models.model import Model
from agpeps.settings import checked

_DENSE_UP_TO = 1000
_MOST_DEGENERATE = 12
"""The Lanczos method finds one state at a time, and no more than these."""
_EQUAL = 1e-12
"""Levels count as one if they differ by less than this share of the width of the spectrum."""
_CHUNK = 1 << 18
"""The sites of the configurations whose maps are held at once."""


class ExactResult(Result):
    def summary(self) -> list[tuple[str, str]]:
        lines = [
            ("energy per site", f"{self.energy_per_site:.12g}"),
            ("energy", f"{self.energy:.12g}"),
            ("configurations", f"{self.dimension:,}"),
            ("degeneracy", str(self.degeneracy)),
            *([] if self.gap is None else [("gap", f"{self.gap:.6g}")]),
        ]
        return lines + [("warning", warning) for warning in self.warnings]


class _Level(NamedTuple):
    energy: float
    chances: np.ndarray
    """Of each configuration, averaged over the level's states."""
    degeneracy: int
    gap: float | None
    """To the next level, if one was found."""


def exact(model: Model, *, reference: Sequence[int] = (0, 0)) -> Result:
    """The ground state in the model's sector, by exact diagonalisation: its energy, its gap and the maps of `measure`.

    All error bars are 0. The maps of a degenerate level are the mean over its states. Too large a case is refused.
    """
    site, sites = checked("reference", reference, place), checked_model(model).lattice.sites
    check_reference(site, model.lattice)
    matrix, configurations = model.to_sparse()
    level, maps, flat = _lowest_level(matrix), Maps(model, site), configurations.reshape(-1, sites)
    parts = (slice(start, start + _CHUNK // sites) for start in range(0, len(flat), _CHUNK // sites))
    means = sum(level.chances[None, part] @ maps.values(flat[part]) for part in parts)
    values = {name: own.mean() for name, own in maps.from_means(Units(np.asarray(means), np.ones(1))).items()}
    found: dict[str, Any] = {}
    for name, value in ({"energy_per_site": level.energy / sites, "energy": level.energy} | values).items():
        found |= {name: value, f"{name}_error": abs(0 * value)}
    found |= {"dimension": len(flat), "degeneracy": level.degeneracy, "gap": level.gap, "warnings": []}
    if level.gap is None and level.degeneracy < len(flat):
        note = f"The lowest level has {level.degeneracy} states or more, and the maps are the mean over that many."
        found["warnings"].append(note)
        warnings.warn(note, AccuracyWarning, stacklevel=2)
    return ExactResult(found | {"reference": list(site), "method": "exact", "model": model})


def _lowest_level(matrix: Any) -> _Level:
    diagonal = matrix.diagonal().real
    origin = float(diagonal.min())
    matrix.setdiag(diagonal - origin)
    width = float(abs(matrix).sum(axis=1).max())
    equal = _EQUAL * width + 1e-14 * abs(origin)
    if matrix.count_nonzero() == np.count_nonzero(diagonal - origin):
        energies = diagonal - origin
        chances = (energies <= equal) * 1.0
    else:
        dense = len(diagonal) <= _DENSE_UP_TO
        energies, vectors = np.linalg.eigh(matrix.toarray()) if dense else _by_lanczos(matrix, width, equal)
        chances = (np.abs(vectors[:, energies <= energies.min() + equal]) ** 2).sum(axis=1)
    above = energies[energies > energies.min() + equal] - energies.min()
    gap = float(above.min()) if len(above) else None
    return _Level(origin + float(energies.min()), chances / chances.sum(), len(energies) - len(above), gap)


def _by_lanczos(matrix: Any, width: float, equal: float) -> tuple[np.ndarray, np.ndarray]:
    """The states of the lowest level and one more, as columns.

    One start vector leads to one state of a level. So each state that is found is lifted out of the way of the next.
    """
    energies: list[float] = []
    random, vectors = np.random.default_rng(0), np.zeros((matrix.shape[0], 0), matrix.dtype)

    def lifted(vector: np.ndarray) -> np.ndarray:
        """Its lowest eigenvalue is of size 1, since the tolerance is relative to that."""
        return np.asarray(matrix @ vector / width - vector + 2 * (vectors @ (vector.conj() @ vectors).conj()))

    operator = scipy.sparse.linalg.LinearOperator(matrix.shape, lifted, dtype=matrix.dtype)
    while len(energies) < _MOST_DEGENERATE and (not energies or np.ptp(energies) <= equal):
        start = random.normal(size=matrix.shape[0]).astype(matrix.dtype)
        try:
            vector = scipy.sparse.linalg.eigsh(operator, 1, which="SA", v0=start, tol=1e-13)[1][:, 0]
        except scipy.sparse.linalg.ArpackError as error:
            raise NumericalError(f"the ground state was not found ({error}); model.to_sparse() gives H") from None
        energies.append(np.vdot(vector, matrix @ vector).real)
        vectors = np.column_stack([vectors, vector])
    return np.array(energies), vectors
