"""Makes `autoray.do` work on Grassmann tensors. Everything is registered under the backend name "agpeps"."""

from collections.abc import Callable
from typing import Any

import autoray

from agpeps.arrays.backend import Array
from agpeps.grassmann.contract import tensordot
from agpeps.grassmann.decompose import lq, qr, svd
from agpeps.grassmann.tensor import GrassmannTensor

__all__ = ["GrassmannTensor"]


def _svd(tensor: GrassmannTensor, split: int = 1, *, full_matrices: bool = False, **options: Any) -> tuple[Any, ...]:
    if full_matrices:
        raise NotImplementedError("the SVD of a Grassmann tensor is always the reduced one")
    return svd(tensor, split, **options)[:3]


def _transpose(tensor: GrassmannTensor, axes: Any = None) -> GrassmannTensor:
    return tensor.transpose(axes)


def _astype(tensor: GrassmannTensor, dtype: str) -> GrassmannTensor:
    return tensor.with_data(tensor.backend.astype(tensor.data, dtype))


def _to_numpy(tensor: GrassmannTensor) -> Array:
    return tensor.backend.download(tensor.to_dense())


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "tensordot": tensordot,
    "transpose": _transpose,
    "conj": GrassmannTensor.conj,
    "astype": _astype,
    "to_numpy": _to_numpy,
    "linalg.norm": GrassmannTensor.norm,
    "linalg.qr": qr,
    "linalg.lq": lq,
    "linalg.svd": _svd,
}

autoray.register_backend(GrassmannTensor, "agpeps")
for _name, _function in _FUNCTIONS.items():
    autoray.register_function("agpeps", _name, _function)
