"""Boundary-MPS contraction, batched over walkers."""
