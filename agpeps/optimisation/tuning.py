"""The constants of an optimisation, with their reasons. The defaults that users can change are in `agpeps.defaults`."""

# The start

SYMMETRY_NOISE = 0.1
"""Of a tensor's norm. Samples of fixed Sz have no derivative towards elements that break an exact Sz symmetry."""

# The step rule

CLIP_DEVIATIONS = 50.0
"""In the gradient, local energies are held within this many mean absolute deviations of their median.

The tails are heavy and carry signal: a limit of 8 already biases the optimum.
"""
SHIFT_PER_NOISE = 50.0
"""The default shift, over the variance of the gradient's noise, which is that of H over the samples."""
LEAST_SHIFT = 1e-5
"""The default shift vanishes near an eigenstate. Below this, rounding would steer the step."""
LARGEST_MOVE = 0.05
"""The root-mean-square change of the site tensors in a step. They have norm 1, and a step is linear in them."""
LARGEST_TURN = 0.1
"""The scatter of the change of log(psi) in a step, over the root of the sites. Past it the walkers fall behind."""
THREADED_SOLVE_OPERATIONS = 5e9
"""Threads of BLAS spin for a while afterwards, which costs the next sweeps more than a smaller solve gains."""

# The rate

SAMPLES_PER_TRACE = 2.25
"""A step takes the whole default rate if it has so many times as many samples as the trace of S."""
QUIET_VARIANCE = 1.0
"""Of H, in units of the energy scale. Below it the rate may rise. Above it, the shift holds the added noise back."""
DECAY_STEPS = 200
"""The rate falls as 1 / sqrt(1 + step / this). That is slow enough to reach any minimum, and lets the noise die."""

# Averaging

AVERAGED_SHARE = 1 / 4
"""Of the steps so far. A longer mean removes more noise, but lags behind an energy that still falls."""

# Setbacks

SPIKE_ERRORS = 6.0
"""A rise of the energy by this many error bars is taken back. Chance gives that once in far more steps than are run."""
HARMLESS_RISE = 0.01
"""Per site, in units of the energy scale: the most that a step's own error bar may excuse. A ruined state's is huge."""
ROUNDING = 1e-4
"""Per site, in units of the energy scale: a rise that single precision may fake, where the error bar vanishes."""
SAFE_ERRORS = 3.0
"""Parameters count as safe if their energy is within this many error bars of the level of the safe ones before."""
MOST_SETBACKS = 8
"""Each halves the rate. If 1 / 256 of it still fails, the rate is not the cause."""
