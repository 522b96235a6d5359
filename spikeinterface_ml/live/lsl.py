"""Lab Streaming Layer."""

import socket
import time
from collections import deque
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..signal.checks import MAX_CHANNELS
from .source import MAX_BLOCK_S, POLL_S, Block, LiveSource, optional_module

_BUFFER_S = 3
_FORMATS = {1: np.float32, 2: np.float64, 4: np.int32, 5: np.int16, 6: np.int8, 7: np.int64}
_MAX_STAMP_S = 1e10


class LSLSource(LiveSource):
    """An LSL stream. LSL has no sample counter, so samples count from the first one received.

    Parameters
    ----------
    name
        The stream to find, by LSL's own discovery.
    hostname
        The computer that it must come from; by default this one.
    inlet
        In place of those, an inlet that is already open.
    gap_ms
        A jump in the time stamps beyond this is taken as missing samples. It must exceed the sender's jitter.
    """

    def __init__(
        self,
        name: str | None = None,
        *,
        hostname: str | None = None,
        inlet: Any = None,
        gap_ms: float = 20.0,
        timeout_s: float = 10.0,
    ) -> None:
        super().__init__()
        self._inlet = self._connect(name, hostname, timeout_s) if inlet is None else inlet
        info = self._inlet.info()
        self.sampling_frequency = float(info.nominal_srate())
        self.num_channels = int(info.channel_count())
        is_regular = self.sampling_frequency > 0 and 0 < self.num_channels <= MAX_CHANNELS
        if not is_regular or info.channel_format() not in _FORMATS:
            raise InputError("That LSL stream is not a regular stream of numbers. Name the amplifier's data stream.")
        samples = round(MAX_BLOCK_S * self.sampling_frequency) + 1
        self._buffer = np.empty((samples, self.num_channels), _FORMATS[info.channel_format()])
        self._gap_s = gap_ms / 1000
        self._acquisition = 0
        self._next = 0
        self._connected = True
        self._last_stamp_s: float | None = None
        self._ready: deque[Block] = deque()

    @staticmethod
    def _connect(name: str | None, hostname: str | None, timeout_s: float) -> Any:
        if name is None:
            raise InputError("Name the LSL stream to read.")
        pylsl = optional_module("pylsl")
        hostname = hostname or socket.gethostname()
        found = [info for info in pylsl.resolve_byprop("name", name, timeout=timeout_s) if info.hostname() == hostname]
        if not found:
            raise InputError(
                f"No LSL stream {name!r} from {hostname} was found. Start it, or give its computer's name."
            )
        return pylsl.StreamInlet(found[0], max_buflen=_BUFFER_S)

    def _pull(self, waited: bool) -> None:
        try:
            _, stamps = self._inlet.pull_chunk(timeout=0.0, max_samples=len(self._buffer), dest_obj=self._buffer)
        except RuntimeError as error:  # pylsl's LostError
            if self._connected:
                self.faults.report("dropped_connection", str(error))
            self._connected = False
            return
        stamps = np.asarray(stamps, dtype=float)
        if not len(stamps):
            return
        self._connected = True
        if len(stamps) > len(self._buffer) or not (np.abs(stamps) < _MAX_STAMP_S).all():
            self.faults.report("malformed_message", "time stamps that are not numbers")
            return
        self._queue_blocks(stamps, waited)

    def _queue_blocks(self, stamps: np.ndarray, waited: bool) -> None:
        """The buffer's samples, cut where their time stamps jump: forwards at a gap, and backwards at a restart."""
        previous_s = stamps[0] if self._last_stamp_s is None else self._last_stamp_s
        jumps_s = np.diff(stamps, prepend=previous_s) - 1 / self.sampling_frequency
        is_break = np.abs(jumps_s) > self._gap_s
        starts = np.union1d([0], np.flatnonzero(is_break))
        for start, stop in zip(starts, [*starts[1:], len(stamps)]):
            if is_break[start] and jumps_s[start] > 0:
                self._next += round(jumps_s[start] * self.sampling_frequency)
            elif is_break[start]:
                self._acquisition += 1
                self._next = 0
            self._ready.append(Block(self._acquisition, self._next, self._buffer[start:stop].copy(), waited))
            self._next += int(stop - start)
        self._last_stamp_s = stamps[-1]

    def read(self, timeout_s: float) -> Block | None:
        deadline_s = time.perf_counter() + timeout_s
        if not self._ready and not self.finished:
            self._pull(waited=False)
        while not self._ready and not self.finished and time.perf_counter() < deadline_s:
            time.sleep(POLL_S)  # with a timeout, LSL would wait for a full buffer
            self._pull(waited=True)
        return self._ready.popleft() if self._ready else None

    def close(self) -> None:
        super().close()
        if hasattr(self._inlet, "close_stream"):
            self._inlet.close_stream()
