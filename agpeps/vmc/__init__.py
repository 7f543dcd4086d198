"""Variational Monte Carlo: walkers, estimators, statistics and optimisers."""
