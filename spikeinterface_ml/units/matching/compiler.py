"""The decorators of the engine's kernels."""

from ...core.kernels import entry_kernel_using, inlined_kernel, kernel

__all__ = ["entry_kernel", "inlined_kernel", "kernel"]

entry_kernel = entry_kernel_using("units/matching/*.py", "units/*.py", "signal/interpolation.py")
