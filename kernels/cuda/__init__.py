"""The `cuda` back end: CuPy, cuFFT and the kernels in the .cu files. Only `probe` may be imported without CuPy."""
