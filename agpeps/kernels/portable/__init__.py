"""The kernels of a row in array operations, for every library. They judge the compiled ones."""
