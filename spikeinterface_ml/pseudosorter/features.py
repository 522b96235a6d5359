"""Electrodes that are sorted together, and the network's inputs."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..signal.geometry import Layout
from ..signal.interpolation import PHASE_KERNELS, PHASES, TAPS
from .paper.differences import min_max_scaling

MAX_SITE_CHANNELS = 8
# The paper's 20 samples before the peak and 44 after it, at 20 kHz.
BEFORE_MS = 1.0
AFTER_MS = 2.2
# Whitened noise has this size on the scale of the features, so that the paper's noise levels suit both kinds.
_NOISE_SCALE = 0.1


@dataclass(frozen=True)
class Sites:
    """A site is an electrode, a tetrode, or one channel of a larger probe with its neighbours."""

    channels: np.ndarray  # (sites, width), filled with the number of channels
    of_channel: np.ndarray  # the site of a spike that peaks on a channel


def find_sites(layout: Layout, radius_um: float) -> Sites:
    _, bundles = connected_components(layout.distances_um <= radius_um, directed=False)
    bundle_sizes = np.bincount(bundles)
    neighbours = layout.neighbours(radius_um, MAX_SITE_CHANNELS)
    rows = np.full((len(layout), min(MAX_SITE_CHANNELS, bundle_sizes.max())), len(layout))
    rows[:, : neighbours.shape[1]] = neighbours
    # The channels of a small bundle all get the same row, and so become one site.
    for bundle in np.flatnonzero(bundle_sizes <= MAX_SITE_CHANNELS):
        members = np.flatnonzero(bundles == bundle)
        rows[members, : len(members)] = members
    channels, of_channel = np.unique(rows, axis=0, return_inverse=True)
    return Sites(channels, of_channel.ravel())


def cut_snippets(traces: np.ndarray, times: np.ndarray, channels: np.ndarray, *, rate_hz: float) -> np.ndarray:
    """(spikes, width, samples) from (channels, samples) traces, at times between samples; 0 on unused channels."""
    before = round(BEFORE_MS * rate_hz / 1000)
    after = round(AFTER_MS * rate_hz / 1000)
    samples, phases = np.divmod(np.round(times * PHASES).astype(int), PHASES)
    window = samples[:, None, None] + np.arange(-before - TAPS // 2 + 1, after + TAPS // 2)  # with room to interpolate
    is_used = channels < len(traces)
    snippets = traces[channels.clip(max=len(traces) - 1)[:, :, None], window] * is_used[:, :, None]
    taps = np.lib.stride_tricks.sliding_window_view(snippets, TAPS, axis=2)
    return np.einsum("ecst,et->ecs", taps, PHASE_KERNELS[phases])


def feature_scaling(features: np.ndarray, *, whitened: bool) -> np.ndarray:
    """The offset and the factor of each feature."""
    if not whitened:
        return min_max_scaling(features)
    return np.stack([np.zeros_like(features[0]), np.full_like(features[0], _NOISE_SCALE)])


def scaled(features: np.ndarray, scaling: np.ndarray) -> np.ndarray:
    offsets, factors = scaling
    return ((features - offsets) * factors).astype(np.float32)
