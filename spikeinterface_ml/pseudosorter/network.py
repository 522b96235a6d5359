"""Many small networks, one for each electrode, trained as one batch."""

import itertools

import torch

Layer = tuple[torch.Tensor, torch.Tensor]


def new_layer(sites: int, inputs: int, outputs: int, generator: torch.Generator) -> Layer:
    """Glorot-uniform weights and zero biases."""
    weights = 2 * torch.rand(sites, inputs, outputs, generator=generator, device=generator.device) - 1
    weights *= (6 / (inputs + outputs)) ** 0.5
    return weights.requires_grad_(), torch.zeros(sites, 1, outputs, device=generator.device, requires_grad=True)


def new_encoders(sites: int, inputs: int, hidden: list[int], latent: int, generator: torch.Generator) -> list[Layer]:
    """An encoder followed by its two-layer projection head."""
    return [
        new_layer(sites, *sizes, generator) for sizes in itertools.pairwise([inputs, *hidden, latent, latent, latent])
    ]


def apply(layer: Layer, inputs: torch.Tensor) -> torch.Tensor:
    return torch.baddbmm(layer[1], inputs, layer[0])


def is_linear(index: int, layers: int) -> bool:
    """The encoder's output and the head's have no ReLU."""
    return index in (layers - 3, layers - 1)


def embed(encoders: list[Layer], features: torch.Tensor) -> torch.Tensor:
    """(sites, spikes, ...) features to (sites, spikes, latent)."""
    values = features.flatten(2)
    for index, layer in enumerate(encoders):
        values = apply(layer, values)
        if not is_linear(index, len(encoders)):
            values = values.relu()
    return values


class Adam:
    """torch.optim imports torch's compiler, which takes about as long as this training."""

    def __init__(self, tensors: list[torch.Tensor], learning_rate: float) -> None:
        self._tensors, self._learning_rate, self._steps = tensors, learning_rate, 0
        self._moments = [(torch.zeros_like(tensor), torch.zeros_like(tensor)) for tensor in tensors]

    def descend(self, loss: torch.Tensor) -> None:
        self._steps += 1
        rate = self._learning_rate * (1 - 0.999**self._steps) ** 0.5 / (1 - 0.9**self._steps)
        gradients = torch.autograd.grad(loss, self._tensors)
        with torch.no_grad():
            for tensor, gradient, (mean, square) in zip(self._tensors, gradients, self._moments):
                mean.lerp_(gradient, 0.1)
                square.lerp_(gradient**2, 0.001)
                tensor.addcdiv_(mean, square.sqrt() + 1e-7, value=-rate)
