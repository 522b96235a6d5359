"""The ZMQ Interface plugin of the Open Ephys GUI."""

import time
import warnings
from collections import deque
from dataclasses import dataclass, field

import numpy as np

from ..core.errors import InputError, SortingWarning
from ..signal.checks import MAX_CHANNELS, is_other_rate
from .open_ephys_link import Heartbeat, Subscription
from .open_ephys_messages import Channels, OldPluginError, channel_name, is_restart, parse_message, parse_together
from .source import Block, LiveSource, split_address

_LEARNING_BLOCKS = 4
_LONG_BLOCK_MS = 8.0  # chosen: the wait for such a block is longer than all else that a spike waits for
_RECENT_BLOCKS = 50
_MOST_NAMED_STREAMS = 20
_LAST_PORT = 65_535


@dataclass
class _Gathered:
    """The messages of one block so far."""

    acquisition: int
    first_sample: int
    samples: int
    waited: bool
    numbers: set[int] = field(default_factory=set)
    parts: list[Channels] = field(default_factory=list)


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
    heartbeat
        Whether to tell the plugin, on its next port, that we are listening.

    Attributes
    ----------
    block_ms
        The length of the program's blocks. A spike waits half of that, on average, before it is even sent.
    """

    def __init__(
        self,
        address: str = "127.0.0.1:5556",
        *,
        stream: str | None = None,
        timeout_s: float = 10.0,
        heartbeat: bool = True,
    ) -> None:
        super().__init__()
        self.sampling_frequency = 0.0  # until the first message
        self._stream = stream
        self._other_streams: set[str] = set()
        self._hears_old_plugin = False
        self._names: dict[int, str] = {}  # by channel number
        self._columns: dict[int, int] = {}  # likewise; empty while they are being learnt
        self._unverified: set[int] = set()  # the channels that have not shown their old names since a restart
        self._recent_lengths: deque[int] = deque(maxlen=_RECENT_BLOCKS)
        self._acquisition = 0
        self._last_message = -1
        self._last_block = (-1, -1)  # its acquisition and first sample
        self._messages: list[list[bytes]] = []  # not yet parsed
        self._waited = False  # for the first of those
        self._open: _Gathered | None = None
        self._ready: deque[_Gathered] = deque()
        self._heartbeat: Heartbeat | None = None

        host, port = split_address(address)
        self._subscription = Subscription(host, port)
        self._hear_first_blocks(address, timeout_s)
        self._learn_channels()
        self._measure_blocks()
        if heartbeat and port < _LAST_PORT:
            self._heartbeat = Heartbeat(host, port + 1)

    @property
    def long_block_ms(self) -> float:
        """Nine in ten of the recent blocks were no longer."""
        lengths = sorted(self._recent_lengths)
        return 1000 * lengths[9 * len(lengths) // 10] / self.sampling_frequency

    def _hear_first_blocks(self, address: str, timeout_s: float) -> None:
        deadline_s = time.perf_counter() + timeout_s
        while len(self._ready) < _LEARNING_BLOCKS:
            if self._hears_old_plugin or time.perf_counter() >= deadline_s:
                self.close()
                named = f" of stream {self._stream!r}" if self._stream else ""
                raise InputError(f"No data{named} came from {address} in {timeout_s:g} s. {self._remedy_for_silence()}")
            self._receive(deadline_s)

    def _remedy_for_silence(self) -> str:
        if self._hears_old_plugin:
            return "Its ZMQ Interface plugin is old, 0.2 or before, and sends another format. Update the plugin."
        if self._other_streams:
            return f"It sends {sorted(self._other_streams)}. Name one of those, or choose another stream in the plugin."
        return (
            "Start acquisition, and check the ZMQ Interface plugin's port and stream. "
            "Beside a Network Events plugin, it may have moved to port 5558."
        )

    def _learn_channels(self) -> None:
        numbers = sorted({number for block in self._ready for number in block.numbers})
        self._columns = {number: column for column, number in enumerate(numbers)}
        self.num_channels = len(numbers)
        self.channel_names = [self._names[number] for number in numbers]
        self.microvolts_per_unit = np.ones(len(numbers))
        if len(self._ready[0].numbers) < len(numbers):  # joined in the middle of a block
            self._ready.popleft()

    def _measure_blocks(self) -> None:
        self.block_ms = 1000 * float(np.mean([block.samples for block in self._ready])) / self.sampling_frequency
        if self.block_ms > _LONG_BLOCK_MS:
            message = (
                f"Open Ephys sends blocks of {self.block_ms:.0f} ms, so spikes are reported {self.block_ms / 2:.0f} ms "
                "later on average. To lower that, stop acquisition and choose a smaller buffer in its audio settings."
            )
            warnings.warn(message, SortingWarning, stacklevel=3)

    def _receive(self, deadline_s: float) -> None:
        """Take in messages, up to as many as would complete a block."""
        lacking = max(len(self._columns) - (len(self._open.numbers) if self._open else 0), 1)
        if not self._messages:
            self._waited = self._subscription.is_empty
        if self._waited:
            for _ in range(self._subscription.count_disconnections()):
                self.faults.report("dropped_connection", "Open Ephys went away; reconnecting")
        self._subscription.fill(self._messages, count=lacking, deadline_s=deadline_s)
        if len(self._messages) < lacking and time.perf_counter() < deadline_s:
            return
        messages = self._messages
        self._messages = []
        together = parse_together(messages) if len(messages) > 1 else None
        if together is not None and self._fits_in(together):
            self._follow_acquisitions(together)
            self._add(together)
            return
        for frames in messages:
            self._take_message(frames)

    def _fits_in(self, channels: Channels) -> bool:
        """Whether none of its messages would be a fault."""
        block = self._open
        if block is not None and block.first_sample == channels.first_sample:
            is_new = block.numbers.isdisjoint(channels.numbers) and block.samples == channels.values.shape[1]
        else:
            is_new = channels.first_sample != self._last_block[1]
        return (
            is_new
            and not self._unverified
            and not is_restart(self._last_message, channels.first_message)
            and channels.stream == self._stream
            and not is_other_rate(channels.rate_hz, self.sampling_frequency)
            and self._columns.keys() >= set(channels.numbers)
        )

    def _take_message(self, frames: list[bytes]) -> None:
        try:
            channel = parse_message(frames)
            if channel is None:
                return
            if self._stream not in (None, channel.stream):
                if len(self._other_streams) < _MOST_NAMED_STREAMS:
                    self._other_streams.add(channel.stream)
                return
            self._follow_acquisitions(channel)
            if self._is_as_named(channel.numbers[0], frames):
                self._add(channel)
        except ValueError as error:
            self._hears_old_plugin |= isinstance(error, OldPluginError)
            self.faults.report("malformed_message", str(error))

    def _follow_acquisitions(self, channels: Channels) -> None:
        if is_restart(self._last_message, channels.first_message):
            self._acquisition += 1
            self._unverified = set(self._columns)
            self._recent_lengths.clear()  # the buffer may have been changed
            self._recent_lengths.append(channels.values.shape[1])
        self._last_message = channels.last_message

    def _is_as_named(self, number: int, frames: list[bytes]) -> bool:
        """Between acquisitions, a channel map may put another electrode in a channel's place."""
        if not self._columns:
            self._names[number] = channel_name(frames)
        elif number in self._unverified:
            name = channel_name(frames)
            if name != self._names[number]:
                self.faults.report("changed_electrodes", f"{name!r:.40} came in place of {self._names[number]!r:.40}")
                return False
            self._unverified.remove(number)
        return True

    def _add(self, channels: Channels) -> None:
        self._stream = channels.stream
        self.sampling_frequency = self.sampling_frequency or channels.rate_hz
        if is_other_rate(channels.rate_hz, self.sampling_frequency):
            raise ValueError(f"the rate changed to {channels.rate_hz:g} Hz")
        samples = channels.values.shape[1]
        if (self._acquisition, channels.first_sample) != self._last_block:
            self._finish()
            self._last_block = (self._acquisition, channels.first_sample)
            self._recent_lengths.append(samples)
            self._open = _Gathered(self._acquisition, channels.first_sample, samples=samples, waited=self._waited)
        number = channels.numbers[0]
        if self._columns and number not in self._columns:
            self.faults.report("wrong_channel_count", f"channel {number} was not there at the start; ignored")
            return
        block = self._open
        if block is None or number in block.numbers or samples != block.samples:
            raise ValueError(f"channel {number} came twice, or with another length than the others")
        if len(block.numbers) == MAX_CHANNELS:
            raise ValueError(f"more than the limit of {MAX_CHANNELS} channels")
        block.numbers.update(channels.numbers)
        block.parts.append(channels)
        if len(block.numbers) == len(self._columns):
            self._finish()

    def _finish(self) -> None:
        if self._open is not None and self._open.numbers:
            self._ready.append(self._open)
        self._open = None

    def _traces_of(self, block: _Gathered) -> np.ndarray:
        traces = np.full((self.num_channels + 1, block.samples), np.nan, np.float32)  # the last row is for strays
        for part in block.parts:
            traces[[self._columns.get(number, -1) for number in part.numbers]] = part.values
        return traces[:-1].T

    def read(self, timeout_s: float) -> Block | None:
        deadline_s = time.perf_counter() + timeout_s
        while not self._ready and not self.finished:
            self._receive(deadline_s)
            if time.perf_counter() >= deadline_s:
                break
        if not self._ready:
            return None
        block = self._ready.popleft()
        lost = self.num_channels - len(block.numbers)
        if lost > 0:
            detail = f"{lost} missing at sample {block.first_sample}; masked"
            self.faults.report("lost_channel_message", detail, count=lost)
        return Block(block.acquisition, block.first_sample, self._traces_of(block), block.waited)

    def close(self) -> None:
        super().close()
        self._subscription.close()
        if self._heartbeat is not None:
            self._heartbeat.close()
