"""Matching a recording in chunks that do not depend on each other."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...core import memory, simd
from ...signal.peaks import Peaks
from ...signal.source import Source
from ...signal.spans import Chunk, Span
from ...signal.whitening import Whitening
from ..window import Window
from .matcher import Matcher, WholeSignal, row_length, samples_ahead, samples_kept
from .packed import PackedBank
from .rules import Rules
from .work import Work

MARGIN_MS = 15.0  # lets the filters settle, and the spikes at a chunk's edges be fitted with their neighbours


# Gives a chunk's peaks at which templates are tried. Their times are its rows.
PeakFinder = Callable[[Chunk], Peaks]


class WhitenedChunk(NamedTuple):
    chunk: Chunk
    whitened: np.ndarray  # (channels and a spare one, samples), between zeros
    first_column: int  # that of the chunk's first sample
    rate_hz: float


class MatchedChunk(NamedTuple):
    spikes: np.ndarray  # FINAL_SPIKEs
    residual: np.ndarray
    residual_origin: int  # the number of its first sample
    work: Work


def read_whitened(
    source: Source, span: Span, *, band_hz: tuple[float, float], whitening: Whitening, window: Window, rules: Rules
) -> WhitenedChunk:
    chunk = source.filtered(span, margin=window.samples(MARGIN_MS), band_hz=band_hz)
    samples, channels = chunk.traces.shape
    first_column = simd.padded(samples_kept(rules))
    columns = row_length(first_column + samples + samples_ahead(window.length))
    whitened = memory.aligned_empty((channels + 1, columns))
    whitening.start().into(whitened, chunk.traces, first_column=first_column)
    whitened[:, :first_column] = 0
    whitened[:, first_column + samples :] = 0
    whitened[channels] = 0
    return WhitenedChunk(chunk, whitened, first_column, source.rate_hz)


def peaks_of(chunk: Chunk, find_peaks: PeakFinder, *, origin: int) -> Peaks:
    peaks = find_peaks(chunk)
    return Peaks.join([peaks._replace(times=origin + peaks.times)])


def match_chunk(signal: WhitenedChunk, bank: PackedBank, rules: Rules, *, origin: int, peaks: Peaks) -> MatchedChunk:
    """The spikes that a chunk owns and that are clear of masked samples. `origin` numbers its first sample.

    The signal becomes the residual. A spike's first fit sees more of it than a stream would have yet.
    """
    chunk = signal.chunk
    skipped = -origin % rules.hop  # hops lie on one grid, wherever the chunks start
    first = origin + skipped
    samples = (len(chunk.traces) - skipped) // rules.hop * rules.hop
    peaks = peaks.between(first, first + samples)
    peaks = peaks._replace(times=peaks.times.round().astype(np.int64))

    if chunk.weightings:  # they change the bank, which other chunks share
        bank = bank.copy()
    whole = WholeSignal(signal.whitened, start=signal.first_column + skipped)
    matcher = Matcher(bank, rules, first_sample=first, whole=whole)
    spikes = matcher.push(start=skipped, samples=samples, peaks=peaks, weightings=chunk.weightings)

    rows = spikes["sample"] - origin
    main_channels = bank.support[spikes["template"], 0]
    is_clear = chunk.is_clear(rows, main_channels, rate_hz=signal.rate_hz)
    return MatchedChunk(spikes[chunk.owns(rows) & is_clear], matcher.residual, matcher.origin, matcher.work)
