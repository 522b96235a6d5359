"""Subtracting the mains and steady tones.

Each second, the channels' mean is searched for cycles. Every channel then gets its own waveform of each: in a recording
from that same second, and in a stream from the seconds before.
"""

from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numba import njit

from ..filters import GOOD, SETTLING_MS, frequency_response
from ..noise_scale import robust_size
from ..spans import Chunk, Span
from .cycles import CLIP_SIZE, NO_LIMIT, Course, Cycle, Lesson, fit_harmonics, fold, subtract_waves, waves_of
from .lines import are_pulses, find_cycles

if TYPE_CHECKING:
    from ..source import Source

BLOCK_MS = 1000
BLOCK_MARGIN_MS = 50
_FADE_MS = 20  # on each side of a block's edge, so that no step is left there
_KEPT_BLOCKS_TIMES_CHANNELS = 2**12  # of fits, since fitting units reads the same blocks many times

# All tuned.
_MIN_GOOD_SHARE = 0.9  # of the channels, at a sample that is used
_NOISIER_FACTOR = 1.3  # a channel this much noisier than the others is searched on its own too
_MIN_POWER = 0.05  # of a cycle on some channel; a fit to noise alone has a third of this
_MIN_FILTER_GAIN = 0.01
# A pulse is a cell's, unless nearly all channels have this share of it: of a few, which a cell may reach, or of many.
_SHARED_PULSE_SIZES = (0.65, 0.2)
_MANY_CHANNELS = 8
_MIN_CORRELATION = 0.8
_CELLS_CREST = 5.0  # a wave's peak over its typical size; the mains have 1 to 4
_MEMORY_S = 0.7  # of a stream's waveforms
_UNCLIPPED_S = 0.3  # until they have come close


def _are_cells(waves: np.ndarray) -> np.ndarray:
    """Which channels of (bins, channels) waves may show cells that a stimulus drives. The units explain those.

    Interference has one waveform wherever it shows, but each cell fires at its own time and place.
    """
    peaks = np.abs(waves).max(axis=0)
    largest = waves[:, peaks.argmax()]
    is_alike = np.abs(largest @ waves) > _MIN_CORRELATION * np.linalg.norm(largest) * np.linalg.norm(waves, axis=0)
    is_pulse = peaks > _CELLS_CREST * robust_size(waves)
    least = np.quantile(peaks * is_alike, 0.2, method="lower")
    is_shared = len(peaks) > 1 and least > _SHARED_PULSE_SIZES[len(peaks) >= _MANY_CHANNELS] * peaks.max()
    return is_pulse & (not is_shared)


def _are_subtracted(waves: np.ndarray) -> np.ndarray:
    """For waves in units of the noise."""
    is_hum = ~_are_cells(waves)
    return is_hum & ((waves[:, is_hum] ** 2).mean(axis=0) > _MIN_POWER).any()


def _usable_rows(flags: np.ndarray) -> np.ndarray:
    """Those that are not masked on most of the living channels."""
    if not np.count_nonzero(flags):
        return np.ones(len(flags), bool)
    counts = (flags == GOOD).sum(axis=1)
    return counts >= max(_MIN_GOOD_SHARE * counts.max(), 1)


class _Fit(NamedTuple):
    """Of one cycle to a block with its margins."""

    frequency_hz: float
    course: Course
    harmonics: np.ndarray  # (harmonics, channels), as they are before the filter


