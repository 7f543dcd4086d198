"""A strict stand-in for a GPU: the CuPy backend of agpeps, run on NumPy behind a wall.

It shows that the code would keep its data on a device and make only calls that CuPy has. It says nothing about
speed.

- An array converts to nothing implicitly: no `__array__`, `bool`, `float` or `int`. Only `.get()` reaches the host.
- It mixes with no host array, whether as an operand or as an index.
- It lies on one of the `gpus`, and is computed with only while that is the thread's current one.
- A GPU has limited memory, and a pool that keeps what is freed. `room` narrows it.
- Only the functions and methods listed here exist, and each call is logged with its arguments, so that tests can
  bind it against the real package.
- A solver that fails returns finite nonsense, unless `errstate` asks for an error. `failures` makes one fail.
- A `RawModule` runs its CUDA source on the CPU, through `cuda_on_cpu.py`.
- `counts` tallies "calls", "launches", "waits", "uploads", "downloads", and the matrices that CuPy would decompose
  one at a time ("looped").

Launches follow CuPy 14's source. A view costs none, and any other call one, except as the `_launches` functions say.
A call of cuBLAS or cuSOLVER counts as one. The host waits for each download, and for each solver that is checked.

Use it as `backend="strictgpu"`, with this folder on the Python path. STRICTGPU_DEVICES sets the number of GPUs.
"""

import importlib
import math
import operator
import os
import sys
import threading
from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import ModuleType, SimpleNamespace
from typing import Any

import autoray
import numpy as np

import agpeps
import agpeps.kernels.forms
from agpeps.arrays.libraries import CupyBackend

counts: Counter[str] = Counter()
calls: set[tuple[str, int, tuple[str, ...]]] = set()
"""Each distinct call, as its name within CuPy, its number of positional arguments, and its keywords."""
transfers: deque[int] = deque(maxlen=100_000)
"""The bytes of the latest uploads and downloads."""
attributes = {"MultiProcessorCount": 2, "MaxSharedMemoryPerBlockOptin": 227 << 10}
failures: dict[str, Iterator[bool]] = {}
"""[solver]: whether each of its next calls fails."""


# Devices and their memory


class OutOfMemoryError(MemoryError):
    pass


class Gpu:
    """Arrays take `used` bytes. The pool holds `pooled`, those included, and the driver counts all of it as taken."""

    def __init__(self, number: int) -> None:
        self.id, self.pci_bus_id = number, f"0000:{number:02x}:00.0"
        self.total, self.used, self.pooled = 1 << 30, 0, 0
        self.was_selected = False

    @property
    def has_context(self) -> bool:
        """Since CUDA 12, selecting a GPU opens a context there, as allocating does. A real one takes about 0.5 GiB."""
        return self.was_selected or self.pooled > 0


gpus = [Gpu(number) for number in range(int(os.environ.get("STRICTGPU_DEVICES", "1")))]


class _Thread(threading.local):
    device = 0
    linalg = "ignore"


_thread = _Thread()


@contextmanager
def _setting(owner: Any, name: str, value: Any) -> Iterator[None]:
    before = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, before)


def room(free: int, device: int = 0) -> Any:
    """A context in which so many bytes are free at first. `gpus[device].pooled` then rises to the peak of its use."""
    gpu = gpus[device]
    gpu.pooled = gpu.used
    return _setting(gpu, "total", gpu.used + free)


class _Allocation:
    """An array and its views share one."""

    size = 0

    def __init__(self, size: int) -> None:
        gpu = self.gpu = gpus[_thread.device]
        if gpu.used + size > gpu.total:
            raise OutOfMemoryError(f"Out of memory allocating {size:,} bytes (allocated so far: {gpu.used:,} bytes).")
        self.size = size
        gpu.used += size
        gpu.pooled = gpu.used if gpu.used > gpu.pooled else gpu.pooled

    def __del__(self) -> None:
        self.gpu.used -= self.size


