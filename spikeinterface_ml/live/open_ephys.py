"""The ZMQ Interface plugin of the Open Ephys GUI."""

import json
import time
from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..core.errors import InputError
from ..signal.checks import MAX_CHANNELS, is_other_rate
from .source import (
    MAX_SAMPLE_NUMBER,
    MAX_STREAM_RATE_HZ,
    Block,
    LiveSource,
    milliseconds_until,
    optional_module,
    split_address,
)

MAX_MESSAGE_BYTES = 2**20
MAX_HEADER_BYTES = 2**14
_DISCONNECTING_BYTES = 16 * MAX_MESSAGE_BYTES  # ZeroMQ drops a sender of more before it is even read
_SAMPLE_TYPE = np.dtype("<f4")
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
    kind = frames[0].rstrip(b"\0")
    if kind == b"EVENT":
        return None
    if kind != b"DATA" or len(frames) != 3 or len(frames[1]) > MAX_HEADER_BYTES:
        raise ValueError("not three frames that start with DATA and a short header")
    _, header_text, payload = frames
    try:
        header = json.loads(header_text)
        content = header["content"]
        number = header["message_num"]
        channel = content["channel_num"]
        first_sample = content["sample_num"]
        samples = content["num_samples"]
        stream = str(content["stream"])
        rate_hz = float(content["sample_rate"])
    except (KeyError, TypeError, RecursionError, OverflowError) as error:
        raise ValueError(f"a bad header ({error!r:.80})") from None
    counts = (number, channel, first_sample, samples)
    if (
        not all(type(count) is int and 0 <= count < MAX_SAMPLE_NUMBER for count in counts)
        or not 0 < rate_hz < MAX_STREAM_RATE_HZ
    ):
        raise ValueError("a number in the header is out of range")
    if samples == 0 or len(payload) != _SAMPLE_TYPE.itemsize * samples:
        raise ValueError(f"{len(payload)} bytes for {samples} samples")
    return Message(number, stream, channel, first_sample, rate_hz, values=np.frombuffer(payload, _SAMPLE_TYPE))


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
        self.sampling_frequency = 0.0  # until the first message
        self._stream = stream
        self._acquisition = 0
        self._last_number = -1
        self._last_block = (-1, -1)  # its acquisition and first sample
        self._columns: dict[int, int] = {}  # by channel number; empty while they are being learnt
        self._open: _Gathered | None = None
        self._ready: deque[_Gathered] = deque()
        self._connect(address)

        deadline_s = time.perf_counter() + timeout_s
        while len(self._ready) < _LEARNING_BLOCKS:
            if not self._receive(deadline_s):
                self.close()
                raise InputError(
                    f"No data{f' of stream {stream!r}' if stream else ''} came from {address} in {timeout_s:g} s. "
                    "Start acquisition, and check the ZMQ Interface plugin's port and stream."
                )
        self._learn_channels()

    def _connect(self, address: str) -> None:
        host, port = split_address(address)
        self._zmq = zmq = optional_module("zmq")
        self._socket = zmq.Context.instance().socket(zmq.SUB)
        self._socket.setsockopt(zmq.RCVHWM, _QUEUED_MESSAGES)
        self._socket.setsockopt(zmq.MAXMSGSIZE, _DISCONNECTING_BYTES)
        self._socket.setsockopt(zmq.LINGER, 0)
        self._socket.subscribe(b"")
        self._monitor = self._socket.get_monitor_socket(zmq.EVENT_DISCONNECTED)
        self._socket.connect(f"tcp://{host}:{port}")

    def _learn_channels(self) -> None:
        numbers = sorted({channel for block in self._ready for channel in block.channels})
        self._columns = {number: column for column, number in enumerate(numbers)}
        self.num_channels = len(numbers)
        self.microvolts_per_unit = np.ones(len(numbers))
        if len(self._ready[0].channels) < len(numbers):  # joined in the middle of a block
            self._ready.popleft()

    def _receive(self, deadline_s: float) -> bool:
        """Take in one message; False if the time is up."""
        waited = False
        try:
            frames = self._socket.recv_multipart(self._zmq.NOBLOCK)
        except self._zmq.Again:
            while self._monitor.poll(0):
                self._monitor.recv_multipart()
                self.faults.report("dropped_connection", "Open Ephys went away; reconnecting")
            if not self._socket.poll(milliseconds_until(deadline_s)):
                return False
            frames = self._socket.recv_multipart()
            waited = True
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
        self._stream = message.stream
        self.sampling_frequency = self.sampling_frequency or message.rate_hz
        if is_other_rate(message.rate_hz, self.sampling_frequency):
            raise ValueError(f"the rate changed to {message.rate_hz:g} Hz")
        if message.number < self._last_number:
            self._acquisition += 1
        self._last_number = message.number
        if (self._acquisition, message.first_sample) != self._last_block:
            self._finish()
            self._last_block = (self._acquisition, message.first_sample)
            self._open = _Gathered(self._acquisition, message.first_sample, samples=len(message.values), waited=waited)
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
        lost = self.num_channels - len(present)
        if lost:
            self.faults.report(
                "lost_channel_message", f"{lost} missing at sample {block.first_sample}; masked", count=lost
            )
        return Block(block.acquisition, block.first_sample, traces.T, block.waited)

    def close(self) -> None:
        super().close()
        if not self._socket.closed:
            self._socket.disable_monitor()
            self._monitor.close(0)
            self._socket.close()
