"""The choice between the forms of a row."""

from collections.abc import Callable

from agpeps.arrays.backend import Backend
from agpeps.arrays.devices import has_own_memory
from agpeps.arrays.forms import TwoForms, wants_cuda
from agpeps.kernels.portable.row import PortableRow
from agpeps.kernels.row import Row, RowPlan

Form = Callable[[RowPlan], Row]

_ROW = TwoForms(
    "agpeps_row", PortableRow, numpy="agpeps.kernels.compiled.row:CompiledRow", cupy="agpeps.kernels.cuda.row:CudaRow"
)

distrusted: set[tuple[Backend, str]] = set()
"""The devices and dtypes whose CUDA form has failed its check."""


def runs_compiled(backend: Backend, dtype: str, compression: str) -> bool:
    """The paper's compression spends its time in LAPACK, so it has no compiled form."""
    is_served = not has_own_memory(backend) or (
        wants_cuda(backend) and dtype.startswith("float") and (backend, dtype) not in distrusted
    )
    return compression == "fit" and is_served and _ROW.is_compiled(backend)


def runs_cuda(backend: Backend, dtype: str, compression: str) -> bool:
    return has_own_memory(backend) and runs_compiled(backend, dtype, compression)


def make_row(plan: RowPlan) -> Row:
    backend = plan.tensors[0].backend
    form: Form = _ROW.on(backend) if runs_compiled(backend, plan.dtype, plan.compression) else PortableRow
    return form(plan)
