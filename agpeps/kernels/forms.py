"""The choice between the two forms of a row."""

from agpeps.arrays.backend import Backend
from agpeps.arrays.forms import TwoForms
from agpeps.kernels.portable.row import PortableRow
from agpeps.kernels.row import Row, RowPlan

_ROW = TwoForms("agpeps_row", PortableRow, "agpeps.kernels.compiled.row:CompiledRow")


def runs_compiled(backend: Backend, compression: str = "fit") -> bool:
    """The paper's compression spends its time in LAPACK, so it has no compiled form."""
    return compression == "fit" and _ROW.is_compiled(backend)


def make_row(backend: Backend, plan: RowPlan) -> Row:
    row: Row = (_ROW.on(backend) if plan.compression == "fit" else PortableRow)(plan)
    return row
