"""Any recording, played back at its true speed."""

import time

import numpy as np
from spikeinterface.core import BaseRecording

from ..core.errors import InputError
from ..signal.calibration import check_recording, microvolts_per_unit
from .source import Block, LiveSource

_READ_BLOCKS = 50


class ReplaySource(LiveSource):
    """Hands over each block once its last sample would have been recorded. Each segment is an acquisition.

    Parameters
    ----------
    recording
        Any SpikeInterface recording.
    block_ms
        The length of a block.
    speed
        How many times faster than real time; ``math.inf`` never waits.
    """

    def __init__(self, recording: BaseRecording, *, block_ms: float = 1.0, speed: float = 1.0) -> None:
        super().__init__()
        check_recording(recording, fitting=False)
        if not (0 < block_ms < np.inf and speed > 0):
            raise InputError(f"block_ms={block_ms} and speed={speed} must both be above 0.")
        self.recording, self.microvolts_per_unit = recording, microvolts_per_unit(recording)
        self.sampling_frequency, self.num_channels = recording.sampling_frequency, recording.get_num_channels()
        self._size, self._speed = max(1, round(block_ms * self.sampling_frequency / 1000)), speed
        self._segment = self._next = 0
        self._buffer = np.empty((0, self.num_channels))
        self._due_s: float | None = None

    def read(self, timeout_s: float) -> Block | None:
        while not len(self._buffer) and not self.finished:
            length = self.recording.get_num_samples(self._segment)
            if self._next < length:
                stop = min(self._next + _READ_BLOCKS * self._size, length)
                self._buffer = np.asarray(self.recording.get_traces(self._segment, self._next, stop))
            else:
                self._segment, self._next = self._segment + 1, 0
                self.finished = self._segment == self.recording.get_num_segments()
        if self.finished:
            return None
        traces, now_s = self._buffer[: self._size], time.perf_counter()
        self._due_s = now_s if self._due_s is None else self._due_s
        wait_s = self._due_s + (duration_s := len(traces) / self.sampling_frequency / self._speed) - now_s
        if wait_s > 0:
            time.sleep(min(wait_s, timeout_s))
        if wait_s > timeout_s:
            return None
        self._due_s += duration_s
        self._buffer, self._next = self._buffer[len(traces) :], self._next + len(traces)
        return Block(self._segment, self._next - len(traces), traces, wait_s > 0)

    def skip_to_present(self) -> None:
        """A replay waits for its reader."""
        self._due_s = None
