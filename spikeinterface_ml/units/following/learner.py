"""Collecting the events that no template explains, and having another thread look for new cells among them."""

import time
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import NamedTuple

import numpy as np

from ...signal.peaks import Peaks
from ..learning.lobes import follows_a_larger
from ..matching.compiler import entry_kernel
from ..matching.matcher import Matcher
from ..matching.packed import NO_ENTRY, PackedBank, channel_share, unpacked
from ..matching.state import FINAL_SPIKE
from ..matching.strangers import is_sure_fit
from .new_cells import MIN_EVENTS, CellFinder, Event, Known, Verdict
from .shifted import MovingTemplate

LOOK_S = 0.24  # from handing over one channel's events to taking the verdict

# All chosen. A peak is explained by a sure fit this close to it, whose template has this share of its energy there.
_SURE_SHARE = 0.6
_EXPLAINED_MS = 1.5
_EXPLAINED_SHARE = 0.05
_KEPT_EVENTS = 40  # on each channel, which bounds the memory
_MIN_FRESH_EVENTS = 6  # since the last look
_MAX_MOVED_UM = 6.0  # events from further off show another waveform
_MIN_KNOWN_SHARE = 0.05
# A cell must be found in this many looks in a row. Just after a jump, every cell seems new until the motion's estimate
# has caught up. Meanwhile, more events come, which may show that it is two.
_CONFIRMING_LOOKS = 9
# These bound the work.
_MAX_EVENTS_PER_TICK = 8
_MAX_NEW_CELLS_PER_CHANNEL = 3


@entry_kernel
def _clear_explained(
    peaks: Peaks, origin: int, reach: int, spikes: np.ndarray, bank: PackedBank, last_sure_times: np.ndarray
) -> None:
    """Set the size of each peak that a spike explains to 0, and update `last_sure_times`."""
    for spike in spikes:
        if not is_sure_fit(bank.templates, spike, _SURE_SHARE):
            continue
        last_sure_times[spike.template] = spike.time
        for index, row in enumerate(peaks.times):
            is_near = abs(origin + row - spike.time) <= reach
            if is_near and channel_share(bank, spike.template, peaks.channels[index]) > _EXPLAINED_SHARE:
                peaks.sizes[index] = 0


class _Look(NamedTuple):
    verdict: "Future[Verdict]"
    due_s: float  # on the computer's clock


class Learner:
    def __init__(self, finder: CellFinder, *, template_count: int) -> None:
        channels = len(finder.extent.support)
        self._finder = finder
        self._window = finder.extent.window
        self._events: list[deque[Event]] = [deque(maxlen=_KEPT_EVENTS) for _ in range(channels)]
        self._fresh_counts = np.zeros(channels, np.int64)
        self._cell_counts = np.zeros(channels, np.int64)
        self._last_sure_times = np.full(template_count, -np.inf)
        self._earlier_spikes = np.empty(0, FINAL_SPIKE)
        self._thread = ThreadPoolExecutor(max_workers=1, thread_name_prefix="new cells")
        self._look: _Look | None = None
        self._channel = 0  # of the latest look
        self._finds_in_a_row = 0

    @property
    def reach(self) -> int:
        """A peak can be judged once the spikes this far after it are final."""
        return self._window.samples(_EXPLAINED_MS)

    @property
    def samples_before(self) -> int:
        """Of a peak, that `keep` reads."""
        return max(self._finder.samples_before, self._window.length - self._window.before)

    def unexplained(self, peaks: Peaks, spikes: np.ndarray, bank: PackedBank, *, origin: int) -> Peaks:
        """The largest few. Their times count from `origin`, and `spikes` are the FINAL_SPIKEs since the last call."""
        left = peaks._replace(sizes=peaks.sizes.copy())
        for part in (self._earlier_spikes, spikes):
            _clear_explained(left, origin, self.reach, part, bank, self._last_sure_times)
        self._earlier_spikes = spikes
        largest = np.argsort(-left.sizes, kind="stable")[: min(np.count_nonzero(left.sizes), _MAX_EVENTS_PER_TICK)]
        return peaks.select(np.sort(largest))

    def keep(self, peaks: Peaks, filtered: np.ndarray, *, origin: int, shifts_um: np.ndarray) -> None:
        """Their times are rows of `filtered`, whose first has the number `origin`."""
        if not len(peaks.times):  # as in most ticks
            return
        peaks = peaks.select(~follows_a_larger(peaks.times, peaks.channels, filtered, self._window))
        for row, channel in zip(peaks.times.tolist(), peaks.channels.tolist()):
            piece = self._finder.cut(filtered, row=row, channel=channel)
            self._events[channel].append(Event(origin + row, shift_um=shifts_um[channel], filtered=piece))
            self._fresh_counts[channel] += 1

    def _known_on(self, channel: int, matcher: Matcher) -> Known:
        """Copies, since the stream goes on changing its templates."""
        bank = matcher.bank
        entries = bank.on_channel[channel]
        templates = entries[entries != NO_ENTRY] // bank.support.shape[1]
        templates = templates[bank.channel_shares(templates, channel) > _MIN_KNOWN_SHARE]
        return Known(unpacked(bank, matcher.rows_of(templates)), last_sure_times=self._last_sure_times[templates])

    def start_look(self, matcher: Matcher, shifts_um: np.ndarray) -> None:
        """Where the last one found a cell, or else at the channel with the most fresh events."""
        if self._look is not None:
            return
        if not self._finds_in_a_row:
            fresh_counts = self._fresh_counts * (self._cell_counts < _MAX_NEW_CELLS_PER_CHANNEL)
            if fresh_counts.max() < _MIN_FRESH_EVENTS:
                return
            self._channel = int(fresh_counts.argmax())
        channel = self._channel
        self._fresh_counts[channel] = 0
        events = [event for event in self._events[channel] if abs(event.shift_um - shifts_um[channel]) < _MAX_MOVED_UM]
        if len(events) < MIN_EVENTS:
            self._finds_in_a_row = 0
            return
        verdict = self._thread.submit(self._finder.look, channel, events, self._known_on(channel, matcher))
        self._look = _Look(verdict, due_s=time.perf_counter() + LOOK_S)

    def _drop_events(self, channel: int, times: np.ndarray) -> None:
        dropped = set(times.tolist())
        left = [event for event in self._events[channel] if event.time not in dropped]
        self._events[channel] = deque(left, maxlen=_KEPT_EVENTS)

    def finish_look(self) -> list[MovingTemplate]:
        """Call it once in LOOK_S of signal. The cells that it returns must be added to the matcher."""
        look = self._look
        # In real time this never waits. A faster replay does, so that it gives the same spikes each time.
        if look is None or not wait([look.verdict], timeout=max(look.due_s - time.perf_counter(), 0)).done:
            return []
        self._look = None
        cells, spent_times = look.verdict.result()
        self._finds_in_a_row += 1
        if cells and self._finds_in_a_row < _CONFIRMING_LOOKS:
            return []
        self._finds_in_a_row = 0
        self._drop_events(self._channel, spent_times)
        self._cell_counts[self._channel] += len(cells)
        self._last_sure_times = np.append(self._last_sure_times, np.full(len(cells), np.inf))
        return cells
