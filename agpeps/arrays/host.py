"""The main memory that is free to this process, within the limits of a batch system, a container or a shell."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_GROUP_FILES = {
    "": ("memory.max", "memory.current", ("active_file", "inactive_file")),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", ("total_active_file", "total_inactive_file")),
}
"""By controller, for cgroups 2 and 1: the limit, the use, and those parts of it that the kernel can take back."""


def host_free_bytes(ranks: int = 1) -> int:
    """For each of the `ranks` on this node. They share its memory and their cgroup's, but have a `ulimit` each."""
    shared = min([int(psutil.virtual_memory().available), *_left_in_groups()])
    return max(min([shared // ranks, *_left_by_ulimit()]), 0)


def _left_in_groups() -> Iterator[int]:
    try:
        groups = [line.split(":", 2) for line in _OWN_GROUPS.read_text().splitlines()]
    except OSError:
        return
    for _, controller, place in groups:
        if controller in _GROUP_FILES:
            limit, use, cached = _GROUP_FILES[controller]
            own = Path(place.lstrip("/"))
            for folder in (_GROUPS / controller / group for group in (own, *own.parents)):
                with suppress(OSError, ValueError):  # it has no limit
                    yield int((folder / limit).read_text()) - _used_in_group(folder, use, cached)


def _used_in_group(folder: Path, use: str, cached: tuple[str, ...]) -> int:
    """By all its processes, or by this one if the kernel does not tell."""
    try:
        parts = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        return int((folder / use).read_text()) - sum(int(parts[name]) for name in cached)
    except (OSError, ValueError, KeyError):
        return int(psutil.Process().memory_info().rss)


def _left_by_ulimit() -> Iterator[int]:
    """`ulimit -v` and `ulimit -d`, on systems that enforce them."""
    process = psutil.Process()
    if hasattr(process, "rlimit"):
        used = process.memory_info()
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                yield limit - taken
