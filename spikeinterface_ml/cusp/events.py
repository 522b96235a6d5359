"""From the network's probabilities to events, each with its onset, its place and its shape."""

from typing import NamedTuple

import numpy as np
import scipy.ndimage
import torch

from ..core.spike_trains import pairs_within
from ..signal.geometry import Layout
from ..signal.interpolation import parabola_peak
from .bands import AP, LFP, STEPS_PER_MS, Block
from .first_pass import everywhere, find_candidates
from .network import Cutter
from .network_files import Network

POSITION, SIZE, SHAPE = slice(0, 3), 3, slice(4, None)
POSITION_UNIT_UM, SHAPE_WEIGHT = 15.0, 3.0
_ONSET_RANGE_MS = (-7.5, 5.0)
_REPEAT_MS, _REPEAT_UM = 12.0, 45.0
_FOOTPRINT_UM, _FOOTPRINT_CHANNELS = 80.0, 20
_REACH_UM, _REACH_CHANNELS = 220.0, 32
BEFORE, LENGTH = 24, 160
_FAST, _SLOW = slice(BEFORE - 6, BEFORE + 12), slice(BEFORE - 6, BEFORE + 80, 4)
FEATURE_COUNT = 4 + len(range(LENGTH)[_FAST]) + len(range(LENGTH)[_SLOW])


class Events(NamedTuple):
    samples: np.ndarray
    channels: np.ndarray
    probabilities: np.ndarray
    features: np.ndarray  # for clustering
    waveforms: np.ndarray  # (events, 2 bands, steps), each of size 1
    footprints: np.ndarray  # (events, 2 bands, reached channels): the size of that waveform

    def select(self, rows: np.ndarray) -> "Events":
        return Events(*(column[rows] for column in self))


def reached_channels(layout: Layout) -> np.ndarray:
    return layout.neighbours(_REACH_UM, _REACH_CHANNELS)


def probabilities(network: Network, cut: Cutter, starts: np.ndarray, channels: np.ndarray) -> np.ndarray:
    """(windows, outputs, steps)."""
    device, parts = next(network.parameters()).device, [np.empty((0, network.outputs, network.window), np.float32)]
    with torch.no_grad():
        for first in range(0, len(starts), network.batch):
            part = slice(first, first + network.batch)
            inputs = torch.from_numpy(np.ascontiguousarray(cut(starts[part], channels[part], network.window)))
            parts.append(network(inputs.to(device)).sigmoid().cpu().numpy())
    return np.concatenate(parts)


def _read_off(outputs: np.ndarray, network: Network, range_ms: tuple[float, float]) -> tuple[np.ndarray, np.ndarray]:
    """The likeliest onset in each window, and the probability of the 2 ms after it."""
    per_ms, rows = network.rate_hz / 1000, np.arange(len(outputs))
    inside = scipy.ndimage.uniform_filter1d(outputs[:, 0], round(2 * per_ms), axis=1)
    after = np.roll(inside, -round(1.4 * per_ms), axis=1)
    # The paper's network marks no onset: take the steepest rise of its probability.
    onset = outputs[:, 1] if network.outputs > 1 else after - np.roll(inside, round(1.4 * per_ms), axis=1)
    low, high = (network.lead + round(limit_ms * per_ms) for limit_ms in range_ms)
    steps = low + (onset * after)[:, low:high].argmax(axis=1)
    offsets = parabola_peak(*(onset[rows, steps + shift] for shift in (-1, 0, 1)))
    # At the end of the range the true onset lies outside, and another window has it.
    return steps + offsets, after[rows, steps] * (steps > low) * (steps < high - 1)


def _strongest(block: Block, events: Events, scores: np.ndarray) -> Events:
    """One event of each bunch that is close in time and place."""
    order = np.argsort(events.samples, kind="stable")
    events, scores = events.select(order), scores[order]
    own, other = pairs_within(events.samples, events.samples, block.source.samples(_REPEAT_MS))
    close = (block.layout.distances_um[events.channels[own], events.channels[other]] <= _REPEAT_UM) & (own != other)
    own, other, keep = own[close], other[close], np.ones(len(scores), bool)
    for index in np.argsort(-scores, kind="stable"):
        if keep[index]:
            keep[other[own == index]] = False
    return events.select(keep)


