"""How the rate falls. The noise of the steps heats the state, which pays only while the energy falls fast."""

import math
from typing import Any

from agpeps.optimisation import tuning

History = list[dict[str, Any]]


def decay(steps_done: int) -> float:
    """What every rate is divided by."""
    return math.sqrt(1 + steps_done / tuning.DECAY_STEPS)


def cooling(history: History) -> float:
    """A factor on the default rate.

    At each review, the mean energy of the latest steps is compared with that of as many before, or of the first step.
    They are a quarter of all, so that a fall still stands out from the noise as it slows. The latest steps must all
    follow the last cut, or else one fluctuation would be counted at several reviews.
    """
    factor, last_cut = 1.0, 0
    for end in range(tuning.REVIEW_STEPS, len(history) + 1, tuning.REVIEW_STEPS):
        span = min(max(tuning.REVIEW_STEPS, end // 4), tuning.LONGEST_SPAN)
        before, error_before = _level(history[max(0, end - 2 * span) : end - span] or history[:1])
        after, error = _level(history[end - span : end])
        if after > before and end - span >= last_cut:
            factor, last_cut = max(tuning.CUT * factor, tuning.COLDEST), end
        elif after < before - tuning.CLEAR_FALL_ERRORS * math.hypot(error_before, error):
            factor = min(tuning.RECOVERY * factor, 1.0)
    return factor


def _level(steps: History) -> tuple[float, float]:
    """Their mean energy per site, and its error."""
    energies, errors = ([step[key] for step in steps] for key in ("energy_per_site", "energy_per_site_error"))
    return sum(energies) / len(steps), math.hypot(*errors) / len(steps)