class Device:
    """The current GPU, or that of the `number`. As in CuPy, leaving its block selects the GPU that was current."""

    attributes = attributes

    def __init__(self, number: int | None = None) -> None:
        calls.add(("cuda.Device", int(number is not None), ()))
        self.id = _thread.device if number is None else number
        self.pci_bus_id = gpus[self.id].pci_bus_id

    def use(self) -> None:
        calls.add(("cuda.Device.use", 1, ()))
        self._select(self.id)

    def __enter__(self) -> None:
        self._before = _thread.device
        if self._before != self.id:
            self._select(self.id)

    def __exit__(self, *error: Any) -> None:
        self._select(self._before)

    @staticmethod
    def _select(number: int) -> None:
        _thread.device, gpus[number].was_selected = number, True


def _runtime(name: str, answer: Callable[[Gpu], Any]) -> Callable[[], Any]:
    def call() -> Any:
        calls.add((name, 0, ()))
        return answer(gpus[_thread.device])

    return call


cuda = SimpleNamespace(
    Device=Device,
    nvrtc=SimpleNamespace(getVersion=_runtime("cuda.nvrtc.getVersion", lambda _: (12, 0))),
    runtime=SimpleNamespace(
        CUDARuntimeError=RuntimeError,
        getDeviceCount=_runtime("cuda.runtime.getDeviceCount", lambda _: len(gpus)),
        memGetInfo=_runtime("cuda.runtime.memGetInfo", lambda gpu: (gpu.total - gpu.pooled, gpu.total)),
    ),
)
get_default_memory_pool = _runtime(
    "get_default_memory_pool", lambda gpu: SimpleNamespace(free_bytes=lambda: gpu.pooled - gpu.used)
)


# Arrays


def _unwrap(value: Any, found: list["ndarray"]) -> Any:
    if isinstance(value, ndarray):
        found.append(value)
        return value._data
    if isinstance(value, np.ndarray):
        raise TypeError("a host array was mixed with device arrays")
    if isinstance(value, tuple | list):
        return type(value)(_unwrap(item, found) for item in value)
    return value


def _launch(count: int, operands: list["ndarray"]) -> None:
    for array in operands:
        if array.device.id != _thread.device:
            raise ValueError(f"an array on device {array.device.id} was used while device {_thread.device} is current")
    counts["launches"] += count


def _fresh(value: Any) -> Any:
    """Results are in C order, whatever that of the operands."""
    if isinstance(value, tuple):
        return tuple(map(_fresh, value))
    data = np.asarray(value, order="C")
    return ndarray(data, _Allocation(data.nbytes))


def _computed(function: Callable[..., Any], arguments: Any, keywords: dict[str, Any], launches: Any = None) -> Any:
    counts["calls"] += 1
    operands: list[ndarray] = []
    arguments = _unwrap(arguments, operands)
    result = function(*arguments, **{key: _unwrap(value, operands) for key, value in keywords.items()})
    first = operands[0]._data
    if isinstance(result, np.ndarray) and (result is first or np.may_share_memory(result, first)):
        return ndarray(result, operands[0]._allocation)
    _launch(launches(*arguments) if launches else 1, operands)
    return _fresh(result)


def _offer(name: str, function: Callable[..., Any], launches: Any = None) -> Callable[..., Any]:
    def on_device(*arguments: Any, **keywords: Any) -> Any:
        calls.add((name, len(arguments), tuple(sorted(keywords))))
        leading = arguments[0] if isinstance(arguments[0], tuple | list) else arguments[:1]
        if not all(isinstance(array, ndarray) for array in leading):
            raise TypeError(f"{name} needs device arrays")
        return _computed(function, arguments, keywords, launches)

    return on_device


