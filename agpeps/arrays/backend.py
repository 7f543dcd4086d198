"""What agpeps needs from an array library, beyond its autoray namespace."""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import lru_cache
from typing import Any, TypeVar

import autoray
import numpy as np
from threadpoolctl import ThreadpoolController

from agpeps.arrays.driver import gpu_name
from agpeps.arrays.host import host_free_bytes
from agpeps.errors import NumericalError

Array = Any
"""An array of whichever library runs."""

Function = TypeVar("Function", bound=Callable[..., Any])

_CPU_BATCH_BYTES = 5 << 19


class Backend:
    """An array library on one device. The defaults serve any library that autoray can drive.

    Subclass it to tune a library, and pass the class to `agpeps.register_backend`.
    """

    ragged: bool = False
    """Whether shapes may depend on the data: calls are cheap, arrays are mutable and the host can read them."""

    threaded: bool = False
    """Whether host threads should take batches side by side."""

    linalg_errors: tuple[type[Exception], ...] = (np.linalg.LinAlgError,)
    """What a failed decomposition raises."""

    _borrows_kernels: bool = False
    """Whether NumPy's compiled kernels evaluate given configurations for it."""

    _emulates_cuda: bool = False
    """Whether it runs CUDA kernels on the CPU, which is so slow that they must be asked for."""

    def __init__(self, name: str, device: str | None = None) -> None:
        self.name = name
        self.device = device or "cpu"
        self.xp = autoray.get_namespace(name)
        self._ranges: dict[int, Array] = {}

    def __repr__(self) -> str:
        return f"{self.name} on {self.device}"

    def __reduce__(self) -> tuple[Any, ...]:
        return shared_backend, (type(self), self.name, self.device)

    @classmethod
    def devices(cls) -> list[str]:
        """List the usable devices, the default first."""
        return ["cpu"]

    @classmethod
    def device_of(cls, array: Array) -> str | None:
        """Name the device that holds `array`, or return None for the default."""
        return None

    def upload(self, array: np.ndarray) -> Array:
        """Put a host array on the device, keeping its dtype."""
        return self.xp.from_numpy(np.ascontiguousarray(array), device=self.device)

    def upload_index(self, table: np.ndarray) -> Array:
        """Put a table for `take` on the device."""
        return self.upload(table.astype(np.int32 if table.size > 1 << 15 else np.int64))

    def download(self, array: Array) -> np.ndarray:
        """Return an array on the host. It may share memory with its source."""
        return np.asarray(self.xp.to_numpy(array))

    def take(self, array: Array, index: Array, axis: int = 0) -> Array:
        """Gather along `axis` by a one-dimensional table."""
        return self.xp.take(array, index, axis=axis)

    def astype(self, array: Array, dtype: str) -> Array:
        return array if dtype_name(array) == dtype else self.xp.astype(array, dtype)

    def conj(self, array: Array) -> Array:
        """Conjugate, at no cost for a real array."""
        return self.xp.conj(array) if is_complex(array) else array

    def adjoint(self, matrices: Array) -> Array:
        return self.xp.swapaxes(self.conj(matrices), -1, -2)

    def copied(self, array: Array) -> Array:
        """A copy that later changes to `array` cannot reach, within the same graph for automatic differentiation."""
        return array * 1

    def detached(self, array: Array) -> Array:
        """The array outside any graph for automatic differentiation."""
        return array

    def _is_traced(self, array: Array) -> bool:
        """Whether the array is one of JAX's stand-ins for values."""
        return False

    def _is_recorded(self, array: Array) -> bool:
        """Whether PyTorch's autograd follows the array."""
        return False

    def _unchecked_cholesky(self, matrices: Array) -> Array:
        """The lower factor, without waiting for the device. After a failure it may hold anything."""
        return self.xp.linalg.cholesky(matrices)

    def cholesky_with_inverse(self, gram: Array) -> tuple[Array, Array]:
        """The upper triangular R with R† R = `gram`, and 1 / R."""
        factor = self.adjoint(self.xp.linalg.cholesky(gram))
        return factor, self.xp.linalg.inv(factor)

    def _solve_positive(self, matrix: Array, right: Array) -> Array:
        """The solution for a positive definite matrix."""
        return self.xp.linalg.solve(matrix, right)

    def lowest_eigenpairs(self, matrices: Array, below: float) -> tuple[Array, Array]:
        """Rising eigenvalues and vectors of negative semidefinite matrices. Those above `below` may be left out."""
        values, vectors = self.xp.linalg.eigh(matrices)
        return values, vectors

    def triangular_factor(self, matrices: Array) -> Array:
        """The R of a reduced QR."""
        return self.xp.linalg.qr(matrices)[1]

    def select(self, mask: Array) -> tuple[Array, Array]:
        """Return the entries to work on, which include all where `mask` is set, and each entry's place among them."""
        if not self.ragged:
            everything = self.arange(mask.shape[0])
            return everything, everything
        found = self.download(mask)
        chosen = found.nonzero()[0]
        return self.upload(chosen), self.upload(np.maximum(found.cumsum() - 1, 0))

    def arange(self, count: int) -> Array:
        if count not in self._ranges:
            self._ranges[count] = self.upload_index(np.arange(count))
        return self._ranges[count]

    def empty(self, shape: tuple[int, ...], dtype: str) -> Array:
        """Allocate a buffer to be written in place. Called on ragged backends, and for compiled kernels."""
        return self.upload(np.empty(shape, dtype))

    def compile(self, function: Function, static: int = 1) -> Function:
        """Compile a pure function of arrays whose first `static` arguments are hashable constants."""
        return function

    def scope(self) -> AbstractContextManager[Any]:
        """Settings that each thread needs while it computes."""
        return nullcontext()

    @contextmanager
    def working(self) -> Iterator[None]:
        """The `scope`, with faults made uniform: a NaN passes quietly, and a failed decomposition raises one error."""
        try:
            with self.scope(), np.errstate(all="ignore"):
                yield
        except self.linalg_errors as error:
            raise NumericalError(f"a decomposition failed: {error}") from error

    @contextmanager
    def limit_threads(self, count: int) -> Iterator[None]:
        """Hold the library's own threads to `count`, and restore them afterwards."""
        with _blas_controller(len(sys.modules)).limit(limits=count):
            yield

    def free_bytes(self) -> int:
        """Memory that new arrays can take."""
        return host_free_bytes()

    def memory_share(self, ranks: int) -> float:
        """The free bytes of each of the `ranks` ranks that use this device."""
        if self.device == "cpu":
            return min(self.free_bytes(), host_free_bytes(ranks))
        cached = self._cached_bytes()
        return cached + (self.free_bytes() - cached) / ranks

    def _cached_bytes(self) -> int:
        """The part of `free_bytes` that the library has taken from the driver, and so is free to no other rank."""
        return 0

    def _hardware(self) -> str:
        """A name for the GPU that holds for all processes of its node."""
        return gpu_name(int(self.device.partition(":")[2] or 0))

    def _multiprocessors(self) -> int:
        """The number of the GPU's multiprocessors. This is the guess for a library that does not tell."""
        return 100

    def batch_size(self, step_bytes: int, walker_bytes: int) -> int:
        """Walkers per batch, if one step's largest array takes `step_bytes` and a walker holds `walker_bytes`."""
        return max(1, min(_CPU_BATCH_BYTES // step_bytes, (256 << 20) // walker_bytes, 512))

    def device_batch_size(self, walker_bytes: int) -> int:
        """Walkers that fill half of the free memory, rounded down to a power of two so that runs repeat."""
        return filling_half(self.free_bytes(), walker_bytes)


def filling_half(free: float, walker_bytes: int) -> int:
    return 1 << max(0, max(0, int(free // (2 * walker_bytes))).bit_length() - 1)


_instances: dict[tuple[type, str, str], Backend] = {}


def shared_backend(kind: type[Backend], name: str, device: str) -> Backend:
    """Backends are compared by identity, so there is one per library and device."""
    key = kind, name, device
    return _instances.get(key) or _instances.setdefault(key, kind(name, device))


@lru_cache(maxsize=1)
def _blas_controller(loaded_modules: int) -> ThreadpoolController:
    """Searching for the libraries is slow, so it is repeated only after new imports."""
    return ThreadpoolController()


def keep_freed_memory() -> None:
    """Free one large block. From then on glibc reuses blocks of that size, and does not fault in new pages for each."""
    np.empty(31 << 20, np.int8)


def dtype_name(array: Array) -> str:
    return autoray.get_dtype_name(array)


def is_complex(array: Array) -> bool:
    return dtype_name(array).startswith("complex")


def dtype_for(*, complex_: bool, precision: str = "double") -> str:
    if precision == "double":
        return "complex128" if complex_ else "float64"
    return "complex64" if complex_ else "float32"
