"""A sequence's profile: the scores, intervals and amplitudes of its spike across the array."""

from dataclasses import dataclass, replace

import numpy as np

from ..core.cached import cached_property
from .context import Context
from .detections import Detections
from .splitting import Branch


@dataclass(frozen=True, eq=False)
class Sequence:
    """The arrays after `times` have a value for every channel."""

    context: Context
    root: int
    roots: tuple[int, ...]  # of all the sequences merged into this one
    tested: tuple[int, ...]
    times: np.ndarray
    scores: np.ndarray
    intervals: np.ndarray
    amplitudes: np.ndarray
    amplitude_spreads: np.ndarray

    @property
    def root_amplitude(self) -> float:
        return self.amplitudes[self.root]

    @cached_property
    def loose(self) -> np.ndarray:
        """The electrodes that reach the loose threshold, near those that the sequence was built on."""
        is_near = self.context.are_inner[[*self.roots, *self.tested]].any(axis=0)
        loose = is_near & (self.scores >= self.context.finder.loose)
        loose[self.root] = True
        return loose

    @cached_property
    def inner_loose(self) -> np.ndarray:
        return self.loose & self.context.are_inner[list(self.roots)].any(axis=0)

    @cached_property
    def footprint(self) -> np.ndarray:
        return self.context.are_inner[self.loose].any(axis=0)

    def is_sound(self, min_spikes: float) -> bool:
        """Enough spikes on enough electrodes, but not on so many that it is noise."""
        params = self.context.params
        finder = self.context.finder
        return bool(
            len(self.times) >= min_spikes
            and self.loose.sum() >= params.min_loose
            and self.inner_loose.sum() >= params.min_inner_loose
            and (self.scores >= finder.loose).sum() <= finder.noise_count
        )

    def rooted_at(self, channel: int) -> "Sequence":
        lead = self.intervals[channel]
        roots = tuple(sorted({channel, *self.roots}))
        return replace(self, root=channel, roots=roots, times=self.times + lead, intervals=self.intervals - lead)


def _medians(scores: np.ndarray) -> np.ndarray:
    """Of each column. Several times as fast as `np.median`."""
    ordered = np.sort(scores.T.astype(np.float32, order="C"), axis=1)
    return (ordered[:, (len(scores) - 1) // 2] + ordered[:, len(scores) // 2]) / 2


def measure_sequence(detections: Detections, branch: Branch, context: Context) -> Sequence:
    def on_all_channels(outer_values: np.ndarray) -> np.ndarray:
        values = np.zeros(len(context.layout) + 1, np.float32)  # the last is for unused places
        values[context.finder.outer[branch.root]] = outer_values
        return values[:-1]

    members = detections.select(branch.rows)
    amplitudes = members.amplitudes.astype(np.float32)
    scores = on_all_channels(_medians(members.scores))
    scores[scores < context.params.min_score] = 0
    return Sequence(
        context=context,
        root=branch.root,
        roots=(branch.root,),
        tested=branch.tested,
        times=np.sort(members.times).astype(float),
        scores=scores,
        intervals=on_all_channels(members.intervals.mean(axis=0)),
        amplitudes=on_all_channels(amplitudes.mean(axis=0)),
        amplitude_spreads=on_all_channels(amplitudes.std(axis=0)),
    )
