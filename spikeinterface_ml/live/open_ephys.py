"""The ZMQ Interface plugin of the Open Ephys GUI."""

import json
import time
from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..core.errors import InputError
from ..signal.calibration import MAX_CHANNELS
from .source import MAX_SAMPLE_NUMBER, Block, LiveSource, optional_module, split_address

MAX_MESSAGE_BYTES, MAX_HEADER_BYTES = 2**20, 2**14
_QUEUED_MESSAGES = 50_000
_LEARNING_BLOCKS = 4


class Message(NamedTuple):
    number: int
    stream: str
    channel: int
    first_sample: int
    rate_hz: float
    values: np.ndarray


def parse_message(frames: list[bytes]) -> Message | None:
    """None for events and spikes; ValueError for anything malformed."""
    if frames[0].rstrip(b"\0") == b"EVENT":
        return None
    if len(frames) != 3 or frames[0].rstrip(b"\0") != b"DATA" or len(frames[1]) > MAX_HEADER_BYTES:
        raise ValueError("not three frames that start with DATA and a short header")
    try:
        header = json.loads(frames[1])
        content = header["content"]
        numbers = header["message_num"], content["channel_num"], content["sample_num"], content["num_samples"]
        stream, rate_hz = str(content["stream"]), float(content["sample_rate"])
    except (KeyError, TypeError, RecursionError, OverflowError) as error:
        raise ValueError(f"a bad header ({error!r:.80})") from None
    if not all(type(number) is int and 0 <= number < MAX_SAMPLE_NUMBER for number in numbers) or not 0 < rate_hz < 1e7:
        raise ValueError("a number in the header is out of range")
    if not 0 < 4 * numbers[3] == len(frames[2]):
        raise ValueError(f"{len(frames[2])} bytes for {numbers[3]} samples")
    return Message(numbers[0], stream, numbers[1], numbers[2], rate_hz, np.frombuffer(frames[2], "<f4"))


@dataclass
class _Gathered:
    """The messages of one block so far."""

    acquisition: int
    first_sample: int
    samples: int
    waited: bool
    channels: dict[int, np.ndarray] = field(default_factory=dict)


class OpenEphysSource(LiveSource):
    """Microvolts from the plugin. The channels are those of its first few blocks, in the order of their numbers.

    Parameters
    ----------
    address
        Of the plugin's data socket.
    stream
        The name of the stream; by default the first one heard.
    timeout_s
        How long to wait for the first blocks.
    """

    def __init__(self, address: str = "127.0.0.1:5556", *, stream: str | None = None, timeout_s: float = 10.0) -> None:
        super().__init__()
        host, port = split_address(address)
        self._zmq = zmq = optional_module("zmq")
        self._socket = zmq.Context.instance().socket(zmq.SUB)
        for option, value in (
            (zmq.RCVHWM, _QUEUED_MESSAGES),
            (zmq.MAXMSGSIZE, 16 * MAX_MESSAGE_BYTES),
            (zmq.LINGER, 0),
        ):
            self._socket.setsockopt(option, value)
        self._socket.subscribe(b"")
        self._monitor = self._socket.get_monitor_socket(zmq.EVENT_DISCONNECTED)
        self._socket.connect(f"tcp://{host}:{port}")
        self._stream, self._last_number, self._acquisition = stream, -1, 0
        self._columns: dict[int, int] = {}
        self._open: _Gathered | None = None
        self._ready: deque[_Gathered] = deque()
        self._last_block, self.sampling_frequency = (-1, -1), 0.0
        deadline_s = time.perf_counter() + timeout_s
        while len(self._ready) < _LEARNING_BLOCKS:
            if not self._receive(deadline_s):
                self.close()
                raise InputError(
                    f"No data{f' of stream {stream!r}' if stream else ''} came from {address} in {timeout_s:g} s. "
                    "Start acquisition, and check the ZMQ Interface plugin's port and stream."
                )
        numbers = sorted({channel for block in self._ready for channel in block.channels})
        self._columns = {number: column for column, number in enumerate(numbers)}
        self.num_channels, self.microvolts_per_unit = len(numbers), np.ones(len(numbers))
        if len(self._ready[0].channels) < len(numbers):  # joined in the middle of a block
            self._ready.popleft()

    def _receive(self, deadline_s: float) -> bool:
        """Take in one message; False if the time is up."""
        try:
            frames, waited = self._socket.recv_multipart(self._zmq.NOBLOCK), False
        except self._zmq.Again:
            while self._monitor.poll(0):
                self._monitor.recv_multipart()
                self.faults.report("dropped_connection", "Open Ephys went away; reconnecting")
            if not self._socket.poll(max(0, round(1000 * (deadline_s - time.perf_counter())))):
                return False
            frames, waited = self._socket.recv_multipart(), True
        try:
            if len(frames[-1]) > MAX_MESSAGE_BYTES:
                raise ValueError(f"more than the limit of {MAX_MESSAGE_BYTES} bytes")
            message = parse_message(frames)
            if message is not None and self._stream in (None, message.stream):
                self._add(message, waited)
        except ValueError as error:
            self.faults.report("malformed_message", str(error))
        return bool(self._ready and self._columns) or time.perf_counter() < deadline_s

    def _add(self, message: Message, waited: bool) -> None:
        self._stream, self.sampling_frequency = message.stream, self.sampling_frequency or message.rate_hz
        if abs(message.rate_hz / self.sampling_frequency - 1) > 1e-4:
            raise ValueError(f"the rate changed to {message.rate_hz:g} Hz")
        self._acquisition += message.number < self._last_number
        self._last_number, key = message.number, (self._acquisition, message.first_sample)
        if key != self._last_block:
            self._finish()
            self._open, self._last_block = _Gathered(*key, len(message.values), waited), key
        if self._columns and message.channel not in self._columns:
            self.faults.report("wrong_channel_count", f"channel {message.channel} was not there at the start; ignored")
            return
        block = self._open
        if block is None or message.channel in block.channels or len(message.values) != block.samples:
            raise ValueError(f"channel {message.channel} came twice, or with another length than the others")
        if len(block.channels) == MAX_CHANNELS:
            raise ValueError(f"more than the limit of {MAX_CHANNELS} channels")
        block.channels[message.channel] = message.values
        if len(block.channels) == len(self._columns):
            self._finish()

    def _finish(self) -> None:
        if self._open is not None and self._open.channels:
            self._ready.append(self._open)
        self._open = None

    def read(self, timeout_s: float) -> Block | None:
        deadline_s = time.perf_counter() + timeout_s
        while not self._ready:
            if self.finished or not self._receive(deadline_s):
                return None
        block = self._ready.popleft()
        traces = np.full((self.num_channels, block.samples), np.nan, np.float32)
        present = block.channels.keys() & self._columns.keys()
        for channel in present:
            traces[self._columns[channel]] = block.channels[channel]
        if lost := self.num_channels - len(present):
            self.faults.report("lost_channel_message", f"{lost} missing at sample {block.first_sample}; masked", lost)
        return Block(block.acquisition, block.first_sample, traces.T, block.waited)

    def close(self) -> None:
        super().close()
        if not self._socket.closed:
            self._socket.disable_monitor()
            self._monitor.close(0)
            self._socket.close()
