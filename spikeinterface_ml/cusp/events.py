"""From the network's probabilities to events, each with its onset, its place and its shape."""

from typing import NamedTuple

import numpy as np
import scipy.ndimage
import torch

from ..core.interpolation import parabola_peak
from ..core.spike_trains import pairs_within
from .bands import AP, LFP, STEPS_PER_MS, Block
from .first_pass import everywhere, find_candidates
from .network import Cutter
from .network_files import Network
from .views import Views

POSITION, SHAPE = slice(0, 3), slice(4, None)
POSITION_UNIT_UM, SHAPE_WEIGHT = 15.0, 3.0
_ONSET_RANGE_MS = (-7.5, 5.0)
_REPEAT_MS, _REPEAT_UM = 12.0, 45.0
_FOOTPRINT_UM, _FOOTPRINT_CHANNELS = 80.0, 20
_BEFORE, _LENGTH = 16, 112
_FAST, _SLOW = slice(_BEFORE - 6, _BEFORE + 12), slice(_BEFORE - 6, _BEFORE + 80, 4)
FEATURE_COUNT = 4 + len(range(_LENGTH)[_FAST]) + len(range(_LENGTH)[_SLOW])


class Events(NamedTuple):
    samples: np.ndarray
    channels: np.ndarray
    probabilities: np.ndarray
    features: np.ndarray

    def select(self, rows: np.ndarray) -> "Events":
        return Events(*(column[rows] for column in self))


def probabilities(network: Network, cut: Cutter, starts: np.ndarray, channels: np.ndarray) -> np.ndarray:
    """(windows, outputs, steps)."""
    device, parts = next(network.parameters()).device, [np.empty((0, network.outputs, network.window), np.float32)]
    with torch.no_grad():
        for first in range(0, len(starts), network.batch):
            part = slice(first, first + network.batch)
            inputs = torch.from_numpy(np.ascontiguousarray(cut(starts[part], channels[part], network.window)))
            parts.append(network(inputs.to(device)).sigmoid().cpu().numpy())
    return np.concatenate(parts)


def _read_off(outputs: np.ndarray, network: Network) -> tuple[np.ndarray, np.ndarray]:
    """The likeliest onset in each window, and the probability of the 2 ms after it."""
    per_ms, rows = network.rate_hz / 1000, np.arange(len(outputs))
    inside = scipy.ndimage.uniform_filter1d(outputs[:, 0], round(2 * per_ms), axis=1)
    after = np.roll(inside, -round(1.4 * per_ms), axis=1)
    # The paper's network marks no onset: take the steepest rise of its probability.
    onset = outputs[:, 1] if network.outputs > 1 else after - np.roll(inside, round(1.4 * per_ms), axis=1)
    low, high = (network.lead + round(limit_ms * per_ms) for limit_ms in _ONSET_RANGE_MS)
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


def _describe(block: Block, views: Views, events: Events) -> Events:
    """Move each event to its largest channel, and give it features that change smoothly as its cell drifts."""
    count, layout = len(events.samples), block.layout
    steps, around = block.to_steps(events.samples), layout.neighbours(_FOOTPRINT_UM, _FOOTPRINT_CHANNELS)
    channels, rows = events.channels, np.arange(count)
    for _ in range(2):
        nearby = around[channels]
        is_real, nearby = nearby < len(layout), nearby.clip(max=len(layout) - 1)
        cuts = views.cut(np.repeat(steps.astype(int), nearby.shape[1]) - _BEFORE, nearby.ravel(), _LENGTH + 1)[:, :, 0]
        cuts = cuts.reshape(count, nearby.shape[1], 4, _LENGTH + 1)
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
    return Events(events.samples, channels, events.probabilities, features.astype(np.float32))


def find_events(block: Block, network: Network, first_pass: bool, min_probability: float) -> Events:
    """The block's events, with their onsets as indices into its chunk."""
    steps, channels = find_candidates(block) if first_pass else everywhere(block)
    starts = block.to_steps(block.to_samples(steps), network.rate_hz).round().astype(int) - network.lead
    outputs = probabilities(network, network.cutter(block), starts, channels)
    likely = outputs[:, 0].max(axis=1) >= min_probability
    onsets, chances = _read_off(outputs[likely], network)
    events = Events(
        block.to_samples(starts[likely] + onsets, network.rate_hz),
        channels[likely],
        chances,
        np.empty((len(onsets), 0)),
    )
    events = events.select(chances >= min_probability)
    events = _describe(block, Views(block), events)
    events = _strongest(block, events, events.probabilities)
    return events.select(block.is_usable(events.samples, events.channels))
