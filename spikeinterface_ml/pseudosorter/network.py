"""Many small networks, one for each electrode, trained as one batch."""

import itertools
from typing import NamedTuple

import torch

HEAD_LAYERS = 2  # of the projection head, which follows the encoder


class Layer(NamedTuple):
    weights: torch.Tensor  # (sites, inputs, outputs)
    biases: torch.Tensor  # (sites, 1, outputs)

    def apply(self, inputs: torch.Tensor) -> torch.Tensor:
        return torch.baddbmm(self.biases, inputs, self.weights)


def new_layer(*, sites: int, inputs: int, outputs: int, generator: torch.Generator, device: torch.device) -> Layer:
    """Glorot-uniform weights and zero biases."""
    weights = 2 * torch.rand(sites, inputs, outputs, generator=generator).to(device) - 1
    weights *= (6 / (inputs + outputs)) ** 0.5
    biases = torch.zeros(sites, 1, outputs, device=device)
    return Layer(weights.requires_grad_(), biases.requires_grad_())


def new_encoders(
    *, sites: int, inputs: int, hidden: list[int], latent: int, generator: torch.Generator, device: torch.device
) -> list[Layer]:
    """An encoder followed by its projection head."""
    widths = [inputs, *hidden, latent] + [latent] * HEAD_LAYERS
    return [
        new_layer(sites=sites, inputs=before, outputs=after, generator=generator, device=device)
        for before, after in itertools.pairwise(widths)
    ]


def has_relu(index: int, layers: int) -> bool:
    """All layers do but the last of the encoder and the last of the head."""
    return index not in (layers - HEAD_LAYERS - 1, layers - 1)


def encode(encoders: list[Layer], features: torch.Tensor) -> torch.Tensor:
    """(sites, spikes, ...) features to (sites, spikes, latent)."""
    values = features.flatten(2)
    for index, layer in enumerate(encoders):
        values = layer.apply(values)
        if has_relu(index, len(encoders)):
            values = values.relu()
    return values


def new_optimizer(layers: list[Layer], learning_rate: float) -> torch.optim.Adam:
    return torch.optim.Adam([tensor for layer in layers for tensor in layer], learning_rate)
