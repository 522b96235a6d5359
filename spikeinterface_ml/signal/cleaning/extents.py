"""From marked frames to the shortest masks. Offline we can look back for an artefact's start."""

from typing import NamedTuple

import numpy as np
import scipy.ndimage

from ..spans import Chunk
from .artefacts import AFTERMATH, BURST_FRAMES, NOISE_BURST, QUIET_POWER

# All tuned.
_ONSET_SIZE = 4.0  # ... or this share of the artefact's peak, if that is more:
_ONSET_SHARE = 0.1
_LOOK_BACK_FRAMES = 4
_LOOK_BACK_SHARE = 0.1  # of the power at which it was noticed: what is less is a spike that came just before
_PAD_MS = 0.15
_BURST_EDGE_FRAMES = 3  # a burst has begun once this many frames in a row are loud on average
_BURST_EDGE_POWER = 1.5**2
# A transient is over once the unfiltered signal changes by less than this from one short mean to the next. The filter
# rings for longer, but not once the transient is masked.
_STEADY_SIZE = 2.5
_STEADY_SHARE = 0.003  # of its peak, for a very large one
_STEADY_MS = 0.25
_STEP_OVER_MEAN = 3.0  # ringing hardly moves a mean, so single steps count too, which have this much more noise
_LARGE_MOVE_SHARE = 0.45  # of its largest
_MAX_TRANSIENT_FRAMES = 50


class Extent(NamedTuple):
    """In rows of the frames' signal."""

    start: int
    stop: int
    channels: slice
    is_transient: bool

    def as_patch(self, chunk: Chunk) -> tuple[int, ...]:
        first = chunk.first_sample
        return chunk.span.segment, first + self.start, first + self.stop, self.channels.start, self.channels.stop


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


def _steady_from(block: Block, channel: int, start: int, stop: int, *, seen_until: int) -> int:
    width = block.samples(_STEADY_MS)
    raw = block.raw[start : stop + 2 * width, channel] * block.raw_gains[channel]
    means = np.convolve(raw - raw[0], np.ones(width) / width, "valid")
    limit = max(_STEADY_SIZE, _STEADY_SHARE * np.ptp(raw))
    steps = np.abs(np.diff(raw))[width - 1 :]
    moves = np.abs(means[width:] - means[:-width])
    moves = np.nan_to_num(np.maximum(moves, steps[: len(moves)] / _STEP_OVER_MEAN), nan=np.inf)
    # A spike may follow, so after the last large move the first pause ends it.
    seen = moves[: max(seen_until - start - width, 1)]
    last_large = np.flatnonzero(seen > _LARGE_MOVE_SHARE * seen.max(where=np.isfinite(seen), initial=0)).max(initial=0)
    moving = np.r_[last_large, last_large + np.flatnonzero(moves[last_large:] > limit)]
    return start + width + int(moving[(np.diff(moving, append=np.inf) > width).argmax()])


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
    loud_power = max(QUIET_POWER, _LOOK_BACK_SHARE * block.powers[first, pilot])
    while first > max(frames.start - _LOOK_BACK_FRAMES, 1) and block.powers[first - 1, pilot] > loud_power:
        first -= 1
    onset = _onset(block.filtered[:, pilot], (first - 1) * frame, (frames.start + 1) * frame)
    seen_until = (frames.start + np.flatnonzero(marks.max(axis=1) > AFTERMATH).max(initial=0) + 1) * frame
    stop = min(_steady_from(block, pilot, onset, frames.stop * frame, seen_until=seen_until), frames.stop * frame)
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
