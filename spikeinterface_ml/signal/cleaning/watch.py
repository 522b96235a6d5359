"""Following each channel's noise over time, and judging why it changed."""

from typing import NamedTuple

import numpy as np

from ..noise_scale import is_gain_change
from .levels import Levels

# All tuned. A period starts once this many levels in a row differ from the one before by this factor.
CONFIRMING_LEVELS = 3
_CHANGE = 1.3
_MAX_COUNTED_CHANGE = 2 * np.log(_CHANGE)  # a level further from its stretch's does not count in the sums
_RECENT_LEVELS = 7  # a change that is complete within these is abrupt
_ABRUPT_CHANGE = 1.3
DEAD_LEVEL = 0.25
_LOWEST_LEVEL = 1e-12
_MIN_WEIGHTED_LEVEL = 1.4

# A change of gain.
_MIN_GAIN = 1.35  # real noise wanders by less
_SAME_LEVEL = 1.2  # on several channels
_MAX_COLOUR_CHANGE = 1.08
_NOISE_CREST = 3.4  # derived: the largest of about 1,200 normal samples
_MIN_TELLING_CREST = 4.5  # below it a channel has no spikes to judge by
_MAX_CREST_RISE = 1.6  # more is a burst of activity
_MIN_TELLING_LEVELS = 15
_MOST_CHANNELS = 0.6
_MIN_UNPROVEN_GAIN = 1.5

# The sums are over the levels of the period so far.
STRETCH = np.dtype(
    [
        ("channel", "i8"),
        ("start", "i8"),
        ("stop", "i8"),
        ("is_abrupt", "?"),
        ("count", "f8"),
        ("log_level", "f8"),
        ("crest", "f8"),
        ("colour", "f8"),
    ]
)
_SUMS = ("count", "log_level", "crest", "colour")


class Verdicts(NamedTuple):
    """See `PERIOD`."""

    levels: np.ndarray
    gains: np.ndarray
    weights: np.ndarray


def _mean(stretches: np.ndarray, name: str) -> np.ndarray:
    return stretches[name] / stretches["count"].clip(1)


