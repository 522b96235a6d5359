"""Any recording, played back at its true speed."""

import time

import numpy as np
from spikeinterface.core import BaseRecording

from ..core.errors import InputError
from ..signal.calibration import microvolts_per_unit
from ..signal.checks import check_recording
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
        self.recording = recording
        self.microvolts_per_unit = microvolts_per_unit(recording)
        self.sampling_frequency = recording.sampling_frequency
        self.num_channels = recording.get_num_channels()
        self._size = max(1, round(block_ms * self.sampling_frequency / 1000))
        self._speed = speed
        self._segment = 0
        self._next = 0
        self._buffer = np.empty((0, self.num_channels))
        self._due_s: float | None = None  # when the latest block was due

    def _fill_buffer(self) -> None:
        while not len(self._buffer) and not self.finished:
            length = self.recording.get_num_samples(self._segment)
            if self._next < length:
                stop = min(self._next + _READ_BLOCKS * self._size, length)
                self._buffer = np.asarray(self.recording.get_traces(self._segment, self._next, stop))
            else:
                self._segment += 1
                self._next = 0
                self.finished = self._segment == self.recording.get_num_segments()

    def read(self, timeout_s: float) -> Block | None:
        self._fill_buffer()
        if self.finished:
            return None
        traces = self._buffer[: self._size]
        now_s = time.perf_counter()
        if self._due_s is None:
            self._due_s = now_s
        due_s = self._due_s + len(traces) / self.sampling_frequency / self._speed
        wait_s = due_s - now_s
        if wait_s > 0:
            time.sleep(min(wait_s, timeout_s))
        if wait_s > timeout_s:
            return None
        block = Block(acquisition=self._segment, first_sample=self._next, traces=traces, waited=wait_s > 0)
        self._due_s = due_s
        self._buffer = self._buffer[len(traces) :]
        self._next = block.stop_sample
        return block

    def skip_to_present(self) -> None:
        """A replay waits for its reader."""
        self._due_s = None
