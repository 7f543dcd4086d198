"""A cache for index tables, bounded in bytes because tables grow as D^4."""

import functools
import threading
from collections import OrderedDict
from collections.abc import Hashable
from typing import Any, cast

from agpeps.arrays.backend import Function

CACHE_BYTES = 768 << 20
_ENTRY_BYTES = 2000

_entries: OrderedDict[Hashable, tuple[Any, int]] = OrderedDict()
_lock = threading.Lock()
_held = 0


def table_cache(function: Function) -> Function:
    """Memoise a function of hashable positional arguments. All such functions share `CACHE_BYTES`."""

    @functools.wraps(function)
    def cached(*arguments: Hashable) -> Any:
        key = (function, arguments)
        try:
            _entries.move_to_end(key)
            return _entries[key][0]
        except KeyError:
            pass
        value = function(*arguments)
        _store(key, value)
        return value

    return cast(Function, cached)


def _store(key: Hashable, value: Any) -> None:
    global _held
    size = _ENTRY_BYTES + _bytes(value)
    with _lock:
        if key not in _entries:
            _entries[key] = value, size
            _held += size
        while _held > CACHE_BYTES:
            _held -= _entries.popitem(last=False)[1][1]


def _bytes(value: Any) -> int:
    if isinstance(value, tuple | list):
        return sum(map(_bytes, value))
    return int(getattr(value, "nbytes", 0))
