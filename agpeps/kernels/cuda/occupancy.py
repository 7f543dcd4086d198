"""How many threads and how much shared memory a walker gets, and so how many walkers a card works on at once.

The numbers are the fastest on an H100, from D = 6 to 20.
"""

from enum import IntEnum


class Shares(IntEnum):
    """What a block keeps in shared memory. Each level includes those before it."""

    NOTHING = 0
    SLABS = 1
    """And the Gram matrices of a fit."""
    SITES = 2
    """And the plans of all products. Those outside the slabs also keep their small factor, and queue the large one."""
    SOURCES = 3
    """And the rows that a fit makes orthonormal."""
    ALL = 4
    """The environment too."""


MOST_THREADS = 512
"""Of a multiprocessor, in one block or several. That leaves a thread 128 registers."""

_THREADS_FROM = {512: 200_000, 256: 64_000, 128: 24_000, 64: 4000, 32: 0}
"""A block has so many threads from so many bytes of a spread on. Its part of the shared memory then holds all."""

SLAB_BYTES_PER_THREAD = 160
"""Thicker slabs save a few barriers, but take the room of the site and the source."""

QUEUED_TURNS = 2
"""Of a `Stream`. Four gain 3% at D = 16, but fit only the largest cards."""

_RESERVED_BYTES = 1024
"""What the card takes for itself from the shared memory of each block."""


def block_threads(spread_bytes: int) -> int:
    return next(count for count, least in _THREADS_FROM.items() if spread_bytes >= least)


def walkers_per_multiprocessor(spread_bytes: int) -> int:
    return MOST_THREADS // block_threads(spread_bytes)


def shared_part(most_bytes: int, threads: int) -> int:
    """What a block of so many `threads` may take, if one block alone could have `most_bytes`."""
    return (most_bytes + _RESERVED_BYTES) // (MOST_THREADS // threads) - _RESERVED_BYTES
