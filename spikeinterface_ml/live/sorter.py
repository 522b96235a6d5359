"""The live loop: read, sort, publish, save."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..rt_sort.model import RTSortModel
from .adapter import Adapter
from .clock import SampleClock
from .collector import short_collections
from .publisher import FRESH, LIVE_SPIKE, STALE, SpikePublisher
from .recorder import Recorder
from .source import READ_TIMEOUT_S, Block, LiveSource
from .statistics import Statistics
from .trigger import Trigger, check_units

_REPORT_S = 0.5
_STALL_S = 0.1
_MAX_BACKLOG_S = 0.005  # chosen: more than the slow steps of a computer that keeps up ever add
# Gaps in the sample numbers: one up to the first length is believed at once, and a longer one when the next block
# follows it within the second. Past the third, it is a new acquisition.
_BELIEVED_GAP_S = 0.1
_CONFIRMING_GAP_S = 1.0
_MAX_GAP_S = 24 * 3600.0
_BETWEEN_SEGMENTS_S = 0.05  # skipped, so that nothing of one acquisition reaches into the next


def _clocks_s() -> np.ndarray:
    """Each can show a false backlog: one counts other programs' time, and on Windows one moves in steps of 15.6 ms."""
    return np.array([time.perf_counter(), time.thread_time()])


