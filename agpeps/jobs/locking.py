"""The lock that keeps a second run out of an output folder."""

import errno
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from agpeps.errors import InputError

NAME = ".lock"


@contextmanager
def locked(folder: Path) -> Iterator[bool]:
    """Make the folder and hold its lock, which the system releases even after a kill. Yield whether there is one."""
    with ExitStack() as held:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            if has_locks := _has_locks(folder):
                held.enter_context(FileLock(folder / NAME, blocking=False))
        except Timeout:
            raise InputError(
                f"{folder}: another run is using this folder; wait for it, or choose another --out"
            ) from None
        except OSError as error:
            raise InputError(f"{folder}: cannot use this as the output folder: {error.strerror}") from None
        yield has_locks


def _has_locks(folder: Path) -> bool:
    """Lustre and NFS may not. filelock would then fail, or leave a marker after a kill that shuts out the next node."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP):
                return False
            raise
    return True
