"""Whether a waveform is that of the artefacts that were masked. Their smaller repeats pass every rule for one event."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..filters import filter_clean
from ..source import Source
from ..spans import Span
from .plan import Plan

# All tuned.
_COMPARED_ARTEFACTS = 24
_MIN_ALIKE = 6
_MIN_CORRELATION = 0.95
_MIN_SIZE_RATIO = 1.25
_COMPARED_CHANNELS = 16  # the waveform's largest


def _holds_larger(waveform: np.ndarray, traces: np.ndarray) -> bool:
    """At any lag, and with either sign. One of the same size may be a spike of that unit that was masked wrongly."""
    windows = sliding_window_view(traces, waveform.shape).reshape(-1, waveform.size)
    along = np.abs(windows @ waveform.ravel()) / max(np.linalg.norm(waveform), 1e-9)
    is_alike = along > _MIN_CORRELATION * np.linalg.norm(windows, axis=1)
    return bool((is_alike & (along > _MIN_SIZE_RATIO * np.linalg.norm(waveform))).any())


def resembles_masked(
    waveform: np.ndarray, channels: np.ndarray, source: Source, *, main_channel: int, band_hz: tuple[float, float]
) -> bool:
    """`waveform` is (samples, channels), in units of the noise, and was filtered in that band."""
    masks = source.plan.masks.table
    masks = masks[(masks["first_channel"] <= main_channel) & (main_channel < masks["stop_channel"])]
    if len(masks) < _MIN_ALIKE:
        return False
    columns = np.argsort(-np.abs(waveform).max(axis=0))[:_COMPARED_CHANNELS]
    largest = channels[columns]
    as_recorded = source.with_plan(Plan())
    alike = 0
    for mask in masks[np.unique(np.linspace(0, len(masks) - 1, _COMPARED_ARTEFACTS).astype(int))]:
        start = Span(int(mask["segment"]), int(mask["start"]), int(mask["start"]))
        traces = (as_recorded.read_on(largest, start, margin=len(waveform)) * source.gains[largest]).astype(np.float32)
        if np.isfinite(traces).all():
            filtered = filter_clean(traces, source.rate_hz, band_hz)
            alike += _holds_larger(waveform[:, columns], filtered)
    return alike >= _MIN_ALIKE
