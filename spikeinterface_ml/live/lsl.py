"""Lab Streaming Layer."""

import socket
import time
from collections import deque
from typing import Any, NamedTuple

import numpy as np

from ..core.errors import InputError
from ..signal.checks import MAX_CHANNELS
from .lsl_numbers import SampleNumbers
from .source import MAX_BLOCK_S, POLL_S, Block, LiveSource, optional_module

_BUFFER_S = 3
_FORMATS = {1: np.float32, 2: np.float64, 4: np.int32, 5: np.int16, 6: np.int8, 7: np.int64}
# A unit is a word, a symbol or a power of ten. The power 0 also stands for no unit.
_MICROVOLTS = {
    **dict.fromkeys(["nanovolt", "nv", "-9"], 1e-3),
    **dict.fromkeys(["microvolt", "uv", "µv".casefold(), "-6"], 1.0),
    **dict.fromkeys(["millivolt", "mv", "-3"], 1e3),
    **dict.fromkeys(["volt", "v"], 1e6),
}
_MAX_STAMP_S = 1e10
_SEARCH_POLL_S = 0.05
_OPENING_S = 1.0
_SILENCE_S = 2.0  # after this long without samples, those that are held back are let go


class _Layout(NamedTuple):
    rate_hz: float
    channels: int
    number_format: int
    labels: list[str] | None
    units: list[str] | None


def _layout_of(info: Any) -> _Layout:
    channels = int(info.channel_count())

    def of_each_channel(texts: list[str | None] | None) -> list[str] | None:
        return [(text or "").strip() for text in texts] if texts and len(texts) == channels else None

    return _Layout(
        rate_hz=float(info.nominal_srate()),
        channels=channels,
        number_format=info.channel_format(),
        labels=of_each_channel(info.get_channel_labels()),
        units=of_each_channel(info.get_channel_units()),
    )


class _Search:
    """For a stream's name, in the background."""

    def __init__(self, name: str, hostname: str) -> None:
        self._pylsl = optional_module("pylsl")
        self._resolver = self._pylsl.ContinuousResolver(prop="name", value=name)
        self._hostname = hostname

    def open_inlet(self) -> Any:
        """None if there is no such stream yet."""
        for info in self._resolver.results():
            if info.hostname() != self._hostname:
                continue
            # liblsl's own recovery waits for ever unless the new sender has the old one's source_id.
            inlet = self._pylsl.StreamInlet(info, max_buflen=_BUFFER_S, recover=False)
            try:
                inlet.open_stream(timeout=_OPENING_S)
                inlet.info(timeout=_OPENING_S)
            except RuntimeError:  # it has gone again
                continue
            return inlet
        return None


class LSLSource(LiveSource):
    """An LSL stream. LSL has no sample counter, so samples count from the first one received.

    The channels' names and units are those in the stream's description, if it has any.

    Parameters
    ----------
    name
        The stream to find, by LSL's own discovery. If its sender is restarted, it is found again, as a new segment.
    hostname
        The computer that it must come from; by default this one.
    inlet
        In place of those, an inlet that is already open.
    gap_ms
        Time stamps that stay later than this are taken to follow missing samples. It must exceed the sender's jitter.
    """

    def __init__(
        self,
        name: str | None = None,
        *,
        hostname: str | None = None,
        inlet: Any = None,
        gap_ms: float = 20.0,
        timeout_s: float = 10.0,
    ) -> None:
        super().__init__()
        self._name = name if inlet is None else None
        self._hostname = hostname or socket.gethostname()
        self._inlet = self._connect(timeout_s) if inlet is None else inlet
        self._layout = _layout_of(self._inlet.info())
        self.sampling_frequency, self.num_channels, number_format, self.channel_names, units = self._layout
        if units is not None:
            spellings = [unit.casefold().removesuffix("s") for unit in units]
            self.microvolts_per_unit = np.array([_MICROVOLTS.get(spelling, np.nan) for spelling in spellings])
        is_regular = self.sampling_frequency > 0 and 0 < self.num_channels <= MAX_CHANNELS
        if not is_regular or number_format not in _FORMATS:
            raise InputError("That LSL stream is not a regular stream of numbers. Name the amplifier's data stream.")
        samples = round(MAX_BLOCK_S * self.sampling_frequency) + 1
        self._buffer = np.empty((samples, self.num_channels), _FORMATS[number_format])
        self._numbers = SampleNumbers(self.sampling_frequency, gap_s=gap_ms / 1000)
        self._search: _Search | None = None  # while the sender is away
        self._connected = True
        self._heard_s = time.perf_counter()
        self._ready: deque[Block] = deque()

    def _connect(self, timeout_s: float) -> Any:
        if self._name is None:
            raise InputError("Name the LSL stream to read.")
        search = _Search(self._name, self._hostname)
        deadline_s = time.perf_counter() + timeout_s
        while (inlet := search.open_inlet()) is None:
            if time.perf_counter() > deadline_s:
                raise InputError(
                    f"No LSL stream {self._name!r} from {self._hostname} was found. "
                    "Start it, or give its computer's name."
                )
            time.sleep(_SEARCH_POLL_S)
        return inlet

    def _note_loss(self, error: Exception) -> None:
        if self._connected:
            self.faults.report("dropped_connection", str(error))
        self._connected = False
        if self._name is not None:
            self._ready.extend(self._numbers.restart())
            self._search = _Search(self._name, self._hostname)

    def _reconnect(self, search: _Search) -> None:
        inlet = search.open_inlet()
        if inlet is not None and _layout_of(inlet.info()) == self._layout:
            self._inlet = inlet
            self._search = None
            return
        if inlet is not None:
            self.faults.report("wrong_channel_count", "the stream is back with other channels, units or rate; ignored")
        time.sleep(_SEARCH_POLL_S)

    def _pull(self, waited: bool) -> None:
        if self._search is not None:
            self._reconnect(self._search)
            return
        try:
            _, stamps = self._inlet.pull_chunk(timeout=0.0, max_samples=len(self._buffer), dest_obj=self._buffer)
        except RuntimeError as error:  # pylsl's LostError
            self._note_loss(error)
            stamps = []
        stamps = np.asarray(stamps, dtype=float)
        if not len(stamps):
            if time.perf_counter() - self._heard_s > _SILENCE_S:
                self._ready.extend(self._numbers.flush())
            return
        self._connected = True
        self._heard_s = time.perf_counter()
        if len(stamps) > len(self._buffer) or not (np.abs(stamps) < _MAX_STAMP_S).all():
            self.faults.report("malformed_message", "time stamps that are not numbers")
            return
        self._ready.extend(self._numbers.add(self._buffer[: len(stamps)].copy(), stamps, waited=waited))

    def read(self, timeout_s: float) -> Block | None:
        deadline_s = time.perf_counter() + timeout_s
        if not self._ready and not self.finished:
            self._pull(waited=False)
        while not self._ready and not self.finished and time.perf_counter() < deadline_s:
            time.sleep(POLL_S)  # with a timeout, LSL would wait for a full buffer
            self._pull(waited=True)
        return self._ready.popleft() if self._ready else None

    def close(self) -> None:
        super().close()
        self._search = None
        if hasattr(self._inlet, "close_stream"):
            self._inlet.close_stream()