class LiveSorter:
    """Sorts a source with an RT-Sort model. Spikes are found on one thread, with no queue of its own.

    Parameters
    ----------
    source
        A connected source, which the caller closes.
    model
        From ``fit``, ``load_model`` or `calibrate`.
    folder
        Gets ``sorting``, which SpikeInterface loads and which is at most a second behind, ``model`` and ``live.json``.
    publish
        An address for the spikes, such as "127.0.0.1:5570". Port 0 picks a free one; see `address`.
    stale_ms
        Older spikes are saved, but are not given to the callback and are published under another topic.
    max_lag_s
        Signal further behind than this is dropped, in order to catch up.
    follow_drift
        False freezes the units.
    watch_channels
        Rescale or leave out channels whose noise changes, whatever the model's parameters. Sources often do not declare
        their units.
    learn_units
        As in ``model.stream``. New units are listed in `status`, and published before their first spike.
    keep_up
        As in ``model.stream``. Here, optional work also waits while this computer is slower than the signal.
    channels
        For each of the model's channels, its place in the stream. By default they are found by their names or numbers.
    check_geometry
        Refuse a model whose electrodes lie elsewhere than those that the rig reports.
    trigger
        Turns fresh spikes into pulses, which are logged in the folder's ``pulses.csv``.
    """

    def __init__(
        self,
        source: LiveSource,
        model: RTSortModel,
        *,
        folder: str | Path | None = None,
        publish: str | None = None,
        stale_ms: float = 50.0,
        max_lag_s: float = 3.0,
        follow_drift: bool | None = None,
        watch_channels: bool = True,
        learn_units: bool | None = None,
        keep_up: bool = True,
        channels: Sequence[int] | None = None,
        check_geometry: bool = True,
        trigger: Trigger | None = None,
    ) -> None:
        if not isinstance(model, RTSortModel):
            raise InputError(f"Live sorting needs an RT-Sort model, not a {type(model).__name__}. Fit 'rt_sort'.")
        if not 0 < stale_ms <= 1000 * max_lag_s:
            raise InputError(f"stale_ms={stale_ms} must be above 0 and within max_lag_s={max_lag_s}.")
        if trigger is not None:
            check_units(trigger.units, count=len(model.unit_ids))
        self._source = source
        self._trigger = trigger
        self._faults = source.faults
        self._rate_hz = source.sampling_frequency
        self._stale_ms = stale_ms
        self._max_lag_s = max_lag_s
        self._adapter = Adapter(source, model._fitted.calibration, channels=channels, check_geometry=check_geometry)
        self._keeps_up = keep_up
        self._backlogs_s = np.zeros(2)  # by each of `_clocks_s`
        changes = {"watch_channels": watch_channels, "follow_drift": follow_drift}
        self._stream = model._live_stream(changes, self._faults, learn_units=learn_units, keep_up=keep_up)
        with ExitStack() as resources:
            self._publisher = None if publish is None else resources.enter_context(SpikePublisher(publish))
            self._recorder = None if folder is None else Recorder(Path(folder), model, trigger)
            if self._recorder is not None:
                resources.callback(self._recorder.close)
            self._resources = resources.pop_all()
        self._statistics = Statistics(units=len(model.unit_ids), rate_hz=self._rate_hz)
        self._new_units: list[dict[str, Any]] = []
        self._callback: Callable[[np.ndarray], Any] | None = None
        self._stopping = False
        self._has_run = False

        # Where the acquisition is. Each one is a segment of the sorting.
        self._clock = SampleClock(self._rate_hz, tolerance_s=stale_ms / 1000)
        self._acquisition: int | None = None
        self._segment = 0
        self._first_samples: list[int] = []
        self._offset = 0  # the acquisition's sample numbers less the stream's
        self._next = 0  # the acquisition's number for the sample that is expected next
        self._suspect: Block | None = None

    @property
    def address(self) -> str | None:
        """Where the spikes are published."""
        return None if self._publisher is None else self._publisher.address

    @property
    def current_sample(self) -> int:
        """The acquisition's sample number at this moment, as far as the blocks' arrival times tell."""
        return max(self._next, self._clock.sample_at(time.perf_counter()))

    def blank(self, start_sample: int, stop_sample: int) -> None:
        """Ignore the signal between two of the acquisition's sample numbers. Call it before giving a stimulus."""
        self._stream.blank(start_sample - self._offset, stop_sample - self._offset)

    def stop(self) -> None:
        """Make `run` return. Safe from the callback, another thread or a signal handler."""
        self._stopping = True

    def status(self) -> dict[str, Any]:
        """Counts, recent rates, latency, lag, load, lost and new units, pulses and faults."""
        return {
            **self._statistics.summary(),
            "lost_units": self._stream.lost_units.tolist(),
            "new_units": list(self._new_units),
            "segment_first_samples": list(self._first_samples),
            "pulses": 0 if self._trigger is None else len(self._trigger.pulses),
            "faults": dict(self._faults),
        }

    def run(
        self,
        callback: Callable[[np.ndarray], Any] | None = None,
        *,
        duration_s: float | None = None,
        on_status: Callable[[dict[str, Any]], Any] | None = None,
    ) -> dict[str, Any]:
        """Sort until the source ends, `stop` is called, Ctrl-C, or `duration_s` of signal. Returns the last `status`.

        `callback` gets fresh spikes with the fields ``sample_index`` (the acquisition's own), ``unit_index``,
        ``segment_index`` and ``latency_ms``. `on_status` is called twice a second.
        """
        if self._has_run:
            raise InputError("This LiveSorter has run. Make a new one, with a new folder.")
        self._has_run = True
        self._callback = callback
        with self._resources, short_collections:
            try:
                with self._triggering():
                    self._sort(math.inf if duration_s is None else duration_s * self._rate_hz, on_status)
            except KeyboardInterrupt:
                pass
            finally:
                self._report(on_status)
        return self.status()

    def _triggering(self) -> AbstractContextManager[None]:
        return nullcontext() if self._trigger is None else self._trigger._running(self._faults, stale_ms=self._stale_ms)

    def _sort(self, max_samples: float, on_status: Callable[[dict[str, Any]], Any] | None) -> None:
        reported_s = time.perf_counter()
        self._source.skip_to_present()
        while not (self._stopping or self._source.finished or self._statistics.sorted_samples >= max_samples):
            block = self._source.read(READ_TIMEOUT_S)
            if block is not None:
                self._screen(block)
            if time.perf_counter() - reported_s >= _REPORT_S:
                reported_s = time.perf_counter()
                self._report(on_status)
        self._stopping = True
        self._deliver(self._stream.flush())

    def _report(self, on_status: Callable[[dict[str, Any]], Any] | None) -> None:
        status = self.status()
        self._statistics.mark_report()
        if self._recorder is not None:
            self._recorder.write(status)
        if on_status is not None:
            on_status(status)

    def _reject(self, suspect: Block | None) -> None:
        if suspect is not None:
            self._faults.report("malformed_message", f"a stray block at sample {suspect.first_sample}")

    def _screen(self, block: Block) -> None:
        """A jump in the sample numbers is believed only when the next block agrees, since it may be a bad header."""
        suspect = self._suspect
        self._suspect = None
        gap = block.first_sample - self._next
        if self._acquisition is None:
            self._take(block)
        elif gap == 0:
            self._reject(suspect)
            # Where the samples run on, a jump in the message numbers was no restart.
            self._acquisition = block.acquisition
            self._take(block)
        elif block.acquisition == self._acquisition and 0 < gap < _BELIEVED_GAP_S * self._rate_hz:
            self._take(block)
        elif suspect is not None and 0 <= block.first_sample - suspect.stop_sample < _CONFIRMING_GAP_S * self._rate_hz:
            self._take(suspect)
            self._take(block)
        else:
            self._reject(suspect)
            self._suspect = block

    def _start_segment(self, block: Block) -> None:
        if self._acquisition is not None:
            self._faults.report("restarted_acquisition", f"sample numbers start again at {block.first_sample}")
            self._deliver(self._stream.skip(round(_BETWEEN_SEGMENTS_S * self._rate_hz)))
            self._segment += 1
            self._clock = SampleClock(self._rate_hz, tolerance_s=self._stale_ms / 1000)
        self._acquisition = block.acquisition
        self._next = block.first_sample
        self._offset = block.first_sample - self._stream.num_samples
        self._first_samples.append(block.first_sample)

    def _follow_numbers(self, block: Block, now_s: float) -> None:
        """Bring the segment, the expected sample and the clock up to date."""
        gap = block.first_sample - self._next
        if block.acquisition != self._acquisition or not 0 <= gap < _MAX_GAP_S * self._rate_hz:
            self._start_segment(block)
        elif gap:
            self._faults.report("skipped_samples", f"{gap} never came before sample {block.first_sample}", count=gap)
        self._next = block.stop_sample
        if self._clock.arrived(self._next, now_s, block.waited):
            self._faults.report("paused_acquisition", "the signal stopped for a while without a gap in its numbers")

    def _take(self, block: Block) -> None:
        start_s = time.perf_counter()
        self._follow_numbers(block, start_s)
        lag_s = self._clock.age_s(block.stop_sample, start_s)
        self._statistics.lag_s = lag_s
        if lag_s > self._max_lag_s:
            self._faults.report("dropped_samples", f"{lag_s:.1f} s behind; catching up", count=len(block.traces))
            return
        missing = block.first_sample - self._offset - self._stream.num_samples
        if missing:
            self._deliver(self._stream.skip(missing))
        self._blank_pulses(block)
        spikes = self._push(block.traces)
        self._statistics.add_block(samples=len(block.traces), busy_s=time.perf_counter() - start_s)
        self._deliver(spikes)

    def _blank_pulses(self, block: Block) -> None:
        if self._trigger is None:
            return
        clock = self._clock
        blanks_s = self._trigger._blanks_in(clock.time_of(block.first_sample), clock.time_of(block.stop_sample))
        for start_s, stop_s in blanks_s:
            self.blank(clock.sample_at(start_s) - 1, clock.sample_at(stop_s))

    def _push(self, traces: np.ndarray) -> np.ndarray:
        """The backlog counts only the time spent sorting, since hurrying would not help against a late source."""
        start_s = _clocks_s()
        spikes = self._stream.push(self._adapter(traces))
        self._backlogs_s = np.maximum(self._backlogs_s + _clocks_s() - start_s - len(traces) / self._rate_hz, 0)
        self._stream._set_late(self._keeps_up and bool(self._backlogs_s.min() > _MAX_BACKLOG_S))
        return spikes

    def _announce(self, unit: dict[str, Any]) -> None:
        unit = unit | {"sample_index": unit["sample_index"] + self._offset, "segment_index": self._segment}
        self._new_units.append(unit)
        self._statistics.add_unit()
        if self._publisher is not None:
            self._publisher.announce(unit)

    def _deliver(self, found: np.ndarray) -> None:
        for unit in self._stream.new_units[len(self._new_units) :]:
            self._announce(unit)
        if not len(found):
            return
        now_s = time.perf_counter()
        spikes = np.empty(len(found), LIVE_SPIKE)
        spikes["sample_index"] = found["sample_index"] + self._offset
        spikes["unit_index"] = found["unit_index"]
        spikes["segment_index"] = self._segment
        spikes["latency_ms"] = 1000 * self._clock.age_s(spikes["sample_index"], now_s)
        is_fresh = spikes["latency_ms"] <= self._stale_ms
        fresh = spikes[is_fresh]
        stale = spikes[~is_fresh]

        if self._trigger is not None and not self._stopping and self._clock.has_caught_up:
            self._trigger._offer(fresh, now_s=now_s, source=self._source)
        if self._publisher is not None and len(fresh):
            self._publisher.send(FRESH, fresh)
        if self._publisher is not None and len(stale):
            self._publisher.send(STALE, stale)
        if self._recorder is not None:
            self._recorder.add(spikes)
        self._statistics.add_spikes(spikes)
        if len(stale):
            oldest_ms = stale["latency_ms"].max()
            self._faults.report("stale_spikes", f"{oldest_ms:.0f} ms old; saved, but not acted on", count=len(stale))
        if self._callback is not None and len(fresh):
            self._callback(fresh)
            spent_s = time.perf_counter() - now_s
            if spent_s > _STALL_S:
                self._faults.report("stalled_consumer", f"the callback took {spent_s:.2f} s")
