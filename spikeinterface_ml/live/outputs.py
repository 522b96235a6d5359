"""The digital lines that a trigger can pulse."""

import re
from abc import ABC, abstractmethod
from typing import Any, Self

from ..core.errors import InputError
from .source import LiveSource, optional_module, split_address
from .spikeglx_link import DEFAULT_ADDRESS, Link, RefusedError, UnknownCommandError

_CONNECTING_MS = 2000
_REPLY_MS = 500
_OPEN_EPHYS_LINES = range(1, 257)
_DEFAULT_BLOCK_MS = 1000 * 1024 / 44_100  # Open Ephys's audio buffer
_BLOCK_MARGIN = 1.5  # chosen: for a block that comes later than the recent ones did
_NI_LINE = re.compile(r"[\w-]+/port\d{1,2}/line\d{1,2}", re.ASCII)
_NI_HIGH = 2**32 - 1  # as SpikeGLX raises its own lines; the card sets only the one that is named
_ONEBOX_LINE = re.compile(r"slot(?P<slot>\d{1,2})/ao(?P<channel>\d{1,2})", re.ASCII)
_ONEBOX_HIGH_V = 5
_KEEP_ALIVE_S = 3.0  # SpikeGLX closes a link after 10 s, and reconnecting would delay a pulse


class Output(ABC):
    """Connected, with its line low. Close it, or use it in a ``with`` block."""

    @abstractmethod
    def set(self, is_high: bool) -> None:
        """Returns once the rig has confirmed it. A failed command is never sent later.

        Raises ConnectionRefusedError if the line was surely not set, and another OSError if that is unknown.
        """

    def longest_wait_s(self, source: LiveSource) -> float:
        """How long after its confirmation a command may take effect."""
        return 0.0

    def keep_alive(self) -> None:  # noqa: B027
        """Called between pulses."""

    @abstractmethod
    def close(self) -> None: ...

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        self.close()


class OpenEphysOutput(Output):
    """A TTL line of Open Ephys's Network Events plugin. It reaches a wire only through an output plugin after that.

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
            self._send_state(False)  # acquisition may start later
        except OSError as error:
            self.close()
            raise InputError(
                f"No Network Events plugin answers at {address} ({error}). Add version 0.2.1 or later to the signal "
                "chain, and check its port, which is not the ZMQ Interface's, nor the one after that."
            ) from None

    def _new_socket(self) -> Any:
        socket = self._zmq.Context.instance().socket(self._zmq.REQ)
        socket.setsockopt(self._zmq.LINGER, 0)
        socket.setsockopt(self._zmq.IMMEDIATE, 1)  # or a command would wait in a queue for the plugin to come back
        socket.connect(self._address)
        return socket

    def _ask(self, command: str) -> str:
        self._socket.send_string(command)
        if not self._socket.poll(_REPLY_MS):
            self._socket.close()
            self._socket = self._new_socket()
            raise TimeoutError("no reply")
        return self._socket.recv_multipart()[0].decode(errors="replace")

    def _send_state(self, is_high: bool) -> None:
        """The reply must repeat the command: the heartbeat's socket answers any text, and old plugins misread it."""
        state = f"Line={self._line} State={int(is_high)}"
        if not self._is_connected():
            raise ConnectionRefusedError("not connected")
        reply = self._ask(f"TTL {state}")
        if reply != f"TTLHandled: {state}":
            raise ConnectionRefusedError(f"the reply was {reply!r:.80}")

    def _is_connected(self) -> bool:
        return bool(self._socket.poll(0, self._zmq.POLLOUT))

    def set(self, is_high: bool) -> None:
        """Between acquisitions, the plugin confirms a command and drops it. Asking first would delay the pulse."""
        self._send_state(is_high)
        if not self._is_connected():
            raise ConnectionResetError("Open Ephys went away")
        if self._ask("IsAcquiring") != "1":
            raise ConnectionRefusedError("Open Ephys is not acquiring")

    def longest_wait_s(self, source: LiveSource) -> float:
        """The plugin acts on all waiting commands at once, in the next block."""
        return _BLOCK_MARGIN * (source.long_block_ms or _DEFAULT_BLOCK_MS) / 1000

    def close(self) -> None:
        self._socket.close()


def _remedy(error: OSError) -> str:
    if isinstance(error.__cause__, UnknownCommandError):
        # Its SETDIGOUT answers before it tries the card, and never tells of a failure.
        return "This SpikeGLX is too old to confirm a pulse. Install a release from February 2025 or later."
    if isinstance(error.__cause__, RefusedError):
        return "Start a run, and check that the device has that line as an output, and that nothing else uses it."
    return "Start it, and enable its command server."


class SpikeGLXOutput(Output):
    """An output of an NI card or a OneBox that SpikeGLX drives.

    Parameters
    ----------
    address
        Of the command server.
    line
        An NI card's, such as "Dev1/port0/line2", or a OneBox's slot and analogue output, such as "slot21/ao3".
    """

    def __init__(self, address: str = DEFAULT_ADDRESS, *, line: str) -> None:
        if onebox := _ONEBOX_LINE.fullmatch(line):
            # -1 names the OneBox by its slot, which also works for one that is not recorded.
            self._low_command = f"OBXAOSET -1 {onebox['slot']} ({onebox['channel']},0)"
            self._high_command = f"OBXAOSET -1 {onebox['slot']} ({onebox['channel']},{_ONEBOX_HIGH_V})"
        elif _NI_LINE.fullmatch(line):
            self._low_command = f"NIDOSET {line} 0"
            self._high_command = f"NIDOSET {line} {_NI_HIGH}"
        else:
            raise InputError(
                f"{line!r} is not one line of an NI card or a OneBox. Write it like Dev1/port0/line2 or slot21/ao3."
            )
        self._link = Link(address)
        try:
            self.set(False)
        except OSError as error:
            raise InputError(f"SpikeGLX at {address} cannot set {line} ({error}). {_remedy(error)}") from None

    def _command(self, command: str) -> None:
        if self._link.idle_s > 2 * _KEEP_ALIVE_S:  # it may have been closed
            self._link.close()
        try:
            self._link.ask_for_lines(command)
        except RefusedError as error:
            self._link.close()
            raise ConnectionRefusedError(str(error)) from error
        except (OSError, ValueError) as error:
            is_unsent = not self._link.is_open
            self._link.close()
            raise (ConnectionRefusedError if is_unsent else OSError)(str(error)) from error

    def set(self, is_high: bool) -> None:
        self._command(self._high_command if is_high else self._low_command)

    def keep_alive(self) -> None:
        if self._link.idle_s > _KEEP_ALIVE_S:
            self._command("ISRUNNING")

    def close(self) -> None:
        self._link.close()
