"""The kernels of a row in Numba, for NumPy arrays. Tables made in Python drive plain loops around one tile."""
