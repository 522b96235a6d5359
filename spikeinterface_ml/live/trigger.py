"""Turning a unit's spikes into pulses."""

import math
import queue
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..core.errors import Faults, InputError
from .clock import unix_clock
from .outputs import Output
from .source import LiveSource

_IDLE_POLL_S = 0.5
_LOWERING_RETRY_S = 0.05  # at first; Open Ephys records every command that it gets
_LAST_LOWERING_S = 2.0  # how long it is still tried once the sorting has ended


class Pulse(NamedTuple):
    """The first three are its spike's. Both times count from that spike."""

    sample_index: int
    unit_index: int
    segment_index: int
    sent_unix_s: float
    latency_ms: float  # until the command was sent
    confirmed_ms: float  # until the rig answered; NaN if the pulse may or may not have been given


@dataclass
class _Request:
    """Its times are on this computer's clock."""

    spike: np.void
    asked_s: float
    wait_s: float  # the longest that a confirmed command may take to reach the line
    blank_until_s: float = math.inf  # known once the pulse is over

    @property
    def fired_s(self) -> float:
        return self.asked_s - self.spike["latency_ms"] / 1000


class Trigger:
    """Gives a pulse for each fresh spike of some units. Pass it to a `LiveSorter`.

    Parameters
    ----------
    output
        An `OpenEphysOutput` or `SpikeGLXOutput`, which the caller closes.
    units
        The model's unit indices.
    pulse_ms
        How long the line stays high, at least. Open Ephys adds one or two of its blocks.
    min_interval_ms
        From one pulse's start to the next. Spikes that come sooner give none.
    blank_ms
        The signal is ignored during a pulse and for this long after it, so that the stimulus is not taken for a spike.
        0 ignores none of it.

    Attributes
    ----------
    pulses
        One record for each, with its spike and its latency. A pulse that the rig refused has none.
    """

    def __init__(
        self,
        output: Output,
        units: Iterable[int],
        *,
        pulse_ms: float = 1.0,
        min_interval_ms: float = 100.0,
        blank_ms: float = 5.0,
    ) -> None:
        check_timing(pulse_ms=pulse_ms, min_interval_ms=min_interval_ms, blank_ms=blank_ms)
        self.units = sorted({int(unit) for unit in units})
        self.pulses: list[Pulse] = []
        self._output = output
        self._pulse_s = pulse_ms / 1000
        self._min_interval_s = min_interval_ms / 1000
        self._blank_s = blank_ms / 1000
        self._requests: queue.SimpleQueue[_Request | None] = queue.SimpleQueue()
        self._blanked: list[_Request] = []  # those whose blanks the sorting has yet to pass
        self._ready_s = -math.inf  # when the next pulse may start; infinite while one is under way
        self._give_up_s = math.inf

    def _offer(self, spikes: np.ndarray, *, now_s: float, source: LiveSource) -> None:
        """One of these fresh spikes may get a pulse."""
        if now_s < self._ready_s:
            return
        chosen = spikes[np.isin(spikes["unit_index"], self.units)]
        if not len(chosen):
            return
        request = _Request(chosen[-1], asked_s=now_s, wait_s=self._output.longest_wait_s(source))
        if self._blank_s:
            self._blanked.append(request)
        self._ready_s = math.inf
        self._requests.put(request)

    def _blanks_in(self, start_s: float, stop_s: float) -> list[tuple[float, float]]:
        """The times to ignore in the next block of signal. A pulse that is still under way reaches to its end."""
        self._blanked = [request for request in self._blanked if request.blank_until_s > start_s]
        begun = [request for request in self._blanked if request.asked_s < stop_s]
        return [(request.asked_s, min(request.blank_until_s, stop_s)) for request in begun]

    @contextmanager
    def _running(self, faults: Faults, *, stale_ms: float) -> Iterator[None]:
        """Pulses are given by a thread, so that the sorting never waits for the rig."""
        self._give_up_s = math.inf
        thread = threading.Thread(target=self._serve, args=(faults, stale_ms), daemon=True)
        thread.start()
        try:
            yield
        finally:
            self._give_up_s = time.perf_counter() + _LAST_LOWERING_S
            self._requests.put(None)
            thread.join()

    def _serve(self, faults: Faults, stale_ms: float) -> None:
        while True:
            with suppress(OSError):  # shows at the next pulse
                self._output.keep_alive()
            try:
                request = self._requests.get(timeout=_IDLE_POLL_S)
            except queue.Empty:
                continue
            if request is None:
                return
            start_s = time.perf_counter()
            if 1000 * (start_s - request.fired_s) > stale_ms:
                faults.report("late_pulse", "its spike had become stale; not sent")
                self._ready_s = request.blank_until_s = start_s
                continue
            self._pulse(request, faults)

    def _set(self, is_high: bool) -> OSError | None:
        try:
            self._output.set(is_high)
        except OSError as error:
            return error
        return None

    def _pulse(self, request: _Request, faults: Faults) -> None:
        """Each state is kept until the line has surely taken it, or the next command would cancel it."""
        sent_unix_s = unix_clock.now_s()
        sent_s = time.perf_counter()
        raising_error = self._set(True)
        answered_s = time.perf_counter()
        time.sleep(0 if raising_error else request.wait_s + self._pulse_s)
        lowering_error = self._set(False)
        request.blank_until_s = time.perf_counter() + request.wait_s + self._blank_s

        # Where a command has to wait, a rig that has stopped since may never have acted on it.
        doubt = raising_error or (lowering_error if request.wait_s else None)
        if doubt:
            faults.report("failed_pulse", str(doubt))
        if not isinstance(raising_error, ConnectionRefusedError):
            self.pulses.append(
                Pulse(
                    sample_index=int(request.spike["sample_index"]),
                    unit_index=int(request.spike["unit_index"]),
                    segment_index=int(request.spike["segment_index"]),
                    sent_unix_s=sent_unix_s,
                    latency_ms=round(1000 * (sent_s - request.fired_s), 3),
                    confirmed_ms=math.nan if doubt else round(1000 * (answered_s - request.fired_s), 3),
                )
            )
        if lowering_error:
            faults.report("line_left_high", f"{lowering_error}; it may be high, so check the stimulator")
            self._keep_lowering()
        # The interval counts from the answer, since the rig may have acted at any time before it.
        self._ready_s = max(answered_s + self._min_interval_s, time.perf_counter() + request.wait_s)

    def _keep_lowering(self) -> None:
        """A line that stays high may keep a laser on, so this is tried until it works."""
        pause_s = _LOWERING_RETRY_S
        while time.perf_counter() < self._give_up_s:
            time.sleep(pause_s)
            if self._set(False) is None:
                return
            pause_s = min(2 * pause_s, _IDLE_POLL_S)


def check_timing(*, pulse_ms: float, min_interval_ms: float, blank_ms: float) -> None:
    if not (0 < pulse_ms < min_interval_ms < math.inf and 0 <= blank_ms < math.inf):
        raise InputError(
            f"A pulse of {pulse_ms:g} ms must be longer than 0 and shorter than the least interval of "
            f"{min_interval_ms:g} ms, and the blank of {blank_ms:g} ms must not be negative. Correct them."
        )


def check_units(units: list[int], *, count: int) -> None:
    if not units or not 0 <= min(units) <= max(units) < count:
        raise InputError(f"The trigger's units are {units}, but the model's are 0 to {count - 1}. Choose among those.")
