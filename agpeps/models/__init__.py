"""Lattices, local bases and Hamiltonians."""
