"""Reading a recording in chunks with margins."""

import copy
from collections import Counter
from dataclasses import replace

import numpy as np
from spikeinterface.core import BaseRecording

from ..core.spike_trains import SEGMENT_GAP
from ..core.turns import PortableLock
from .cleaning.patches import Patches
from .cleaning.plan import Plan
from .filters import BLIND, GOOD, STUCK, CausalFilter, as_floats, mask_equal_runs
from .motion.field import KnownMotion
from .motion.locate import Located
from .peaks import Peaks
from .spans import Chunk, Span, Weighting
from .zero_phase import filter_both_ways

# Chosen. The filter rings for the first time after a gap, and a slow wave's faint ends are not subtracted.
_RINGING_MS = 3.0
_SLOW_WAVE_TAILS_MS = 20.0
_ZERO_PHASE_SETTLING_CYCLES = 3  # of the band's lowest frequency
_BRIDGING_CORNER_RATIO = 30  # the causal filter runs this far below the band: it bridges gaps, and leaves shapes alone
_ZERO_PHASE_MAX_CORNER_SHARE = 0.45  # of the sampling rate


class Reader:
    """Shared by a source and its copies, so that all can let go of the recording at once."""

    def __init__(self, recording: BaseRecording) -> None:
        self.recording = recording
        self.lock = PortableLock()  # many readers seek in one shared file handle


