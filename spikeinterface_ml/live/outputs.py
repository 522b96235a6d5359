"""The digital lines that a trigger can pulse."""

import re
from abc import ABC, abstractmethod
from typing import Any, Self

from ..core.errors import InputError
from .source import optional_module, split_address
from .spikeglx_link import DEFAULT_ADDRESS, Link, RefusedError

_CONNECTING_MS = 2000
_REPLY_MS = 500
_OPEN_EPHYS_LINES = range(1, 257)
_NI_LINE = re.compile(r"[\w-]+/port(?P<port>[0-3])/line(?P<line>\d{1,2})", re.ASCII)
_NI_BITS = 32
_KEEP_ALIVE_S = 3.0  # SpikeGLX closes a link after 10 s, and reconnecting would delay a pulse


class Output(ABC):
    """Connected, with its line low. Close it, or use it in a ``with`` block."""

    @abstractmethod
    def set(self, is_high: bool) -> None:
        """Returns once the rig has confirmed it, or raises OSError. A failed command is never sent later."""

    def keep_alive(self) -> None:  # noqa: B027
        """Called between pulses."""

    @abstractmethod
    def close(self) -> None: ...

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        self.close()


class OpenEphysOutput(Output):
    """A TTL line of Open Ephys's Network Events plugin.

    Parameters
    ----------
    address
        Of that plugin. It has no default, since the plugin shares its default port with the ZMQ Interface.
    line
        Counted from 1.
    """

    def __init__(self, address: str, *, line: int = 1) -> None:
        if line not in _OPEN_EPHYS_LINES:
            raise InputError(f"Open Ephys has no TTL line {line!r}. Choose one from 1 to {_OPEN_EPHYS_LINES[-1]}.")
        self._zmq = optional_module("zmq")
        self._address = "tcp://{}:{}".format(*split_address(address))
        self._line = line
        self._socket = self._new_socket()
        try:
            self._socket.poll(_CONNECTING_MS, self._zmq.POLLOUT)
            self.set(False)
        except OSError as error:
            self.close()
            raise InputError(
                f"No Network Events plugin answers at {address} ({error}). Add it to the signal chain, and check its "
                "port, which is not the ZMQ Interface's."
            ) from None

    def _new_socket(self) -> Any:
        socket = self._zmq.Context.instance().socket(self._zmq.REQ)
        socket.setsockopt(self._zmq.LINGER, 0)
        socket.setsockopt(self._zmq.IMMEDIATE, 1)  # or a command would wait in a queue for the plugin to come back
        socket.connect(self._address)
        return socket

    def set(self, is_high: bool) -> None:
        if not self._socket.poll(0, self._zmq.POLLOUT):
            raise ConnectionError("not connected")
        self._socket.send_string(f"TTL Line={self._line} State={int(is_high)}")
        if not self._socket.poll(_REPLY_MS):
            self._socket.close()
            self._socket = self._new_socket()
            raise TimeoutError("no reply")
        self._socket.recv_multipart()

    def close(self) -> None:
        self._socket.close()


class SpikeGLXOutput(Output):
    """A digital output of an NI card that SpikeGLX drives.

    Parameters
    ----------
    address
        Of the command server.
    line
        Such as "Dev1/port0/line2".
    """

    def __init__(self, address: str = DEFAULT_ADDRESS, *, line: str) -> None:
        parts = _NI_LINE.fullmatch(line)
        bit = _NI_BITS if parts is None else 8 * int(parts["port"]) + int(parts["line"])
        if bit >= _NI_BITS:
            raise InputError(f"{line!r} is not one line of an NI card. Write it like Dev1/port0/line2.")
        self._line = line
        self._high_bits = 1 << bit
        self._link = Link(address)
        try:
            self.set(False)
        except OSError as error:
            raise InputError(
                f"SpikeGLX at {address} cannot set {line} ({error}). Enable its command server, and check that the "
                "card has that line and that nothing else uses it."
            ) from None

    def _command(self, command: str) -> None:
        if self._link.idle_s > 2 * _KEEP_ALIVE_S:  # it may have been closed
            self._link.close()
        try:
            self._link.ask_for_lines(command)
        except (OSError, ValueError, RefusedError) as error:
            self._link.close()
            raise OSError(str(error)) from None

    def set(self, is_high: bool) -> None:
        self._command(f"NIDOSET {self._line} {self._high_bits if is_high else 0}")

    def keep_alive(self) -> None:
        if self._link.idle_s > _KEEP_ALIVE_S:
            self._command("ISRUNNING")

    def close(self) -> None:
        self._link.close()
