"""Crossing into compiled code: CasADi's buffers, Numba's kernels, and interrupts."""
