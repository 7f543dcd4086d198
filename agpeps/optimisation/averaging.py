"""The result of an optimisation: a running mean of the parameters, in which the noise of the steps cancels."""

from agpeps.arrays.backend import Array
from agpeps.optimisation import tuning


def averaged(average: Array, parameters: Array, steps: int) -> Array:
    """The mean once the `parameters` after so many `steps` have joined it. It does not depend on how many follow."""
    return average + min(1.0, 1 / (tuning.AVERAGED_SHARE * steps)) * (parameters - average)
