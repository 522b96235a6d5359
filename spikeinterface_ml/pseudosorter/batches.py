"""Drawing and augmenting training batches for several electrodes at once."""

from collections.abc import Iterator

import numpy as np
import torch

_SIZE_SPREAD, _JITTER_SAMPLES, _COLLISION_CHANCE = 0.05, 0.2, 0.1


def padded_stack(arrays: list[np.ndarray], device: torch.device) -> torch.Tensor:
    """Arrays of different lengths as one tensor, each repeated to the longest."""
    longest = max(map(len, arrays))
    return torch.from_numpy(np.stack([array[np.arange(longest) % len(array)] for array in arrays])).to(device)


def batch_rows(
    counts: list[int], size: int, steps: int | None, epochs: int, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """(sites, size) indices that pass through each site's spikes in shuffled epochs."""
    size = min(size, max(counts))
    steps = epochs * (max(counts) // size) if steps is None else steps
    orders = [np.concatenate([rng.permutation(count) for _ in range(steps * size // count + 1)]) for count in counts]
    for start in range(0, steps * size, size):
        yield np.stack([order[start : start + size] for order in orders])


def pick(values: torch.Tensor, rows: np.ndarray) -> torch.Tensor:
    return values[torch.arange(len(values))[:, None], torch.from_numpy(rows)]


def augmented(features: torch.Tensor, max_noise: float, rich: bool, generator: torch.Generator) -> torch.Tensor:
    """One noisy view of (sites, spikes, channels, samples) features.

    White noise on whitened features is the electrode's own coloured noise on the waveforms.
    """

    def normal(*shape: int) -> torch.Tensor:
        return torch.randn(shape, generator=generator, device=features.device)

    def uniform(*shape: int) -> torch.Tensor:
        return torch.rand(shape, generator=generator, device=features.device)

    each, length = (*features.shape[:2], 1, 1), features.shape[3]
    if rich:
        slope = (features.roll(-1, 3) - features.roll(1, 3)) / 2
        lag = int(length * (0.2 + 0.6 * float(uniform(1))))
        others = features.roll((1, lag), (1, 3)) * (uniform(*each) < _COLLISION_CHANCE)
        features = features * (1 + _SIZE_SPREAD * normal(*each)) + _JITTER_SAMPLES * normal(*each) * slope + others
    # The networks are independent, so they can share their random numbers, which are most of the cost.
    return features + max_noise * uniform(1) * normal(*features.shape[1:])
