"""Which lobe of a waveform gives a spike its time."""

import numpy as np

from ..window import Window

# All tuned.
LEADING_LOBE_SHARE = 0.65  # two lobes of about one size would take turns as the largest, so the earlier is chosen
_LEADING_LOBE_REACH_MS = 0.6
_LATEST_PEAK_MS = 1.2
SAME_LOBE_MS = 0.15


def _early(waveforms: np.ndarray, window: Window) -> np.ndarray:
    return waveforms[:, : window.before + window.samples(_LATEST_PEAK_MS)]


def largest_slot(waveforms: np.ndarray, window: Window) -> int:
    """Of (support, samples) waveforms."""
    return int(np.abs(_early(waveforms, window)).max(axis=1).argmax())


def main_peak(waveforms: np.ndarray, window: Window) -> int:
    """The sample of the largest channel's largest lobe, or of the lobe before if that is nearly as large."""
    waveform = _early(waveforms, window)[largest_slot(waveforms, window)]
    peak = int(np.abs(waveform).argmax())
    start = max(peak - window.samples(_LEADING_LOBE_REACH_MS), 0)
    opposite = -np.sign(waveform[peak]) * waveform[start : peak + 1]
    if opposite.max() > LEADING_LOBE_SHARE * abs(waveform[peak]):
        return start + int(opposite.argmax())
    return peak
