"""What the numba kernels are built from: the compile cache, vector types, random numbers, threads."""
