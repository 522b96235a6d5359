"""Threshold detection, with each spike counted once among neighbouring channels."""

from typing import NamedTuple

import numpy as np
from numba import njit

from ..signal.interpolation import peak_offsets
from ..signal.peaks import Peaks
from ..signal.spans import Chunk
from ..units.learning.lobes import LEADING_LOBE_SHARE
from .features import AFTER_MS, BEFORE_MS
from .paper.first_peaks import FirstPeakRule, find_first_peaks
from .params import PseudoSorterParams

_EITHER_SIGN = 0.0
_SIGNS = {"neg": -1.0, "pos": 1.0, "both": _EITHER_SIGN}
# Tuned: a peak this soon after one that is this many times larger may be that spike's tail.
_TAIL_MS = 3
_TAIL_RATIO = 3


class _PeakRule(NamedTuple):
    threshold: float
    sign: float
    dead_time: int  # in samples
    tail: int


@njit(no_cpython_wrapper=True)
def _size(value: float, sign: float) -> float:
    return abs(value) if sign == _EITHER_SIGN else sign * value


@njit(no_cpython_wrapper=True)
def _is_largest(traces: np.ndarray, sample: int, channel: int, neighbours: np.ndarray, rule: _PeakRule) -> bool:
    size = _size(traces[sample, channel], rule.sign)
    for other in neighbours:
        if other == traces.shape[1]:  # no more neighbours
            break
        for offset in range(-rule.tail, rule.dead_time + 1):
            rival = _size(traces[sample + offset, other], rule.sign)
            limit = size if offset >= -rule.dead_time else _TAIL_RATIO * size
            wins_a_tie = offset < 0 or (offset == 0 and other < channel)
            if rival > limit or (rival == limit and wins_a_tie):
                return False
    return True


@njit(no_cpython_wrapper=True)
def _leading_lobe(traces: np.ndarray, peak: int, channel: int, dead_time: int) -> int:
    """Two lobes of about one size would take turns as the peak, so the earlier one is chosen."""
    size = np.float64(abs(traces[peak, channel]))
    lobe = peak
    for earlier in range(peak - dead_time, peak):
        is_opposite_lobe = traces[earlier, channel] * traces[peak, channel] < -LEADING_LOBE_SHARE * size**2
        if is_opposite_lobe and (lobe == peak or abs(traces[earlier, channel]) > abs(traces[lobe, channel])):
            lobe = earlier
    return lobe


@njit(cache=True, nogil=True)
def _find_peaks(traces: np.ndarray, neighbours: np.ndarray, rule: _PeakRule) -> np.ndarray:
    """As flat indices into the (samples, channels) traces."""
    samples, channels = traces.shape
    found = []
    for sample in range(rule.tail, samples - rule.dead_time - 1):
        for channel in range(channels):
            if abs(traces[sample, channel]) <= rule.threshold:  # nearly all samples, and quick to see
                continue
            if _size(traces[sample, channel], rule.sign) <= rule.threshold:
                continue
            if not _is_largest(traces, sample, channel, neighbours[channel], rule):
                continue
            peak = _leading_lobe(traces, sample, channel, rule.dead_time) if rule.sign == _EITHER_SIGN else sample
            found.append(peak * channels + channel)
    return np.array(found, np.int64)


def _first_peaks(
    traces: np.ndarray, neighbours: np.ndarray, *, per_ms: float, params: PseudoSorterParams
) -> np.ndarray:
    rule = FirstPeakRule(
        threshold=params.detect_threshold,
        artefact_size=params.artifact_threshold or np.inf,
        before=round(BEFORE_MS * per_ms),
        after=round(AFTER_MS * per_ms),
        dead_time=round(params.dead_time_ms * per_ms),
    )
    sizes = np.abs(traces) if params.peak_sign == "both" else _SIGNS[params.peak_sign] * traces
    return find_first_peaks(sizes, neighbours, rule)


def _largest_peaks(
    traces: np.ndarray, neighbours: np.ndarray, *, per_ms: float, params: PseudoSorterParams, keeps_tails: bool
) -> np.ndarray:
    dead_time = round(params.dead_time_ms * per_ms)
    rule = _PeakRule(
        threshold=params.detect_threshold,
        sign=_SIGNS[params.peak_sign],
        dead_time=dead_time,
        tail=max(0 if keeps_tails else round(_TAIL_MS * per_ms), dead_time + 1),
    )
    return np.unique(_find_peaks(traces, neighbours, rule))


def detect_peaks(
    chunk: Chunk, neighbours: np.ndarray, *, rate_hz: float, params: PseudoSorterParams, keeps_tails: bool = False
) -> Peaks:
    """The peaks that a chunk owns, timed between its samples."""
    per_ms = rate_hz / 1000
    if params.keep_first_peak:
        found = _first_peaks(chunk.traces, neighbours, per_ms=per_ms, params=params)
    else:
        found = _largest_peaks(chunk.traces, neighbours, per_ms=per_ms, params=params, keeps_tails=keeps_tails)
    samples, channels = np.divmod(found, chunk.traces.shape[1])
    sizes = np.abs(chunk.traces[samples, channels]).astype(float)
    peaks = Peaks(times=samples + peak_offsets(chunk.traces, samples, channels), channels=channels, sizes=sizes)

    is_clear = chunk.is_clear(samples, channels, rate_hz=rate_hz)
    is_artefact = sizes >= (params.artifact_threshold or np.inf)
    return peaks.select(chunk.owns(samples) & is_clear & ~is_artefact)