class ndarray:
    __array_ufunc__ = None
    __hash__ = None

    def __init__(self, data: np.ndarray, allocation: _Allocation) -> None:
        self._data, self._allocation = data, allocation

    shape = property(lambda self: self._data.shape)
    ndim = property(lambda self: self._data.ndim)
    dtype = property(lambda self: self._data.dtype)
    nbytes = property(lambda self: self._data.nbytes)
    device = property(lambda self: self._allocation.gpu)

    def get(self) -> np.ndarray:
        calls.add(("ndarray.get", 1, ()))
        counts.update(("calls", "downloads", "waits"))
        transfers.append(self.nbytes)
        return self._data.copy()

    def __getitem__(self, index: Any) -> "ndarray":
        parts = index if isinstance(index, tuple) else (index,)
        if any(isinstance(part, list) for part in parts):
            raise TypeError("a host list as an index would be uploaded at every call")
        if any(isinstance(part, ndarray | np.ndarray) for part in parts):
            return _computed(operator.getitem, (self, index), {})
        return ndarray(np.asarray(self._data[index]), self._allocation)

    def __len__(self) -> int:
        return len(self._data)

    def __iter__(self) -> Any:
        return map(self.__getitem__, range(len(self)))

    def _refuse(self, *arguments: Any, **keywords: Any) -> Any:
        raise TypeError("implicit conversion of a device array: use .get()")

    __array__ = __bool__ = __float__ = __int__ = __complex__ = __index__ = _refuse


def _matmul_launches(a: np.ndarray, b: np.ndarray) -> int:
    """Stacks are first made contiguous and of one type. To broadcast, each axis takes three tables of pointers."""
    axes = np.maximum(a.ndim, b.ndim).item() - 2
    if axes <= 0:
        return 1
    copies = [not array.flags.c_contiguous or array.dtype != np.result_type(a, b) for array in (a, b)].count(True)
    return 1 + copies + 3 * axes * (math.prod(a.shape[:-2]) != math.prod(b.shape[:-2]))


def _joining_launches(arrays: Any, *axis: int) -> int:
    """Each array is copied apart, unless they are many and small. Then tables are uploaded for one kernel."""
    if len(arrays) <= 8 or np.mean([array.nbytes for array in arrays]) >= 2 << 20:
        return len(arrays)
    return 2 if all(array.flags.c_contiguous and array.shape == arrays[0].shape for array in arrays) else 4


def _operator(function: Callable[..., Any], *, reflected: bool = False, in_place: bool = False) -> Callable[..., Any]:
    def apply(*operands: Any) -> Any:
        if not all(isinstance(operand, ndarray | np.ndarray) or np.isscalar(operand) for operand in operands):
            return NotImplemented
        if in_place:
            _launch(1, [operand for operand in operands if isinstance(operand, ndarray)])
        launches = _matmul_launches if function is operator.matmul else None
        return _computed(function, operands[::-1] if reflected else operands, {}, launches)

    return apply


for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and"):
    setattr(ndarray, f"__{_name}__", _operator(getattr(operator, f"__{_name}__")))
    setattr(ndarray, f"__r{_name}__", _operator(getattr(operator, f"__{_name}__"), reflected=True))
for _name in ("iadd", "isub", "imul", "eq", "ne", "lt", "le", "gt", "ge", "neg"):
    setattr(ndarray, f"__{_name}__", _operator(getattr(operator, _name), in_place=_name[0] == "i"))
for _name in ("astype", "diagonal", "reshape"):
    setattr(ndarray, _name, _offer(f"ndarray.{_name}", getattr(np.ndarray, _name)))

for _name in ("abs", "broadcast_to", "conj", "exp", "log", "max", "real", "sqrt", "sum", "swapaxes", "take"):
    setattr(sys.modules[__name__], _name, _offer(_name, getattr(np, _name)))
ascontiguousarray = _offer("ascontiguousarray", np.ascontiguousarray)
transpose, where = _offer("transpose", np.transpose), _offer("where", np.where)
concatenate, stack = (_offer(join.__name__, join, _joining_launches) for join in (np.concatenate, np.stack))


def asarray(array: Any) -> ndarray:
    calls.add(("asarray", 1, ()))
    counts.update(("calls", "uploads", "launches"))
    transfers.append(np.asarray(array).nbytes)
    return _fresh(np.array(array))


