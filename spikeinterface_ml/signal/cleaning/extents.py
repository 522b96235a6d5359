"""From marked frames to the shortest masks. Offline we can look back for an artefact's start."""

from typing import NamedTuple

import numpy as np
import scipy.ndimage

from .artefacts import BURST_FRAMES, NOISE_BURST, QUIET_POWER

# All tuned.
_ONSET_SIZE = 4.0  # ... or this share of the artefact's peak, if that is more:
_ONSET_SHARE = 0.1
_LOOK_BACK_FRAMES = 2
_PAD_MS = 0.15
_BURST_EDGE_FRAMES = 3  # a burst has begun once this many frames in a row are loud on average
_BURST_EDGE_POWER = 1.5**2
# A transient is over once the unfiltered signal changes by less than this from one short mean to the next. The filter
# rings for longer, but not once the transient is masked.
_STEADY_SIZE = 2.5
_STEADY_SHARE = 0.003  # of its peak, for a very large one
_STEADY_MS = 0.25
_MAX_TRANSIENT_FRAMES = 50


class Extent(NamedTuple):
    """In rows of the frames' signal."""

    start: int
    stop: int
    channels: slice
    is_transient: bool


class Block(NamedTuple):
    """Frame 0 starts at row 0 of both signals."""

    raw: np.ndarray
    raw_gains: np.ndarray
    filtered: np.ndarray
    powers: np.ndarray
    frame: int
    rate_hz: float

    def samples(self, duration_ms: float) -> int:
        return max(round(duration_ms * self.rate_hz / 1000), 1)


def _burst_start(powers: np.ndarray, first: int) -> int:
    """The frame from which a channel was loud, for a burst that was noticed at `first`."""
    start = max(first - BURST_FRAMES // 2, 0)
    while start > _BURST_EDGE_FRAMES and powers[start - _BURST_EDGE_FRAMES : start].mean() > _BURST_EDGE_POWER:
        start -= 1
    return start


def _onset(trace: np.ndarray, start: int, stop: int) -> int:
    sizes = np.abs(trace[start:stop])
    return start + int((sizes > min(max(_ONSET_SIZE, _ONSET_SHARE * sizes.max()), sizes.max() / 2)).argmax())


def _steady_from(block: Block, channel: int, start: int, stop: int) -> int:
    width = block.samples(_STEADY_MS)
    raw = block.raw[start : stop + 2 * width, channel] * block.raw_gains[channel]
    means = np.convolve(raw - raw[0], np.ones(width) / width, "valid")
    limit = max(_STEADY_SIZE, _STEADY_SHARE * np.ptp(raw))
    is_moving = ~(np.abs(means[width:] - means[:-width]) < limit)
    is_moving |= ~(np.abs(np.diff(raw))[width - 1 :][: len(is_moving)] < 3 * limit)  # ringing hardly moves a mean
    return start + width + int(np.flatnonzero(is_moving).max(initial=0))


def _extent(block: Block, marks: np.ndarray, frames: slice, channels: slice) -> Extent:
    frame = block.frame
    is_transient = frames.stop - frames.start <= _MAX_TRANSIENT_FRAMES and marks.max() < NOISE_BURST
    if not is_transient:
        pilot = channels.start + int(np.median(block.powers[frames, channels], axis=0).argmax())
        first = frames.start + int((marks.max(axis=1) == NOISE_BURST).argmax())
        start = min(_burst_start(block.powers[:, pilot], first), max(frames.start - 1, 0))
        return Extent(start * frame, frames.stop * frame, channels, is_transient=False)

    first = frames.start
    pilot = channels.start + int(block.powers[first, channels].argmax())
    while first > max(frames.start - _LOOK_BACK_FRAMES, 0) and block.powers[first - 1, pilot] > QUIET_POWER:
        first -= 1
    onset = _onset(block.filtered[:, pilot], first * frame, (frames.start + 1) * frame)
    stop = min(_steady_from(block, pilot, onset, frames.stop * frame), frames.stop * frame)
    pad = block.samples(_PAD_MS)
    return Extent(onset - pad, stop + pad, channels, is_transient=True)


def find_extents(block: Block, marks: np.ndarray) -> list[Extent]:
    if not marks.any():
        return []
    labels, _ = scipy.ndimage.label(marks)
    extents = []
    for frames, channels in scipy.ndimage.find_objects(labels):
        extents.append(_extent(block, marks[frames, channels], frames, channels))
    return extents
