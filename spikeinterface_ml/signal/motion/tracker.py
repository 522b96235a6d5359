"""Following the tissue's shift as a signal arrives: the parts of `paths`, filtered, against a model's landmarks.

Each channel has one vote on the drift, however busy it is. So a single new cell, which fits some landmark at some
shift, cannot move the estimate far.
"""

from collections import deque
from typing import Protocol

import numpy as np
import scipy.sparse

from ..geometry import Layout
from ..peaks import Peaks
from .estimate import MotionEstimate
from .field import Field
from .locate import Located, Locator
from .paths import DRIFT, LOCAL, LOCAL_OVERLAP, PULSE
from .pattern import COARSE_BLUR_UM, Pattern
from .signs import LEAST_KEPT_FIT, MIN_LOST_CHANNELS

TICK_S = PULSE.bin_s
_TICKS_PER_UPDATE = 10  # of the drift
# An update's two halves take turns with a stream's other slow steps, so that no block is held up by more than one.
_LOCATING_TICK = 8
_UPDATING_TICK = 9

# All chosen.
_MEMORY_S = 1.0
_KEPT_UPDATES = 12  # by then a peak has faded
_VOTE_PEAKS = 5.0  # a channel counts as at most this many peaks, so that a jump takes about three cells
_MAX_PEAKS_PER_CHANNEL = 0.3  # in one update, on average; this bounds the work
_MIN_PEAK_LIMIT = 64
_LOST_UPDATES = 20  # in a row: about 5 s


class Tracker(Protocol):
    """Where a stream learns the tissue's shift: from its own peaks, or from an estimate of the whole recording."""

    shifts_um: np.ndarray  # at each channel

    @property
    def is_urgent(self) -> bool:
        """Whether all templates must follow at once."""

    @property
    def lost_channels(self) -> np.ndarray:
        """Those of the shanks where, for a while, the peaks fitted the landmarks at no shift."""

    def tick(self, traces: np.ndarray, peaks: Peaks, *, sample: int) -> bool:
        """Bring the shifts to that sample of the stream. Returns whether there is time to move the templates now.

        The peaks are the clear ones since the last tick, and their times are rows of the filtered traces.
        """


class _Drift:
    """Of one shank."""

    def __init__(self, landmarks: Located, pattern: Pattern, weights: np.ndarray, shifts_um: np.ndarray) -> None:
        """`weights` are (channels, its anchors), and `shifts_um` are where those start."""
        self.shifts_um = shifts_um.round()
        self.is_lost = False  # at any time so far
        self._pattern = pattern
        self._weights = weights
        self._usual_fit = pattern.score_each(landmarks).mean()
        length_um = int(np.ptp(landmarks.depths_um)) + DRIFT.reach_um
        self._steps_um = range(-length_um, length_um + 1)
        self._recent: deque[Located] = deque(maxlen=_KEPT_UPDATES)
        self._lost_updates = 0

    def _votes(self, channels: np.ndarray) -> np.ndarray:
        """For each recent peak."""
        ages_s = _TICKS_PER_UPDATE * TICK_S * np.arange(len(self._recent))[::-1]
        counts = np.repeat(np.exp(-ages_s / _MEMORY_S), [len(peaks.times) for peaks in self._recent])
        return _VOTE_PEAKS * counts / (1 + np.bincount(channels, counts)[channels])

    def _moved_back(self, peaks: Located) -> Located:
        return peaks.moved_back(np.vecdot(self._weights[peaks.channels], self.shifts_um))

    def update(self, new_peaks: Located) -> None:
        """First all anchors step together, which carries along those where no cell fires."""
        self._recent.append(new_peaks)
        peaks = Located.join(self._recent)
        votes = self._votes(peaks.channels)
        scores = self._pattern.total_scores(self._moved_back(peaks), self._steps_um, weights=votes)
        self.shifts_um += DRIFT.best_steps(scores, self._steps_um)

        count = len(self.shifts_um)
        if count > 1:
            rows, anchors = np.nonzero(self._weights[peaks.channels])
            weights = votes[rows] * self._weights[peaks.channels[rows], anchors] ** LOCAL_OVERLAP
            near = self._moved_back(peaks).select(rows)
            scores = self._pattern.scores(near, LOCAL.shifts_um, bins=anchors, count=count, weights=weights)
            self.shifts_um += DRIFT.best_steps(scores, LOCAL.shifts_um)

        fit = votes @ self._pattern.score_each(self._moved_back(peaks))
        fits_badly = (
            votes.sum() > MIN_LOST_CHANNELS * _VOTE_PEAKS and fit < LEAST_KEPT_FIT * self._usual_fit * votes.sum()
        )
        self._lost_updates = self._lost_updates + 1 if fits_badly else 0
        self.is_lost |= self._lost_updates >= _LOST_UPDATES


