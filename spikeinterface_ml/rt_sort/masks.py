"""Leaving out a stream's spikes that lie next to a masked sample."""

import numpy as np

from ..signal.filters import GOOD
from ..signal.spans import clear_offsets
from .blocks import ScoredBlock


class RecentMasks:
    """For spikes that are reported up to `lag` samples before a block."""

    def __init__(self, *, lag: int, rate_hz: float) -> None:
        self._offsets = clear_offsets(rate_hz)
        self._offsets = self._offsets[self._offsets < lag]
        self._rows = lag - self._offsets[0]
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
