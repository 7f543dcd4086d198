"""Nested dictionaries of arrays and JSON values, in HDF5 files that are checked before they are trusted."""

import hashlib
import io
import json
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from agpeps import limits
from agpeps.errors import InputError
from agpeps.io.files import checked_size, write_whole

FORMAT = "agpeps"
FORMAT_VERSION = 1

Tree = dict[str, Any]

_SEAL = b"agpeps sha256 "
_SEAL_BYTES = len(_SEAL) + 64
_CHUNK_BYTES = 1 << 22
_MAX_OBJECTS = 10_000
_MAX_DEPTH = 8


def write_tree(path: Path, kind: str, tree: Tree) -> None:
    write_whole(path, sealed(kind, tree))


def sealed(kind: str, tree: Tree) -> tuple[memoryview, bytes]:
    """Arrays become data sets, and all else one JSON text. The file ends with the SHA-256 of what comes before."""
    image = io.BytesIO()  # HDF5 does not recover from a full disk, so it never sees the disk
    with h5py.File(image, "w", libver=("v110", "v110")) as file:
        file.attrs.update(format=np.bytes_(FORMAT), format_version=FORMAT_VERSION, kind=np.bytes_(kind))
        text = json.dumps(_store(file, "", tree), allow_nan=False)
        _store(file, "", {"metadata": np.frombuffer(text.encode(), np.uint8)})
    body = image.getbuffer()
    return body, _SEAL + hashlib.sha256(body).hexdigest().encode()


def seal_of(path: Path) -> bytes | None:
    """The checksum with which a file of agpeps ends, unchecked."""
    with path.open("rb") as stream:
        stream.seek(max(stream.seek(0, io.SEEK_END) - _SEAL_BYTES, 0))
        tail = stream.read()
    return tail if tail.startswith(_SEAL) else None


def _store(file: h5py.File, prefix: str, tree: Tree) -> Tree:
    rest = {}
    for key, value in tree.items():
        if not isinstance(value, np.ndarray):
            rest[key] = _store(file, f"{prefix}{key}/", value) if isinstance(value, dict) else value
        elif value.size and value.ndim:
            rows = max(1, min(len(value), _CHUNK_BYTES // value[:1].nbytes))
            file.create_dataset(prefix + key, data=value, fletcher32=True, chunks=(rows, *value.shape[1:]))
        else:
            file.create_dataset(prefix + key, data=value)
    return rest


def read_tree(path: Path) -> tuple[str, Tree]:
    """Return the kind of a file and its contents. No array is read before the whole file has passed its checks."""
    size = checked_size(path, limits.STATE_BYTES)
    try:
        with path.open("rb") as stream, h5py.File(stream, "r") as file:
            kind = _check_header(file)
            arrays = _data_sets(file, size)
            _check_seal(path, size)
            tree = json.loads(arrays.pop("metadata")[()].tobytes())
            for name, data_set in arrays.items():
                *groups, key = name.split("/")
                branch = tree
                for group in groups:
                    branch = branch.setdefault(group, {})
                branch[key] = data_set[()]
            return kind, tree
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, AttributeError, OverflowError) as error:
        reason = " ".join(str(error).split())[:160]
        raise InputError(f"{path}: the file is damaged, cut short or not HDF5 ({reason})") from None


def _check_header(file: h5py.File) -> str:
    def attribute(name: str) -> Any:
        if name not in file.attrs or file.attrs.get_id(name).shape != ():
            return None
        value = file.attrs[name]
        return value.decode(errors="replace") if isinstance(value, bytes) else value

    version = attribute("format_version")
    if attribute("format") != FORMAT or not isinstance(version, np.integer) or version < 1:
        raise InputError("this is an HDF5 file, but not an agpeps state or checkpoint")
    if version > FORMAT_VERSION:
        raise InputError(
            f"format version {version} is newer than this release reads ({FORMAT_VERSION}): upgrade agpeps"
        )
    return str(attribute("kind"))


def _data_sets(file: h5py.File, size: int) -> dict[str, h5py.Dataset]:
    """Find all data sets without following a link, and refuse any that lies elsewhere or cannot be in the file."""
    found: dict[str, h5py.Dataset] = {}
    groups, seen, declared = [("", file)], 0, 0
    while groups:
        prefix, group = groups.pop()
        for key in group:
            name, seen = prefix + key, seen + 1
            if seen > _MAX_OBJECTS or name.count("/") > _MAX_DEPTH:
                raise InputError("the file holds too many objects, or a loop of them")
            if not isinstance(group.get(key, getlink=True), h5py.HardLink):
                raise InputError(f"{name} is a link to another place or file, which is not allowed")
            item = group[key]
            if isinstance(item, h5py.Group):
                groups.append((f"{name}/", item))
                continue
            if item.is_virtual or item.external:
                raise InputError(f"{name} is stored in another file (an external link), which is not allowed")
            declared += item.nbytes
            if declared > size:
                raise InputError(f"{name} declares {item.nbytes:,} bytes, too large for a file of {size:,}")
            filters = item.id.get_create_plist().get_nfilters()
            if item.dtype.kind not in "biufc" or filters > item.fletcher32:
                raise InputError(f"{name} is not a plain array of numbers")
            found[name] = item
    return found


def _check_seal(path: Path, size: int) -> None:
    digest, remaining = hashlib.sha256(), size - _SEAL_BYTES
    with path.open("rb") as stream:
        while remaining > 0 and (piece := stream.read(min(remaining, _CHUNK_BYTES))):
            digest.update(piece)
            remaining -= len(piece)
        if stream.read() != _SEAL + digest.hexdigest().encode():
            raise InputError("the checksum does not match: the file is damaged, cut short or was changed")
