"""A strict stand-in for a GPU: the CuPy backend of agpeps, run on NumPy behind a wall.

It shows that the code would keep its data on a device and make only calls that CuPy has. It says nothing about
speed, or about CUDA itself.

- An array converts to nothing implicitly: no `__array__`, `bool`, `float` or `int`. Only `.get()` reaches the host.
- It mixes with no host array, whether as an operand or as an index.
- Only the functions and methods listed here exist, and each call is logged with its arguments, so that tests can
  bind it against the real package.
- Solvers fail silently, as CuPy's do. Here they leave NaN.
- `counts` tallies uploads, downloads, calls, and the matrices that CuPy would decompose one at a time.

Use it as `backend="strictgpu"`, with this folder on the Python path.
"""

import math
import operator
import sys
from collections import Counter
from collections.abc import Callable
from contextlib import nullcontext
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np

import agpeps
from agpeps.arrays.libraries import CupyBackend

counts: Counter[str] = Counter()
calls: set[tuple[str, int, tuple[str, ...]]] = set()
"""Each distinct call, as its name within CuPy, its number of positional arguments, and its keywords."""

free_bytes = 1 << 30


def _unwrap(value: Any) -> Any:
    if isinstance(value, ndarray):
        return value._data
    if isinstance(value, np.ndarray):
        raise TypeError("a host array was mixed with device arrays")
    if isinstance(value, tuple | list):
        return type(value)(map(_unwrap, value))
    return value


def _wrap(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_wrap, value))
    return ndarray(np.asarray(value))


def _log(name: str, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> None:
    counts["calls"] += 1
    calls.add((name, len(arguments), tuple(sorted(keywords))))


def _offer(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
    def on_device(*arguments: Any, **keywords: Any) -> Any:
        _log(name, arguments, keywords)
        leading = arguments[0] if isinstance(arguments[0], tuple | list) else arguments[:1]
        if not all(isinstance(array, ndarray) for array in leading):
            raise TypeError(f"{name} needs device arrays")
        return _wrap(function(*_unwrap(arguments), **{key: _unwrap(value) for key, value in keywords.items()}))

    return on_device


class ndarray:
    __array_ufunc__ = None
    __hash__ = None
    device = SimpleNamespace(id=0)

    def __init__(self, data: np.ndarray) -> None:
        self._data = data

    shape = property(lambda self: self._data.shape)
    ndim = property(lambda self: self._data.ndim)
    dtype = property(lambda self: self._data.dtype)
    nbytes = property(lambda self: self._data.nbytes)

    def get(self) -> np.ndarray:
        _log("ndarray.get", (self,), {})
        counts["downloads"] += 1
        return self._data.copy()

    def __getitem__(self, index: Any) -> "ndarray":
        if any(isinstance(part, list) for part in (index if isinstance(index, tuple) else (index,))):
            raise TypeError("a host list as an index would be uploaded at every call")
        return _wrap(self._data[_unwrap(index)])

    def __len__(self) -> int:
        return len(self._data)

    def __iter__(self) -> Any:
        return map(_wrap, self._data)

    def _refuse(self, *arguments: Any, **keywords: Any) -> Any:
        raise TypeError("implicit conversion of a device array: use .get()")

    __array__ = __bool__ = __float__ = __int__ = __complex__ = __index__ = _refuse


def _operator(function: Callable[..., Any], *, reflected: bool = False) -> Callable[..., Any]:
    def apply(*operands: Any) -> Any:
        if not all(isinstance(operand, ndarray | np.ndarray) or np.isscalar(operand) for operand in operands):
            return NotImplemented
        counts["calls"] += 1
        return _wrap(function(*_unwrap(operands[::-1] if reflected else operands)))

    return apply


for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and"):
    setattr(ndarray, f"__{_name}__", _operator(getattr(operator, f"__{_name}__")))
    setattr(ndarray, f"__r{_name}__", _operator(getattr(operator, f"__{_name}__"), reflected=True))
for _name in ("iadd", "isub", "imul", "eq", "ne", "lt", "le", "gt", "ge", "neg"):
    setattr(ndarray, f"__{_name}__", _operator(getattr(operator, _name)))
for _name in ("astype", "diagonal", "reshape"):
    setattr(ndarray, _name, _offer(f"ndarray.{_name}", getattr(np.ndarray, _name)))

for _name in (
    *("abs", "broadcast_to", "concatenate", "conj", "exp", "log", "max", "real", "sqrt"),
    *("stack", "sum", "swapaxes", "take", "transpose", "where"),
):
    setattr(sys.modules[__name__], _name, _offer(_name, getattr(np, _name)))


def asarray(array: Any) -> ndarray:
    _log("asarray", (array,), {})
    counts["uploads"] += 1
    return ndarray(np.array(array))


def _solver(name: str) -> Callable[..., Any]:
    function = getattr(np.linalg, name)

    def solve(matrices: np.ndarray, *arguments: Any, **keywords: Any) -> Any:
        rows, columns = matrices.shape[-2:]
        if name == "qr" or (name == "svd" and (rows > 32 or columns > 32)):
            counts["looped"] += math.prod(matrices.shape[:-2])
        try:
            return function(matrices, *arguments, **keywords)
        except np.linalg.LinAlgError:
            result = function(
                np.zeros_like(matrices) + np.eye(rows, columns, dtype=matrices.dtype), *arguments, **keywords
            )
            return tuple(part * np.nan for part in result) if isinstance(result, tuple) else result * np.nan

    return _offer(f"linalg.{name}", solve)


linalg = sys.modules[f"{__name__}.linalg"] = ModuleType(f"{__name__}.linalg")
for _name in ("cholesky", "eigh", "inv", "qr", "solve", "svd"):
    setattr(linalg, _name, _solver(_name))


def _runtime(name: str, answer: Callable[[], Any]) -> Callable[..., Any]:
    def call(*arguments: Any) -> Any:
        calls.add((name, len(arguments), ()))
        return answer()

    return call


cuda = SimpleNamespace(
    Device=_runtime("cuda.Device", nullcontext),
    runtime=SimpleNamespace(
        CUDARuntimeError=RuntimeError,
        getDeviceCount=_runtime("cuda.runtime.getDeviceCount", lambda: 1),
        memGetInfo=_runtime("cuda.runtime.memGetInfo", lambda: (free_bytes, free_bytes)),
    ),
)
get_default_memory_pool = _runtime("get_default_memory_pool", lambda: SimpleNamespace(free_bytes=lambda: 0))


class StrictBackend(CupyBackend):
    module = __name__


agpeps.register_backend(__name__, StrictBackend)