def _fit_block(chunk: Chunk, source: "Source", band_hz: tuple[float, float]) -> list[_Fit]:
    """Sought in the mean of the channels, and then in the noisiest one."""
    samples = chunk.first_sample + np.arange(len(chunk.traces))
    settled = max(chunk.first_sample, 0) + source.samples(SETTLING_MS) // 2
    is_inside = (samples >= settled) & (samples < source.lengths[chunk.span.segment])
    is_good = is_inside.copy()
    is_good[is_inside] = _usable_rows(chunk.flags[is_inside])
    traces = chunk.traces
    fits = []

    def subtract(cycle: Cycle) -> None:
        nonlocal traces
        harmonics = fit_harmonics(traces, cycle.course.where(is_good), is_used=cycle.harmonics[:, 0] != 0)
        waves = waves_of(harmonics)
        traces = traces.copy()
        subtract_waves(traces, cycle.course.where(is_good), waves)
        harmonics *= _are_subtracted(waves / robust_size(traces[chunk.inside]).clip(1e-30))
        response = frequency_response(np.arange(len(harmonics)) * cycle.frequency_hz, source.rate_hz, band_hz)
        undoing = np.conj(response) / (np.abs(response) ** 2).clip(_MIN_FILTER_GAIN**2)
        if harmonics.any():
            unfiltered = harmonics * undoing[:, None] / np.where(source.gains > 0, source.gains, np.inf)
            fits.append(_Fit(cycle.frequency_hz, cycle.course, unfiltered.astype(np.complex64)))

    noise = robust_size(traces[chunk.inside])
    is_alive = noise > 0
    if not is_alive.any():
        return []
    mixture = (is_alive / np.where(is_alive, noise, 1) / is_alive.sum()).astype(np.float32)
    for cycle in find_cycles(traces @ mixture, is_good, rate_hz=source.rate_hz, channel_noise=1.0):
        subtract(cycle)
        noise = robust_size(traces[chunk.inside])
    sizes = noise / np.where(source.gains > 0, source.gains, np.inf)
    if sizes.max() > _NOISIER_FACTOR * np.sort(sizes[is_alive])[(is_alive.sum() - 1) // 2]:
        for cycle in find_cycles(traces[:, sizes.argmax()], is_good, rate_hz=source.rate_hz):
            subtract(cycle)
    return fits


def blocks_of(source: "Source", span: Span) -> list[Span]:
    """The seconds that overlap a span. A segment's last block also takes what is left over."""
    samples = source.samples(BLOCK_MS)
    length = source.lengths[span.segment]
    last = max(length // samples - 1, 0)
    first, final = (min(max(sample // samples, 0), last) for sample in (span.start, span.stop - 1))
    return [
        Span(span.segment, index * samples, length if index == last else (index + 1) * samples)
        for index in range(first, final + 1)
    ]


class Hum:
    """A correction that fits each block of `source`, in that band, when it is first read."""

    def __init__(self, source: "Source", band_hz: tuple[float, float], quiet: set[Span] | None = None) -> None:
        self._source = source
        self._band_hz = band_hz
        self.quiet = quiet or set()  # the blocks that are known to have none
        self._fade = source.samples(_FADE_MS)
        self._margin = source.samples(BLOCK_MARGIN_MS)
        self._kept_fits = lru_cache(min(_KEPT_BLOCKS_TIMES_CHANNELS // len(source.channels) + 8, 64))(
            self._read_and_fit
        )

    def __reduce__(self) -> tuple[type, tuple["Source", tuple[float, float], set[Span]]]:
        """Another process gets it without the fits that it has kept."""
        return Hum, (self._source, self._band_hz, self.quiet)

    def _read_and_fit(self, block: Span) -> list[_Fit]:
        chunk = self._source.filtered(block, margin=self._margin, band_hz=self._band_hz)
        fits = _fit_block(chunk, self._source, self._band_hz)
        if not fits:
            self.quiet.add(block)
        return fits

    def _fits(self, block: Span) -> list[_Fit]:
        return [] if block in self.quiet else self._kept_fits(block)

    def frequencies_in(self, block: Span, chunk: Chunk | None) -> list[float]:
        """`chunk` saves reading a block without hum, if the caller has read it as this would."""
        if chunk is not None and block not in self.quiet and not _fit_block(chunk, self._source, self._band_hz):
            self.quiet.add(block)
        return [fit.frequency_hz for fit in self._fits(block)]

    def _fading(self, block: Span, samples: np.ndarray) -> np.ndarray:
        """A block's share of each sample."""
        rising = (samples - block.start + self._fade) / (2 * self._fade) if block.start else 1
        is_last = block.stop == self._source.lengths[block.segment]
        falling = 1 if is_last else (block.stop + self._fade - samples) / (2 * self._fade)
        return np.minimum(np.minimum(rising, falling), 1).astype(np.float32)

    def touches(self, span: Span) -> bool:
        return any(self._fits(block) for block in blocks_of(self._source, span.widened(self._fade)))

    def subtract(self, raw: np.ndarray, span: Span) -> None:
        for block in blocks_of(self._source, span.widened(self._fade)):
            rows = span.rows_of(block.start - self._fade, block.stop + self._fade)
            samples = span.start + np.arange(rows.start, rows.stop)
            for fit in self._fits(block):
                course = fit.course.select(samples - block.start + self._margin)
                subtract_waves(raw[rows], course.where(self._fading(block, samples)), waves_of(fit.harmonics))


@njit(cache=True, nogil=True, fastmath=True)
def _row_means(traces: np.ndarray) -> np.ndarray:
    """The same however the signal is cut, unlike BLAS."""
    means = np.empty(len(traces), np.float32)
    for row in range(len(traces)):
        means[row] = traces[row].sum() / traces.shape[1]
    return means


class _Followed:
    """One cycle in a stream. Each channel's waveform starts as that of their mean."""

    def __init__(self, cycle: Cycle, channels: int) -> None:
        self.cycle = cycle
        wave = waves_of(cycle.harmonics, bins_per_harmonic=4)  # each bin must come up every few cycles
        self.waves = np.repeat(wave, channels, axis=1)
        self.is_subtracted = np.repeat(~are_pulses(wave), channels)
        self.samples = 0  # so far

    def lesson(self, *, rate_hz: float, noise: float) -> Lesson:
        """At first the waves are the mean of all cycles so far, and later of the recent ones."""
        remembered = np.clip(self.samples, 2 * len(self.waves), _MEMORY_S * rate_hz)
        limit = CLIP_SIZE * noise if self.samples > _UNCLIPPED_S * rate_hz else NO_LIMIT
        shares = self.is_subtracted.astype(np.float32)
        return Lesson(self.waves, rate=len(self.waves) / remembered, limits=np.full_like(shares, limit), shares=shares)


class LiveHum:
    def __init__(self, channels: int, *, rate_hz: float, searched_samples: int) -> None:
        self._rate_hz = rate_hz
        self._channels = channels
        self._followed: list[_Followed] = []
        self._lessons: list[Lesson] = []
        # The channels' mean since the last search, before and after the cycles were subtracted.
        self._heard, self._left = np.zeros((2, searched_samples), np.float32)
        self._is_good = np.zeros(searched_samples, bool)
        self._filled = 0

    @property
    def frequencies_hz(self) -> list[float]:
        return [each.cycle.frequency_hz for each in self._followed if each.is_subtracted.any()]

    def skip(self, samples: int) -> None:
        for each in self._followed:
            each.cycle.skip(samples)
        self._is_good[:] = False

    def subtract(self, traces: np.ndarray, flags: np.ndarray) -> None:
        """The traces must not reach past the next search."""
        rows = slice(self._filled, self._filled + len(traces))
        self._filled = rows.stop
        self._heard[rows] = self._left[rows] = _row_means(traces)
        has_flags = np.count_nonzero(flags)
        self._is_good[rows] = (flags == GOOD).mean(axis=1) > 0.5 if has_flags else True
        for each, lesson in zip(self._followed, self._lessons):
            course = each.cycle.follow(self._left[rows], self._is_good[rows])
            sizes = self._is_good[rows].astype(np.float32)  # the waves themselves follow the size
            fold(traces, course._replace(sizes=sizes), each.waves, lesson)
            each.samples += len(traces)
        if has_flags and self._followed:
            traces[flags != GOOD] = 0

    def update(self, *, noise: float) -> None:
        """At fixed times, so that the cuts change nothing. `noise` is that of a typical channel."""
        if self._filled == len(self._heard):
            self._filled = 0
            self._search(noise)
        self._lessons = [each.lesson(rate_hz=self._rate_hz, noise=noise) for each in self._followed]

    def _search(self, noise: float) -> None:
        """Start anew if interference is left."""

        def cycles_in(trace: np.ndarray) -> list[Cycle]:
            return find_cycles(trace, self._is_good, rate_hz=self._rate_hz, channel_noise=noise)

        for each in self._followed:
            each.is_subtracted = _are_subtracted(each.waves / noise)
        if not self._followed or cycles_in(self._left):
            self._followed = [_Followed(cycle, self._channels) for cycle in cycles_in(self._heard)]
