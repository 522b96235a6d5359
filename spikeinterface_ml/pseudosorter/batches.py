"""Drawing and augmenting training batches for several electrodes at once."""

from collections.abc import Iterator

import numpy as np
import torch

# Our additions to the paper's noise, tuned on simulated electrodes.
_AMPLITUDE_SPREAD = 0.05
_JITTER_SAMPLES = 0.2
_COLLISION_CHANCE = 0.1
_EARLIEST_COLLISION = 0.2  # as shares of the waveform's length
_COLLISION_RANGE = 0.6


def padded_stack(arrays: list[np.ndarray], device: torch.device) -> torch.Tensor:
    """Arrays of different lengths as one tensor, each repeated to the longest."""
    longest = max(map(len, arrays))
    return torch.from_numpy(np.stack([array[np.arange(longest) % len(array)] for array in arrays])).to(device)


def batch_rows(
    counts: list[int], *, size: int, steps: int | None, epochs: int, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """(sites, size) indices that pass through each site's spikes in shuffled epochs. `steps` overrides `epochs`."""
    size = min(size, max(counts))
    if steps is None:
        steps = epochs * (max(counts) // size)
    orders = []
    for count in counts:
        passes = steps * size // count + 1
        orders.append(np.concatenate([rng.permutation(count) for _ in range(passes)]))
    for start in range(0, steps * size, size):
        yield np.stack([order[start : start + size] for order in orders])


def pick(values: torch.Tensor, rows: np.ndarray) -> torch.Tensor:
    """Each site's rows of (sites, spikes, ...) values."""
    return values[torch.arange(len(values))[:, None], torch.from_numpy(rows)]


def augmented(features: torch.Tensor, *, max_noise: float, rich: bool, generator: torch.Generator) -> torch.Tensor:
    """One noisy view of (sites, spikes, channels, samples) features.

    White noise on whitened features is the electrode's own coloured noise on the waveforms.
    """

    def normal(*shape: int) -> torch.Tensor:
        return torch.randn(shape, generator=generator).to(features.device)

    def uniform(*shape: int) -> torch.Tensor:
        return torch.rand(shape, generator=generator).to(features.device)

    sites, spikes, channels, samples = features.shape
    if rich:
        lag = int(samples * (_EARLIEST_COLLISION + _COLLISION_RANGE * float(uniform(1))))
        collides = uniform(sites, spikes, 1, 1) < _COLLISION_CHANCE
        other_spikes = features.roll(shifts=(1, lag), dims=(1, 3)) * collides
        amplitudes = 1 + _AMPLITUDE_SPREAD * normal(sites, spikes, 1, 1)
        slopes = (features.roll(-1, dims=3) - features.roll(1, dims=3)) / 2
        jitter = _JITTER_SAMPLES * normal(sites, spikes, 1, 1) * slopes
        features = features * amplitudes + jitter + other_spikes
    # The networks are independent, so they can share their random numbers, which are most of the cost.
    return features + max_noise * uniform(1) * normal(spikes, channels, samples)
