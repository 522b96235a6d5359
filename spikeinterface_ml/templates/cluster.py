"""A unit while it is being learnt, and how clusters become a bank."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..core.spike_trains import count_pairs
from ..signal.interpolation import delayed
from .bank import DRIFT_RANK, Bank, Window

_LEADING_LOBE = 0.65
_LEAST_SPREAD = 0.06


@dataclass(frozen=True)
class Frame:
    """The shape that all templates of a recording share."""

    window: Window
    support: np.ndarray  # for each main channel, the channels of its templates from near to far
    feature_channels: int  # how many of those are kept for each spike
    keyframes: int

    def move(self, values: np.ndarray, channel: int, to: int) -> np.ndarray:
        """(..., support, samples) values from one main channel's support to another's."""
        if channel == to:
            return values
        own, other = self.support[channel][: values.shape[-2]], self.support[to][: values.shape[-2]]
        rows, columns = np.nonzero((other[:, None] == own) & (own < len(self.support)))
        moved = np.zeros_like(values)
        moved[..., rows, :] = values[..., columns, :]
        return moved


def main_peak(waveform: np.ndarray, reach: int) -> int:
    """The index of a spike's time: its largest lobe, or the one before if that is nearly as large."""
    peak = int(np.abs(waveform).argmax())
    start = max(peak - reach, 0)
    opposite = -np.sign(waveform[peak]) * waveform[start : peak + 1]
    return start + int(opposite.argmax()) if opposite.max() > _LEADING_LOBE * abs(waveform[peak]) else peak


def close_pairs(
    first: np.ndarray,
    second: np.ndarray,
    window: Window,
    close_ms: tuple[float, float] = (0.8, 1.9),
    flank_ms: tuple[float, float] = (4.0, 30.0),
) -> tuple[float, float]:
    """How many pairs fall in the refractory period, and how many would if the trains ignored each other."""
    per_ms = window.rate_hz / 1000
    trains = [(first, second)] if first is second else [(first, second), (second, first)]
    close, flank = (
        sum(count_pairs(*pair, low * per_ms, high * per_ms) for pair in trains) for low, high in (close_ms, flank_ms)
    )
    return close, flank * (close_ms[1] - close_ms[0]) / (flank_ms[1] - flank_ms[0])


