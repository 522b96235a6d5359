"""A group of spikes while it is being learnt, and how such clusters become a bank."""

import copy
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from ...core.cached import cached_property
from ...signal.interpolation import delayed
from ..bank import BACKGROUND, DRIFT_RANK, Bank
from ..keyframes import SHIFT_STEP_UM, interpolation_weights
from ..kriging import FOLLOWED_UM
from ..refractory import Violations, count_violations
from .compact import expand
from .features import Variation
from .lobes import MainPeaks, largest_slot, main_peaks
from .quantiles import central_range, median
from .sample import Extent
from .score import holds_many_cells
from .shapes import Shapes, main_shapes

MIN_SPIKES = 8  # tuned: a mean of fewer is mostly noise

# Amplitudes, tuned.
_AMPLITUDE_SPREAD_RANGE = (0.06, 0.25)
_DEFAULT_AMPLITUDE_SPREAD = 0.15
_MIN_SPIKES_FOR_SPREAD = 10
CENTRAL_SHARE = 0.9  # of the spikes: their range is not widened by missed collisions
CENTRAL_SHARE_SDS = 3.3  # derived: that range of a normal distribution

_SPIKES_FOR_NOISE = 200  # chosen, to bound the work
_NOISE_DELAYS = (0.25, 0.5, 0.75)  # chosen: shares of a waveform's length
_TWITCH_UM = SHIFT_STEP_UM / 2  # chosen: a span's templates stay put while the tissue moves by up to a step
_TIME_BIN_S = 2.0  # chosen: longer than a burst
_MAX_HASH_GAIN = 42.0  # tuned: 6.5 times the noise
_HASH_RATE_HZ = 0.1  # of any one cell in it, so that its template takes only the spikes that stand clear
_ASSUMED_UNEXPLAINED_SHARE = 0.02  # tuned: the typical residual of a template that has not been matched yet


class Anchor(NamedTuple):
    """Where a cluster's template belongs."""

    channel: int
    shift: int  # how many samples it must move to put the lobe that it is fitted at in its place


class Spread(NamedTuple):
    """How a cluster's spikes differ from its mean."""

    amplitude: float  # their standard deviation, as a share, less what the noise adds
    scatter: float  # the energy of a typical one's difference in shape


