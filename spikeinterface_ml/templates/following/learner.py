"""Collecting the events that no template explains, and having another thread look for new cells among them."""

import time
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass

import numpy as np

from ...core.spike_trains import pairs_within
from ...signal.peaks import Peaks
from ..matching.matcher import Matcher
from ..matching.packed import NO_ENTRY, PackedBank
from ..matching.state import FINAL_SPIKE
from ..matching.strangers import are_sure_fits
from .new_cells import MIN_EVENTS, CellFinder, Event, Known, NewCell, Verdict

LOOK_S = 0.24  # from handing over one channel's events to taking the verdict

# All tuned. A peak is explained by a sure fit this close to it, whose template has this share of its energy there.
_SURE_SHARE = 0.6
_EXPLAINED_MS = 1.5
_EXPLAINED_SHARE = 0.05
_KEPT_EVENTS = 40  # on each channel, which bounds the memory
_MIN_FRESH_EVENTS = 6  # since the last look
_MAX_MOVED_UM = 6.0  # events from further off show another waveform
_MIN_KNOWN_SHARE = 0.05
_HELD_LOOKS = 8  # just after a jump, every cell seems new until the motion's estimate has caught up
# These bound the work.
_MAX_EVENTS_PER_TICK = 8
_MAX_NEW_CELLS_PER_CHANNEL = 3


@dataclass
class _Look:
    channel: int
    verdict: "Future[Verdict]"
    due_s: float  # on the computer's clock
    held: int = 0  # times that its cell was held back


class Learner:
    def __init__(self, finder: CellFinder, *, rates_hz: np.ndarray) -> None:
        """With the rates of the matcher's templates."""
        channels = len(finder.extent.support)
        self._finder = finder
        self._window = finder.extent.window
        self._events: list[deque[Event]] = [deque(maxlen=_KEPT_EVENTS) for _ in range(channels)]
        self._fresh_counts = np.zeros(channels, np.int64)
        self._cell_counts = np.zeros(channels, np.int64)
        self._rates_hz = rates_hz
        self._last_sure_times = np.full(len(rates_hz), -np.inf)
        self._earlier_sure = np.empty(0, FINAL_SPIKE)
        self._thread = ThreadPoolExecutor(max_workers=1, thread_name_prefix="new cells")
        self._look: _Look | None = None

    @property
    def reach(self) -> int:
        """A peak can be judged once the spikes this far after it are final."""
        return self._window.samples(_EXPLAINED_MS)

    def unexplained(self, peaks: Peaks, spikes: np.ndarray, bank: PackedBank) -> Peaks:
        """The largest few. `spikes` are the FINAL_SPIKEs since the last call."""
        latest = spikes[are_sure_fits(spikes, bank, share=_SURE_SHARE)]
        self._last_sure_times[latest["template"]] = latest["time"]
        times = np.concatenate([self._earlier_sure["time"], latest["time"]])
        templates = np.concatenate([self._earlier_sure["template"], latest["template"]])
        self._earlier_sure = latest

        near_spikes, near_peaks = pairs_within(times, peaks.times, self.reach)
        is_on_channel = bank.channel_share[templates[near_spikes], peaks.channels[near_peaks]] > _EXPLAINED_SHARE
        sizes = peaks.sizes.copy()
        sizes[near_peaks[is_on_channel]] = 0
        largest = np.argsort(-sizes, kind="stable")[: min(np.count_nonzero(sizes), _MAX_EVENTS_PER_TICK)]
        return peaks.select(np.sort(largest))

    def keep(self, peaks: Peaks, whitened: np.ndarray, *, origin: int, shifts_um: np.ndarray) -> None:
        """`whitened` is (channels and a spare one, samples), and `origin` numbers its first sample."""
        for sample, channel in zip(peaks.times.tolist(), peaks.channels.tolist()):
            start = sample - origin - self._window.before
            snippet = whitened[self._finder.extent.support[channel], start : start + self._window.length]
            self._events[channel].append(Event(sample, shift_um=shifts_um[channel], snippet=snippet))
            self._fresh_counts[channel] += 1

    def _known_on(self, channel: int, matcher: Matcher) -> Known:
        """Copies, since the stream goes on changing its templates."""
        bank = matcher.bank
        entries = bank.on_channel[channel]
        templates = entries[entries != NO_ENTRY] // bank.support.shape[1]
        templates = templates[bank.channel_share[templates, channel] > _MIN_KNOWN_SHARE]
        return Known(
            waveforms=bank.waveforms[matcher.rows_of(templates)],
            channels=bank.support[templates, 0],
            rates_hz=self._rates_hz[templates],
            last_sure_times=self._last_sure_times[templates],
        )

    def start_look(self, matcher: Matcher, shifts_um: np.ndarray) -> None:
        """At the channel with the most fresh events, unless the last look is not over."""
        fresh_counts = self._fresh_counts * (self._cell_counts < _MAX_NEW_CELLS_PER_CHANNEL)
        channel = int(fresh_counts.argmax())
        if self._look is not None or fresh_counts[channel] < _MIN_FRESH_EVENTS:
            return
        self._fresh_counts[channel] = 0
        events = [event for event in self._events[channel] if abs(event.shift_um - shifts_um[channel]) < _MAX_MOVED_UM]
        if len(events) >= MIN_EVENTS:
            verdict = self._thread.submit(self._finder.look, channel, events, self._known_on(channel, matcher))
            self._look = _Look(channel, verdict, due_s=time.perf_counter() + LOOK_S)

    def _drop_events(self, channel: int, times: np.ndarray) -> None:
        dropped = set(times.tolist())
        left = [event for event in self._events[channel] if event.time not in dropped]
        self._events[channel] = deque(left, maxlen=_KEPT_EVENTS)

    def finish_look(self, shifts_um: np.ndarray) -> NewCell | None:
        """Call it once in LOOK_S of signal. A cell that it returns must be added to the matcher."""
        look = self._look
        # In real time this never waits. A faster replay does, so that it gives the same spikes each time.
        if look is None or not wait([look.verdict], timeout=max(look.due_s - time.perf_counter(), 0)).done:
            return None
        cell, spent_times = look.verdict.result()
        if cell is not None and look.held < _HELD_LOOKS:
            look.held += 1
            return None
        self._look = None
        self._drop_events(look.channel, spent_times)
        if cell is None or abs(cell.shift_um - shifts_um[look.channel]) >= _MAX_MOVED_UM:
            return None
        self._cell_counts[look.channel] += 1
        self._rates_hz = np.append(self._rates_hz, cell.bank.rates_hz)
        self._last_sure_times = np.append(self._last_sure_times, np.inf)
        return cell
