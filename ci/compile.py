"""Compile the kernels for real or for complex states, so that the workers of the tests do not each do it."""

import sys
import warnings

import agpeps

model = agpeps.Hubbard(2, 2, electrons=3, U=8, flux={"real": 0, "complex": 0.1}[sys.argv[1]])
state = agpeps.simple_update(model, 3, start="neel", sweeps=4, tol=0)
with warnings.catch_warnings(action="ignore", category=agpeps.AccuracyWarning):
    agpeps.measure(state, model, samples=16, warmup=1)
