"""The shifts that keep the pattern of peaks steady: first for a whole shank, then at each anchor."""

import numpy as np

from ..geometry import Layout
from .anchors import Anchors
from .field import BIN_S, Field
from .locate import Located
from .paths import best_path, find_jumps, smoothed
from .pattern import Pattern

# All tuned. Costs are log-likelihoods.
MIN_PEAKS = 200
_REACH_UM = 120  # from the first stretch, in either direction
_STEP_COST = 1.5  # of 1 µm
_JUMP_COST = 40.0
_SMOOTHING_S = 0.7
_FIRST_PEAKS = 150  # they start the pattern; each later stretch adds this share to it:
_GROWTH = 0.25
_ROUNDS = 2
_LOCAL_REACH_UM = 20  # from the whole shank's shift
_LOCAL_STEP_COST = 6.0
_LOCAL_SMOOTHING_S = 5.0
_LOCAL_ROUNDS = 3
_LOCAL_OVERLAP = 0.5  # the power of an anchor's weights that chooses its peaks
# Tissue counts as still if its shift, averaged over this time, stays in this range.
_STILL_S = 2.0
_STILL_RANGE_UM = 4.0


class _Shank:
    """The peaks of one group of channels."""

    def __init__(self, peaks: Located, *, bin_samples: int, bin_count: int) -> None:
        self._bins = (peaks.times // bin_samples).astype(np.int64).clip(0, bin_count - 1)
        self._bin_count = bin_count
        self._peaks = peaks
        self._pattern = Pattern(peaks, margin_um=_REACH_UM + _LOCAL_REACH_UM)

    def _rigid_path(self, first_bin: int, stop_bin: int, start_scores: np.ndarray) -> np.ndarray:
        rows = slice(*np.searchsorted(self._bins, [first_bin, stop_bin]))
        bins = self._bins[rows] - first_bin
        scores = np.zeros((stop_bin - first_bin, 2 * _REACH_UM + 1), np.float32)
        peaks = self._peaks.select(rows)
        self._pattern.scores(peaks, np.zeros(len(bins)), bins=bins, weights=np.ones(len(bins)), out=scores)
        return best_path(scores, start_scores, _STEP_COST, _JUMP_COST) - _REACH_UM

    def _grow_pattern(self) -> np.ndarray:
        """Each stretch is fitted to those before it, since the pattern of all at once would be blurred."""
        path_um = np.zeros(self._bin_count)
        first_bin = 0
        while first_bin < self._bin_count:
            first = np.searchsorted(self._bins, first_bin)
            last = first + max(_FIRST_PEAKS, int(_GROWTH * first))
            stop_bin = self._bins[last] + 1 if last < len(self._bins) else self._bin_count
            if first_bin:
                is_elsewhere = np.arange(-_REACH_UM, _REACH_UM + 1) != path_um[first_bin - 1]
                path_um[first_bin:stop_bin] = self._rigid_path(first_bin, stop_bin, -_JUMP_COST * is_elsewhere)
            rows = slice(first, np.searchsorted(self._bins, stop_bin))
            self._pattern.add(self._peaks.select(rows), path_um[self._bins[rows]])
            first_bin = stop_bin
        return path_um

    def _rebuild_pattern(self, shifts_um: np.ndarray) -> None:
        self._pattern.clear()
        self._pattern.add(self._peaks, shifts_um)

    def rigid_shifts(self) -> np.ndarray:
        path_um = self._grow_pattern()
        for _ in range(_ROUNDS):
            self._rebuild_pattern(path_um[self._bins])
            path_um = self._rigid_path(0, self._bin_count, start_scores=np.zeros(2 * _REACH_UM + 1))
        return path_um

    def _local_path(self, rigid_um: np.ndarray, channel_weights: np.ndarray) -> np.ndarray:
        weights = channel_weights[self._peaks.channels] ** _LOCAL_OVERLAP
        rows = np.flatnonzero(weights)
        scores = np.zeros((self._bin_count, 2 * _LOCAL_REACH_UM + 1), np.float32)
        bins = self._bins[rows]
        self._pattern.scores(self._peaks.select(rows), rigid_um[bins], bins=bins, weights=weights[rows], out=scores)
        # Where there are no peaks, an anchor moves with its shank.
        start_scores = -_LOCAL_STEP_COST * np.abs(np.arange(-_LOCAL_REACH_UM, _LOCAL_REACH_UM + 1))
        return best_path(scores, start_scores, _LOCAL_STEP_COST, np.inf) - _LOCAL_REACH_UM

    def shifts_at_anchors(self, weights: np.ndarray) -> np.ndarray:
        """(bins, anchors), for (channels, anchors) weights."""
        path_um = self.rigid_shifts()
        jumps = find_jumps(path_um)
        rigid_um = smoothed(path_um, jumps, sd_bins=_SMOOTHING_S / BIN_S)
        shifts_um = np.repeat(rigid_um[:, None], weights.shape[1], axis=1)
        for _ in range(_LOCAL_ROUNDS if weights.shape[1] > 1 else 0):
            self._rebuild_pattern((shifts_um[self._bins] * weights[self._peaks.channels]).sum(axis=1))
            for anchor, column in enumerate(weights.T):
                local_um = smoothed(self._local_path(rigid_um, column), jumps, sd_bins=_LOCAL_SMOOTHING_S / BIN_S)
                shifts_um[:, anchor] = rigid_um + local_um
        return shifts_um - np.median(shifts_um, axis=0)


def _is_still(shifts_um: np.ndarray) -> bool:
    slow_um = smoothed(shifts_um.mean(axis=1), jumps=np.empty(0, int), sd_bins=_STILL_S / BIN_S)
    return bool(np.ptp(slow_um) < _STILL_RANGE_UM)


def register(peaks: Located, layout: Layout, *, samples: int, rate_hz: float) -> Field:
    """For a timeline of that length. Groups that are still, or have too few peaks, get no shift."""
    anchors = Anchors.on(layout)
    still = Field.still(anchors, rate_hz=rate_hz)
    bin_count = -(-samples // still.bin_samples)
    shifts_um = np.zeros((bin_count, anchors.count))
    for group in np.unique(anchors.groups):
        in_group = peaks.select(layout.group_indices[peaks.channels] == group)
        if len(in_group.times) < MIN_PEAKS:
            continue
        columns = anchors.groups == group
        shank = _Shank(in_group, bin_samples=still.bin_samples, bin_count=bin_count)
        found_um = shank.shifts_at_anchors(anchors.weights[:, columns])
        if not _is_still(found_um):
            shifts_um[:, columns] = found_um
    return Field(anchors, shifts_um, still.bin_samples) if shifts_um.any() else still
