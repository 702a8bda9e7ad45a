"""Tools for kernels, the inner loops that Numba compiles to machine code: their cache, vectors and threads."""
