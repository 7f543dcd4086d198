"""Walkers, moves, local energies and random streams."""
