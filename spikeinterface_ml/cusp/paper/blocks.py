"""The paper's preprocessing, and its blocks of 12 channels."""

from dataclasses import replace

import numpy as np

from ...signal.geometry import Layout
from ..band_chunk import BandChunk
from ..bands import AP_BAND_HZ, LFP_BAND_HZ, analytic_bands

PAPER_RATE_HZ = 30_000.0
BLOCK_CHANNELS = 12
_ANCHOR_STEP = 4  # a block starts this far before its anchor, rounded down to a multiple of this
_BLOCK_SPACING = 8  # ours: the paper has its user name the blocks
# The paper's order of the bands.
PAPER_LFP = 0
PAPER_AP = 1


def less_medians(traces: np.ndarray) -> np.ndarray:
    """Of one group: less its median, and then less that of the 12 channels around each."""
    traces = traces - np.median(traces, axis=1, keepdims=True)
    referenced = np.empty_like(traces)
    for channel in range(traces.shape[1]):
        local = np.sort(traces[:, max(channel - BLOCK_CHANNELS // 2, 0) : channel + BLOCK_CHANNELS // 2], axis=1)
        count = local.shape[1]
        referenced[:, channel] = traces[:, channel] - local[:, [(count - 1) // 2, count // 2]].mean(axis=1)
    return referenced


def _noise_levels(bands: BandChunk) -> np.ndarray:
    gains = bands.source.gains
    return np.divide(1, gains, out=np.zeros(len(gains)), where=gains > 0).astype(np.float32)


class Referenced:
    """A chunk less the paper's two medians. They need one scale on all channels: the stored one, or the usual noise."""

    def __init__(self, bands: BandChunk, *, raw_units: bool) -> None:
        noise = _noise_levels(bands)
        self._bands = bands
        self._unit = np.float32(1) if raw_units else np.median(noise)
        self._traces = bands.chunk.traces * (noise / self._unit)
        for group in np.unique(bands.layout.group_indices):
            members = np.flatnonzero(bands.layout.group_indices == group)
            if len(members) >= BLOCK_CHANNELS:  # on fewer, the median would be the signal
                self._traces[:, members] = less_medians(self._traces[:, members])

    def for_lean_network(self) -> BandChunk:
        """With each channel in units of its own noise again."""
        traces = self._traces * (self._unit * self._bands.source.gains).astype(np.float32)
        referenced = replace(self._bands)
        referenced.chunk = replace(self._bands.chunk, traces=traces)
        return referenced

    def two_bands(self) -> np.ndarray:
        """(2 bands, channels, steps) at 30 kHz. One more channel, of zeros, fills the blocks of small groups."""
        planes = analytic_bands(
            self._traces,
            rate_hz=self._bands.source.rate_hz,
            steps=self._bands.steps(PAPER_RATE_HZ),
            bands_hz=[LFP_BAND_HZ, AP_BAND_HZ],
        )
        without_transforms = planes[::2]
        return np.pad(without_transforms, ((0, 0), (0, 1), (0, 0)))


def block_channels(group_indices: np.ndarray, anchors: np.ndarray) -> np.ndarray:
    """The 12 channels around each anchor, inside its group. A smaller group is filled with len(group_indices)."""
    group_starts = np.searchsorted(group_indices, group_indices[anchors])
    group_stops = np.searchsorted(group_indices, group_indices[anchors], "right")
    starts = group_starts + (anchors - group_starts) // _ANCHOR_STEP * _ANCHOR_STEP - _ANCHOR_STEP
    starts = np.maximum(np.minimum(starts, group_stops - BLOCK_CHANNELS), group_starts)
    channels = starts[:, None] + np.arange(BLOCK_CHANNELS)
    return np.where(channels < group_stops[:, None], channels, len(group_indices))


def anchor_channels(layout: Layout) -> np.ndarray:
    """Anchors of blocks that start every 8 channels and cover each group."""
    groups = layout.group_indices
    place_in_group = np.arange(len(groups)) - np.searchsorted(groups, groups)
    is_last_of_group = np.diff(groups, append=-1) != 0
    anchors = np.flatnonzero((place_in_group % _BLOCK_SPACING == _ANCHOR_STEP) | is_last_of_group)
    _, distinct = np.unique(block_channels(groups, anchors)[:, 0], return_index=True)
    return anchors[distinct]
