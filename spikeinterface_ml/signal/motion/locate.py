"""Where each clear peak comes from, taking its source as a point whose potential falls with distance.

SpikeInterface's triangulation runs an optimiser for each peak. The inverse square of such a potential is a
quadratic in the electrode's position, so here one linear fit does.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numba import njit

from ..geometry import Layout
from ..peaks import Peaks
from .anchors import DEPTH_AXIS

# All tuned.
MIN_PEAK_SIZE = 6.0  # in units of the noise
_MAX_PEAKS_PER_CHANNEL_S = 10  # the largest are enough, and this bounds the work
_BODY_MS = (-0.25, 0.6)  # a spike's size on a channel is its RMS over this time
_RADIUS_UM = 80.0
_MAX_CHANNELS = 14
_WEIGHT_POWER = 3  # of a channel's squared size; derived from how its noise enters the inverse square
_RIDGE = 1e-3  # keeps a source on the line of a single column of electrodes
_SCALE_UM = 40.0
_MAX_OFFSET_UM = 40.0  # from the main channel


class Located(NamedTuple):
    """Peaks in order of time, on the source's timeline."""

    times: np.ndarray
    channels: np.ndarray
    across_um: np.ndarray
    depths_um: np.ndarray
    log_sizes: np.ndarray  # over all channels, in units of the noise

    def select(self, rows: np.ndarray | slice) -> "Located":
        return Located(*(column[rows] for column in self))

    def thinned(self, most: int) -> "Located":
        return self.select(np.linspace(0, len(self.times) - 1, min(len(self.times), most)).astype(int))

    def thinned_on_each_channel(self, most: int, *, samples: int) -> "Located":
        """To that many in each bin of so many samples, spread evenly."""
        groups = self.times // samples * (self.channels.max(initial=0) + 1) + self.channels
        order = np.argsort(groups, kind="stable")
        _, firsts, counts = np.unique(groups[order], return_index=True, return_counts=True)
        ranks = np.arange(len(order)) - np.repeat(firsts, counts)
        return self.select(np.sort(order[ranks * most % np.repeat(counts, counts) < most]))

    def moved_back(self, shifts_um: np.ndarray | float) -> "Located":
        return self._replace(depths_um=(self.depths_um - shifts_um).astype(np.float32))

    @staticmethod
    def join(parts: Iterable["Located"]) -> "Located":
        no_values = np.empty(0, np.float32)
        none = Located(np.empty(0, np.int64), np.empty(0, np.int32), no_values, no_values, no_values)
        return Located(*(np.concatenate(column) for column in zip(none, *parts)))


def point_sources(powers: np.ndarray, channels: np.ndarray, layout: Layout) -> np.ndarray:
    """(sources, 2) places, from the squared sizes on (sources, slots) channels, of which the first is the main one."""
    positions = np.r_[layout.positions_um[:, :2], np.zeros((1, 2))]  # the last is for unused slots
    offsets = (positions[channels] - positions[channels[:, :1]]) / _SCALE_UM
    shares = (powers / powers.max(axis=1, keepdims=True).clip(1e-9)).clip(1e-3)
    weights = shares**_WEIGHT_POWER * (channels < len(layout))

    terms = np.concatenate([offsets, (offsets**2).sum(axis=2, keepdims=True), np.ones((*channels.shape, 1))], axis=2)
    weighted = (terms * weights[..., None]).swapaxes(1, 2)
    fit = np.linalg.solve(weighted @ terms + _RIDGE * np.eye(terms.shape[2]), weighted @ (1 / shares)[..., None])[
        ..., 0
    ]
    slopes = fit[:, :2]
    curvatures = fit[:, 2:3].clip(1e-3)
    return positions[channels[:, 0]] + (-_SCALE_UM * slopes / (2 * curvatures)).clip(-_MAX_OFFSET_UM, _MAX_OFFSET_UM)


@njit(cache=True, nogil=True)
def _powers_beyond_noise(
    traces: np.ndarray, rows: np.ndarray, channels: np.ndarray, near: np.ndarray, body: tuple[int, int]
) -> np.ndarray:
    powers = np.zeros((len(rows), near.shape[1]), np.float32)
    for peak, row in enumerate(rows):
        for slot, channel in enumerate(near[channels[peak]]):
            if channel == traces.shape[1]:  # no more slots are used
                break
            energy = 0.0
            for sample in range(row + body[0], row + body[1]):
                energy += traces[sample, channel] ** 2
            powers[peak, slot] = max(energy / (body[1] - body[0]) - 1, 0.0)
    return powers


class Locator:
    """For filtered traces that `gains` have brought to units of the noise."""

    def __init__(self, layout: Layout, *, gains: np.ndarray, rate_hz: float) -> None:
        self.near = layout.neighbours(_RADIUS_UM, _MAX_CHANNELS)
        self.body = (round(_BODY_MS[0] * rate_hz / 1000), round(_BODY_MS[1] * rate_hz / 1000))
        self._layout = layout
        # Undoes the scaling by each channel's noise, unless the channels have no common unit.
        noise = np.divide(np.median(gains), gains, out=np.zeros(len(layout)), where=gains > 0)
        self._noise_powers = np.append(noise, 0) ** 2

    def powers(self, traces: np.ndarray, rows: np.ndarray, channels: np.ndarray) -> np.ndarray:
        """(events, near channels), of events at those rows and main channels. Their bodies must lie in the traces."""
        return _powers_beyond_noise(traces, rows, channels, self.near, self.body)

    def locate(self, times: np.ndarray, channels: np.ndarray, powers: np.ndarray) -> Located:
        near = self.near[channels]
        places = point_sources(powers * self._noise_powers[near], near, self._layout).astype(np.float32)
        return Located(
            times=times,
            channels=channels.astype(np.int32),
            across_um=places[:, 0],
            depths_um=places[:, DEPTH_AXIS],
            log_sizes=(0.5 * np.log(powers.sum(axis=1) + 1)).astype(np.float32),
        )

    def locate_largest(self, traces: np.ndarray, peaks: Peaks, *, duration_s: float) -> Located:
        """Their times are rows of the traces, and stay so."""
        most = int(np.ceil(_MAX_PEAKS_PER_CHANNEL_S * len(self._layout) * duration_s))
        rows, channels, _ = peaks.select(np.sort(np.argsort(-peaks.sizes, kind="stable")[:most]))
        return self.locate(rows, channels, self.powers(traces, rows, channels))
