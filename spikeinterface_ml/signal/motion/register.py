"""The shifts that keep a shank's pattern of peaks steady, from the whole of a recording."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .anchors import Anchors
from .field import Field
from .locate import Located
from .paths import DRIFT, LOCAL, LOCAL_OVERLAP, PULSE, Part, best_path, smoothed
from .pattern import BLUR_UM, COARSE_BLUR_UM, Pattern
from .signs import MIN_PEAKS, change_suddenly, shaking_um

# All tuned.
_FIRST_PEAKS = 150  # they start the pattern; each later stretch adds this share to it:
_GROWTH = 0.25
_OTHER_CELLS_FIT = np.array([0.5, 0.15])  # of the usual: at best along the known tissue, and beyond its ends
_ROUNDS = 3  # of fitting a part, and making the pattern again
_GAIN_STEPS = np.array([0, -0.1, 0.1, -0.3, 0.3])  # of an anchor's pulse, in one round
_VOTES_PER_CHANNEL = 5  # in a bin of the drift. A cell's further spikes say no more of where the tissue is.
_JUMP_UM = 6  # a larger step is a jump, which smoothing must not blur
# Tissue counts as still if its shift, averaged over this time, stays in this range.
_STILL_S = 2.0
_STILL_RANGE_UM = 4.0
_MAX_SHAKING_UM = 3.0  # less splits no unit
# Chosen. They bound the work and the memory of the search along the whole shank.
_SEARCHED_BINS = 240
_SEARCHED_PEAKS_PER_BIN = 100


class Registered(NamedTuple):
    field: Field
    pulses: bool
    is_lost: bool  # the peaks show motion that the field does not hold


@dataclass(frozen=True)
class _Shank:
    peaks: Located
    anchors: Anchors  # of all shanks
    is_own: np.ndarray  # for each anchor
    samples: int
    rate_hz: float

    def starts_of(self, part: Part) -> np.ndarray:
        return np.arange(0, self.samples, round(part.bin_s * self.rate_hz))

    def rigid(self, starts: np.ndarray, path_um: np.ndarray) -> Field:
        return Field(self.anchors, starts, np.outer(path_um, self.is_own).astype(float))

    def moved_back(self, field: Field) -> Located:
        return self.peaks.moved_back(field.at(self.peaks.times, self.peaks.channels))


def _gains_over_other_cells(
    known: Located, peaks: Located, shifts_um: range, *, bins: np.ndarray, count: int
) -> np.ndarray:
    """(count, shifts). A bin's peaks may be other cells', of which a few fit at some shift. Then all shifts gain 0."""
    pattern = Pattern(known)
    inside, beyond = _OTHER_CELLS_FIT * pattern.score_each(known).mean()
    scores = pattern.less(inside - beyond).scores(peaks, shifts_um, bins=bins, count=count)
    return (scores - beyond * np.bincount(bins, minlength=count)[:, None]).clip(0).astype(np.float32)


def _search_drift(shank: _Shank) -> Field:
    """Each stretch is fitted to those before it, since the pattern of all at once would be blurred."""
    starts = shank.starts_of(DRIFT)
    peaks = shank.peaks.thinned(_SEARCHED_PEAKS_PER_BIN * len(starts))
    bins = np.searchsorted(starts[1:], peaks.times, "right")
    length_um = int(np.ptp(peaks.depths_um)) + DRIFT.reach_um
    shifts_um = range(-length_um, length_um + 1)
    path_um = np.zeros(len(starts))
    first_bin = bins[: _FIRST_PEAKS + 1][-1] + 1
    while first_bin < len(starts):
        first = int(np.searchsorted(bins, first_bin))
        last = first + max(_FIRST_PEAKS, int(_GROWTH * first))
        stop_bin = min(bins[last] + 1 if last < len(bins) else len(starts), first_bin + _SEARCHED_BINS)
        rows = slice(first, np.searchsorted(bins, stop_bin))
        known = peaks.select(slice(first)).moved_back(path_um[bins[:first]])
        scores = _gains_over_other_cells(
            known, peaks.select(rows), shifts_um, bins=bins[rows] - first_bin, count=stop_bin - first_bin
        )
        path_um[first_bin:stop_bin] = best_path(scores, shifts_um, DRIFT, start_um=path_um[first_bin - 1])
        first_bin = stop_bin
    return shank.rigid(starts, path_um)


def _fit_drift(shank: _Shank) -> Field:
    drift = _search_drift(shank)
    bins = drift.bins_of(shank.peaks.times)
    shifts_um = range(int(drift.shifts_um.min()) - DRIFT.reach_um, int(drift.shifts_um.max()) + DRIFT.reach_um + 1)
    for _ in range(_ROUNDS - 1):
        scores = Pattern(shank.moved_back(drift)).scores(shank.peaks, shifts_um, bins=bins, count=len(drift.starts))
        drift = shank.rigid(drift.starts, best_path(scores, shifts_um, DRIFT, start_um=None))
    return drift


def _with_sharp_jumps(shank: _Shank, drift: Field, *, jump_um: float) -> tuple[Field, np.ndarray]:
    """Smoothed between its jumps, each of which starts between the two peaks that it fits best; and their bins."""
    path_um = drift.shifts_um[:, shank.is_own.argmax()]
    jumps = 1 + np.flatnonzero(np.abs(np.diff(path_um)) > jump_um)
    pattern = Pattern(shank.moved_back(drift))
    edges = np.append(drift.starts, shank.samples)
    for jump in jumps:
        near = shank.peaks.select(slice(*np.searchsorted(shank.peaks.times, [edges[jump - 1] + 1, edges[jump + 1]])))
        before, after = (pattern.score_each(near.moved_back(shift_um)) for shift_um in path_um[jump - 1 : jump + 1])
        count_before = np.append(0, np.cumsum(before - after)).argmax()
        edges[jump] = np.r_[edges[jump - 1] + 1, near.times, edges[jump + 1] - 1][
            count_before : count_before + 2
        ].mean()
    return shank.rigid(edges[:-1], smoothed(path_um, jumps, DRIFT)), jumps


def _fit_gains(shank: _Shank, pattern: Pattern, peaks: Located, path_um: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """How strongly each anchor pulses, if the whole shank does so at each peak. The mean over the peaks stays 1."""
    gains = gains.copy()
    weights = shank.anchors.weights
    for anchor in np.flatnonzero(shank.is_own):
        rows = np.flatnonzero(weights[peaks.channels, anchor])
        near = peaks.select(rows)
        tried = gains + np.outer(_GAIN_STEPS, np.arange(len(gains)) == anchor)
        scores = [
            pattern.score_each(near.moved_back(path_um[rows] * (weights @ each)[near.channels])).sum() for each in tried
        ]
        gains = tried[np.argmax(scores)]
    return gains / (weights @ gains)[peaks.channels].mean()


def _fit_pulse(shank: _Shank, drift: Field) -> Field:
    """One path, with a gain at each anchor. The pulse itself blurs the first pattern, so that is taken coarsely."""
    starts = shank.starts_of(PULSE)
    peaks = shank.moved_back(drift)
    bins = np.searchsorted(starts[1:], peaks.times, "right")
    path_um = np.zeros(len(starts))
    gains = shank.is_own.astype(float)
    for blur_um in np.repeat(np.linspace(COARSE_BLUR_UM, BLUR_UM, _ROUNDS), _ROUNDS):
        own_um = path_um[bins] * (shank.anchors.weights @ gains)[peaks.channels]
        pattern = Pattern(peaks.moved_back(own_um), blur_um=blur_um)
        scores = pattern.scores(peaks.moved_back(own_um - path_um[bins]), PULSE.shifts_um, bins=bins, count=len(starts))
        part = PULSE._replace(step_cost=PULSE.step_cost * BLUR_UM / blur_um)  # a blurred pattern pulls less
        path_um = smoothed(best_path(scores, PULSE.shifts_um, part, start_um=None), np.empty(0, int), PULSE)
        path_um -= np.median(path_um)
        if shank.is_own.sum() > 1:
            gains = _fit_gains(shank, pattern, peaks, path_um[bins], gains)
    return Field(shank.anchors, starts, np.outer(path_um, gains))


def _fit_local(shank: _Shank, rigid: Field, *, starts: np.ndarray, jumps: np.ndarray) -> Field:
    local = shank.rigid(starts, np.zeros(len(starts)))
    peaks = shank.moved_back(rigid)
    bins = local.bins_of(peaks.times)
    for _ in range(_ROUNDS if shank.is_own.sum() > 1 else 0):
        pattern = Pattern(peaks.moved_back(local.at(peaks.times, peaks.channels)))
        for anchor in np.flatnonzero(shank.is_own):
            weights = shank.anchors.weights[peaks.channels, anchor] ** LOCAL_OVERLAP
            rows = np.flatnonzero(weights)
            scores = pattern.scores(
                peaks.select(rows), LOCAL.shifts_um, bins=bins[rows], count=len(starts), weights=weights[rows]
            )
            # Where there are no peaks, an anchor moves with its shank.
            local.shifts_um[:, anchor] = smoothed(best_path(scores, LOCAL.shifts_um, LOCAL, start_um=0), jumps, LOCAL)
    return local


def _is_still(shank: _Shank, field: Field) -> bool:
    path_um = field.shifts_um[:, shank.is_own].mean(axis=1)
    return bool(np.ptp(smoothed(path_um, np.empty(0, int), DRIFT._replace(smoothing_s=_STILL_S))) < _STILL_RANGE_UM)


def register(peaks: Located, anchors: Anchors, shank_index: int, *, samples: int, rate_hz: float) -> Registered:
    """From one shank's peaks, on a timeline of that length. The other shanks' anchors get no shift."""
    if len(peaks.times) < MIN_PEAKS:
        return Registered(Field.still(anchors), pulses=False, is_lost=False)
    shank = _Shank(peaks, anchors, is_own=anchors.shanks == shank_index, samples=samples, rate_hz=rate_hz)
    voters = peaks.thinned_on_each_channel(_VOTES_PER_CHANNEL, samples=round(DRIFT.bin_s * rate_hz))
    voting = replace(shank, peaks=voters)
    in_steps = _fit_drift(voting)
    drift, jumps = _with_sharp_jumps(shank, in_steps, jump_um=_JUMP_UM)
    rigid = drift
    pulses = shaking_um(shank.moved_back(drift), rate_hz=rate_hz) > _MAX_SHAKING_UM
    if pulses:  # then most of the drift's steps were beats
        drift, jumps = _with_sharp_jumps(shank, in_steps, jump_um=PULSE.reach_um)
        rigid = drift.plus(_fit_pulse(shank, drift))
    field = rigid.plus(_fit_local(voting, rigid, starts=drift.starts, jumps=jumps))
    field = replace(field, shifts_um=field.shifts_um - np.median(field.shifts_um, axis=0))
    if not pulses and _is_still(shank, field):
        field = Field.still(anchors)

    still_shakes = pulses and shaking_um(shank.moved_back(field), rate_hz=rate_hz) > _MAX_SHAKING_UM
    is_lost = still_shakes or change_suddenly(voting.moved_back(field), rate_hz=rate_hz)
    return Registered(field, pulses=pulses, is_lost=is_lost)
