"""A sequence's profile: the scores, intervals and amplitudes of its spike across the array."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..signal.geometry import Layout
from .detections import Detections, Finder
from .params import RTSortParams
from .splitting import Branch


@dataclass(frozen=True)
class Context:
    """What every step on sequences needs."""

    layout: Layout
    finder: Finder
    params: RTSortParams
    rate_hz: float

    @cached_property
    def inner(self) -> np.ndarray:
        return self.layout.distances_um <= self.params.inner_radius_um

    def samples(self, duration_ms: float) -> float:
        return duration_ms * self.rate_hz / 1000


@dataclass(frozen=True, eq=False)
class Sequence:
    """The arrays have a value for every channel."""

    context: Context
    root: int
    roots: tuple[int, ...]  # of all the sequences merged into this one
    tested: tuple[int, ...]
    times: np.ndarray
    scores: np.ndarray
    intervals: np.ndarray
    amplitudes: np.ndarray
    amplitude_spreads: np.ndarray

    @cached_property
    def loose(self) -> np.ndarray:
        loose = (self.scores >= self.context.finder.loose) & self.context.inner[[*self.roots, *self.tested]].any(axis=0)
        loose[self.root] = True
        return loose

    @cached_property
    def inner_loose(self) -> np.ndarray:
        return self.loose & self.context.inner[list(self.roots)].any(axis=0)

    @cached_property
    def footprint(self) -> np.ndarray:
        return self.context.inner[self.loose].any(axis=0)

    def is_sound(self, least_spikes: float) -> bool:
        params, finder = self.context.params, self.context.finder
        enough = self.loose.sum() >= params.min_loose and self.inner_loose.sum() >= params.min_inner_loose
        return bool(
            enough and len(self.times) >= least_spikes and (self.scores >= finder.loose).sum() <= finder.noise_count
        )

    def rooted_at(self, channel: int) -> "Sequence":
        lead = self.intervals[channel]
        roots = tuple(sorted({channel, *self.roots}))
        return replace(self, root=channel, roots=roots, times=self.times + lead, intervals=self.intervals - lead)


def profile(detections: Detections, branch: Branch, context: Context) -> Sequence:
    channels, count = context.finder.outer[branch.root], len(context.layout)
    amplitudes = detections.amplitudes[branch.rows].astype(np.float32)
    values = np.zeros((4, count + 1), np.float32)
    values[0, channels] = np.median(detections.scores[branch.rows].astype(np.float32), axis=0)
    values[0, values[0] < context.params.min_score] = 0
    values[1:, channels] = (
        detections.intervals[branch.rows].mean(axis=0),
        amplitudes.mean(axis=0),
        amplitudes.std(axis=0),
    )
    times = np.sort(detections.times[branch.rows]).astype(float)
    return Sequence(context, branch.root, (branch.root,), branch.tested, times, *values[:, :count])
