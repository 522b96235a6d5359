"""Reading a recording in chunks with margins."""

import threading
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording

from .filters import GOOD, STUCK, CausalFilter, as_floats

# A spike is not reported, or learnt from, if a sample this close to it is masked.
CLEAR_BEFORE_MS = 0.5
CLEAR_AFTER_MS = 1.0

_ZERO_PHASE_SETTLING_CYCLES = 3  # of the band's lowest frequency
_BRIDGING_CORNER_RATIO = 30  # the causal filter runs this far below the band: it bridges gaps, and leaves shapes alone
_ZERO_PHASE_MAX_CORNER_SHARE = 0.45  # of the sampling rate


class Span(NamedTuple):
    segment: int
    start: int
    stop: int

    @property
    def samples(self) -> int:
        return self.stop - self.start


@dataclass(frozen=True)
class Chunk:
    """A filtered span with its margins, in units of the noise."""

    span: Span
    margin: int
    traces: np.ndarray  # (samples, channels)
    flags: np.ndarray

    @property
    def first_sample(self) -> int:
        return self.span.start - self.margin

    @property
    def inside(self) -> slice:
        """The rows of the span itself."""
        return slice(self.margin, self.margin + self.span.samples)

    def owns(self, samples: np.ndarray) -> np.ndarray:
        """Which indices into `traces` lie in the span itself."""
        return (samples >= self.inside.start) & (samples < self.inside.stop)

    def is_clear(self, samples: np.ndarray, channels: np.ndarray, *, before: int, after: int) -> np.ndarray:
        """Which events have no masked sample near them."""
        window = (samples[:, None] + np.arange(-before, after + 1)).clip(0, len(self.flags) - 1)
        return ~self.flags[window, channels[:, None]].any(axis=1)

    def count_masked(self) -> np.ndarray:
        """Each channel's masked samples in the span."""
        flags = self.flags[self.inside]
        if not flags.any():  # the usual case, and much faster to find out
            return np.zeros(flags.shape[1], int)
        return (flags != GOOD).sum(axis=0)


