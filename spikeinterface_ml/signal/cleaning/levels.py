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
    """For each channel."""

    noise: np.ndarray  # over the usual; 0 if the channel has no signal; NaN if it cannot be known
    is_steady: np.ndarray
    crest: np.ndarray  # the largest sample over the noise. A change of gain keeps it, and added noise lowers it.
    colour: np.ndarray  # the size of the steps over that of the noise, which a change of gain keeps too


def measure_levels(frames: Frames, frame_flags: np.ndarray | None) -> Levels:
    """`frame_flags` has the highest flag of each frame and channel, unless there are none."""
    powers = frames.powers.T.copy()
    step_powers = frames.step_powers.T.copy()
    usable = np.full(len(powers), powers.shape[1])
    if frame_flags is not None:
        is_flagged = frame_flags != GOOD
        powers[is_flagged.T] = np.inf  # sorted to the end
        step_powers[is_flagged.T] = np.inf
        usable = usable - is_flagged.sum(axis=0)
    powers.sort(axis=1)
    step_powers.sort(axis=1)

    channels = np.arange(len(powers))
    median = powers[channels, usable // 2]
    with np.errstate(divide="ignore", invalid="ignore"):
        noise = np.where(usable >= _MIN_USABLE_FRAMES, np.sqrt(median) / _MEDIAN_FRAME_SIZE, np.nan)
        levels = Levels(
            noise=noise,
            is_steady=powers[channels, 3 * usable // 4] <= _MAX_STEADY_SPREAD**2 * powers[channels, usable // 4],
            crest=np.fmin(frames.peaks.max(axis=0) / noise, _MAX_CREST),
            colour=np.nan_to_num(np.sqrt(step_powers[channels, usable // 2] / median), posinf=0),
        )
    if frame_flags is not None:
        is_dead = ((frame_flags == MISSING) | (frame_flags == STUCK)).mean(axis=0) > 0.5
        if is_dead.mean() <= 0.5:  # otherwise there is a gap in the recording, and nothing wrong with a channel
            levels.noise[is_dead] = 0
    return levels
