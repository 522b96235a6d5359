"""The channels and the mean waveforms, as Phy gets them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from spikeinterface.core import BaseSorting

from ..core.jobs import Job
from ..signal.averages import average, channels_near_units, stated_main_channels
from ..signal.calibration import Calibration
from ..signal.geometry import Layout
from ..signal.source import Source
from ..signal.waveforms import COMPLEX_BAND_HZ, SPIKE_BAND_HZ, is_complex

_CHANNELS_PER_UNIT = 32  # Bombcell fits a spike's decay along a column, which on a grid needs this many
_COUNTS_PER_NOISE = 32
# A window is three times as long, as Kilosort's is. SpikeInterface takes that for granted.
_SPIKE_BEFORE_MS = 1.15
_COMPLEX_BEFORE_MS = 8.0
_BLANK_PEAK = -1e-6  # counts; SpikeInterface refuses a template that is 0 everywhere
_SPACING_UM = 200  # between things that would otherwise lie on top of each other
_OTHER_GROUP_UM = 1e9
NO_CHANNEL = -1  # to phylib


@dataclass(frozen=True)
class Channels:
    """As Phy gets them. phylib drops axes of length 1, so a lone channel gets an empty partner."""

    columns: np.ndarray  # in the copy of the signal, and in the recording: the readers use one map for both
    column_count: int
    scales: np.ndarray  # from units of the noise to counts
    positions_um: np.ndarray
    groups: np.ndarray

    @staticmethod
    def of(calibration: Calibration) -> "Channels":
        noise = calibration.noise_sizes
        positions_um = flat_positions_um(calibration.layout)
        extra = 1 if len(noise) == 1 else 0
        return Channels(
            columns=np.r_[calibration.used, np.setdiff1d([0, 1], calibration.used)[:extra]],
            column_count=max(len(calibration.channel_ids), 2),
            scales=np.pad(_COUNTS_PER_NOISE * noise / np.median(noise), (0, extra)).astype(np.float32),
            positions_um=np.concatenate([positions_um, positions_um[:extra] + _SPACING_UM]),
            groups=np.pad(calibration.layout.group_indices, (0, extra)),
        )

    def nearest_to(self, mains: np.ndarray, *, among: np.ndarray) -> np.ndarray:
        """For each main channel, places in its row of `among`."""
        distances_um = np.linalg.norm(self.positions_um[mains, None] - self.positions_um[among], axis=2)
        distances_um += _OTHER_GROUP_UM * (self.groups[mains, None] != self.groups[among])
        return np.argsort(distances_um, axis=1, kind="stable")[:, :_CHANNELS_PER_UNIT]


class Templates(NamedTuple):
    waveforms: np.ndarray  # (units, samples, channels of each), in counts
    channels: np.ndarray  # the nearest first; filled up with NO_CHANNEL where a group has too few
    before: int  # samples before the spike's time
    similarities: np.ndarray
    band_hz: tuple[float, float]


def microvolts_per_count(calibration: Calibration) -> float:
    """For a recording without a gain, its stored units per count."""
    return float(np.median(calibration.noise_sizes)) / _COUNTS_PER_NOISE


def _has_repeats(positions_um: np.ndarray) -> bool:
    return len(np.unique(positions_um, axis=0)) < len(positions_um)


def flat_positions_um(layout: Layout) -> np.ndarray:
    """Flat and distinct, as Phy needs them: groups that overlap are put side by side."""
    two_longest_axes = np.sort(np.argsort(-np.ptp(layout.positions_um, axis=0), kind="stable")[:2])
    positions_um = layout.positions_um[:, two_longest_axes].copy()
    if _has_repeats(positions_um):
        positions_um[:, 0] += layout.group_indices * (np.ptp(positions_um[:, 0]) + _SPACING_UM)
    if _has_repeats(positions_um):
        positions_um[:, 0] += np.arange(len(positions_um))
    return positions_um


def _similarities(means: np.ndarray, channels: np.ndarray) -> np.ndarray:
    """The cosines between (units, samples, slots) waveforms on those (units, slots) channels."""
    directions = means / np.linalg.norm(means, axis=(1, 2), keepdims=True).clip(1e-9)
    similarities = np.zeros((len(means), len(means)), np.float32)
    for channel in np.unique(channels):
        units, slots = np.nonzero(channels == channel)
        on_channel = directions[units, :, slots]
        similarities[np.ix_(units, units)] += on_channel @ on_channel.T
    return similarities


def measure_templates(source: Source, layout: Layout, sorting: BaseSorting, channels: Channels, job: Job) -> Templates:
    has_complex = is_complex(sorting).any()
    band_hz = COMPLEX_BAND_HZ if has_complex else SPIKE_BAND_HZ
    before = source.samples(_COMPLEX_BEFORE_MS if has_complex else _SPIKE_BEFORE_MS)
    stated = stated_main_channels(sorting, source)
    near = channels_near_units(stated, layout)
    averages = average(source, sorting, job, half=2 * before, band_hz=band_hz, channels=near)
    on_channels = averages.channels
    means = averages.means[:, before:-1] * channels.scales[on_channels][:, None, :]
    is_blank = ~means.any(axis=(1, 2))
    is_main = on_channels == averages.main_channels(stated)[:, None]
    means[is_blank, before] = _BLANK_PEAK * is_main[is_blank]
    if len(layout) == 1:  # its empty partner
        means = np.pad(means, ((0, 0), (0, 0), (0, 1)))
        on_channels = np.c_[on_channels, on_channels + 1]
    mains = on_channels[np.arange(len(means)), np.ptp(means, axis=1).argmax(axis=1)]  # as all the readers choose it
    slots = channels.nearest_to(mains, among=on_channels)
    nearest = np.take_along_axis(on_channels, slots, axis=1)
    is_in_group = channels.groups[nearest] == channels.groups[mains, None]
    return Templates(
        waveforms=np.take_along_axis(means, slots[:, None, :], axis=2) * is_in_group[:, None, :],
        channels=np.where(is_in_group, nearest, NO_CHANNEL),
        before=before,
        similarities=_similarities(means, on_channels),
        band_hz=band_hz,
    )
