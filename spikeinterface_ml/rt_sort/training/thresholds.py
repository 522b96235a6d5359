"""Scoring a detector, and choosing its two thresholds as the paper does."""

from typing import Any, NamedTuple

import numpy as np

from ...core.spike_trains import match_events, precision_recall_f1

_THRESHOLDS = np.arange(0.025, 0.99, 0.025).round(3)
_TOLERANCE_S = 0.4e-3
_LOOSE_RECALL_LEAD = 0.15  # at the loose threshold, recall exceeds precision by about this


class ScoreTrace(NamedTuple):
    """One electrode's scores, and its true peaks in samples."""

    scores: np.ndarray
    peaks: np.ndarray
    rate_hz: float


def detection_scores(traces: list[ScoreTrace], threshold: float) -> dict[str, float]:
    """Local maxima of each score trace against the true peaks, paired one to one within 0.4 ms."""
    errors_us = []
    found_count = 0
    for scores, peaks, rate_hz in traces:
        middle = scores[1:-1]
        found = 1 + np.flatnonzero((middle >= threshold) & (middle > scores[:-2]) & (middle > scores[2:]))
        hit_peaks, hits = match_events(peaks, found, _TOLERANCE_S * rate_hz)
        errors_us += list(np.abs(peaks[hit_peaks] - found[hits]) / rate_hz * 1e6)
        found_count += len(found)
    result = precision_recall_f1(hits=len(errors_us), found=found_count, true=sum(len(trace.peaks) for trace in traces))
    return {**result._asdict(), "timing_error_us": float(np.mean(errors_us or [0]))}


def choose_thresholds(traces: list[ScoreTrace]) -> dict[str, Any]:
    """With the scores at the stringent one, which has the best F1."""
    table = [detection_scores(traces, threshold) for threshold in _THRESHOLDS]
    stringent = int(np.argmax([row["f1"] for row in table]))
    lower = table[: max(stringent, 1)]
    loose = int(np.argmin([abs(row["recall"] - row["precision"] - _LOOSE_RECALL_LEAD) for row in lower]))
    return {
        "stringent_threshold": float(_THRESHOLDS[stringent]),
        "loose_threshold": float(_THRESHOLDS[loose]),
        "validation": table[stringent],
    }
