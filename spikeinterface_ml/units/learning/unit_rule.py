"""What a cluster needs to be a unit, by the user's parameters."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core.jobs import Job
from ...core.spike_trains import pairs_within
from ...signal.cleaning.artefact_units import ArtefactJudge
from ...signal.cleaning.odd_shapes import fast_share
from ...signal.cleaning.slow_waves import OSCILLATION_BAND_HZ
from ...signal.geometry import Layout
from ...signal.source import Source
from .cluster import MIN_SPIKES, Cluster
from .sample import Sample

# Tuned. A few large spikes are a unit, if their template leaves no more than this share of their energy.
_MIN_LARGE_ENERGY = 15.0**2
_MAX_RARE_RESIDUAL_SHARE = 0.1
_MIN_FAST_SHARE = 0.16  # measured: what is left of slow waves has up to 0.13, and a spike of 4 ms has 0.2
_FAR_LARGER = 25.0  # chosen: in energy


def _is_large_and_consistent(cluster: Cluster) -> bool:
    if cluster.typical_residual is None or cluster.energy < _MIN_LARGE_ENERGY:
        return False
    return cluster.typical_residual < _MAX_RARE_RESIDUAL_SHARE * cluster.energy


def _is_slow_remnant(cluster: Cluster, clusters: list[Cluster], source: Source) -> bool:
    """A slow template that mostly comes with slow waves, or after far larger spikes, is what was left of those."""
    window = cluster.extent.window
    above_hz = OSCILLATION_BAND_HZ[1] / window.stretch
    if fast_share(cluster.denoised, above_hz=above_hz, rate_hz=source.rate_hz) >= _MIN_FAST_SHARE:
        return False
    channels = cluster.extent.support[cluster.channel]
    larger = [
        other.times for other in clusters if other.channel in channels and other.energy > _FAR_LARGER * cluster.energy
    ]
    following, _ = pairs_within(cluster.times - window.length, np.sort(np.concatenate([[], *larger])), window.length)
    is_remnant = source.are_in_slow_waves(source.with_segment_gaps(cluster.times))
    is_remnant[following] = True
    return bool(is_remnant.mean() >= 0.5)


@dataclass(frozen=True)
class UnitRule:
    min_spikes: float
    min_snr: float
    keeps_rare_units: bool
    artefact_judge: ArtefactJudge

    @staticmethod
    def of(params: Any, source: Source, layout: Layout, *, min_spikes: float) -> "UnitRule":
        """A user who asks for more spikes than the default is given no rare units."""
        asks_for_more = params.min_spikes > type(params).model_fields["min_spikes"].default
        return UnitRule(
            min_spikes=min_spikes,
            min_snr=params.min_snr,
            keeps_rare_units=not asks_for_more,
            artefact_judge=ArtefactJudge(source, layout, params),
        )

    def _is_too_rare(self, cluster: Cluster, source: Source) -> bool:
        """What cleaning leaves of slow waves spoils a few spikes alike, so more are needed there."""
        if source.are_in_slow_waves(source.with_segment_gaps(cluster.times)).mean() > 0.5:
            return cluster.count < 2 * max(self.min_spikes, MIN_SPIKES)
        return cluster.count < self.min_spikes and not (self.keeps_rare_units and _is_large_and_consistent(cluster))

    def excludes(self, clusters: list[Cluster], sample: Sample, job: Job) -> np.ndarray:
        """Those that are too rare, are distant cells, or are a remnant or an artefact."""
        is_excluded = np.array([self._is_too_rare(each, sample.source) or each.is_hash for each in clusters], bool)
        is_excluded |= np.array([_is_slow_remnant(each, clusters, sample.source) for each in clusters], bool)
        judged = [index for index in np.flatnonzero(~is_excluded) if clusters[index].energy >= self.min_snr**2]
        trains = [sample.source.with_segment_gaps(clusters[index].times) for index in judged]
        channels = [clusters[index].anchor.channel for index in judged]
        is_excluded[judged] = self.artefact_judge.are_artefacts(trains, channels, job)
        return is_excluded
