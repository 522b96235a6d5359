"""Cell-attached and cold-blooded spikes can be several times wider than the windows allow for."""

import numpy as np

from ..signal.spans import Span
from .extractor import Extractor

# Tuned, with a look at the real locust and cell-attached recordings.
_USUAL_WIDTH_MS = 0.3  # at half maximum
_STRETCH_RANGE = (1.5, 4)  # less is not worth longer windows
_MIN_SIZE = 7  # times the noise: the width of a smaller spike is mostly noise
_MIN_SPIKES = 10
_REACH_MS = 1.5
_MAX_SPANS = 30


def _widths(extractor: Extractor, span: Span) -> np.ndarray:
    """Of a span's large spikes, in samples at half maximum."""
    chunk = extractor.read(span)
    peaks = extractor.detect(chunk)
    peaks = peaks.select(peaks.sizes > _MIN_SIZE)
    reach = extractor.source.samples(_REACH_MS)
    window = peaks.times.round().astype(int)[:, None] + np.arange(-reach, reach + 1)
    lobes = chunk.traces[window, peaks.channels[:, None]]
    is_above_half = lobes / lobes[:, reach, None] > 0.5
    run_after = is_above_half[:, reach:].cumprod(axis=1).sum(axis=1)
    run_before = is_above_half[:, reach::-1].cumprod(axis=1).sum(axis=1)
    return run_after + run_before - 1  # both hold the peak


def measure_stretch(extractor: Extractor, spans: list[Span]) -> float:
    """By how much to lengthen all windows, in steps of a half."""
    widths = [width for span in spans[:: 1 + len(spans) // _MAX_SPANS] for width in _widths(extractor, span)]
    if len(widths) < _MIN_SPIKES:
        return 1.0
    ratio = np.median(np.array(widths) / extractor.source.rate_hz * 1000) / _USUAL_WIDTH_MS
    least, most = _STRETCH_RANGE
    if ratio < least:
        return 1.0
    return float(min(round(2 * ratio) / 2, most))