@dataclass(frozen=True, eq=False)
class Cluster:
    frame: Frame
    channel: int
    mean: np.ndarray  # (support, samples), whitened
    course: np.ndarray  # (keyframes, support, samples): each period's mean less the whole mean
    counts: np.ndarray  # spikes in each period
    filtered: np.ndarray  # the mean before whitening
    deviations: np.ndarray  # (some spikes, feature channels, matched samples), with other spikes removed
    deviation_times: np.ndarray
    times: np.ndarray
    roughness: float | None  # None until the cluster's own template has been matched
    typical_gain: float

    @property
    def count(self) -> float:
        return float(self.counts.sum())

    @property
    def region(self) -> tuple[slice, slice]:
        """Where the deviations lie in the mean."""
        return slice(0, self.frame.feature_channels), self.frame.window.matched

    @cached_property
    def denoised(self) -> np.ndarray:
        """The mean, without the components that the noise of averaging would explain."""
        left, sizes, right = np.linalg.svd(self.mean, full_matrices=False)
        floor = 0.8 * (np.sqrt(self.mean.shape[0]) + np.sqrt(self.mean.shape[1])) ** 2 / self.count
        shrunk = np.r_[sizes[0], np.sqrt((sizes[1:] ** 2 - floor).clip(0))]
        return ((left * shrunk) @ right).astype(np.float32)

    @cached_property
    def basis(self) -> np.ndarray:
        shapes = np.linalg.svd(self.mean, full_matrices=False)[2][:DRIFT_RANK]
        return np.pad(shapes, ((0, DRIFT_RANK - len(shapes)), (0, 0)))

    @cached_property
    def energy(self) -> float:
        return float((self.denoised[:, self.frame.window.matched] ** 2).sum()) + 1e-9

    @cached_property
    def profile(self) -> np.ndarray:
        """The size on each of the recording's channels, with a norm of 1."""
        sizes = np.zeros(len(self.frame.support) + 1, np.float32)
        sizes[self.frame.support[self.channel]] = np.linalg.norm(self.denoised, axis=1)
        return sizes[:-1] / max(float(np.linalg.norm(sizes)), 1e-9)

    @cached_property
    def drift(self) -> np.ndarray:
        """(keyframes, support, rank): changes beyond chance. A period with few spikes takes the nearest one's."""
        coefficients = self.course.astype(np.float32) @ self.basis.T
        chance = 1.3 * coefficients[0].size / self.counts.clip(1e-3)
        coefficients *= (1 - chance / (coefficients**2).sum(axis=(1, 2)).clip(1e-9)).clip(0)[:, None, None]
        known = np.flatnonzero(self.counts >= max(min(4, self.counts.max()), 0.1 * self.counts.max()))
        return coefficients[known[np.abs(np.arange(len(self.counts))[:, None] - known).argmin(axis=1)]]

    @cached_property
    def amplitude_spread(self) -> float:
        own = self.mean[self.region].ravel()
        energy = max(float(own @ own), 1e-6)
        if len(self.deviations) < 10:
            return 0.15
        low, high = np.percentile(self.deviations.reshape(len(self.deviations), -1) @ own / energy, [5, 95])
        return float(np.sqrt(np.clip(((high - low) / 3.3) ** 2 - 1 / energy, _LEAST_SPREAD**2, 0.25**2)))

    @cached_property
    def violations(self) -> tuple[float, float]:
        return close_pairs(self.times, self.times, self.frame.window)

    @cached_property
    def anchor(self) -> tuple[int, int]:
        """The main channel, and how many samples the template must move to put the spike's time in its place."""
        window = self.frame.window
        if self.roughness is None:  # `filtered` is still the parent's
            return int(self.frame.support[self.channel, (self.mean[:, window.matched] ** 2).sum(axis=1).argmax()]), 0
        near = self.filtered[:, : window.before + window.samples(1.2)]
        slot = int(np.abs(near).max(axis=1).argmax())
        return int(self.frame.support[self.channel, slot]), window.before - main_peak(near[slot], window.samples(0.6))

    def anchored(self, values: np.ndarray) -> np.ndarray:
        """Values on this cluster's support and times, moved to those of its anchor."""
        channel, shift = self.anchor
        return self.frame.move(delayed(values, shift) if shift else values, self.channel, channel)


def to_bank(clusters: list[Cluster], units: np.ndarray, frame: Frame, duration_s: float) -> Bank:
    count, width, length = len(clusters), frame.support.shape[1], frame.window.length
    drift = [frame.move(cluster.drift, cluster.channel, cluster.anchor[0]) for cluster in clusters]
    roughness = [0.02 * cluster.energy if cluster.roughness is None else cluster.roughness for cluster in clusters]
    return Bank(
        waveforms=np.array([c.anchored(c.denoised) for c in clusters], np.float32).reshape(count, width, length),
        support=frame.support[np.array([cluster.anchor[0] for cluster in clusters], int)],
        basis=np.array([delayed(c.basis, c.anchor[1]) for c in clusters], np.float32).reshape(
            count, DRIFT_RANK, length
        ),
        drift=np.array(drift, np.float32).reshape(count, frame.keyframes, width, DRIFT_RANK).swapaxes(0, 1).copy(),
        amplitude_spread=np.array([cluster.amplitude_spread for cluster in clusters], float),
        rates_hz=np.array([cluster.count / duration_s for cluster in clusters], float),
        roughness=np.array(roughness, float),
        units=units.astype(np.int64),
    )
