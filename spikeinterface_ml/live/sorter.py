"""The live loop: read, sort, publish, save."""

import math
import time
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..rt_sort.model import RTSortModel
from .adapter import Adapter
from .clock import SampleClock
from .publisher import FRESH, LIVE_SPIKE, STALE, SpikePublisher
from .recorder import Recorder
from .source import Block, LiveSource

_REPORT_S, _STALL_S = 0.5, 0.1
_RECENT_SPIKES, _RECENT_REPORTS = 2000, 10
_MAX_SKIP_S = 24 * 3600.0


class LiveSorter:
    """Sorts a source with an RT-Sort model. There is one thread and no queue of its own.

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
    ) -> None:
        if not isinstance(model, RTSortModel):
            raise InputError(f"Live sorting needs an RT-Sort model, not a {type(model).__name__}. Fit 'rt_sort'.")
        if not 0 < stale_ms <= 1000 * max_lag_s:
            raise InputError(f"stale_ms={stale_ms} must be above 0 and within max_lag_s={max_lag_s}.")
        self._source, self._faults, self._rate_hz = source, source.faults, source.sampling_frequency
        self._adapter, self._stale_ms, self._max_lag_s = Adapter(source, model._fitted.calibration), stale_ms, max_lag_s
        self._stream = model.stream(follow_drift=follow_drift)
        with ExitStack() as resources:
            self._publisher = None if publish is None else resources.enter_context(SpikePublisher(publish))
            self._recorder = None if folder is None else Recorder(Path(folder), model)
            if self._recorder is not None:
                resources.callback(self._recorder.close)
            self._resources = resources.pop_all()
        self._clock = SampleClock(self._rate_hz, stale_ms / 1000)
        self._acquisition: int | None = None
        self._suspect: Block | None = None
        self._segment = self._offset = self._next = self._sorted = 0
        self._first_samples: list[int] = []
        self._callback: Callable[[np.ndarray], Any] | None = None
        self._stopping = self._has_run = False
        self._lag_s = self._busy_s = 0.0
        self._counts = np.zeros(len(model.unit_ids), np.int64)
        self._history = deque([(0, self._counts.copy())], _RECENT_REPORTS)
        self._latencies_ms: deque[float] = deque(maxlen=_RECENT_SPIKES)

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
        """Counts, recent rates, latency, lag, load and faults."""
        seconds, (samples, counts) = self._sorted / self._rate_hz, self._history[0]
        median_ms, p99_ms = (
            np.percentile(self._latencies_ms, [50, 99]).round(2).tolist() if self._latencies_ms else (None, None)
        )
        return {
            "sorted_s": round(seconds, 3),
            "spikes": int(self._counts.sum()),
            "rates_hz": ((self._counts - counts) * self._rate_hz / max(self._sorted - samples, 1)).round(2).tolist(),
            "latency_ms": median_ms,
            "latency_p99_ms": p99_ms,
            "lag_ms": round(1000 * self._lag_s, 2),
            "load": round(self._busy_s / max(seconds, 1e-9), 3),
            "lost_units": self._stream.lost_units.tolist(),
            "segment_first_samples": list(self._first_samples),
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
        self._callback, self._has_run = callback, True
        limit, reported_s = math.inf if duration_s is None else duration_s * self._rate_hz, time.perf_counter()
        with self._resources:
            try:
                self._source.skip_to_present()
                while not (self._stopping or self._source.finished or self._sorted >= limit):
                    if (block := self._source.read(0.1)) is not None:
                        self._screen(block)
                    if time.perf_counter() - reported_s >= _REPORT_S:
                        reported_s = time.perf_counter()
                        self._report(on_status)
                self._deliver(self._stream.flush())
            except KeyboardInterrupt:
                pass
            finally:
                self._report(on_status)
        return self.status()

    def _report(self, on_status: Callable[[dict[str, Any]], Any] | None) -> None:
        status = self.status()
        self._history.append((self._sorted, self._counts.copy()))
        if self._recorder is not None:
            self._recorder.write(status)
        if on_status is not None:
            on_status(status)

    def _screen(self, block: Block) -> None:
        """A jump in the sample numbers is believed only when the next block agrees, since it may be a bad header."""
        suspect, self._suspect = self._suspect, None
        if self._acquisition is None or block.first_sample == self._next:
            if suspect is not None:
                self._faults.report("malformed_message", f"a stray block at sample {suspect.first_sample}")
            # Where the samples run on, a jump in the message numbers was no restart.
            self._acquisition = block.acquisition if self._acquisition is not None else None
            self._take(block)
        elif block.acquisition == self._acquisition and 0 < block.first_sample - self._next < self._rate_hz / 10:
            self._take(block)
        elif (
            suspect is not None and 0 <= block.first_sample - suspect.first_sample - len(suspect.traces) < self._rate_hz
        ):
            self._take(suspect)
            self._take(block)
        else:
            if suspect is not None:
                self._faults.report("malformed_message", f"a stray block at sample {suspect.first_sample}")
            self._suspect = block

    def _start_segment(self, block: Block) -> None:
        if self._acquisition is not None:
            self._faults.report("restarted_acquisition", f"sample numbers start again at {block.first_sample}")
            self._deliver(self._stream.skip(round(self._rate_hz / 20)))
            self._segment, self._clock = self._segment + 1, SampleClock(self._rate_hz, self._stale_ms / 1000)
        self._acquisition, self._next = block.acquisition, block.first_sample
        self._offset = block.first_sample - self._stream.num_samples
        self._first_samples.append(block.first_sample)

    def _take(self, block: Block) -> None:
        start_s, gap = time.perf_counter(), block.first_sample - self._next
        if block.acquisition != self._acquisition or not 0 <= gap < _MAX_SKIP_S * self._rate_hz:
            self._start_segment(block)
        elif gap:
            self._faults.report("skipped_samples", f"{gap} never came before sample {block.first_sample}", gap)
        self._next = block.first_sample + len(block.traces)
        if self._clock.arrived(self._next, start_s, block.waited):
            self._faults.report("paused_acquisition", "the signal stopped for a while without a gap in its numbers")
        self._lag_s = self._clock.age_s(self._next, start_s)
        if self._lag_s > self._max_lag_s:
            self._faults.report("dropped_samples", f"{self._lag_s:.1f} s behind; catching up", len(block.traces))
            return
        if missing := block.first_sample - self._offset - self._stream.num_samples:
            self._deliver(self._stream.skip(missing))
        was_checked, changes = self._adapter.is_checked, self._faults["changed_gain"]
        spikes = self._stream.push(self._adapter(block.traces))
        self._sorted, self._busy_s = self._sorted + len(block.traces), self._busy_s + time.perf_counter() - start_s
        if not was_checked and self._faults["changed_gain"] > changes:
            self._stream.blank(self._stream.num_samples, self._stream.num_samples + round(self._rate_hz / 100))
        self._deliver(spikes)

    def _deliver(self, found: np.ndarray) -> None:
        if not len(found):
            return
        spikes, now_s = np.empty(len(found), LIVE_SPIKE), time.perf_counter()
        spikes["sample_index"], spikes["unit_index"] = found["sample_index"] + self._offset, found["unit_index"]
        spikes["segment_index"], spikes["latency_ms"] = (
            self._segment,
            1000 * self._clock.age_s(spikes["sample_index"], now_s),
        )
        is_fresh = spikes["latency_ms"] <= self._stale_ms
        fresh, stale = spikes[is_fresh], spikes[~is_fresh]
        for topic, own in ((FRESH, fresh), (STALE, stale)):
            if self._publisher is not None and len(own):
                self._publisher.send(topic, own)
        if self._recorder is not None:
            self._recorder.add(spikes)
        np.add.at(self._counts, spikes["unit_index"], 1)
        self._latencies_ms.extend(spikes["latency_ms"].tolist())
        if len(stale):
            self._faults.report(
                "stale_spikes", f"{stale['latency_ms'].max():.0f} ms old; saved, but not acted on", len(stale)
            )
        if self._callback is not None and len(fresh):
            self._callback(fresh)
            if (spent_s := time.perf_counter() - now_s) > _STALL_S:
                self._faults.report("stalled_consumer", f"the callback took {spent_s:.2f} s")
