"""Electrodes that are sorted together, and the network's inputs."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..signal.geometry import Layout
from ..signal.interpolation import KERNELS, PHASES, TAPS

MOST_CHANNELS = 8
BEFORE_MS, AFTER_MS = 1.0, 2.2
# Whitened noise has this size on the scale of the features, so that the paper's noise levels suit both kinds.
_NOISE_SCALE = 0.1


@dataclass(frozen=True)
class Sites:
    """A site is an electrode, a tetrode, or one channel of a larger probe with its neighbours."""

    channels: np.ndarray  # (sites, width), filled with the number of channels
    of_channel: np.ndarray  # the site of an event that peaks on a channel


def find_sites(layout: Layout, radius_um: float) -> Sites:
    _, parts = connected_components(layout.distances_um <= radius_um, directed=False)
    rows = layout.neighbours(radius_um, MOST_CHANNELS)
    rows = np.pad(
        rows,
        ((0, 0), (0, max(0, min(MOST_CHANNELS, np.bincount(parts).max()) - rows.shape[1]))),
        constant_values=len(layout),
    )
    for part in np.flatnonzero(np.bincount(parts) <= MOST_CHANNELS):
        members = np.flatnonzero(parts == part)
        rows[members, : len(members)] = members
    channels, of_channel = np.unique(rows, axis=0, return_inverse=True)
    return Sites(channels, of_channel.ravel())


def cut(
    traces: np.ndarray, times: np.ndarray, channels: np.ndarray, rate_hz: float, between_samples: bool
) -> np.ndarray:
    """(events, width, samples) snippets of (channels, samples) traces."""
    window = np.arange(-round(BEFORE_MS * rate_hz / 1000), round(AFTER_MS * rate_hz / 1000))
    whole, phases = np.divmod(
        np.round(times * PHASES).astype(int) if between_samples else np.round(times).astype(int) * PHASES, PHASES
    )
    wide = whole[:, None, None] + np.arange(window[0] - TAPS // 2 + 1, window[-1] + TAPS // 2 + 1)
    snippets = traces[channels.clip(max=len(traces) - 1)[:, :, None], wide] * (channels < len(traces))[:, :, None]
    return np.einsum("ecst,et->ecs", np.lib.stride_tricks.sliding_window_view(snippets, TAPS, axis=2), KERNELS[phases])


def raw_features(snippets: np.ndarray, whitened: bool) -> np.ndarray:
    return snippets if whitened else np.diff(snippets, axis=2)


def feature_scaling(features: np.ndarray, whitened: bool) -> np.ndarray:
    """The offset and the factor of each feature. The paper scales each to run from 0 to 1 over all spikes."""
    if whitened:
        return np.stack([np.zeros_like(features[0]), np.full_like(features[0], _NOISE_SCALE)])
    spread = np.ptp(features, axis=0)
    return np.stack([features.min(axis=0), 1 / np.where(spread > 0, spread, 1)])


def scaled(features: np.ndarray, scaling: np.ndarray) -> np.ndarray:
    return ((features - scaling[0]) * scaling[1]).astype(np.float32)
