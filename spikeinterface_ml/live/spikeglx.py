"""SpikeGLX's command server."""

import re
import socket
import time
from typing import BinaryIO

import numpy as np

from ..core.errors import InputError
from ..signal.calibration import MAX_CHANNELS
from .source import Block, LiveSource, split_address

MAX_LINE_BYTES = 2**16
_IMEC = 2
_MOST_FETCHED_S, _POLL_S, _RETRY_S, _REPLY_S = 0.05, 0.0003, 0.1, 2.0
_HEADER = re.compile(r"BINARY_DATA (\d{1,6}) (\d{1,9}) uint64\((\d{1,15})\)")


class RefusedError(Exception):
    """The server answered with ERROR."""


class ChannelCountError(ValueError):
    pass


def read_line(reader: BinaryIO) -> str:
    line = reader.readline(MAX_LINE_BYTES)
    if not line.endswith(b"\n"):
        raise ValueError("a line is too long") if len(line) == MAX_LINE_BYTES else ConnectionError("closed")
    text = line.decode("ascii", "replace").strip()
    if text.startswith("ERROR"):
        raise RefusedError(text[:200])
    return text


def _read_end(reader: BinaryIO) -> None:
    if (line := read_line(reader)) != "OK":
        raise ValueError(f"{line!r:.40} in place of OK")


def read_samples(reader: BinaryIO, channels: int, most: int) -> tuple[int, np.ndarray]:
    """The reply to FETCH: the first sample's number, and the values."""
    header = _HEADER.fullmatch(line := read_line(reader))
    if header is None or int(header[2]) > most:
        raise ValueError(f"{line!r:.60} is not a header for at most {most} samples")
    if int(header[1]) != channels:
        raise ChannelCountError(f"{header[1]} channels came where {channels} were asked for")
    data = reader.read(size := 2 * channels * int(header[2]))
    if len(data) < size:
        raise ConnectionError("closed")
    _read_end(reader)
    return int(header[3]), np.frombuffer(data, "<i2").reshape(-1, channels)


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
        self._address, self._stream = split_address(address), f"{_IMEC} {int(probe_index)}"
        self._link: tuple[socket.socket, BinaryIO] | None = None
        self._acquisition, self._checked = 0, False
        try:
            self.sampling_frequency = float(self._ask("GETSTREAMSAMPLERATE"))
            self.num_channels = self._channel_count()
            if not (0 < self.sampling_frequency < 1e7 and 0 < self.num_channels <= MAX_CHANNELS):
                raise ValueError(f"it reports {self.sampling_frequency:g} Hz and {self.num_channels} channels")
            volts = np.array(
                [float(self._ask("GETSTREAMI16TOVOLTS", f" {channel}")) for channel in range(self.num_channels)]
            )
            self.microvolts_per_unit = volts * 1e6 if np.all((volts > 0) & (volts < 1)) else None
            self._next = int(self._ask("GETSTREAMSAMPLECOUNT"))
        except (OSError, ValueError, RefusedError) as error:
            self.close()
            raise InputError(
                f"SpikeGLX at {address} has no running probe {probe_index} ({error}). Start a run, and enable the "
                "server under Options, Command Server Settings."
            ) from None
        self._most = round(_MOST_FETCHED_S * self.sampling_frequency) + 1
        self._channel_list = "".join(f"{channel}#" for channel in range(self.num_channels))

    def _send(self, command: str, arguments: str) -> BinaryIO:
        if self._link is None:
            connection = socket.create_connection(self._address, _REPLY_S)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._link, self._checked = (connection, connection.makefile("rb")), False
        self._link[0].sendall(f"{command} {self._stream}{arguments}\n".encode())
        return self._link[1]

    def _ask(self, command: str, arguments: str = "") -> str:
        answer = read_line(reader := self._send(command, arguments))
        _read_end(reader)
        return answer

    def _channel_count(self) -> int:
        return int(self._ask("GETSTREAMACQCHANS").partition(" ")[0])

    def _fetch(self, waited: bool) -> Block | None:
        count = int(self._ask("GETSTREAMSAMPLECOUNT"))
        if count < self._next:
            self._acquisition, self._next, self._checked = self._acquisition + 1, 0, False
        if count <= self._next:
            return None
        if not self._checked and (channels := self._channel_count()) != self.num_channels:
            raise ChannelCountError(f"the probe now has {channels} channels, not {self.num_channels}")
        self._checked = True
        try:
            reader = self._send("FETCH", f" {self._next} {self._most} {self._channel_list} 1")
            first, traces = read_samples(reader, self.num_channels, self._most)
        except RefusedError as error:
            if "too late" not in str(error).lower():
                raise
            self._next = count  # the gap shows in the next block's number
            return None
        if not self._next <= first <= count + 60 * self.sampling_frequency:
            raise ValueError(f"samples from {first} came where {self._next} was asked for")
        self._next = first + len(traces)
        return Block(self._acquisition, first, traces, waited) if len(traces) else None

    def read(self, timeout_s: float) -> Block | None:
        deadline_s, waited = time.perf_counter() + timeout_s, False
        while not self.finished:
            pause_s, connected = _POLL_S, self._link is not None
            try:
                if (block := self._fetch(waited)) is not None:
                    return block
            except (OSError, ValueError, RefusedError) as error:
                kinds = (
                    (OSError, "dropped_connection"),
                    (ChannelCountError, "wrong_channel_count"),
                    (RefusedError, "refused_request"),
                )
                kind = next((name for cause, name in kinds if isinstance(error, cause)), "malformed_message")
                if connected or kind != "dropped_connection":
                    self.faults.report(kind, f"{error}; reconnecting")
                # Where the next reply starts is no longer known.
                self._disconnect()
                pause_s = _POLL_S if connected else _RETRY_S
            time.sleep(pause_s)
            waited = True
            if time.perf_counter() >= deadline_s:
                break
        return None

    def _disconnect(self) -> None:
        for part in self._link or ():
            part.close()
        self._link = None

    def close(self) -> None:
        super().close()
        self._disconnect()