class Source:
    """Chosen channels of a recording, with NaN in its blind periods and beyond its ends."""

    def __init__(
        self,
        recording: BaseRecording,
        channels: np.ndarray,
        *,
        blind: np.ndarray,
        gains: np.ndarray,
        stuck_samples: np.ndarray,
    ) -> None:
        self.recording = recording
        self.channels = channels
        self.blind = blind
        self.gains = gains
        self.stuck_samples = stuck_samples
        self.rate_hz = float(recording.sampling_frequency)
        self.lengths = [int(recording.get_num_samples(index)) for index in range(recording.get_num_segments())]
        # For each segment, a row of starts and a row of stops.
        self._blind_bounds = [blind[blind[:, 0] == segment, 1:].T.copy() for segment in range(len(self.lengths))]
        self._reads_all_in_order = np.array_equal(channels, np.arange(recording.get_num_channels()))
        self._lock = threading.Lock()  # many readers seek in one shared file handle

    def select(self, rows: np.ndarray) -> "Source":
        return Source(
            self.recording,
            self.channels[rows],
            blind=self.blind,
            gains=self.gains[rows],
            stuck_samples=self.stuck_samples[rows],
        )

    @property
    def channel_ids(self) -> np.ndarray:
        return self.recording.channel_ids[self.channels]

    def samples(self, duration_ms: float) -> int:
        return round(duration_ms * self.rate_hz / 1000)

    def seconds(self, spans: list[Span]) -> float:
        return sum(span.samples for span in spans) / self.rate_hz

    def timeline_start(self, segment: int) -> int:
        """Where a segment starts when all are laid end to end."""
        return sum(self.lengths[:segment])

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
        return [span for span in self.spans(samples) if not self._is_wholly_blind(span)]

    def spread_spans(self, samples: int, total_s: float) -> list[Span]:
        """Spans of at most `total_s` in all, spread evenly over the recording."""
        spans = self.open_spans(samples)
        count = max(1, int(np.ceil(total_s * self.rate_hz / samples)))
        if len(spans) <= count:
            return spans
        return [spans[index] for index in np.linspace(0, len(spans) - 1, count).round().astype(int)]

    def _is_wholly_blind(self, span: Span) -> bool:
        return any(start <= span.start and stop >= span.stop for start, stop in self._blind_in(span))

    def _blind_in(self, span: Span) -> list[list[int]]:
        """The start and stop of each blind period that overlaps the span."""
        bounds = self._blind_bounds[span.segment]
        starts, stops = bounds
        first = np.searchsorted(stops, span.start, "right")
        last = np.searchsorted(starts, span.stop)
        return bounds[:, first:last].T.tolist()

    def read(self, span: Span, margin: int = 0) -> np.ndarray:
        """Unscaled (samples, channels) values."""
        wanted = Span(span.segment, span.start - margin, span.stop + margin)
        start = max(wanted.start, 0)
        stop = min(wanted.stop, self.lengths[span.segment])
        with self._lock:
            traces = self.recording.get_traces(segment_index=span.segment, start_frame=start, end_frame=stop)
        if not self._reads_all_in_order:
            traces = np.take(traces, self.channels, axis=1)
        traces = as_floats(traces)
        if (start, stop) != (wanted.start, wanted.stop):
            traces = np.pad(traces, ((start - wanted.start, wanted.stop - stop), (0, 0)), constant_values=np.nan)
        for blind_start, blind_stop in self._blind_in(wanted):
            traces[max(blind_start - wanted.start, 0) : blind_stop - wanted.start] = np.nan
        return traces

    def new_filter(self, band_hz: tuple[float, float]) -> CausalFilter:
        return CausalFilter(self.rate_hz, band_hz, gains=self.gains, stuck_samples=self.stuck_samples)

    def _mask_stuck_runs(self, raw: np.ndarray, flags: np.ndarray) -> None:
        """The filter notices a stuck channel late. Offline we can go back and take out the jump that began it."""
        is_stuck = flags == STUCK
        for sample, channel in zip(*np.nonzero(is_stuck[1:] & ~is_stuck[:-1])):
            raw[max(sample - int(self.stuck_samples[channel]), 0) : sample + 1, channel] = np.nan
        raw[is_stuck] = np.nan

    def filtered(self, span: Span, *, margin: int, band_hz: tuple[float, float]) -> Chunk:
        raw = self.read(span, margin)
        traces, flags = self.new_filter(band_hz)(raw)
        if flags.max() == STUCK:
            self._mask_stuck_runs(raw, flags)
            traces, flags = self.new_filter(band_hz)(raw)
        # The ends of a segment are no fault.
        flags[: max(margin - span.start, 0)] = GOOD
        flags[self.lengths[span.segment] - span.start + margin :] = GOOD
        return Chunk(span, margin, traces, flags)

    def zero_phase(self, span: Span, *, margin: int, band_hz: tuple[float, float]) -> Chunk:
        """For showing and measuring waveforms, which the causal filter reshapes. The margin is widened as needed."""
        import scipy.signal  # slow to import, and sorting does not need it

        bottom_hz, top_hz = band_hz
        settling = self.samples(1000 * _ZERO_PHASE_SETTLING_CYCLES / bottom_hz)
        chunk = self.filtered(span, margin=margin + settling, band_hz=(bottom_hz / _BRIDGING_CORNER_RATIO, np.inf))
        top_hz = min(top_hz, _ZERO_PHASE_MAX_CORNER_SHARE * self.rate_hz)
        sections = scipy.signal.butter(2, (bottom_hz, top_hz), "bandpass", fs=self.rate_hz, output="sos")
        traces = scipy.signal.sosfiltfilt(sections, np.ascontiguousarray(chunk.traces.T), padlen=0)
        return replace(chunk, traces=traces.T.astype(np.float32, order="C"))