class _Pulse:
    """Of one shank: the first half of the Viterbi algorithm."""

    def __init__(self, landmarks: Located, gains: np.ndarray) -> None:
        """`gains` are how strongly the tissue pulses at each channel."""
        self.shift_um = 0
        self.gains = gains
        self._pattern = Pattern(landmarks)
        shifts_um = np.array(PULSE.shifts_um)
        self._costs = PULSE.cost_of(shifts_um[:, None] - shifts_um)
        self._totals = -PULSE.cost_of(shifts_um)

    def tick(self, peaks: Located) -> None:
        """They have been moved back by the drift."""
        peaks = peaks.moved_back(self.shift_um * (self.gains[peaks.channels] - 1))
        self._totals = (self._totals - self._costs).max(axis=1) + self._pattern.total_scores(peaks, PULSE.shifts_um)
        self._totals -= self._totals.max()
        self.shift_um = PULSE.shifts_um[self._totals.argmax()]


class MotionTracker:
    """It starts where the fitted recording ended, and follows a pulse on the shanks that had one there."""

    def __init__(self, motion: MotionEstimate, layout: Layout, locator: Locator) -> None:
        self._anchors = anchors = motion.field.anchors
        self._locator = locator
        self._drifts = {}
        self._pulses = {}
        self._at_anchors_um = motion.field.shifts_um[-1].round()
        for shank, landmarks in motion.landmarks_by_shank(anchors).items():
            pattern = Pattern(landmarks)
            is_own = anchors.shanks == shank
            if shank in motion.pulsing_shanks:
                gains = anchors.weights @ (is_own * np.abs(np.diff(motion.field.shifts_um, axis=0)).mean(axis=0))
                self._pulses[shank] = _Pulse(landmarks, gains / gains[landmarks.channels].mean())
                pattern = Pattern(landmarks, blur_um=COARSE_BLUR_UM)
            self._drifts[shank] = _Drift(landmarks, pattern, anchors.weights[:, is_own], self._at_anchors_um[is_own])
        # Sparse, since BLAS would share the product with other cores, and wait for them if they are busy.
        self._weights = scipy.sparse.csr_array(anchors.weights)
        self._drift_um = self._weights @ self._at_anchors_um
        self.shifts_um = self._drift_um.copy()
        self._most_peaks = max(round(_MAX_PEAKS_PER_CHANNEL * len(layout)), _MIN_PEAK_LIMIT)
        self._channels = [np.empty(0, np.int64)]
        self._powers = [np.empty((0, locator.near.shape[1]), np.float32)]
        self._located = Located.join([])
        self._turn = 0  # the tick's place in an update

    @property
    def is_urgent(self) -> bool:
        return bool(self._pulses)

    @property
    def lost_channels(self) -> np.ndarray:
        lost = [shank for shank, drift in self._drifts.items() if drift.is_lost]
        return np.flatnonzero(np.isin(self._anchors.channel_shanks, lost))

    def _on_shank(self, peaks: Located, shank: int) -> Located:
        return peaks.select(self._anchors.channel_shanks[peaks.channels] == shank)

    def _locate(self, channels: np.ndarray, powers: np.ndarray) -> Located:
        rows = np.linspace(0, len(channels) - 1, min(len(channels), self._most_peaks)).astype(int)
        return self._locator.locate(rows, channels[rows], powers[rows])

    def tick(self, traces: np.ndarray, peaks: Peaks, *, sample: int) -> bool:
        self._add(traces, peaks)
        self._turn = (self._turn + 1) % _TICKS_PER_UPDATE
        if self._turn == _LOCATING_TICK:
            self._located = self._locate(np.concatenate(self._channels), np.concatenate(self._powers))
            del self._channels[1:], self._powers[1:]
        elif self._turn == _UPDATING_TICK:
            self._update()
        return self._turn not in (_LOCATING_TICK, _UPDATING_TICK) or self.is_urgent

    def _add(self, traces: np.ndarray, peaks: Peaks) -> None:
        self._channels.append(peaks.channels)
        self._powers.append(self._locator.powers(traces, peaks.times, peaks.channels))
        if not self._pulses:
            return
        located = self._locate(self._channels[-1], self._powers[-1])
        located = located.moved_back(self._drift_um[located.channels])
        for shank, pulse in self._pulses.items():
            pulse.tick(self._on_shank(located, shank))
        self._sum_parts()

    def _update(self) -> None:
        for shank, drift in self._drifts.items():
            drift.update(self._on_shank(self._located, shank))
            self._at_anchors_um[self._anchors.shanks == shank] = drift.shifts_um
        self._drift_um = self._weights @ self._at_anchors_um
        self._sum_parts()

    def _sum_parts(self) -> None:
        self.shifts_um = self._drift_um + sum(pulse.shift_um * pulse.gains for pulse in self._pulses.values())


class FieldTracker:
    """Offline, the smoothed motion of the whole recording is known before its spikes are matched."""

    is_urgent = True
    lost_channels = np.empty(0, np.int64)

    def __init__(self, field: Field) -> None:
        self._field = field
        self.start_segment(0)

    def start_segment(self, start: int) -> None:
        """The next stream's samples count from that time on the timeline."""
        self._start = start
        self.shifts_um = self._field.at_channels(start)

    @property
    def visited_um(self) -> np.ndarray:
        """The shifts that the tissue has anywhere, at any time."""
        return np.unique(self._field.shifts_um.round())

    def tick(self, traces: np.ndarray, peaks: Peaks, *, sample: int) -> bool:
        self.shifts_um = self._field.at_channels(self._start + sample)
        return True
