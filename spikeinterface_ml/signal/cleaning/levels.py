"""What each channel's noise is like in a tenth of a second."""

from typing import NamedTuple

import numpy as np

from ..filters import GOOD, MISSING, STUCK
from .frames import Frames

LEVEL_FRAMES = 100
_MEDIAN_FRAME_SIZE = 0.95  # derived: of noise with 5 to 12 independent samples in a frame
_MIN_USABLE_FRAMES = 25
_MAX_STEADY_SPREAD = 2.0  # tuned: between the quartiles of the frames' sizes. Noise has 1.5, a burst of spikes more.
_MAX_CREST = 60.0  # so that a few artefacts do not decide a mean


class Levels(NamedTuple):
    """All but the first are (levels, channels)."""

    starts: np.ndarray  # the caller's position of each
    noise: np.ndarray  # over the usual; 0 if the channel has no signal; NaN if it cannot be known
    is_steady: np.ndarray
    crest: np.ndarray  # the largest sample over the noise. A change of gain keeps it, and added noise lowers it.
    colour: np.ndarray  # the size of the steps over that of the noise, which a change of gain keeps too

    def select(self, rows: slice) -> "Levels":
        return Levels(*(values[rows] for values in self))


def measure_levels(frames: Frames, frame_flags: np.ndarray | None, *, starts: np.ndarray) -> Levels:
    """Of equal parts of the frames. `frame_flags` has the highest flag of each frame, unless there are none."""

    def by_level(values: np.ndarray) -> np.ndarray:
        return values.reshape(len(starts), -1, values.shape[1])

    powers, step_powers = (by_level(values).transpose(0, 2, 1).copy() for values in frames[:2])
    usable = np.full(powers.shape[:2], powers.shape[2])
    if frame_flags is not None:
        is_flagged = by_level(frame_flags != GOOD).transpose(0, 2, 1)
        powers[is_flagged] = np.inf  # sorted to the end
        step_powers[is_flagged] = np.inf
        usable -= is_flagged.sum(axis=2)
    powers.sort(axis=2)
    step_powers.sort(axis=2)

    def quartile(values: np.ndarray, number: int) -> np.ndarray:
        if frame_flags is None:
            return values[..., number * values.shape[2] // 4]
        return np.take_along_axis(values, (number * usable // 4)[..., None], axis=2)[..., 0]

    median = quartile(powers, 2)
    with np.errstate(divide="ignore", invalid="ignore"):
        noise = np.where(usable >= _MIN_USABLE_FRAMES, np.sqrt(median) / _MEDIAN_FRAME_SIZE, np.nan)
        colour = np.sqrt(quartile(step_powers, 2) / median)
        levels = Levels(
            starts=starts,
            noise=noise,
            is_steady=quartile(powers, 3) <= _MAX_STEADY_SPREAD**2 * quartile(powers, 1),
            crest=np.fmin(by_level(frames.peaks).max(axis=1) / noise, _MAX_CREST),
            colour=np.where(np.isfinite(colour), colour, 0),
        )
    if frame_flags is not None:
        is_dead = by_level((frame_flags == MISSING) | (frame_flags == STUCK)).mean(axis=1) > 0.5
        is_gap = is_dead.mean(axis=1, keepdims=True) > 0.5  # in the recording, with nothing wrong with a channel
        noise[is_dead & ~is_gap] = 0
    return levels
