"""Reading a recording in chunks with margins."""

import threading
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from spikeinterface.core import BaseRecording

from .filters import GOOD, STUCK, CausalFilter, as_floats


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

    def owns(self, samples: np.ndarray) -> np.ndarray:
        """Which indices into `traces` lie in the span itself."""
        return (samples >= self.margin) & (samples < self.margin + self.span.samples)

    def is_clear(self, samples: np.ndarray, channels: np.ndarray, before: int, after: int) -> np.ndarray:
        """Which events have no masked sample near them."""
        window = (samples[:, None] + np.arange(-before, after + 1)).clip(0, len(self.flags) - 1)
        return ~self.flags[window, channels[:, None]].any(axis=1)


class Source:
    """Chosen channels of a recording, with NaN in its blind periods and beyond its ends."""

    def __init__(
        self,
        recording: BaseRecording,
        channels: np.ndarray,
        blind: np.ndarray,
        gains: np.ndarray,
        stuck_samples: np.ndarray,
    ) -> None:
        self.recording, self.channels, self.blind = recording, channels, blind
        self.gains, self.stuck_samples = gains, stuck_samples
        self.rate_hz = float(recording.sampling_frequency)
        self.lengths = [int(recording.get_num_samples(index)) for index in range(recording.get_num_segments())]
        self._blind = [blind[blind[:, 0] == segment, 1:].T.copy() for segment in range(len(self.lengths))]
        self._in_order = np.array_equal(channels, np.arange(recording.get_num_channels()))
        self._lock = threading.Lock()  # many readers seek in one shared file handle

    def select(self, rows: np.ndarray) -> "Source":
        return Source(self.recording, self.channels[rows], self.blind, self.gains[rows], self.stuck_samples[rows])

    def samples(self, duration_ms: float) -> int:
        return round(duration_ms * self.rate_hz / 1000)

    def timeline_start(self, segment: int) -> int:
        """Where a segment starts when all are laid end to end."""
        return sum(self.lengths[:segment])

    def spans(self, samples: int) -> list[Span]:
        return [
            Span(segment, start, min(start + samples, length))
            for segment, length in enumerate(self.lengths)
            for start in range(0, length, samples)
        ]

    def open_spans(self, samples: int) -> list[Span]:
        """The spans that do not lie wholly in a blind period."""
        spans = self.spans(samples)
        return [span for span in spans if not any(a <= span.start and b >= span.stop for a, b in self.blind_in(span))]

    def blind_in(self, span: Span) -> list[list[int]]:
        starts, stops = bounds = self._blind[span.segment]
        return bounds[:, np.searchsorted(stops, span.start, "right") : np.searchsorted(starts, span.stop)].T.tolist()

    def spread_spans(self, samples: int, total_s: float) -> list[Span]:
        """Spans of at most `total_s` in all, spread evenly over the recording."""
        spans = self.open_spans(samples)
        count = max(1, int(np.ceil(total_s * self.rate_hz / samples)))
        if len(spans) <= count:
            return spans
        return [spans[index] for index in np.linspace(0, len(spans) - 1, count).round().astype(int)]

    def read(self, span: Span, margin: int = 0) -> np.ndarray:
        """Unscaled (samples, channels) values."""
        first, last = span.start - margin, span.stop + margin
        start, stop = max(first, 0), min(last, self.lengths[span.segment])
        with self._lock:
            traces = self.recording.get_traces(segment_index=span.segment, start_frame=start, end_frame=stop)
        traces = as_floats(traces if self._in_order else np.take(traces, self.channels, axis=1))
        if (start, stop) != (first, last):
            traces = np.pad(traces, ((start - first, last - stop), (0, 0)), constant_values=np.nan)
        for blind_start, blind_stop in self.blind_in(Span(span.segment, first, last)):
            traces[max(blind_start - first, 0) : blind_stop - first] = np.nan
        return traces

    def filtered(self, span: Span, margin: int, band_hz: tuple[float, float]) -> Chunk:
        raw = self.read(span, margin)
        traces, flags = CausalFilter(self.rate_hz, band_hz, self.gains, self.stuck_samples)(raw)
        if flags.max() == STUCK:
            # The filter notices a stuck channel late. Offline we can go back and take out the jump that began it.
            for sample, channel in zip(*np.nonzero((flags[1:] == STUCK) & (flags[:-1] != STUCK))):
                raw[max(sample - int(self.stuck_samples[channel]), 0) : sample + 1, channel] = np.nan
            raw[flags == STUCK] = np.nan
            traces, flags = CausalFilter(self.rate_hz, band_hz, self.gains, self.stuck_samples)(raw)
        flags[: max(margin - span.start, 0)] = GOOD
        flags[self.lengths[span.segment] - span.start + margin :] = GOOD
        return Chunk(span, margin, traces, flags)

    def zero_phase(self, span: Span, margin: int, band_hz: tuple[float, float]) -> Chunk:
        """For showing and measuring waveforms, which the causal filter reshapes. The margin is widened as needed."""
        chunk = self.filtered(span, margin + self.samples(3000 / band_hz[0]), (band_hz[0] / 30, np.inf))
        import scipy.signal  # slow to import, and sorting does not need it

        corners_hz = band_hz[0], min(band_hz[1], 0.45 * self.rate_hz)
        sections = scipy.signal.butter(2, corners_hz, "bandpass", fs=self.rate_hz, output="sos")
        traces = scipy.signal.sosfiltfilt(sections, np.ascontiguousarray(chunk.traces.T), padlen=0)
        return replace(chunk, traces=traces.T.astype(np.float32, order="C"))
