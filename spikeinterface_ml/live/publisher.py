"""Spikes on a ZeroMQ socket."""

import json
import time
from typing import Any, Self

import numpy as np

from ..core.errors import InputError
from .clock import unix_clock
from .source import milliseconds_until, optional_module, split_address

DEFAULT_ADDRESS = "127.0.0.1:5570"
FRESH = b"spikes"
STALE = b"stale"
_NEW_UNIT = b"new_unit"
LIVE_SPIKE = np.dtype(
    [("sample_index", "int64"), ("unit_index", "int64"), ("segment_index", "int64"), ("latency_ms", "float64")]
)
_FIELDS = LIVE_SPIKE.names or ()
_QUEUED_MESSAGES = 2000
_LINGER_MS = 200


def _parse(frames: list[bytes]) -> tuple[int, np.ndarray]:
    """A message's number, and its spikes with their latency counted up to now."""
    try:
        body = json.loads(frames[1])
        spikes = np.array(list(zip(*(body[name] for name in _FIELDS), strict=True)), LIVE_SPIKE)
        spikes["latency_ms"] += 1000 * (unix_clock.now_s() - body["sent_unix_s"])
        return int(body["message_num"]), spikes
    except (ValueError, KeyError, TypeError, IndexError, OverflowError, RecursionError):
        raise InputError("A message is not from a LiveSorter. Check the subscriber's address.") from None


class _Socket:
    def __init__(self, kind: str) -> None:
        self._zmq = zmq = optional_module("zmq")
        self._socket = zmq.Context.instance().socket(getattr(zmq, kind))
        self._socket.hwm = _QUEUED_MESSAGES
        self._socket.linger = _LINGER_MS

    def close(self) -> None:
        self._socket.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        self.close()


class SpikePublisher(_Socket):
    """Never waits: a subscriber that falls behind loses messages, which their numbers show."""

    def __init__(self, address: str) -> None:
        host, port = split_address(address)
        super().__init__("PUB")
        try:
            self._socket.bind(f"tcp://{'127.0.0.1' if host == 'localhost' else host}:{port or '*'}")
        except self._zmq.ZMQError as error:
            self.close()
            raise InputError(f"Spikes cannot be published on {address} ({error}). Choose another port.") from None
        self.address: str = self._socket.last_endpoint.decode()
        self._sent = {FRESH: 0, STALE: 0}

    def send(self, topic: bytes, spikes: np.ndarray) -> None:
        self._sent[topic] += 1
        columns = {name: spikes[name].tolist() for name in _FIELDS}
        body = {"message_num": self._sent[topic], "sent_unix_s": unix_clock.now_s(), **columns}
        self._socket.send_multipart([topic, json.dumps(body).encode()])

    def announce(self, unit: dict[str, Any]) -> None:
        self._socket.send_multipart([_NEW_UNIT, json.dumps(unit).encode()])


class SpikeSubscriber(_Socket):
    """Receives the spikes that a `LiveSorter` publishes, and holds back those that aged on the way.

    Across two computers, their clocks must agree to well within `stale_ms`.

    Attributes
    ----------
    stale_spikes, lost_messages
        Counts of what was held back, and of what never came.
    """

    def __init__(self, address: str = DEFAULT_ADDRESS, *, stale_ms: float = 50.0) -> None:
        host, port = split_address(address)
        super().__init__("SUB")
        self._socket.subscribe(FRESH)
        self._socket.connect(f"tcp://{host}:{port}")
        self._stale_ms = stale_ms
        self._last_number = 0
        self.stale_spikes = 0
        self.lost_messages = 0

    def receive(self, timeout_s: float = 1.0) -> np.ndarray:
        """The next fresh spikes, with ``latency_ms`` counted up to now; empty if there are none in time."""
        deadline_s = time.perf_counter() + timeout_s
        while self._socket.poll(milliseconds_until(deadline_s)):
            number, spikes = _parse(self._socket.recv_multipart())
            if self._last_number:
                self.lost_messages += max(number - self._last_number - 1, 0)
            self._last_number = number
            is_fresh = spikes["latency_ms"] <= self._stale_ms
            self.stale_spikes += int((~is_fresh).sum())
            if is_fresh.any():
                return spikes[is_fresh]
        return np.empty(0, LIVE_SPIKE)
