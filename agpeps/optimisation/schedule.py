"""The learning rate of a step."""

import math

from agpeps.optimisation import tuning


def decay(steps_done: int) -> float:
    """What every rate is divided by."""
    return math.sqrt(1 + steps_done / tuning.DECAY_STEPS)


def noise_factor(trace: float, variance: float, samples: int) -> float:
    """The most of the default rate that a step bears, from the `trace` of S and the `variance` of H in scaled units.

    That trace is about the number of directions among which a step's noise spreads. The signal grows with the samples,
    and the noise with their root. Near an eigenstate the noise vanishes. The limit does not decay: a longer run is
    averaged over more steps, and needs the rate to move its slow parameters.
    """
    noise = trace * min(1.0, variance / tuning.QUIET_VARIANCE)
    return min(1.0, math.sqrt(samples / (tuning.SAMPLES_PER_TRACE * noise))) if noise > 0 else 1.0
