"""SpikeGLX's command server."""

import re
import socket
import time
from typing import BinaryIO, NamedTuple

import numpy as np

from ..core.errors import InputError
from ..signal.checks import MAX_CHANNELS
from .source import MAX_BLOCK_S, MAX_STREAM_RATE_HZ, POLL_S, Block, LiveSource, split_address

MAX_LINE_BYTES = 2**16
_IMEC = 2
_RETRY_S = 0.1
_REPLY_S = 2.0
_MAX_AHEAD_S = 60  # samples from further past the server's own count are a damaged reply
_SAMPLE_TYPE = np.dtype("<i2")
_HEADER = re.compile(r"BINARY_DATA (?P<channels>\d{1,6}) (?P<samples>\d{1,9}) uint64\((?P<first>\d{1,15})\)")


class RefusedError(Exception):
    """The server answered with ERROR."""


class ChannelCountError(ValueError):
    """The probe has other channels than at the start."""


class _Link(NamedTuple):
    connection: socket.socket
    reader: BinaryIO


def _fault_kind(error: Exception) -> str:
    if isinstance(error, OSError):
        return "dropped_connection"
    if isinstance(error, ChannelCountError):
        return "wrong_channel_count"
    if isinstance(error, RefusedError):
        return "refused_request"
    return "malformed_message"


def read_line(reader: BinaryIO) -> str:
    line = reader.readline(MAX_LINE_BYTES)
    if not line.endswith(b"\n"):
        raise ValueError("a line is too long") if len(line) == MAX_LINE_BYTES else ConnectionError("closed")
    text = line.decode("ascii", "replace").strip()
    if text.startswith("ERROR"):
        raise RefusedError(text[:200])
    return text


def _read_end(reader: BinaryIO) -> None:
    line = read_line(reader)
    if line != "OK":
        raise ValueError(f"{line!r:.40} in place of OK")


def read_samples(reader: BinaryIO, channels: int, most: int) -> tuple[int, np.ndarray]:
    """The reply to FETCH: the first sample's number, and the values."""
    line = read_line(reader)
    header = _HEADER.fullmatch(line)
    if header is None or int(header["samples"]) > most:
        raise ValueError(f"{line!r:.60} is not a header for at most {most} samples")
    if int(header["channels"]) != channels:
        raise ChannelCountError(f"{header['channels']} channels came where {channels} were asked for")
    size = _SAMPLE_TYPE.itemsize * channels * int(header["samples"])
    data = reader.read(size)
    if len(data) < size:
        raise ConnectionError("closed")
    _read_end(reader)
    return int(header["first"]), np.frombuffer(data, _SAMPLE_TYPE).reshape(-1, channels)


class SpikeGLXSource(LiveSource):
    """The action-potential channels of one imec probe, from the present moment on.

    Parameters
    ----------
    address
        Of the command server.
    probe_index
        Which imec probe.
    """

    def __init__(self, address: str = "127.0.0.1:4142", *, probe_index: int = 0) -> None:
        super().__init__()
        self._address = split_address(address)
        self._stream = f"{_IMEC} {int(probe_index)}"
        self._link: _Link | None = None
        self._acquisition = 0
        self._knows_channels = False  # they are counted again after each reconnection and restart
        try:
            self._describe_stream()
            self._next = int(self._ask("GETSTREAMSAMPLECOUNT"))
        except (OSError, ValueError, RefusedError) as error:
            self.close()
            raise InputError(
                f"SpikeGLX at {address} has no running probe {probe_index} ({error}). Start a run, and enable the "
                "server under Options, Command Server Settings."
            ) from None
        self._max_samples = round(MAX_BLOCK_S * self.sampling_frequency) + 1
        self._channel_list = "".join(f"{channel}#" for channel in range(self.num_channels))

    def _describe_stream(self) -> None:
        self.sampling_frequency = float(self._ask("GETSTREAMSAMPLERATE"))
        self.num_channels = self._channel_count()
        if not (0 < self.sampling_frequency < MAX_STREAM_RATE_HZ and 0 < self.num_channels <= MAX_CHANNELS):
            raise ValueError(f"it reports {self.sampling_frequency:g} Hz and {self.num_channels} channels")
        volts = np.array(
            [float(self._ask("GETSTREAMI16TOVOLTS", f" {channel}")) for channel in range(self.num_channels)]
        )
        if np.all((volts > 0) & (volts < 1)):
            self.microvolts_per_unit = volts * 1e6

    def _send(self, command: str, arguments: str) -> BinaryIO:
        if self._link is None:
            connection = socket.create_connection(self._address, _REPLY_S)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._link = _Link(connection, connection.makefile("rb"))
            self._knows_channels = False
        self._link.connection.sendall(f"{command} {self._stream}{arguments}\n".encode())
        return self._link.reader

    def _ask(self, command: str, arguments: str = "") -> str:
        reader = self._send(command, arguments)
        answer = read_line(reader)
        _read_end(reader)
        return answer

    def _channel_count(self) -> int:
        return int(self._ask("GETSTREAMACQCHANS").partition(" ")[0])

    def _check_channels(self) -> None:
        channels = self._channel_count()
        if channels != self.num_channels:
            raise ChannelCountError(f"the probe now has {channels} channels, not {self.num_channels}")
        self._knows_channels = True

    def _fetch(self, waited: bool) -> Block | None:
        count = int(self._ask("GETSTREAMSAMPLECOUNT"))
        if count < self._next:  # a new run
            self._acquisition += 1
            self._next = 0
            self._knows_channels = False
        if count <= self._next:
            return None
        if not self._knows_channels:
            self._check_channels()
        try:
            reader = self._send("FETCH", f" {self._next} {self._max_samples} {self._channel_list} 1")
            first, traces = read_samples(reader, self.num_channels, self._max_samples)
        except RefusedError as error:
            if "too late" not in str(error).lower():
                raise
            self._next = count  # the gap shows in the next block's number
            return None
        if not self._next <= first <= count + _MAX_AHEAD_S * self.sampling_frequency:
            raise ValueError(f"samples from {first} came where {self._next} was asked for")
        self._next = first + len(traces)
        return Block(self._acquisition, first, traces, waited) if len(traces) else None

    def _fetch_or_pause(self, waited: bool) -> Block | None:
        was_connected = self._link is not None
        try:
            block = self._fetch(waited)
        except (OSError, ValueError, RefusedError) as error:
            is_still_away = not was_connected and isinstance(error, OSError)
            if not is_still_away:
                self.faults.report(_fault_kind(error), f"{error}; reconnecting")
            self._disconnect()  # where the next reply starts is no longer known
            time.sleep(POLL_S if was_connected else _RETRY_S)
            return None
        if block is None:
            time.sleep(POLL_S)
        return block

    def read(self, timeout_s: float) -> Block | None:
        deadline_s = time.perf_counter() + timeout_s
        waited = False
        while not self.finished:
            block = self._fetch_or_pause(waited)
            if block is not None or time.perf_counter() >= deadline_s:
                return block
            waited = True
        return None

    def skip_to_present(self) -> None:
        """Over a slow link no read is ever empty, but a short one has caught up."""
        while True:
            block = self.read(MAX_BLOCK_S)
            if block is None or len(block.traces) < int(MAX_BLOCK_S * self.sampling_frequency):
                return

    def _disconnect(self) -> None:
        if self._link is not None:
            self._link.connection.close()
            self._link.reader.close()
        self._link = None

    def close(self) -> None:
        super().close()
        self._disconnect()
