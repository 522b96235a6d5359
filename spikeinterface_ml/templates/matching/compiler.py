"""The decorators of the engine's kernels."""

from ...core.kernels import entry_kernel_using, kernel

__all__ = ["entry_kernel", "kernel"]

entry_kernel = entry_kernel_using(
    "templates/matching/*.py", "templates/*.py", "core/simd.py", "signal/interpolation.py"
)
