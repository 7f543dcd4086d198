"""What a walker carries along a row: the sum of n - q over the sites that it has passed."""

import numpy as np

from agpeps.arrays.jit import part
from agpeps.kernels.compiled.records import Program
from agpeps.kernels.compiled.views import span

LABEL, PARITY = range(2)


@part
def pass_site(program: Program, col: int, state: int, passed: np.ndarray) -> None:
    """Add the site's n - q, in that state, to what has passed the cut left of it."""
    excess = span(program.tables, program.leftwards[col].excess + 2 * state, 2)
    passed[col + 1, LABEL] = (passed[col, LABEL] + excess[LABEL]) % program.N
    passed[col + 1, PARITY] = passed[col, PARITY] ^ excess[PARITY]


@part
def start_row(program: Program, states: np.ndarray, passed: np.ndarray) -> None:
    passed[0, LABEL] = passed[0, PARITY] = 0
    for col in range(len(states)):
        pass_site(program, col, states[col], passed)
