"""Predicting the memory of a stage, and refusing one that cannot fit."""

import math
from typing import NamedTuple

import numpy as np

from agpeps import defaults
from agpeps.arrays.backend import dtype_for
from agpeps.arrays.cache import CACHE_BYTES
from agpeps.errors import InputError
from agpeps.estimates import truncation
from agpeps.models.basis import Basis
from agpeps.models.lattice import Lattice
from agpeps.models.model import Model
from agpeps.models.observables import observables
from agpeps.optimisation import solvers
from agpeps.parallel.team import HELPER_BYTES, Team
from agpeps.runs.measuring import measuring_walkers
from agpeps.runs.optimising import optimising_walkers
from agpeps.runs.options import Contraction, MeasureOptions, OptimizeOptions, SampleOptions, SimpleUpdateOptions
from agpeps.sampling.footprint import Size, footprint

PROCESS_BYTES = 100 << 20
"""An interpreter with the libraries loaded."""

_OPERATOR_BYTES = 1500
"""What listing the strings of one built-in operator takes."""


class Need(NamedTuple):
    """Bytes on one rank, by the setting that drives them."""

    parts: dict[str, float]

    @property
    def total(self) -> float:
        return sum(self.parts.values())


def expected_size(model: Model, D: int, symmetry: str = "U1") -> Size:
    """The size of a state that does not exist yet."""
    lattice = model.lattice
    if min(lattice) == 1:
        D = min(D, model.basis.size ** min(lattice.sites // 2, 8))
    dense = model.basis.size * sum(D**bonds for bonds in _bond_counts(lattice))
    return Size(lattice, D, int(dense * _filled(symmetry, model.basis)), model.is_complex, symmetry, model.basis)


def _filled(symmetry: str, basis: Basis) -> float:
    """The usual share of a site's elements that its symmetry allows."""
    if symmetry == "Z2":
        return 0.5
    labels = (len(set(basis.charges)) > 1) + (symmetry == "U1U1" and len(set(basis.spins)) > 1)
    return (1.0, 0.26, 0.09)[labels]


def _bond_counts(lattice: Lattice) -> list[int]:
    return np.bincount(np.array(lattice.bonds, np.int64).ravel(), minlength=lattice.sites).tolist()


def optimised_size(size: Size) -> Size:
    """Optimisation frees the elements that break the Sz symmetry."""
    if size.symmetry != "U1U1":
        return size
    growth = _filled("U1", size.basis) / _filled("U1U1", size.basis)
    return size._replace(parameters=int(size.parameters * growth), symmetry="U1")


def need_of(team: Team, model: Model | None, size: Size, options: Contraction) -> Need:
    wide = np.dtype(dtype_for(complex_=size.complex_)).itemsize
    if isinstance(options, OptimizeOptions):
        size = optimised_size(size)
    state, tables = size.parameters * wide, min(CACHE_BYTES, 100 * size.parameters)
    if isinstance(options, SimpleUpdateOptions):
        joined = size.basis.size**2 if model and model.diagonal_terms else 1
        largest = joined * size.parameters / size.lattice.sites
        return Need({f"D = {max(options.D)}": 5 * state + min(CACHE_BYTES, joined * tables) + 100 * largest})
    accuracy, ranks, sites = options.accuracy(size.D), team.comm.size, size.lattice.sites
    parts, walkers = {}, 1
    if isinstance(options, MeasureOptions):
        assert model is not None
        walkers = measuring_walkers(options, model, ranks)
        parts[f"walkers = {walkers}"] = walkers * (400.0 * sites + 3000)
        operators = sum(math.prod(own.shape) for own in observables(model, options.observables, options.reference))
        parts["the number of observables"] = operators * (_OPERATOR_BYTES + 6.0 * max(walkers, 128) * wide)
    elif isinstance(options, SampleOptions):
        walkers = options.walkers or defaults.SAMPLES
        parts[f"samples = {options.samples}"] = 10.0 * sites * max(options.samples, options.walkers or 0)
    elif isinstance(options, OptimizeOptions):
        walkers = optimising_walkers(options, ranks)
        width = size.slice_width
        narrow = np.dtype(dtype_for(complex_=size.complex_, precision=options.precision)).itemsize
        solver = solvers.cheaper_solver(options.samples, width) if options.solver == "auto" else options.solver
        square = 3.0 * options.samples**2 * wide if solver == "minsr" and options.method == "sr" else 0
        stored = max(options.samples, walkers) / ranks * ((2 if ranks == 1 else 3) * width * narrow + 4 * sites * wide)
        parts[f"samples = {options.samples}"] = stored + square + 8 * state
    sampling = footprint(size, accuracy)
    most = team.backend.batch_size(sampling.step, sampling.walker)
    batch = min(most, math.ceil(walkers / ranks / team.threads))
    if (model and model.diagonal_terms) or (isinstance(options, MeasureOptions) and options.observables):
        batch += (most if team.backend.ragged else batch) // 2  # the boundaries of changed configurations
    workers = min(team.threads, walkers) if team.backend.threaded else 1
    helpers = workers - 1 if team.backend.small_products_lock and sampling.compiled < HELPER_BYTES else 0
    working = workers * batch * sampling.walker + (1 + helpers) * (sampling.compiled + tables) + helpers * PROCESS_BYTES
    if isinstance(options, MeasureOptions):
        check = footprint(size, truncation.finer(accuracy))
        working = max(working, min(workers, 4) * check.walker + check.compiled + tables)
    return Need(parts | {f"chi = {accuracy.chi} or D = {size.D}": working + 2 * state})


def require_memory(team: Team, need: Need) -> None:
    """Refuse work that cannot fit, and name the setting that matters most."""
    free = team.backend.memory_share(team.comm.local_size)
    if need.total > free:
        setting = max(need.parts, key=need.parts.__getitem__)
        ranks = ", or use more ranks" if setting.startswith("samples") else ""
        raise InputError(
            f"this needs about {need.total / 2**30:,.1f} GiB of memory per rank, and {free / 2**30:,.1f} GiB is free: "
            f"lower {setting}{ranks}"
        )
