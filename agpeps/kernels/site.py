"""One site, compiled into the arrays that the kernels use.

The Grassmann network of a configuration is an ordinary one once each site takes two signs:

- (-1)^(n (n - 1) / 2 + n Q), where Q is the sum of q over all earlier sites. It is part of the blocks.
- (-1)^(c(u) s), where s is the sum of n - q to the site's left. It goes on the boundary tensor that meets leg u.

A walker's *code* at a site is its local state times `period`, plus s modulo `period`.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from agpeps.arrays.backend import Array, Backend
from agpeps.arrays.cache import table_cache
from agpeps.grassmann.layout import Layout, entries
from agpeps.grassmann.legs import number_of
from agpeps.grassmann.tensor import GrassmannTensor
from agpeps.kernels import tables
from agpeps.kernels.tables import BOTTOM, LEFTWARDS, RIGHTWARDS, TOP, Charges
from agpeps.peps.network import DOWN, LEFT, RIGHT, UP

_RAGGED_FROM = 100
"""From this many index pairs (h, v) on, it pays to loop over walkers and skip the padding of the groups."""


class Face(NamedTuple):
    """A site as one kind of step sees it."""

    by_source_sector: Array
    into_groups: Array
    out_of_groups: Array
    blocks: Any
    """Padded: [state, group out, K', K]. Ragged: per state, a list of (block, lines in, lines out)."""
    state: Array
    """[code]"""
    group_in: Array
    """[code, group out]"""
    target_sector: Array
    """[code, beta']"""
    sign: Array
    """[code, u]"""
    shape: Array
    """An array of shape [h, w, h'], which makes those sizes known to a compiled kernel."""


class Slices(NamedTuple):
    """How the derivatives of the blocks become those of the parameters of the sampled physical slice."""

    back_into_groups: Array
    place: Array
    """[state, parameter of the slice]: its place in the slice's blocks."""
    factor: Array


class Site:
    def __init__(self, tensor: GrassmannTensor, numbers: Charges, earlier_charge: int, N: int, dtype: str) -> None:
        backend, xp = tensor.backend, tensor.backend.xp
        self.backend, self.layout, self.N, self.dtype = backend, tensor.layout, N, dtype
        self.charges = [tuple((number_of(leg.array()) % N).tolist()) for leg in tensor.legs]
        self.scale = float(backend.download(xp.max(xp.abs(tensor.data)))) if tensor.layout.size else 0.0
        self.scale = self.scale or 1.0
        self._data = backend.astype(
            xp.concatenate([tensor.data / self.scale, backend.upload(np.zeros(1, tensor.dtype))]), dtype
        )
        n = np.array(numbers)
        self._signs = tuple((1 - 2 * ((n * (n - 1) // 2 + n * earlier_charge) % 2)).tolist())
        self._excess = tuple((n - number_of(tensor.charge)).tolist())
        _, u, left, d, r = tensor.shape
        ragged = backend.ragged and N > 1 and min(u * left, u * r, d * left, d * r) >= _RAGGED_FROM
        self.multiple = 0 if ragged else 1 if backend.ragged else max(4, u * left // 8, d * r // 8)
        self.codes = _codes(backend, N, self._excess, tuple(c & 1 for c in tensor.legs[UP].charges), dtype)
        self._faces: dict[tuple[int, int, int], Face] = {}
        self._blocks: dict[tuple[int, int], Any] = {}
        self._edges: dict[int, Array] = {}

    def face(self, e: int, g: int, m_t: int) -> Face:
        if (e, g, m_t) not in self._faces:
            backend, N, codes = self.backend, self.N, self.codes
            h, v, ahead, w = (self.charges[axis] for axis in _axes(e, g))
            self._faces[e, g, m_t] = Face(
                tables.by_source_sector(backend, N, m_t, h, e),
                tables.into_groups(backend, N, m_t, h, v, e, g, self.multiple),
                tables.out_of_groups(backend, N, m_t, ahead, w, e, g, self.multiple),
                self._blocks_for(e, g),
                codes.state,
                codes.group_in[g],
                codes.to_target[e, g],
                codes.sign,
                _sized(backend, (len(h), len(w), len(ahead))),
            )
        return self._faces[e, g, m_t]

    def slices(self, m_t: int) -> Slices:
        """The tables for derivatives, taken in a step rightwards with the source below."""
        backend, charges = self.backend, self.charges
        back = tables.back_into_groups(
            backend, self.N, m_t, charges[RIGHT], charges[UP], BOTTOM, RIGHTWARDS, self.multiple
        )
        return Slices(back, *self._slice_tables)

    @cached_property
    def _slice_tables(self) -> tuple[Array, Array]:
        place, factor = _slice_tables(self.backend, self.layout, self.N, self._excess, self._signs, self.multiple)
        return place, self.backend.astype(factor, self.dtype) / self.scale

    def edge(self, e: int) -> Array:
        """The site as the tensor [state, beta, m, w, m'] of a boundary that holds its row alone."""
        if e not in self._edges:
            self._edges[e] = self._gathered(*_edge_table(self.backend, self.layout, self.N, self._signs, e))
        return self._edges[e]

    def _gathered(self, index: Array, factor: Array) -> Array:
        return self.backend.take(self._data, index).reshape(factor.shape) * factor

    def _blocks_for(self, e: int, g: int) -> Any:
        if (e, g) in self._blocks:
            return self._blocks[e, g]
        if not self.multiple and g == LEFTWARDS:  # the same memory serves both directions
            forwards = self._blocks_for(-e, RIGHTWARDS)
            blocks = [[(block.T, out, into) for block, into, out in parts] for parts in forwards]
        else:
            plan = _block_table(self.backend, self.layout, self.N, self._excess, self._signs, e, g, self.multiple)
            blocks = self._gathered(*plan)
            if not self.multiple:
                spans = _spans(self.layout, self.N, self._excess, e, g, 0)
                blocks = [
                    [
                        (flat[span].reshape(out.stop - out.start, into.stop - into.start), into, out)
                        for span, into, out in parts
                    ]
                    for flat, parts in zip(blocks, spans)
                ]
        self._blocks[e, g] = blocks
        return blocks


def period(N: int) -> int:
    """s is needed modulo N for sectors, and modulo 2 for signs."""
    return N if N % 2 == 0 else 2 * N


class _Codes(NamedTuple):
    state: Array
    after: Array
    """[code]: s right of the site."""
    sign: Array
    group_in: dict[int, Array]
    to_target: dict[tuple[int, int], Array]
    """[e, g][code, beta']: the target's label, beta' - e s'."""
    from_target: dict[tuple[int, int], Array]
    """[e, g][code, label]: the inverse of `to_target`."""


@table_cache
def _codes(backend: Backend, N: int, excess: Charges, parities: Charges, dtype: str) -> _Codes:
    state, before = np.divmod(np.arange(len(excess) * period(N)), period(N))
    added = np.array(excess)[state]
    ahead = {RIGHTWARDS: before + added, LEFTWARDS: before}
    kinds = [(e, g) for e in (TOP, BOTTOM) for g in ahead]
    return _Codes(
        backend.upload_index(state),
        backend.upload_index((before + added) % period(N)),
        backend.upload((1 - 2 * (np.outer(before, parities) % 2)).astype(dtype)),
        {g: backend.upload_index(tables.shifted(N, g * added)) for g in ahead},
        {(e, g): backend.upload_index(tables.shifted(N, -e * ahead[g])) for e, g in kinds},
        {(e, g): backend.upload_index(tables.shifted(N, e * ahead[g])) for e, g in kinds},
    )


@table_cache
def _sized(backend: Backend, shape: tuple[int, ...]) -> Array:
    return backend.upload(np.zeros(shape, np.int8))


def _axes(e: int, g: int) -> tuple[int, int, int, int]:
    """The legs h, v, h', w."""
    h, ahead = (LEFT, RIGHT) if g == RIGHTWARDS else (RIGHT, LEFT)
    v, w = (UP, DOWN) if e == TOP else (DOWN, UP)
    return h, v, ahead, w


def _indices(layout: Layout) -> tuple[np.ndarray, ...]:
    """The five indices of each parameter of a site."""
    state, bonds, _ = entries(layout)
    return (state, *np.unravel_index(bonds, layout.shape[1:]))


def _groups(layout: Layout, N: int, e: int, g: int, multiple: int) -> tuple[tables.Pairs, tables.Pairs]:
    h, v, ahead, w = (tuple((number_of(layout.legs[axis].array()) % N).tolist()) for axis in _axes(e, g))
    return tables.pairs(N, h, v, -e * g, multiple), tables.pairs(N, ahead, w, -e * g, multiple)


@table_cache
def _spans(
    layout: Layout, N: int, excess: Charges, e: int, g: int, multiple: int
) -> list[list[tuple[slice, slice, slice]]]:
    """For each state and outgoing group: where its block lies, its incoming lines, and its outgoing lines."""
    into, out = _groups(layout, N, e, g, multiple)
    spans: list[list[tuple[slice, slice, slice]]] = []
    for added in excess:
        spans.append([])
        start = 0
        for group in range(N):
            source = (group + g * added) % N
            end = start + out.sizes[group] * into.sizes[source]
            lines = slice(*into.starts[source : source + 2]), slice(*out.starts[group : group + 2])
            spans[-1].append((slice(start, end), *lines))
            start = end
    return spans


def _places(
    layout: Layout, N: int, excess: Charges, e: int, g: int, multiple: int
) -> tuple[np.ndarray, np.ndarray, int]:
    """For each parameter its state and its place in that state's blocks, and the size of the largest state."""
    index = _indices(layout)
    h, v, ahead, w = (index[axis] for axis in _axes(e, g))
    into, out = _groups(layout, N, e, g, multiple)
    spans = _spans(layout, N, excess, e, g, multiple)
    starts = np.array([[span.start for span, _, _ in parts] for parts in spans])
    width = np.array(into.sizes)[into.group[h, v]]
    place = starts[index[0], out.group[ahead, w]] + out.rank[ahead, w] * width + into.rank[h, v]
    return index[0], place, max(1, *(parts[-1][0].stop for parts in spans))


def _scattered(
    backend: Backend, signs: Charges, shape: tuple[int, ...], places: tuple[np.ndarray, ...]
) -> tuple[Array, Array]:
    """The gather and the signs that put each parameter at its `places` in an array of zeros. The state comes first."""
    index, factor = np.zeros(shape, np.int64), np.zeros(shape, np.int8)
    index[places], factor[places] = np.arange(len(places[0])), np.array(signs)[places[0]]
    return backend.upload_index(index.ravel()), backend.upload(factor)


@table_cache
def _block_table(
    backend: Backend, layout: Layout, N: int, excess: Charges, signs: Charges, e: int, g: int, multiple: int
) -> tuple[Array, Array]:
    state, place, size = _places(layout, N, excess, e, g, multiple)
    index, factor = _scattered(backend, signs, (len(excess), size), (state, place))
    into, out = _groups(layout, N, e, g, multiple)
    return index, factor.reshape(len(excess), N, out.sizes[0], into.sizes[0]) if multiple else factor


@table_cache
def _edge_table(backend: Backend, layout: Layout, N: int, signs: Charges, e: int) -> tuple[Array, Array]:
    """A horizontal index becomes the boundary's sector beta = e c(h), and its place among the indices there."""
    state, u, left, d, r = _indices(layout)
    sectors = [(e * number_of(layout.legs[axis].array())) % N for axis in (LEFT, RIGHT)]
    m_left, m_right = map(tables.ranks, sectors)
    shape = (len(signs), N, m_left.max() + 1, layout.shape[DOWN if e == TOP else UP], m_right.max() + 1)
    return _scattered(backend, signs, shape, (state, sectors[0][left], m_left[left], d if e == TOP else u, m_right[r]))


@table_cache
def _slice_tables(
    backend: Backend, layout: Layout, N: int, excess: Charges, signs: Charges, multiple: int
) -> tuple[Array, Array]:
    _, place, _ = _places(layout, N, excess, BOTTOM, RIGHTWARDS, multiple)
    parameter, present = slice_parameters(layout)
    factor = (np.array(signs)[:, None] * present).astype(np.int8)
    return backend.upload_index(np.append(place, 0)[parameter] * present), backend.upload(factor)


def slice_parameters(layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """[state, k]: the k-th parameter of each physical slice, and whether it has that many."""
    state = entries(layout)[0]
    counts = np.bincount(state, minlength=layout.shape[0])
    present = np.arange(max(1, counts.max())) < counts[:, None]
    parameter = np.zeros(present.shape, np.int64)
    parameter[present] = np.argsort(state, kind="stable")
    return parameter, present
