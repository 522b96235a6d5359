"""Measuring each channel's noise, and how long a run of equal samples must be to count as a fault."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from spikeinterface.core import BaseRecording

from ..core.jobs import Job
from .filters import SETTLING_MS
from .source import Source, Span

NORMAL_MEDIAN_SIZE = 0.6745  # a normal distribution's median absolute value over its standard deviation
MAD_TO_SIGMA = 1 / NORMAL_MEDIAN_SIZE

# Noise is the median over short spans, so that bursts and artefacts do not count.
_SPAN_MS = 100
_SAMPLED_S = (4.0, 60.0)  # the second is for mostly empty recordings, before their channels are given up
_MIN_SPANS = 10
_MIN_USABLE_PART = 10  # a span counts on a channel where one sample in this many is usable

_MIN_STUCK_MS = 1.0
_STUCK_LOG_CHANCE = -30  # noise alone makes a run that long about once in 10^13 samples
_REPEAT_CHANCE_RANGE = (1e-3, 0.99)
_PIECE_SAMPLES = 64
_MAX_STUCK_SPANS = 60


@dataclass(frozen=True)
class Noise:
    levels: np.ndarray  # in the recording's units; 0 where a channel has no usable sample
    stuck_samples: np.ndarray


def _column_medians(values: np.ndarray) -> np.ndarray:
    """Without NaN; 0 for a column that has nothing else."""
    if not len(values):
        return np.zeros(values.shape[1])
    return np.ma.median(np.ma.masked_invalid(values), axis=0).filled(0)


def _stuck_samples(source: Source, spans: list[Span]) -> np.ndarray:
    """A run of equal samples too long for chance: 1 ms, or more where the noise is below one count."""
    repeat_shares = []
    for span in spans:
        raw = source.read(span)
        repeats = np.diff(raw, axis=0) == 0
        whole_pieces = repeats[: len(repeats) // _PIECE_SAMPLES * _PIECE_SAMPLES]
        shares = whole_pieces.reshape(-1, _PIECE_SAMPLES, raw.shape[1]).mean(axis=1)
        repeat_shares.append(np.where(shares < 1, shares, np.nan))  # a piece of nothing but repeats is itself stuck
    repeat_chance = _column_medians(np.concatenate(repeat_shares)).clip(*_REPEAT_CHANCE_RANGE)
    unlikely_run = np.ceil(_STUCK_LOG_CHANCE / np.log(repeat_chance))
    return np.maximum(source.samples(_MIN_STUCK_MS), unlikely_run).astype(int)


def _levels_in(source: Source, band_hz: tuple[float, float], span: Span) -> np.ndarray:
    """NaN for a channel that is nearly all masked there."""
    chunk = source.filtered(span, margin=source.samples(SETTLING_MS), band_hz=band_hz)
    # Masked samples are sorted to the end, past each channel's median.
    sizes = np.where(chunk.flags[chunk.inside], np.inf, np.abs(chunk.traces[chunk.inside]))
    sizes = np.sort(sizes.T, axis=1)
    usable = np.isfinite(sizes).sum(axis=1)
    medians = sizes[np.arange(len(sizes)), usable // 2]
    return np.where(usable >= source.samples(_SPAN_MS) // _MIN_USABLE_PART, medians * MAD_TO_SIGMA, np.nan)


def measure_noise(
    recording: BaseRecording, channels: np.ndarray, *, blind: np.ndarray, band_hz: tuple[float, float], job: Job
) -> Noise:
    count = len(channels)
    source = Source(recording, channels, blind=blind, gains=np.ones(count), stuck_samples=np.full(count, np.inf))
    samples = source.samples(_SPAN_MS)
    for total_s in _SAMPLED_S:
        spans = source.spread_spans(samples, total_s)
        if not spans:
            return Noise(levels=np.zeros(count), stuck_samples=np.full(count, samples))
        source.stuck_samples = _stuck_samples(source, spans[:: 1 + len(spans) // _MAX_STUCK_SPANS])
        levels = np.array(list(job.map(partial(_levels_in, source, band_hz), spans)), dtype=float)
        if np.isfinite(levels).sum(axis=0).max() >= _MIN_SPANS:
            break
    return Noise(levels=_column_medians(levels), stuck_samples=source.stuck_samples)
