"""Tools for the Numba kernels. A module that holds kernels is imported on first use."""