def _spikes_vote(stretches: np.ndarray, usual: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """1 where the spikes changed with the noise, -1 where they kept their size, and 0 where that is not known."""
    crest = _mean(stretches, "crest")
    usual_crest = _mean(usual, "crest")
    if_only_noise = _NOISE_CREST + (usual_crest - _NOISE_CREST) / levels
    is_kept = (np.abs(crest - usual_crest) < np.abs(crest - if_only_noise)) & (crest < _MAX_CREST_RISE * usual_crest)
    is_telling = (usual_crest > _MIN_TELLING_CREST) & (
        np.minimum(stretches["count"], usual["count"]) >= _MIN_TELLING_LEVELS
    )
    return np.where(is_kept, 1, -1) * is_telling


def _could_start_a_stretch(logs: np.ndarray) -> bool:
    """For (levels, channels) logarithms of the noise."""
    is_changed = np.abs(logs[_RECENT_LEVELS - CONFIRMING_LEVELS + 1 :]) > np.log(_CHANGE)
    rows = len(is_changed) - CONFIRMING_LEVELS + 1
    return bool(np.logical_and.reduce([is_changed[first : first + rows] for first in range(CONFIRMING_LEVELS)]).any())


class ChannelWatch:
    """Splits each channel's time into stretches of one noise level. Positions are the caller's."""

    def __init__(self, channels: int, *, max_noise_ratio: float) -> None:
        self._max_noise_ratio = max_noise_ratio
        self._usual = np.zeros(channels, STRETCH)
        self._open = np.zeros(channels, STRETCH)  # one with a count of 0 is at the usual level
        self._open["channel"] = np.arange(channels)
        self._recent = np.empty((0, channels))
        self._recent_starts: list[int] = []
        self.closed: list[np.ndarray] = []

    @property
    def unusual(self) -> np.ndarray:
        """The open stretches that are not at the usual level."""
        return self._open[self._open["count"] > 0]

    def close_all(self, position: int) -> None:
        """At the end of a segment."""
        self._close(self._open["count"] > 0, position)
        self._recent = self._recent[:0]

    def _close(self, is_closed: np.ndarray, position: int) -> None:
        self._open["stop"] = position
        stretches = self._open[is_closed & (self._open["count"] > 0)]
        if len(stretches):
            self.closed.append(stretches)
        for name in _SUMS:
            self._open[name][is_closed] = 0

    def _start_stretches(self, has_changed: np.ndarray, *, is_first: bool) -> None:
        latest = np.median(self._recent[-CONFIRMING_LEVELS:], axis=0)
        before = np.median(self._recent[:-CONFIRMING_LEVELS], axis=0)
        is_abrupt = np.abs(latest - before) > np.log(_ABRUPT_CHANGE)
        self._open["is_abrupt"] |= has_changed & is_abrupt
        self._close(has_changed, self._recent_starts[-CONFIRMING_LEVELS])
        self._open["start"][has_changed] = self._recent_starts[-CONFIRMING_LEVELS]
        self._open["is_abrupt"][has_changed] = is_abrupt[has_changed] | is_first

    def update(self, levels: Levels) -> None:
        """With the signal's next levels."""
        logs = np.log(levels.noise.clip(_LOWEST_LEVEL))
        is_known = ~np.isnan(logs) & (levels.is_steady | (logs < 0))
        recent = np.concatenate([self._recent, np.where(is_known, logs, 0)])
        if not len(self._recent) or self._open["count"].any() or _could_start_a_stretch(recent):
            for index in range(len(logs)):
                self._update_by_one(levels.select(slice(index, index + 1)))
            return
        # The usual case, in one step.
        self._recent = recent[-_RECENT_LEVELS:]
        self._recent_starts = [*self._recent_starts, *levels.starts.tolist()][-_RECENT_LEVELS:]
        _add(self._usual, is_known & (np.abs(logs) < _MAX_COUNTED_CHANGE), logs, levels)

    def _update_by_one(self, levels: Levels) -> None:
        start = int(levels.starts[0])
        expected = _mean(self._open, "log_level")
        # Neither an unknown level nor a burst of spikes is a change.
        logs = np.log(levels.noise[0].clip(_LOWEST_LEVEL))
        is_known = ~np.isnan(logs) & (levels.is_steady[0] | (logs < expected))
        logs = np.where(is_known, logs, expected)
        is_first = not len(self._recent)
        if is_first:
            self._recent = np.tile(logs, (_RECENT_LEVELS, 1))
            self._recent_starts = [start] * _RECENT_LEVELS
        self._recent = np.concatenate([self._recent[1:], logs[None]])
        self._recent_starts = [*self._recent_starts[1:], start]

        changes = self._recent[-CONFIRMING_LEVELS:] - expected
        has_changed = np.maximum(changes.min(axis=0), -changes.max(axis=0)) > np.log(_CHANGE)
        is_unusual = self._open["count"] > 0
        if has_changed.any():
            self._start_stretches(has_changed, is_first=is_first)
            is_unusual = np.where(has_changed, np.abs(logs) > np.log(_CHANGE), is_unusual)
        is_counted = is_known & (has_changed | (np.abs(changes[-1]) < _MAX_COUNTED_CHANGE))
        _add(self._usual, is_counted & ~is_unusual, logs, levels)
        if is_unusual.any():
            _add(self._open, is_counted & is_unusual, logs, levels)
            has_faded = is_unusual & (np.abs(_mean(self._open, "log_level")) < np.log(_SAME_LEVEL))
            self._close(has_faded, start)

    def _are_gains(self, stretches: np.ndarray, levels: np.ndarray) -> np.ndarray:
        usual = self._usual[stretches["channel"]]
        is_colour_known = usual["count"] > 0
        colour_change = _mean(stretches, "colour").clip(1e-9) / _mean(usual, "colour").clip(1e-9)
        is_same_colour = np.abs(np.log(colour_change)) < np.log(_MAX_COLOUR_CHANGE)
        could_be = stretches["is_abrupt"] & (is_same_colour | ~is_colour_known) & (levels > 2 * _LOWEST_LEVEL)
        could_be &= np.abs(np.log(levels)) > np.log(_MIN_GAIN)
        votes = _spikes_vote(stretches, usual, levels)
        is_gain = could_be & (votes > 0)

        # Channels that changed alike are judged together, which decides for those without spikes.
        typical = float(np.median(levels))
        is_alike = np.abs(np.log(levels / typical)) < np.log(_SAME_LEVEL)
        if is_alike.any():
            is_large = abs(np.log(typical)) > np.log(_MIN_UNPROVEN_GAIN)
            is_likely = is_alike.sum() >= _MOST_CHANNELS * len(self._open) and (
                is_large if is_colour_known.any() else is_gain_change(typical)
            )
            vote = votes[is_alike].sum()
            is_gain[is_alike] = could_be[is_alike].mean() > 0.5 and (vote > 0 or (vote == 0 and is_likely))
        return is_gain

    def judge(self, stretches: np.ndarray) -> Verdicts:
        """For stretches that began at about the same time."""
        levels = np.exp(_mean(stretches, "log_level"))
        is_gain = self._are_gains(stretches, levels)
        weights = np.where(levels > _MIN_WEIGHTED_LEVEL, 1 / levels, 1.0)
        weights[(levels < DEAD_LEVEL) | (levels > self._max_noise_ratio)] = 0
        weights[is_gain] = 1
        # A level is not quite 1 where the noise is as usual, since busy cells raise it.
        usual_levels = np.exp(_mean(self._usual[stretches["channel"]], "log_level"))
        return Verdicts(levels, gains=np.where(is_gain, levels / usual_levels, 1.0), weights=weights)


def _add(stretches: np.ndarray, is_added: np.ndarray, logs: np.ndarray, levels: Levels) -> None:
    for name, values in zip(_SUMS, (np.ones(1), logs, levels.crest, levels.colour)):
        stretches[name] += np.where(np.atleast_2d(is_added), values, 0).sum(axis=0)