def empty(shape: tuple[int, ...], dtype: str) -> ndarray:
    """It is filled with NaN or -1, so that reading what was never written shows."""
    calls.add(("empty", 2, ()))
    array = np.empty(shape, dtype)
    array.view(np.uint8).fill(0xFF)
    return _fresh(array)


# Kernels


class RawModule:
    def __init__(self, *, code: str, options: tuple[str, ...]) -> None:
        calls.add(("RawModule", 0, ("code", "options")))
        self._module = importlib.import_module("cuda_on_cpu").Module(code)

    def get_function(self, name: str) -> "RawKernel":
        return RawKernel(self._module, name)


class RawKernel:
    max_dynamic_shared_size_bytes = 48 << 10

    def __init__(self, module: Any, name: str) -> None:
        self._module, self._name = module, name

    def __call__(self, grid: tuple[int], block: tuple[int], args: tuple[Any, ...], *, shared_mem: int) -> None:
        operands: list[ndarray] = []
        arguments = list(_unwrap(args, operands))
        if not all(array._data.flags.c_contiguous for array in operands):
            raise ValueError("a kernel knows nothing of an array's strides")
        if not shared_mem <= self.max_dynamic_shared_size_bytes <= attributes["MaxSharedMemoryPerBlockOptin"]:
            raise RuntimeError("CUDA_ERROR_INVALID_VALUE: too much shared memory")
        _launch(1, operands)
        self._module.launch(self._name, *grid, *block, shared_mem, arguments)


# Solvers


def _solver_launches(name: str, matrices: np.ndarray) -> int:
    """Each copies its input. `cholesky` also makes pointers and clears a triangle; `inv` takes two routines."""
    return {"cholesky": 1 + matrices.ndim, "inv": 5 if matrices.ndim > 2 else 6}.get(name, 3)


def _posv(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    factor = np.linalg.cholesky(matrix)
    return np.linalg.solve(factor.conj().T, np.linalg.solve(factor, right))


def _solver(name: str, function: Callable[..., Any], home: str = "linalg") -> Callable[..., Any]:
    def solve(matrices: np.ndarray, *arguments: Any, **keywords: Any) -> Any:
        rows, columns = matrices.shape[-2:]
        if name == "qr" or (name == "svd" and (rows > 32 or columns > 32)):
            counts["looped"] += math.prod(matrices.shape[:-2])
        counts["waits"] += _thread.linalg == "raise"
        try:
            if name in failures and next(failures[name], False):
                raise np.linalg.LinAlgError(f"{name} was made to fail")
            return function(matrices, *arguments, **keywords)
        except np.linalg.LinAlgError:
            if _thread.linalg == "raise":
                raise
        if name == "cholesky":  # it works in place, and has stopped
            return np.tril(np.nan_to_num(matrices))
        return function(np.zeros_like(matrices) + np.eye(rows, columns, dtype=matrices.dtype), *arguments, **keywords)

    return _offer(f"{home}.{name}", solve, lambda matrices, *_: _solver_launches(name, matrices))


linalg = sys.modules[f"{__name__}.linalg"] = ModuleType(f"{__name__}.linalg")
for _name in ("cholesky", "eigh", "inv", "qr", "solve", "svd"):
    setattr(linalg, _name, _solver(_name, getattr(np.linalg, _name)))

cupyx = sys.modules[f"{__name__}x"] = ModuleType(f"{__name__}x")
cupyx.lapack = sys.modules[f"{__name__}x.lapack"] = ModuleType(f"{__name__}x.lapack")
cupyx.lapack.posv = _solver("posv", _posv, "cupyx.lapack")
cupyx.errstate = lambda *, linalg: _setting(_thread, "linalg", linalg)


class StrictBackend(CupyBackend):
    module = __name__
    _emulates_cuda = True


agpeps.register_backend(__name__, StrictBackend)
autoray.register_function(__name__, "agpeps_row", autoray.get_lib_fn("cupy", "agpeps_row"))
