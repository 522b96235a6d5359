"""The frames of a stream's present level, after the last few of the level before."""

import numpy as np

from ..filters import GOOD
from .artefacts import BURST_FRAMES
from .frames import Frames, measure_frames_into
from .levels import LEVEL_FRAMES


class RecentFrames:
    """The rows from `start` to `stop` are the latest block's."""

    def __init__(self, channels: int, *, frame: int) -> None:
        self._frame = frame
        self.sizes = np.zeros((len(Frames._fields), BURST_FRAMES + LEVEL_FRAMES, channels), np.float32)
        self.flags = np.zeros(self.sizes.shape[1:], np.uint8)  # the highest of each frame
        self.frames = Frames(*self.sizes)
        self.start = BURST_FRAMES
        self.stop = BURST_FRAMES

    @property
    def rows_in_level(self) -> slice:
        """Of the latest block."""
        return slice(self.start - BURST_FRAMES, self.stop - BURST_FRAMES)

    def add(self, traces: np.ndarray) -> None:
        """Whole frames, which must not reach into the next level."""
        if self.stop == len(self.flags):
            self.sizes[:, :BURST_FRAMES] = self.sizes[:, -BURST_FRAMES:]
            self.flags[:BURST_FRAMES] = self.flags[-BURST_FRAMES:]
            self.flags[BURST_FRAMES:] = GOOD
            self.stop = BURST_FRAMES
        self.start = self.stop
        self.stop += len(traces) // self._frame
        self.measure_again(traces)

    def measure_again(self, traces: np.ndarray) -> None:
        measure_frames_into(traces, self._frame, self.sizes, self.start)
