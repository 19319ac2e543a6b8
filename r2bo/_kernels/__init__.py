"""The improvement over an envelope, as a fused CPU kernel and in plain torch.

`fused` and `posterior` import Numba, so they are imported on first use. Numba's disk cache
watches only a kernel's own file: after editing `levels` or `simd`, touch `improvement` too.
"""
