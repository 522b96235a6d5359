"""The paper's own way from a probability trace to units, for blocks of 12 channels."""

from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.signal

from ...signal.geometry import Layout
from ..bands import WORKING_RATE_HZ, Block
from ..embedding import cluster
from ..events import probabilities
from ..exemplars import Exemplars
from ..network import Cutter
from ..network_files import Network
from ..params import CUSPParams
from ..units import is_echo
from .network import BLOCK_CHANNELS, PAPER_RATE_HZ, block_channels, referenced_bands

PAPER_FEATURES = 128
_EDGE_MS, _SMOOTH_MS, _KAISER_BETA = 2.5, 5.0, 14
_PER_MS = round(PAPER_RATE_HZ / 1000)
_SNIPPET, _CONTEXT, _THINNING = 5 * _PER_MS, 10 * _PER_MS, round(PAPER_RATE_HZ / WORKING_RATE_HZ)


class Candidates(NamedTuple):
    samples: np.ndarray
    anchors: np.ndarray
    heights: np.ndarray
    features: np.ndarray
    energies: np.ndarray  # on each of the block's channels
    final_samples: np.ndarray  # the final time if that channel is the unit's peak channel

    def select(self, rows: np.ndarray) -> "Candidates":
        return Candidates(*(column[rows] for column in self))


def anchor_channels(layout: Layout) -> np.ndarray:
    """Anchors of blocks that start every 8 channels and cover each group."""
    groups = layout.group_indices
    within = np.arange(len(groups)) - np.searchsorted(groups, groups)
    anchors = np.flatnonzero((within % 8 == 4) | (np.diff(groups, append=-1) != 0))
    return anchors[np.unique(block_channels(groups, anchors)[:, 0], return_index=True)[1]]