@dataclass(frozen=True, eq=False)
class Cluster:
    extent: Extent
    channel: int  # whose support the arrays below are on
    mean: np.ndarray  # (support, samples), whitened
    keyframe_offsets: np.ndarray  # compact (keyframes, support, samples): the mean at each less the whole mean
    keyframe_counts: np.ndarray  # spikes at each keyframe
    snippets: np.ndarray  # compact (some spikes, feature channels, matched samples): less the mean and other spikes
    snippet_times: np.ndarray
    times: np.ndarray
    typical_residual: float | None  # None until the cluster's own template has been matched
    typical_gain: float  # 0 for peaks that no template was subtracted from
    given_shift: int | None = None  # its anchor's, where it must keep the time of another piece of its cell

    @cached_property
    def count(self) -> float:
        return float(self.keyframe_counts.sum())

    @cached_property
    def time_counts(self) -> np.ndarray:
        """Its spikes in each bin of time, up to its last."""
        return np.bincount((self.times / (_TIME_BIN_S * self.extent.window.rate_hz)).astype(int))

    @property
    def is_matched(self) -> bool:
        return self.typical_residual is not None

    @property
    def was_subtracted(self) -> bool:
        """Whether a template found its spikes: its own, or that of the cluster which it was split from."""
        return self.typical_gain > 0

    @property
    def expected_residual(self) -> float:
        if self.typical_residual is None:
            return _ASSUMED_UNEXPLAINED_SHARE * self.energy
        return self.typical_residual

    @property
    def feature_region(self) -> tuple[slice, slice]:
        """Where the deviations lie in the mean."""
        return slice(0, self.extent.feature_channels), self.extent.window.matched

    @cached_property
    def snippet_places(self) -> np.ndarray:
        """Among the keyframes of the drift model."""
        if self.extent.drift_model is None:
            return np.zeros(len(self.snippet_times))
        channels = np.full(len(self.snippet_times), self.channel)
        return self.extent.drift_model.keyframes.places(self.snippet_times, channels)

    @property
    def snippet_shifts_um(self) -> np.ndarray:
        """The tissue's, at the kept spikes."""
        keyframes = self.extent.keyframes_by_shift
        if keyframes is None:
            return np.zeros(len(self.snippet_times))
        return np.interp(self.snippet_places, np.arange(len(keyframes)), keyframes.values)

    @cached_property
    def are_disturbed(self) -> np.ndarray:
        """Of the kept spikes."""
        starts, stops = self.extent.disturbed
        return starts.searchsorted(self.snippet_times) > stops.searchsorted(self.snippet_times, "right")

    @cached_property
    def feature_mean(self) -> np.ndarray:
        return np.array(self.mean[self.feature_region], np.float32, order="C")

    @property
    def snippet_weights(self) -> np.ndarray:
        """(kept spikes, keyframes)"""
        return interpolation_weights(self.snippet_places, self.extent.keyframes)

    @property
    def feature_drifts(self) -> np.ndarray:
        """(keyframes, features): the drift, where the snippets lie."""
        slots, samples = self.feature_region
        return (self.drift[:, slots] @ self.basis[:, samples]).reshape(len(self.drift), -1)

    def drift_along(self, directions: np.ndarray) -> np.ndarray:
        """(keyframes, directions), for (features, directions)."""
        slots, samples = self.feature_region
        in_basis = self.basis[:, samples] @ directions.reshape(*self.feature_mean.shape, -1)
        return np.tensordot(self.drift[:, slots], in_basis, 2)

    def deviations(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Those snippets less the drift at their times, with one row for each. They are large, and so not kept."""
        snippets = self.snippets[rows]
        deviations = expand(snippets).reshape(len(snippets), -1)
        if self.was_subtracted:  # among unexplained peaks, a cell that starts late would pass for drift
            weights = self.snippet_weights
            deviations -= (weights[rows] - weights.mean(axis=0)) @ self.feature_drifts
        return deviations

    def noise_along(self, waveform: np.ndarray) -> float:
        """At least 1. Whitening leaves more where wires share noise but are not known to lie close.

        It is measured along copies of the (slots, matched samples) waveform at other times, where no cell differs.
        """
        copies = [np.roll(waveform, int(delay * waveform.shape[1]), axis=1).ravel() for delay in _NOISE_DELAYS]
        places = self.deviations(slice(_SPIKES_FOR_NOISE)) @ np.transpose(copies)
        spread = central_range(places.ravel(), CENTRAL_SHARE) / CENTRAL_SHARE_SDS
        return max(spread / max(float(np.linalg.norm(waveform)), 1e-9), 1.0)

    def twitches(self, drift: np.ndarray) -> np.ndarray:
        """(kept spikes, directions): their spread by motion that was not followed, from the drift at each keyframe."""
        keyframes = self.extent.keyframes_by_shift
        if keyframes is None or len(keyframes) == 1:
            return np.zeros((len(self.snippets), drift.shape[1]))
        slopes = np.abs(np.diff(drift, axis=0)) / np.diff(keyframes.values)[:, None]
        between_keyframes = (self.snippet_places - 0.5).clip(0, len(slopes) - 1)
        return _TWITCH_UM * interpolation_weights(between_keyframes, len(slopes)) @ slopes

    def variation(self) -> Variation:
        return Variation(self.deviations(), self.feature_mean)

    @cached_property
    def _shapes(self) -> Shapes:
        return main_shapes(self.mean, self.count)

    @property
    def denoised(self) -> np.ndarray:
        return self._shapes.denoised

    @property
    def basis(self) -> np.ndarray:
        return self._shapes.basis

    @cached_property
    def energy(self) -> float:
        return float((self.denoised[:, self.extent.window.matched] ** 2).sum()) + 1e-9

    @property
    def shift_um(self) -> float:
        """The tissue's, on average over its spikes."""
        keyframes = self.extent.keyframes_by_shift
        return 0.0 if keyframes is None else float(self.keyframe_counts @ keyframes.values) / self.count

    @cached_property
    def footprint(self) -> np.ndarray:
        """The size on each channel of the support, with a norm of 1, with the tissue nearest to its median place."""
        waveform = self.denoised
        keyframes = self.extent.keyframes_by_shift
        if keyframes is not None:
            shift_um = np.clip(0, self.shift_um - FOLLOWED_UM, self.shift_um + FOLLOWED_UM)
            waveform = waveform + self.drift[np.abs(keyframes.values - shift_um).argmin()] @ self.basis
        sizes = np.sqrt(np.vecdot(waveform, waveform))
        return sizes / max(float(np.linalg.norm(sizes)), 1e-9)

    @cached_property
    def drift(self) -> np.ndarray:
        """(keyframes, support, rank): changes beyond chance."""
        changes = expand(self.keyframe_offsets) @ self.basis.T
        if self.extent.drift_model is None:
            return np.zeros_like(changes)
        sizes = self.denoised @ self.basis.T
        return self.extent.drift_model.fit(sizes, changes, self.keyframe_counts, main_channel=self.channel)

    @cached_property
    def spread(self) -> Spread:
        variation = self.variation()
        scatter = median(variation.shape_energies)
        if len(self.snippets) < _MIN_SPIKES_FOR_SPREAD:
            return Spread(_DEFAULT_AMPLITUDE_SPREAD, scatter)
        variance = (central_range(variation.in_amplitude, CENTRAL_SHARE) / CENTRAL_SHARE_SDS) ** 2 - 1
        return Spread(float(np.clip(np.sqrt(max(variance, 0)) / variation.size, *_AMPLITUDE_SPREAD_RANGE)), scatter)

    @cached_property
    def violations(self) -> Violations:
        return count_violations(self.times, rate_hz=self.extent.window.rate_hz)

    @property
    def is_hash(self) -> bool:
        """Whether its spikes are those of many distant cells. They are subtracted, but make no unit."""
        return self.is_matched and self.typical_gain < _MAX_HASH_GAIN and holds_many_cells(self.violations)

    @cached_property
    def filtered(self) -> np.ndarray:
        """Its template before whitening. The signal's own mean would hold the cells that fire along with this one."""
        support = self.extent.support[self.channel]
        channels = support[support < len(self.extent.support)]
        filtered = np.zeros_like(self.denoised)
        filtered[: len(channels)] = self.extent.whitening.undone(self.denoised[: len(channels)], channels)
        return filtered

    @cached_property
    def anchor(self) -> Anchor:
        window = self.extent.window
        channel = int(self.extent.support[self.channel, largest_slot(self.filtered, window)])
        if self.given_shift is not None:
            return Anchor(channel=channel, shift=self.given_shift)
        return Anchor(channel=channel, shift=window.before - self._peaks.fitted)

    @cached_property
    def _peaks(self) -> MainPeaks:
        return main_peaks(self.filtered, self.extent.window, high_pass_hz=self.extent.high_pass_hz)

    @property
    def lag(self) -> int:
        """From its anchor to the spike's time."""
        return self._peaks.timed - self._peaks.fitted

    def measured(self) -> Self:
        """With its slow properties worked out. Threads do that, since merging and pruning use only one core."""
        _ = self.drift, self.footprint, self.energy, self.anchor, self.violations, self.spread
        return self

    def on(self, extent: Extent) -> "Cluster":
        """For an extent whose supports may have more channels at their ends."""
        if extent is self.extent:
            return self
        if np.array_equal(extent.support, self.extent.support):
            same = copy.copy(self)  # with all that has been measured
            vars(same)["extent"] = extent
            return same
        added = extent.support.shape[1] - self.extent.support.shape[1]

        def padded(values: np.ndarray, slots: int) -> np.ndarray:
            return np.pad(values, [(0, 0)] * (values.ndim - 2) + [(0, slots), (0, 0)])

        return replace(
            self,
            extent=extent,
            mean=padded(self.mean, added),
            keyframe_offsets=padded(self.keyframe_offsets, added),
            snippets=padded(self.snippets, extent.feature_channels - self.extent.feature_channels),
        )

    def on_anchor_channel(self, values: np.ndarray) -> np.ndarray:
        return self.extent.move(values, from_channel=self.channel, to_channel=self.anchor.channel)

    def at_anchor_time(self, values: np.ndarray) -> np.ndarray:
        return delayed(values, self.anchor.shift) if self.anchor.shift else values

    def anchored(self, waveform: np.ndarray) -> np.ndarray:
        """A waveform on this cluster's support and times, moved to those of its anchor."""
        return self.on_anchor_channel(self.at_anchor_time(waveform))


def stack(arrays: list[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """Arrays of that shape along a new first axis, also when there are none."""
    return np.array(arrays, np.float32).reshape(len(arrays), *shape)


def anchor_supports(clusters: list[Cluster], extent: Extent) -> np.ndarray:
    return extent.support[np.array([cluster.anchor.channel for cluster in clusters], int)]


def to_bank(clusters: list[Cluster], extent: Extent, *, duration_s: float, units: np.ndarray | None = None) -> Bank:
    """Without `units`, all its templates are BACKGROUND."""
    slots = extent.support.shape[1]
    length = extent.window.length
    waveforms = [cluster.anchored(cluster.denoised) for cluster in clusters]
    bases = [cluster.at_anchor_time(cluster.basis) for cluster in clusters]
    drifts = [cluster.on_anchor_channel(cluster.drift) for cluster in clusters]
    return Bank(
        waveforms=stack(waveforms, (slots, length)),
        support=anchor_supports(clusters, extent),
        basis=stack(bases, (DRIFT_RANK, length)),
        drift=stack(drifts, (extent.keyframes, slots, DRIFT_RANK)).swapaxes(0, 1).copy(),
        amplitude_spread=np.array([cluster.spread.amplitude for cluster in clusters], float),
        rates_hz=np.array([_HASH_RATE_HZ if each.is_hash else each.count / duration_s for each in clusters], float),
        typical_residual=np.array([cluster.expected_residual for cluster in clusters], float),
        units=np.full(len(clusters), BACKGROUND, np.int64) if units is None else units.astype(np.int64),
        lags=np.zeros(len(clusters), np.int64),
    )