class Source:
    """Chosen channels of a recording, cleaned by its `plan`, with NaN in its blind periods and beyond its ends."""

    def __init__(
        self,
        recording: BaseRecording,
        channels: np.ndarray,
        *,
        blind: np.ndarray,
        gains: np.ndarray,
        stuck_samples: np.ndarray,
    ) -> None:
        self.reader = Reader(recording)
        self.channels = channels
        self.blind = blind
        self.gains = gains
        self.stuck_samples = stuck_samples
        self.plan = Plan()
        # These are found with the plan.
        self.large_peaks = Peaks.none()  # segments lie SEGMENT_GAP apart
        self.located = Located.join([])
        self.later_motion: KnownMotion | None = None  # None in a fitted recording, and where no motion shows
        self.lost = Patches.none()  # missing or stuck samples
        self.hum_s: Counter[int] = Counter()  # by whole hertz
        self.rate_hz = float(recording.sampling_frequency)
        self.lengths = [int(recording.get_num_samples(index)) for index in range(recording.get_num_segments())]
        self.blind_patches = Patches.on_all_channels(blind, len(channels))
        self._reads_all_in_order = np.array_equal(channels, np.arange(recording.get_num_channels()))

    @property
    def recording(self) -> BaseRecording:
        return self.reader.recording

    def with_plan(self, plan: Plan) -> "Source":
        source = copy.copy(self)
        source.plan = plan
        return source

    def with_gains(self, gains: np.ndarray) -> "Source":
        source = copy.copy(self)
        source.gains = gains
        return source

    def without_reference(self) -> "Source":
        return self.with_plan(replace(self.plan, reference=None))

    def without_blind_periods(self) -> "Source":
        source = copy.copy(self)
        source.blind = self.blind[:0]
        source.blind_patches = Patches.none()
        return source

    def up_to(self, last: Span) -> "Source":
        """As if the recording ended with that span."""
        source = copy.copy(self)
        source.lengths = [*self.lengths[: last.segment], last.stop]
        return source

    def for_learning(self) -> "Source":
        """Also flags the samples near a channel that is out of order, where spikes do not have their usual shape."""
        return self.with_plan(self.plan.for_learning())

    def select(self, rows: np.ndarray) -> "Source":
        """Without the plan."""
        return Source(
            self.recording,
            self.channels[rows],
            blind=self.blind,
            gains=self.gains[rows],
            stuck_samples=self.stuck_samples[rows],
        )

    def covering(self, rows: np.ndarray) -> tuple["Source", np.ndarray]:
        """A source that reads as few channels as give those their values here; and their places in it."""
        plan = self.plan
        if plan.corrections or len(plan.masks) or len(plan.slow_waves) or plan.periods or plan.reference:
            return self, rows
        return self.select(rows).with_plan(plan), np.arange(len(rows))

    @property
    def channel_ids(self) -> np.ndarray:
        return self.recording.channel_ids[self.channels]

    def samples(self, duration_ms: float) -> int:
        return round(duration_ms * self.rate_hz / 1000)

    def seconds(self, spans: list[Span]) -> float:
        return sum(span.samples for span in spans) / self.rate_hz

    def clock_s(self, segment: int, samples: np.ndarray) -> np.ndarray:
        """Times on the recording's own clock."""
        return self.recording.sample_index_to_time(np.clip(samples, 0, self.lengths[segment] - 1), segment)

    def timeline_start(self, segment: int) -> int:
        """Where a segment starts when all are laid end to end."""
        return sum(self.lengths[:segment])

    def with_segment_gaps(self, times: np.ndarray) -> np.ndarray:
        """From that timeline to one on which segments lie SEGMENT_GAP apart."""
        starts = np.cumsum([0, *self.lengths[:-1]])
        segments = (np.searchsorted(starts, times, "right") - 1).clip(0)
        return (times - starts[segments]).clip(0) + segments * SEGMENT_GAP

    def disturbed_periods(self) -> np.ndarray:
        """Around blanks, masks and slow waves, which cleaning leaves traces of.

        The rows are their starts and their stops on that timeline, each in order.
        """
        segment_starts = np.cumsum([0, *self.lengths])
        periods = []
        for patches, reach_ms in (
            (self.blind_patches, _RINGING_MS),
            (self.plan.masks, _RINGING_MS),
            (self.plan.slow_waves, _SLOW_WAVE_TAILS_MS),
        ):
            table = patches.table[patches.table["segment"] < len(self.lengths)]
            reach = self.samples(reach_ms)
            periods.append(segment_starts[table["segment"]] + [table["start"] - reach, table["stop"] + reach])
        return np.sort(np.hstack(periods))

    def are_in_slow_waves(self, times: np.ndarray) -> np.ndarray:
        """For times whose segments lie SEGMENT_GAP apart."""
        return self.plan.slow_waves.cover(times, reach=self.samples(_SLOW_WAVE_TAILS_MS))

    def timeline_range(self, span: Span) -> tuple[int, int]:
        offset = self.timeline_start(span.segment)
        return offset + span.start, offset + span.stop

    def timeline_origin(self, chunk: Chunk) -> int:
        """The place of a chunk's first row on that timeline."""
        return self.timeline_start(chunk.span.segment) + chunk.first_sample

    def spans(self, samples: int) -> list[Span]:
        return [
            Span(segment, start, min(start + samples, length))
            for segment, length in enumerate(self.lengths)
            for start in range(0, length, samples)
        ]

    def open_spans(self, samples: int) -> list[Span]:
        """The spans that do not lie wholly in a blind period."""
        return [span for span in self.spans(samples) if not self.is_wholly_blind(span)]

    def spread_spans(self, samples: int, total_s: float) -> list[Span]:
        """Spans of at most `total_s` in all, spread evenly over the recording."""
        spans = self.open_spans(samples)
        count = max(1, int(np.ceil(total_s * self.rate_hz / samples)))
        if len(spans) <= count:
            return spans
        return [spans[index] for index in np.linspace(0, len(spans) - 1, count).round().astype(int)]

    def is_wholly_blind(self, span: Span) -> bool:
        blind = self.blind_patches.table[self.blind_patches.rows_in(span)]
        return bool(((blind["start"] <= span.start) & (blind["stop"] >= span.stop)).any())

    def _get_traces(self, span: Span) -> np.ndarray:
        with self.reader.lock:
            return self.recording.get_traces(segment_index=span.segment, start_frame=span.start, end_frame=span.stop)

    def _read_stored(self, wanted: Span) -> np.ndarray:
        stop = min(wanted.stop, self.lengths[wanted.segment])
        start = max(wanted.start, 0)
        traces = self._get_traces(Span(wanted.segment, start, stop))
        traces = as_floats(traces, None if self._reads_all_in_order else self.channels)
        if (start, stop) != (wanted.start, wanted.stop):
            traces = np.pad(traces, ((start - wanted.start, wanted.stop - stop), (0, 0)), constant_values=np.nan)
        return traces

    def _read_unless_stuck(self, wanted: Span) -> np.ndarray:
        """Once something is subtracted from a run of equal samples, the filter would no longer notice it."""
        longest = int(self.stuck_samples[np.isfinite(self.stuck_samples)].max(initial=0))
        traces = self._read_stored(wanted.widened(longest))
        mask_equal_runs(traces, self.stuck_samples.astype(float))
        return traces[longest : longest + wanted.samples]

    def read(self, span: Span, margin: int = 0) -> np.ndarray:
        """Unscaled (samples, channels) values."""
        wanted = span.widened(margin)
        corrections = [correction for correction in self.plan.corrections if correction.touches(wanted)]
        traces = self._read_unless_stuck(wanted) if corrections else self._read_stored(wanted)
        for correction in corrections:
            correction.subtract(traces, wanted)
        self.plan.masks.fill(traces, wanted, np.nan)
        self.blind_patches.fill(traces, wanted, np.nan)
        return traces

    def _new_filter(self, band_hz: tuple[float, float]) -> CausalFilter:
        return CausalFilter(
            self.rate_hz,
            band_hz,
            gains=self.gains,
            stuck_samples=self.stuck_samples,
            max_bridged_step=self.plan.max_bridged_step,
        )

    def _clean(self, traces: np.ndarray, flags: np.ndarray, span: Span) -> tuple[Weighting, ...]:
        """Finish the cleaning of a span that was read and filtered, in place."""
        weightings = self.plan.clean(traces, flags, span, rate_hz=self.rate_hz)
        self.blind_patches.fill(flags, span, BLIND)
        return weightings

    def _mask_stuck_runs(self, raw: np.ndarray, flags: np.ndarray) -> None:
        """The filter notices a stuck channel late. Offline we can go back and take out the jump that began it."""
        is_stuck = flags == STUCK
        for sample, channel in zip(*np.nonzero(is_stuck[1:] & ~is_stuck[:-1])):
            raw[max(sample - int(self.stuck_samples[channel]), 0) : sample + 1, channel] = np.nan
        raw[is_stuck] = np.nan

    def _is_read_as_stored(self, wanted: Span) -> bool:
        """Whether `read` would neither add, mask nor subtract anything."""
        if wanted.start < 0 or wanted.stop > self.lengths[wanted.segment]:
            return False
        if len(self.blind_patches.rows_in(wanted)) or len(self.plan.masks.rows_in(wanted)):
            return False
        return not any(correction.touches(wanted) for correction in self.plan.corrections)

    def read_on(self, rows: np.ndarray, span: Span, margin: int) -> np.ndarray:
        """Those channels of what `read` gives. Where nothing is corrected, the others are not converted."""
        wanted = span.widened(margin)
        if self._is_read_as_stored(wanted):
            return as_floats(self._get_traces(wanted), self.channels[rows])
        return self.read(span, margin).take(rows, axis=1)

    def filtered(self, span: Span, *, margin: int, band_hz: tuple[float, float]) -> Chunk:
        wanted = span.widened(margin)
        # The usual case needs no copy as floats, which would take as long as filtering.
        if self.recording.get_dtype() == np.int16 and self._is_read_as_stored(wanted):
            stored = np.ascontiguousarray(self._get_traces(wanted))
            traces, flags = self._new_filter(band_hz).of_stored(stored, self.channels)
            if flags.max() == GOOD:
                return Chunk(span, margin, traces, flags, weightings=self._clean(traces, flags, wanted))
        return self.filter_raw(self.read(span, margin), span, margin=margin, band_hz=band_hz)

    def filter_raw(self, raw: np.ndarray, span: Span, *, margin: int, band_hz: tuple[float, float]) -> Chunk:
        """For a caller that needs what `read` gave, too."""
        traces, flags = self._new_filter(band_hz)(raw)
        if flags.max() == STUCK:
            self._mask_stuck_runs(raw, flags)
            traces, flags = self._new_filter(band_hz)(raw)
        weightings = self._clean(traces, flags, span.widened(margin))
        # The ends of a segment are no fault.
        flags[: max(margin - span.start, 0)] = GOOD
        flags[self.lengths[span.segment] - span.start + margin :] = GOOD
        return Chunk(span, margin, traces, flags, weightings)

    def zero_phase(self, span: Span, *, margin: int, band_hz: tuple[float, float]) -> Chunk:
        """For showing and measuring waveforms, which the causal filter reshapes. The margin is widened as needed."""
        bottom_hz, top_hz = band_hz
        settling = self.samples(1000 * _ZERO_PHASE_SETTLING_CYCLES / bottom_hz)
        chunk = self.filtered(span, margin=margin + settling, band_hz=(bottom_hz / _BRIDGING_CORNER_RATIO, np.inf))
        top_hz = min(top_hz, _ZERO_PHASE_MAX_CORNER_SHARE * self.rate_hz)
        return replace(chunk, traces=filter_both_ways(chunk.traces, self.rate_hz, (bottom_hz, top_hz)))
