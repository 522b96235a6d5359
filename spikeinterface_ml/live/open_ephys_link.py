"""The two sockets to Open Ephys's ZMQ Interface plugin: one for its messages, and one for our heartbeat."""

import json
import threading
import time
import uuid

from .open_ephys_messages import DATA, EVENT, MAX_MESSAGE_BYTES
from .source import milliseconds_until, optional_module

_DISCONNECTING_BYTES = 16 * MAX_MESSAGE_BYTES  # ZeroMQ drops a sender of more before it is even read
_QUEUED_MESSAGES = 50_000
_HEARTBEAT_S = 2.0  # as the plugin asks


class Subscription:
    """pyzmq's `recv_multipart` takes three times as long as reading the three frames that a message should have."""

    def __init__(self, host: str, port: int) -> None:
        self._zmq = zmq = optional_module("zmq")
        self._socket = zmq.Context.instance().socket(zmq.SUB)
        self._socket.setsockopt(zmq.RCVHWM, _QUEUED_MESSAGES)
        self._socket.setsockopt(zmq.MAXMSGSIZE, _DISCONNECTING_BYTES)
        self._socket.setsockopt(zmq.LINGER, 0)
        self._socket.subscribe(b"")
        self._monitor = self._socket.get_monitor_socket(zmq.EVENT_DISCONNECTED)
        self._socket.connect(f"tcp://{host}:{port}")

    @property
    def is_empty(self) -> bool:
        return not self._socket.getsockopt(self._zmq.EVENTS) & self._zmq.POLLIN

    def count_disconnections(self) -> int:
        """Since the last call."""
        count = 0
        while self._monitor.poll(0):
            self._monitor.recv_multipart()
            count += 1
        return count

    def _rest_of_message(self) -> list[bytes]:
        return self._socket.recv_multipart() if self._socket.getsockopt(self._zmq.RCVMORE) else []

    def _untangled(self, frames: list[bytes]) -> list[list[bytes]]:
        """Where a message had too few frames, the next one's were read with it."""
        frames = frames + self._rest_of_message()
        starts = [index for index, frame in enumerate(frames) if frame in (DATA, EVENT)]
        return [frames[start:stop] for start, stop in zip(starts, [*starts[1:], len(frames)])]

    def fill(self, messages: list[list[bytes]], *, count: int, deadline_s: float) -> None:
        """Add to `messages` until there are so many, an event follows them, or none comes in time."""
        self._socket.setsockopt(self._zmq.RCVTIMEO, milliseconds_until(deadline_s))
        receive = self._socket.recv
        at_once = int(self._zmq.NOBLOCK)
        frames: list[bytes] = []
        try:
            while len(messages) < count:
                frames = [receive()]
                if frames[0] == EVENT and not messages and time.perf_counter() < deadline_s:
                    # Events come just before their block, which must not then seem to have been queued.
                    self._rest_of_message()
                    frames = []
                    continue
                if frames[0] != DATA:
                    if frames[0] != EVENT:
                        messages.append(frames + self._rest_of_message())
                    self._rest_of_message()
                    return
                frames.append(receive(at_once))
                last = receive(at_once, False)  # as a Frame, which knows whether more follow
                frames.append(last.bytes)
                if last.more:
                    messages += self._untangled(frames)
                else:
                    messages.append(frames)
                frames = []
        except self._zmq.Again:
            if frames:
                messages.append(frames)

    def close(self) -> None:
        if not self._socket.closed:
            self._socket.disable_monitor()
            self._monitor.close(0)
            self._socket.close()


class Heartbeat:
    """Keeps us in the plugin's list of clients. It has a thread, so that it goes on during a fit."""

    def __init__(self, host: str, port: int) -> None:
        self._address = f"tcp://{host}:{port}"
        self._is_closed = threading.Event()
        self._thread = threading.Thread(target=self._beat, daemon=True)
        self._thread.start()

    def _beat(self) -> None:
        zmq = optional_module("zmq")
        message = json.dumps({"application": "spikeinterface-ml", "uuid": str(uuid.uuid4()), "type": "heartbeat"})
        with zmq.Context.instance().socket(zmq.REQ) as socket:
            socket.setsockopt(zmq.LINGER, 0)
            socket.setsockopt(zmq.REQ_RELAXED, 1)  # a beat may follow one that got no reply
            socket.connect(self._address)
            while not self._is_closed.is_set():
                if socket.poll(0, zmq.POLLOUT):
                    socket.send_string(message)
                self._is_closed.wait(_HEARTBEAT_S)
                if socket.poll(0):
                    socket.recv_multipart()

    def close(self) -> None:
        self._is_closed.set()
        self._thread.join()