def _describe(block: Block, samples: np.ndarray, channels: np.ndarray, chances: np.ndarray) -> Events:
    """Move each event to its largest channel, and give it features that change smoothly as its cell drifts."""
    count, layout, views = len(samples), block.layout, block.views
    steps, around = block.to_steps(samples), layout.neighbours(_FOOTPRINT_UM, _FOOTPRINT_CHANNELS)
    rows = np.arange(count)
    for _ in range(2):
        nearby = around[channels]
        is_real, nearby = nearby < len(layout), nearby.clip(max=len(layout) - 1)
        cuts = views.cut(np.repeat(steps.astype(int), nearby.shape[1]) - BEFORE, nearby.ravel(), LENGTH + 1)[:, :, 0]
        cuts = cuts.reshape(count, nearby.shape[1], 4, LENGTH + 1)
        cuts = cuts[..., :-1] + (steps % 1)[:, None, None, None] * np.diff(cuts)
        fast = scipy.ndimage.gaussian_filter1d(cuts[:, :, AP], 0.08 * STEPS_PER_MS)[..., _FAST]
        shapes = np.concatenate([fast, cuts[:, :, LFP, _SLOW]], axis=2)
        footprints = np.einsum("ect,et->ec", shapes, shapes[:, 0]) * is_real
        channels = nearby[rows, footprints.argmax(axis=1)]
    weights = (footprints / footprints.max(axis=1, keepdims=True).clip(1e-9) - 0.4).clip(0) + 1e-9
    weights /= weights.sum(axis=1, keepdims=True)
    positions_um = np.einsum("ec,ecd->ed", weights, layout.positions_um[nearby])
    shapes = np.einsum("ec,ect->et", weights, shapes)
    sizes = np.linalg.norm(shapes, axis=1, keepdims=True).clip(1e-9)
    places = np.pad(positions_um, ((0, 0), (0, 3 - positions_um.shape[1]))) / POSITION_UNIT_UM
    features = np.concatenate([places, np.log(sizes), SHAPE_WEIGHT * shapes / sizes], axis=1)

    waveforms = np.einsum("ec,ecbt->ebt", weights, cuts[:, :, [AP, LFP]])
    measured = waveforms.copy()
    measured[:, 0, : _FAST.start] = measured[:, 0, _FAST.stop + 8 :] = 0  # later, other cells' spikes would count
    norms = np.linalg.norm(measured, axis=2, keepdims=True).clip(1e-9)
    reached, window = (
        reached_channels(layout)[channels],
        steps.round().astype(int)[:, None, None] + np.arange(-BEFORE, LENGTH - BEFORE),
    )
    raw = block.bands[AP::2][:, reached.clip(max=len(layout) - 1)[:, :, None], window.clip(0, block.bands.shape[2] - 1)]
    spread = np.einsum("bect,ebt->ebc", raw, measured / norms)
    return Events(
        samples, channels, chances, *(part.astype(np.float32) for part in (features, waveforms / norms, spread))
    )


def judge(
    block: Block, network: Network, samples: np.ndarray, channels: np.ndarray, range_ms: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray]:
    """The likeliest onset near each place, and its probability."""
    starts = block.to_steps(samples, network.rate_hz).round().astype(int) - network.lead
    onsets, chances = _read_off(probabilities(network, network.cutter(block), starts, channels), network, range_ms)
    return block.to_samples(starts + onsets, network.rate_hz), chances


def find_events(block: Block, network: Network, first_pass: bool, min_probability: float) -> Events:
    """The block's events, with their onsets as indices into its chunk."""
    steps, channels = find_candidates(block) if first_pass else everywhere(block)
    samples, chances = judge(block, network, block.to_samples(steps), channels, _ONSET_RANGE_MS)
    likely = chances >= min_probability
    events = _describe(block, samples[likely], channels[likely], chances[likely])
    events = _strongest(block, events, events.probabilities)
    return events.select(block.is_usable(events.samples, events.channels))
