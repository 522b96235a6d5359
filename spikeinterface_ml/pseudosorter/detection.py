"""Threshold detection, with each spike counted once among neighbouring channels."""

import numpy as np
from numba import njit

from ..signal.interpolation import parabola_peak
from ..signal.source import Chunk
from ..templates.evidence import Events
from .params import PseudoSorterParams

_SIGNS = {"neg": -1.0, "pos": 1.0, "both": 0.0}


@njit(cache=True, nogil=True)
def _peaks(
    traces: np.ndarray, neighbours: np.ndarray, threshold: float, sign: float, reach: int, tail: int
) -> np.ndarray:
    samples, channels = traces.shape
    found = []
    for sample in range(tail, samples - reach - 1):
        for channel in range(channels):
            size = abs(traces[sample, channel]) if sign == 0 else sign * traces[sample, channel]
            if size <= threshold:
                continue
            is_peak = True
            for other in neighbours[channel]:
                for offset in range(-tail, reach + 1 if other < channels and is_peak else -tail):
                    rival = abs(traces[sample + offset, other]) if sign == 0 else sign * traces[sample + offset, other]
                    # Further back, only a much larger spike matters: this may be its tail.
                    limit = size if offset >= -reach else 3 * size
                    is_peak &= rival < limit or (rival == limit and (offset > 0 or (offset == 0 and other >= channel)))
            if not is_peak:
                continue
            # Two lobes of about one size would take turns as the peak; the earlier one is chosen.
            first = sample
            for earlier in range(sample - reach, sample if sign == 0 else 0):
                opposite = traces[earlier, channel] * traces[sample, channel] < -0.65 * size**2
                if opposite and (first == sample or abs(traces[earlier, channel]) > abs(traces[first, channel])):
                    first = earlier
            found.append(first * channels + channel)
    return np.array(found, np.int64)


def detect(chunk: Chunk, neighbours: np.ndarray, rate_hz: float, params: PseudoSorterParams) -> Events:
    """The events that a chunk owns, timed between its samples."""
    traces, per_ms = chunk.traces, rate_hz / 1000
    reach = round(params.dead_time_ms * per_ms)
    found = _peaks(
        traces, neighbours, params.detect_threshold, _SIGNS[params.peak_sign], reach, max(round(3 * per_ms), reach + 1)
    )
    samples, channels = np.divmod(np.unique(found), traces.shape[1])
    sizes = np.abs(traces[samples, channels]).astype(float)
    keep = chunk.owns(samples) & chunk.is_clear(samples, channels, round(per_ms / 2), round(per_ms))
    keep &= sizes < (params.artifact_threshold or np.inf)
    offsets = parabola_peak(*(traces[samples + step, channels] for step in (-1, 0, 1))).clip(-0.49, 0.49)
    return Events(samples + offsets.astype(float), channels, sizes).select(keep)
