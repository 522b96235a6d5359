"""Following the tissue's shift as a signal arrives, by how its latest peaks fit a model's landmarks.

Each channel has one vote, however busy it is. So a single new cell, which fits some landmark at some shift, cannot
move the estimate far.
"""

import numpy as np
import scipy.sparse

from ..geometry import Layout
from ..peaks import Peaks
from .estimate import MotionEstimate
from .locate import Located, Locator
from .pattern import Pattern

UPDATE_S = 0.24
REACH_UM = 120  # from the tissue's median place in the fitted recording

# All chosen. Costs are log-likelihoods of one peak.
_MEMORY_S = 1.0
_HALF_VOTE_PEAKS = 1.0  # a channel with this many recent peaks has half its vote
_STEP_COST = 0.4  # of 1 µm: about the most that one channel can gain by it
_JUMP_COST = 8.0
_LOCAL_REACH_UM = 12  # from where the whole shank's step takes an anchor
_LOCAL_OVERLAP = 0.5  # the power of an anchor's weights that chooses its channels
_MAX_PEAKS_PER_CHANNEL = 0.3  # in one update, on average; this bounds the work
_MIN_PEAK_LIMIT = 64

_STEPS_UM = np.arange(-2 * REACH_UM, 2 * REACH_UM + 1)


class _Shank:
    """One group of channels."""

    def __init__(self, landmarks: Located, anchor_weights: np.ndarray) -> None:
        """`anchor_weights` are (channels, this group's anchors)."""
        self._channels = np.flatnonzero(anchor_weights.any(axis=1))
        weights = (anchor_weights[self._channels].T ** _LOCAL_OVERLAP).astype(np.float32)
        self._shares = (anchor_weights[self._channels].sum(axis=0) / weights.sum(axis=1))[:, None]
        # Sparse, since BLAS would share the product with other cores, and wait for them if they are busy.
        self._weights = scipy.sparse.csr_array(weights)
        self._pattern = Pattern.of_landmarks(landmarks, margin_um=REACH_UM)
        self._scores = np.zeros((len(self._channels), 2 * REACH_UM + 1), np.float32)
        self._counts = np.zeros(len(self._channels), np.float32)

    def take_in(self, peaks: Located) -> None:
        kept = np.float32(np.exp(-UPDATE_S / _MEMORY_S))
        rows = np.searchsorted(self._channels, peaks.channels)
        self._scores *= kept
        self._pattern.scores(peaks, np.zeros(len(rows)), bins=rows, weights=np.ones(len(rows)), out=self._scores)
        self._counts *= kept
        self._counts += np.bincount(rows, minlength=len(self._counts))

    def next_shifts(self, shifts_um: np.ndarray) -> np.ndarray:
        """Of its anchors. First all step together, which carries along those where no cell fires."""
        by_shift = self._weights @ (self._scores / (self._counts + np.float32(_HALF_VOTE_PEAKS))[:, None])
        columns = (shifts_um[:, None] + _STEPS_UM + REACH_UM).clip(0, 2 * REACH_UM)
        by_step = np.take_along_axis(by_shift, columns, axis=1)

        costs = np.minimum(_STEP_COST * np.abs(_STEPS_UM), _JUMP_COST)
        together = int(((self._shares * by_step).sum(axis=0) - costs).argmax())
        if len(shifts_um) == 1:
            return (shifts_um + _STEPS_UM[together]).clip(-REACH_UM, REACH_UM)
        nearby = slice(max(together - _LOCAL_REACH_UM, 0), together + _LOCAL_REACH_UM + 1)
        costs = _STEP_COST * np.abs(_STEPS_UM[nearby] - _STEPS_UM[together])
        return (shifts_um + _STEPS_UM[nearby][(by_step[:, nearby] - costs).argmax(axis=1)]).clip(-REACH_UM, REACH_UM)


class MotionTracker:
    """It starts where the fitted recording ended. `locate` and then `update` must be called once in UPDATE_S."""

    def __init__(self, motion: MotionEstimate, layout: Layout, locator: Locator) -> None:
        self._anchors = motion.field.anchors
        self._channel_groups = layout.group_indices
        self._locator = locator
        self._at_anchors_um = motion.field.shifts_um[-1].round().astype(np.int64).clip(-REACH_UM, REACH_UM)
        self._anchor_weights = scipy.sparse.csr_array(self._anchors.weights)
        self.shifts_um = self._anchor_weights @ self._at_anchors_um  # at each channel
        landmark_groups = layout.group_indices[motion.landmarks.channels]
        self._shanks = {
            group: _Shank(
                motion.landmarks.select(landmark_groups == group),
                self._anchors.weights[:, self._anchors.groups == group],
            )
            for group in np.intersect1d(landmark_groups, self._anchors.groups)
        }
        self._most_peaks = max(round(_MAX_PEAKS_PER_CHANNEL * len(layout)), _MIN_PEAK_LIMIT)
        self._channels = [np.empty(0, np.int64)]
        self._powers = [np.empty((0, locator.near.shape[1]), np.float32)]
        self._located = Located.join([])

    def add(self, traces: np.ndarray, peaks: Peaks) -> None:
        """Clear peaks, whose times are rows of the filtered traces."""
        self._channels.append(peaks.channels)
        self._powers.append(self._locator.powers(traces, peaks.times, peaks.channels))

    def locate(self) -> None:
        channels = np.concatenate(self._channels)
        powers = np.concatenate(self._powers)
        del self._channels[1:], self._powers[1:]
        rows = np.linspace(0, len(channels) - 1, min(len(channels), self._most_peaks)).astype(int)
        self._located = self._locator.locate(rows, channels[rows], powers[rows])

    def update(self) -> None:
        peaks = self._located
        for group, shank in self._shanks.items():
            shank.take_in(peaks.select(self._channel_groups[peaks.channels] == group))
            is_member = self._anchors.groups == group
            self._at_anchors_um[is_member] = shank.next_shifts(self._at_anchors_um[is_member])
        self.shifts_um = self._anchor_weights @ self._at_anchors_um
