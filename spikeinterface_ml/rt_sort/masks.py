"""Leaving out a stream's spikes that lie next to a masked sample."""

import numpy as np

from ..signal.filters import GOOD
from .blocks import ScoredBlock

# A spike is not reported if a sample this close to it is masked, as far as the stream looks ahead.
_CLEAR_BEFORE_S = 0.5e-3
_CLEAR_AFTER_S = 1.5e-3


class RecentMasks:
    """For spikes that are reported up to `lag` samples before a block."""

    def __init__(self, *, lag: int, rate_hz: float) -> None:
        before = round(_CLEAR_BEFORE_S * rate_hz)
        self._offsets = np.arange(-before, min(lag, round(_CLEAR_AFTER_S * rate_hz)))
        self._rows = lag + before
        self._kept: np.ndarray | None = None  # the flags of that many samples; None if all are GOOD

    def flags_with(self, block: ScoredBlock) -> np.ndarray | None:
        """Those that were kept, and then the next block's. None if all are GOOD."""
        if self._kept is None and block.flags is None:
            return None
        samples, channels = block.filtered.shape
        flags = np.full((self._rows + samples, channels), GOOD, np.uint8)
        if self._kept is not None:
            flags[: self._rows] = self._kept
        if block.flags is not None:
            flags[self._rows :] = block.flags
        self._kept = flags[samples:] if flags[samples:].any() else None
        return flags

    def are_clear(self, flags: np.ndarray, *, rows: np.ndarray, channels: np.ndarray) -> np.ndarray:
        """For events at those rows of the block, which may be negative."""
        return ~flags[self._rows + rows[:, None] + self._offsets, channels[:, None]].any(axis=1)
