"""A cheap first pass: the network looks only where something stands out in one of the bands."""

import numpy as np
import scipy.ndimage

from .bands import AP, LFP, STEPS_PER_MS, Block
from .views import MOST_NEAR, NEAR_UM

_AP_THRESHOLD, _LFP_THRESHOLD = 4.2, 3.3
_REACH_MS = 3


def _near_block(block: Block, steps: np.ndarray) -> np.ndarray:
    """A complex spike that starts in the span may have its largest peak just outside."""
    return (steps > block.inside.start - 6 * STEPS_PER_MS) & (steps < block.inside.stop + 8 * STEPS_PER_MS)


def find_candidates(block: Block) -> tuple[np.ndarray, np.ndarray]:
    """The steps and channels of envelope peaks that no neighbour exceeds within 3 ms."""
    bands, length = block.bands, block.bands.shape[2] // STEPS_PER_MS * STEPS_PER_MS
    power = bands[AP, :, :length] ** 2 + bands[AP + 1, :, :length] ** 2
    fast = np.maximum.reduce([power[:, offset::STEPS_PER_MS] for offset in range(STEPS_PER_MS)]) / _AP_THRESHOLD**2
    slow = (bands[LFP:, :, STEPS_PER_MS // 2 : length : STEPS_PER_MS] ** 2).sum(axis=0)
    strength = np.maximum(fast, slow / (_LFP_THRESHOLD * block.lfp_noise[:, None]) ** 2)
    widest = np.pad(scipy.ndimage.maximum_filter1d(strength, 2 * _REACH_MS + 1, axis=1), ((0, 1), (0, 0)))
    channels, bins = np.nonzero((strength > 1) & (strength == widest[:-1]))
    rivals = widest[block.layout.neighbours(NEAR_UM, MOST_NEAR)[channels], bins[:, None]].max(axis=1)
    steps = bins * STEPS_PER_MS + STEPS_PER_MS // 2
    keep = (strength[channels, bins] >= rivals) & _near_block(block, steps)
    return steps[keep], channels[keep]


def everywhere(block: Block) -> tuple[np.ndarray, np.ndarray]:
    """Without the first pass: every channel, every 10 ms."""
    steps = np.arange(0, block.bands.shape[2], 10 * STEPS_PER_MS)
    channels, steps = np.meshgrid(np.arange(len(block.layout)), steps[_near_block(block, steps)])
    return steps.ravel(), channels.ravel()
