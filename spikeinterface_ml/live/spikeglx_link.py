"""The line protocol of SpikeGLX's command server."""

import re
import socket
import time
from typing import BinaryIO

import numpy as np

from ..signal.checks import MAX_CHANNELS
from .source import split_address

DEFAULT_ADDRESS = "127.0.0.1:4142"
MAX_LINE_BYTES = 2**16
_MAX_REPLY_LINES = 8 * MAX_CHANNELS
_REPLY_S = 2.0
_SAMPLE_TYPE = np.dtype("<i2")
_HEADER = re.compile(r"BINARY_DATA (?P<channels>\d{1,6}) (?P<samples>\d{1,9}) uint64\((?P<first>\d{1,15})\)")


class RefusedError(Exception):
    """The server answered with ERROR."""


class UnknownCommandError(RefusedError):
    """The server is older than the command."""


class ChannelCountError(ValueError):
    """The probe has other channels than at the start."""


def read_line(reader: BinaryIO) -> str:
    line = reader.readline(MAX_LINE_BYTES)
    if not line.endswith(b"\n"):
        raise ValueError("a line is too long") if len(line) == MAX_LINE_BYTES else ConnectionError("closed")
    text = line.decode("ascii", "replace").strip()
    if text.startswith("ERROR"):
        raise (UnknownCommandError if "Unknown command" in text else RefusedError)(text[:200])
    return text


def read_lines(reader: BinaryIO, *, most: int) -> list[str]:
    """Those before OK."""
    lines: list[str] = []
    while (line := read_line(reader)) != "OK":
        if len(lines) == most:
            raise ValueError(f"{line!r:.40} in place of OK")
        lines.append(line)
    return lines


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
    read_lines(reader, most=0)
    return int(header["first"]), np.frombuffer(data, _SAMPLE_TYPE).reshape(-1, channels)


class Link:
    """Connects at the first command, and at the first after `close`."""

    def __init__(self, address: str) -> None:
        self._address = split_address(address)
        self._connection: tuple[socket.socket, BinaryIO] | None = None
        self._used_s = time.perf_counter()

    @property
    def is_open(self) -> bool:
        return self._connection is not None

    @property
    def idle_s(self) -> float:
        return time.perf_counter() - self._used_s

    def send(self, command: str) -> BinaryIO:
        """Returns where the reply is read from."""
        self._used_s = time.perf_counter()
        if self._connection is None:
            connection = socket.create_connection(self._address, _REPLY_S)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._connection = (connection, connection.makefile("rb"))
        connection, reader = self._connection
        connection.sendall(f"{command}\n".encode())
        return reader

    def ask(self, command: str) -> str:
        (answer,) = read_lines(self.send(command), most=1)
        return answer

    def ask_for_lines(self, command: str) -> list[str]:
        return read_lines(self.send(command), most=_MAX_REPLY_LINES)

    def close(self) -> None:
        for part in self._connection or ():
            part.close()
        self._connection = None