def probability_trace(block: Block, network: Network, cut: Cutter, channel: int) -> np.ndarray:
    """At the network's rate, from half-overlapping windows without their edges."""
    length, edge = block.steps(network.rate_hz), round(_EDGE_MS * network.rate_hz / 1000)
    starts = np.unique(np.arange(0, length, network.window // 2).clip(0, length - network.window))
    outputs = probabilities(network, cut, starts, np.full(len(starts), channel))[:, 0, edge:-edge]
    steps = (starts[:, None] + np.arange(edge, network.window - edge)).ravel()
    return np.bincount(steps, outputs.ravel(), length) / np.bincount(steps, minlength=length).clip(1)


def _moved_to_peak(signals: np.ndarray, steps: np.ndarray, reach: int) -> np.ndarray:
    window = (steps[:, None] + np.arange(-reach, reach + 1)).clip(0, len(signals) - 1)
    return window[np.arange(len(steps)), signals[window].argmax(axis=1)]


def _features(bands: np.ndarray, steps: np.ndarray, kind: str) -> np.ndarray:
    wide = bands[:, :, steps[:, None] + np.arange(-_CONTEXT, _CONTEXT + 1, _THINNING)]
    narrow = wide[..., _SNIPPET // _THINNING : -_SNIPPET // _THINNING]
    values = narrow if kind == "waveform" else scipy.signal.fftconvolve(wide, narrow, "valid", axes=3)
    values = values.transpose(2, 0, 1, 3).reshape(len(steps), -1)
    # A fixed random projection keeps the distances and a small part of the memory.
    return values @ np.random.default_rng(0).standard_normal((values.shape[1], PAPER_FEATURES), np.float32)


def _final_steps(fast: np.ndarray, steps: np.ndarray, sign: int) -> np.ndarray:
    envelope = scipy.signal.fftconvolve(np.abs(fast), np.hamming(10 * _PER_MS + 1), "same")
    return _moved_to_peak(sign * fast, _moved_to_peak(envelope, steps, _SNIPPET), _CONTEXT)


def find_paper_candidates(block: Block, network: Network, params: CUSPParams) -> tuple[Candidates, np.ndarray]:
    """Every local maximum of each block's smoothed trace, and (blocks, steps) samples of the traces."""
    anchors, cut = anchor_channels(block.layout), network.cutter(block)
    bands = np.pad(referenced_bands(block, raw_units=False), ((0, 0), (0, 1), (0, 0)))
    kernel = np.kaiser(round(_SMOOTH_MS * network.rate_hz / 1000) | 1, _KAISER_BETA)
    parts, traces = [], []
    for anchor, channels in zip(anchors, block_channels(block.layout.group_indices, anchors)):
        # The default network sees a few channels at a time.
        centres = [anchor] if network.architecture == "paper" else channels[channels < len(block.layout)][::3]
        trace = np.max([probability_trace(block, network, cut, centre) for centre in centres], axis=0)
        trace = scipy.ndimage.convolve1d(trace, kernel / kernel.sum())
        peaks = scipy.signal.find_peaks(trace)[0]
        own = bands[:, channels]
        steps = _moved_to_peak(
            params.peak_sign * own[1].sum(axis=0), (peaks * PAPER_RATE_HZ / network.rate_hz).astype(int), _SNIPPET
        )
        order = np.lexsort((-trace[peaks], steps))
        steps, heights = steps[order], trace[peaks][order]
        samples = block.to_samples(steps, PAPER_RATE_HZ)
        keep = (np.diff(steps, prepend=-_CONTEXT) > _PER_MS) & block.is_usable(samples, np.full(len(steps), anchor))
        steps = steps[keep]
        energies = (own[1][:, steps[:, None] + np.arange(-_SNIPPET, _SNIPPET)] ** 2).sum(axis=2).T
        finals = np.stack([_final_steps(fast, steps, params.peak_sign) for fast in own[1]], axis=1)
        features = _features(own, steps, params.features) if len(steps) else np.empty((0, PAPER_FEATURES), np.float32)
        parts.append(
            Candidates(
                samples[keep],
                np.full(len(steps), anchor),
                heights[keep],
                features,
                energies,
                block.to_samples(finals, PAPER_RATE_HZ),
            )
        )
        inside = block.to_steps(block.chunk.margin + np.linspace(0, block.span.samples, 200), network.rate_hz)
        traces.append(trace[inside.astype(int)])
    return Candidates(*map(np.concatenate, zip(*parts))), np.array(traces)


def _clusters_of_block(own: Candidates, duration_s: float, params: CUSPParams) -> list[np.ndarray]:
    if len(own.samples) < params.dbscan_min_samples:
        return []
    points, labels = cluster(own.features, params)
    if len(set(labels)) == 1:
        return []
    members = [np.flatnonzero(labels == label) for label in range(labels.max() + 1)]
    no_signal = points[np.argsort(np.linalg.norm(own.features, axis=1))[:10]].mean(axis=0)
    members.pop(int(np.argmin([np.linalg.norm(points[rows] - no_signal, axis=1).mean() for rows in members])))
    return [rows for rows in members if params.min_rate_hz <= len(rows) / duration_s <= params.max_rate_hz]


def learn_paper_units(
    found: Candidates, layout: Layout, duration_s: float, rate_hz: float, params: CUSPParams
) -> tuple[Exemplars, np.ndarray]:
    members = []
    for anchor in np.unique(found.anchors):
        rows = np.flatnonzero(found.anchors == anchor)
        members += [rows[own] for own in _clusters_of_block(found.select(rows), duration_s, params)]
    kept: list[np.ndarray] = []
    for rows in sorted(members, key=len, reverse=True):
        rivals = [other for other in kept if 0 < abs(found.anchors[other[0]] - found.anchors[rows[0]]) < BLOCK_CHANNELS]
        if not any(is_echo(found.samples[rows], found.samples[other], rate_hz) for other in rivals):
            kept.append(rows)
    units, main_channels = np.full(len(found.samples), -1), np.zeros(len(kept), np.int64)
    for unit, rows in enumerate(kept):
        units[rows] = unit
        main_channels[unit] = block_channels(layout.group_indices, found.anchors[rows[:1]])[
            0, found.energies[rows].sum(axis=0).argmax()
        ]
    return Exemplars.of(found.features, units, found.anchors, 1e30), main_channels
