"""Running the network on windows, and reading onsets off its output."""

import numpy as np
import scipy.ndimage
import torch

from ..signal.interpolation import parabola_peak
from .band_chunk import BandChunk
from .network import INSIDE, ONSET, Cutter
from .network_files import Network

# Tuned. An event's probability is the mean over a stretch that is centred this long after its onset.
_BODY_MS = 2
_BODY_DELAY_MS = 1.4


def probabilities(network: Network, cut: Cutter, starts: np.ndarray, *, channels: np.ndarray) -> np.ndarray:
    """(windows, outputs, steps)."""
    device = next(network.parameters()).device
    parts = [np.empty((0, network.outputs, network.window), np.float32)]
    with torch.no_grad():
        for first in range(0, len(starts), network.batch):
            batch = slice(first, first + network.batch)
            inputs = torch.from_numpy(np.ascontiguousarray(cut(starts[batch], channels[batch], network.window)))
            parts.append(network(inputs.to(device)).sigmoid().cpu().numpy())
    return np.concatenate(parts)


def _read_onsets(outputs: np.ndarray, network: Network, range_ms: tuple[float, float]) -> tuple[np.ndarray, np.ndarray]:
    """The likeliest onset in each window, and the probability of a complex spike just after it."""
    per_ms = network.rate_hz / 1000
    delay = round(_BODY_DELAY_MS * per_ms)
    inside = scipy.ndimage.uniform_filter1d(outputs[:, INSIDE], round(_BODY_MS * per_ms), axis=1)
    after = np.roll(inside, -delay, axis=1)
    # The paper's network marks no onset: take the steepest rise of its probability.
    onset = outputs[:, ONSET] if network.outputs > 1 else after - np.roll(inside, delay, axis=1)

    start, stop = (network.lead + round(limit_ms * per_ms) for limit_ms in range_ms)
    steps = start + (onset * after)[:, start:stop].argmax(axis=1)
    rows = np.arange(len(outputs))
    offsets = parabola_peak(onset[rows, steps - 1], onset[rows, steps], onset[rows, steps + 1])
    # At either end of the range the true onset lies outside, and another window has it.
    is_in_range = (steps > start) & (steps < stop - 1)
    return steps + offsets, after[rows, steps] * is_in_range


def find_onsets(
    bands: BandChunk, network: Network, *, samples: np.ndarray, channels: np.ndarray, range_ms: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray]:
    """The likeliest onset within `range_ms` of each place, as an index into the chunk, and its probability."""
    starts = bands.to_steps(samples, network.rate_hz).round().astype(int) - network.lead
    outputs = probabilities(network, network.cutter(bands), starts, channels=channels)
    onsets, chances = _read_onsets(outputs, network, range_ms)
    return bands.to_samples(starts + onsets, network.rate_hz), chances
