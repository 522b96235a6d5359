"""A sequence's profile: the scores, intervals and amplitudes of its spike across the array."""

from dataclasses import dataclass, replace

import numpy as np

from ..core.cached import cached_property
from .context import Context
from .detections import Detections
from .medians import known_medians
from .splitting import Branch


@dataclass(frozen=True, eq=False)
class Sequence:
    """The arrays after `times` have a value for every channel."""

    context: Context
    root: int
    roots: tuple[int, ...]  # of all the sequences merged into this one
    tested: tuple[int, ...]
    rows: np.ndarray  # of the detections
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


def _once_on_root(detections: Detections, branch: Branch, context: Context) -> tuple[np.ndarray, np.ndarray]:
    """The branch's rows in order of time and without repeats, and how much later each spike is on its root."""
    is_root = context.finder.outer[detections.channels[branch.rows]] == branch.root
    leads = (detections.intervals[branch.rows] * is_root).sum(axis=1)
    times = detections.times[branch.rows] + leads
    order = np.argsort(times, kind="stable")
    order = order[np.diff(times[order], prepend=-np.inf) > context.samples(context.params.repeat_ms)]
    return branch.rows[order], leads[order]


def measure_sequence(detections: Detections, branch: Branch, context: Context) -> Sequence:
    """After a merge, the spikes were detected on several electrodes. Each counts on that one's outer electrodes."""
    rows, leads = _once_on_root(detections, branch, context)
    members = detections.select(rows)
    electrodes, spike_electrodes = np.unique(members.channels, return_inverse=True)
    channels = np.unique(context.finder.outer[electrodes])
    columns = np.searchsorted(channels, context.finder.outer[electrodes])[spike_electrodes]
    counts = np.bincount(columns.ravel())

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(columns.ravel(), values.ravel()) / counts

    def on_all_channels(values: np.ndarray) -> np.ndarray:
        spread = np.zeros(len(context.layout) + 1, np.float32)  # the last is for unused places
        spread[channels] = values
        return spread[:-1]

    spike_scores = np.full((len(rows), len(channels)), np.nan, np.float32)
    np.put_along_axis(spike_scores, columns, members.scores, axis=1)
    scores = on_all_channels(known_medians(spike_scores.T))
    scores[scores < context.params.min_score] = 0
    amplitudes = members.amplitudes.astype(float)
    mean_amplitudes = mean(amplitudes)
    return Sequence(
        context=context,
        root=branch.root,
        roots=(branch.root,),
        tested=branch.tested,
        rows=rows,
        times=(members.times + leads).astype(float),
        scores=scores,
        intervals=on_all_channels(mean(members.intervals - leads[:, None])),
        amplitudes=on_all_channels(mean_amplitudes),
        amplitude_spreads=on_all_channels(np.sqrt(mean((amplitudes - mean_amplitudes[columns]) ** 2))),
    )
