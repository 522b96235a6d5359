"""Turning a unit's spikes into pulses."""

import math
import queue
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

import numpy as np

from ..core.errors import Faults, InputError
from .outputs import Output

_IDLE_POLL_S = 0.5
_LOWERING_RETRY_S = 0.05
_LAST_LOWERING_S = 2.0  # how long it is still tried once the sorting has ended


class Pulse(NamedTuple):
    """The first three are its spike's. Both times count from that spike."""

    sample_index: int
    unit_index: int
    segment_index: int
    sent_unix_s: float
    latency_ms: float  # until the command was sent
    confirmed_ms: float  # until the rig answered; NaN if it did not, so that the pulse may or may not have been given


class _Request(NamedTuple):
    spike: np.void
    fired_s: float  # on this computer's clock


class Trigger:
    """Gives a pulse for each fresh spike of some units. Pass it to a `LiveSorter`.

    Parameters
    ----------
    output
        An `OpenEphysOutput` or `SpikeGLXOutput`, which the caller closes.
    units
        The model's unit indices.
    pulse_ms
        How long the line stays high, at least.
    min_interval_ms
        From one pulse's start to the next. Spikes that come sooner give none.
    blank_ms
        The signal is ignored during a pulse and for this long after it, so that the stimulus is not taken for a spike.
        0 ignores none of it.

    Attributes
    ----------
    pulses
        One record for each, with its spike and its latency.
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
        self._ready_s = -math.inf  # when the next pulse may start; infinite while one is under way
        self._give_up_s = math.inf

    def _blanked_s(self, *, block_ms: float) -> float:
        """From the moment of asking. Open Ephys acts on a command only in its next block."""
        return self._pulse_s + self._blank_s + block_ms / 1000 if self._blank_s else 0.0

    def _offer(self, spikes: np.ndarray, *, now_s: float) -> bool:
        """Whether one of these fresh spikes gets a pulse."""
        if now_s < self._ready_s:
            return False
        chosen = spikes[np.isin(spikes["unit_index"], self.units)]
        if not len(chosen):
            return False
        self._ready_s = math.inf
        self._requests.put(_Request(chosen[-1], fired_s=now_s - chosen[-1]["latency_ms"] / 1000))
        return True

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
                self._ready_s = start_s
                continue
            answered_s = self._pulse(request, faults)
            # From the answer, since the rig may have acted at any time before it.
            self._ready_s = answered_s + self._min_interval_s

    def _pulse(self, request: _Request, faults: Faults) -> float:
        """Returns when the rig answered, or was given up on."""
        sent_unix_s = time.time()
        sent_s = time.perf_counter()
        is_confirmed = True
        try:
            self._output.set(True)
        except OSError as error:
            faults.report("failed_pulse", str(error))
            is_confirmed = False
        answered_s = time.perf_counter()
        self.pulses.append(
            Pulse(
                sample_index=int(request.spike["sample_index"]),
                unit_index=int(request.spike["unit_index"]),
                segment_index=int(request.spike["segment_index"]),
                sent_unix_s=sent_unix_s,
                latency_ms=round(1000 * (sent_s - request.fired_s), 3),
                confirmed_ms=round(1000 * (answered_s - request.fired_s), 3) if is_confirmed else math.nan,
            )
        )
        time.sleep(self._pulse_s if is_confirmed else 0)
        self._lower(faults)
        return answered_s

    def _lower(self, faults: Faults) -> None:
        """A line that stays high may keep a laser on, so this is tried until it works."""
        has_failed = False
        while not (has_failed and time.perf_counter() > self._give_up_s):
            try:
                self._output.set(False)
                return
            except OSError as error:
                if not has_failed:
                    faults.report("line_left_high", f"{error}; it may be high, so check the stimulator")
                has_failed = True
                time.sleep(_LOWERING_RETRY_S)


def check_timing(*, pulse_ms: float, min_interval_ms: float, blank_ms: float) -> None:
    if not (0 < pulse_ms < min_interval_ms < math.inf and 0 <= blank_ms < math.inf):
        raise InputError(
            f"A pulse of {pulse_ms:g} ms must be longer than 0 and shorter than the least interval of "
            f"{min_interval_ms:g} ms, and the blank of {blank_ms:g} ms must not be negative. Correct them."
        )


def check_units(units: list[int], *, count: int) -> None:
    if not units or not 0 <= min(units) <= max(units) < count:
        raise InputError(f"The trigger's units are {units}, but the model's are 0 to {count - 1}. Choose among those.")
