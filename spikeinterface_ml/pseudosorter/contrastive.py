"""Nearest-neighbour contrastive pretraining."""

import numpy as np
import torch
from torch.nn import functional

from .batches import augmented, batch_rows, pick
from .network import Layer, encode, new_optimizer
from .params import PseudoSorterParams


def contrastive_loss(
    first: torch.Tensor, second: torch.Tensor, queue: torch.Tensor, temperature: float
) -> torch.Tensor:
    """The symmetric loss of two (sites, spikes, latent) unit-length views, summed over sites."""
    loss = first.new_zeros(())
    for view, other in ((first, second), (second, first)):
        nearest = (view.detach() @ queue.transpose(1, 2)).max(dim=2).indices
        # The neighbour's value, with the view's gradient.
        neighbours = view + (queue.gather(1, nearest[..., None].expand_as(view)) - view).detach()
        logits = neighbours @ other.transpose(1, 2) / temperature
        # The cross-entropies along the rows and along the columns.
        cross_entropies = logits.logsumexp(2) + logits.logsumexp(1) - 2 * logits.diagonal(dim1=1, dim2=2)
        loss = loss + cross_entropies.mean(1).sum()
    return loss / 4


def pretrain(
    encoders: list[Layer],
    features: torch.Tensor,
    *,
    counts: list[int],
    params: PseudoSorterParams,
    rng: np.random.Generator,
    generator: torch.Generator,
) -> None:
    """The spikes must be in random order: only the first of each site are used."""
    batch_size = params.pretrain_batch_size
    used = [max(round(params.pretrain_fraction * count), min(count, batch_size)) for count in counts]
    queue_length = max(round(params.queue_fraction * max(counts)), batch_size)
    queue = torch.randn(len(counts), queue_length, params.latent_size, generator=generator).to(features.device)
    queue = functional.normalize(queue, dim=2)
    optimizer = new_optimizer(encoders, params.pretrain_learning_rate)
    for rows in batch_rows(used, size=batch_size, steps=params.pretrain_steps, epochs=params.pretrain_epochs, rng=rng):
        batch = pick(features, rows)
        views = [
            augmented(batch, max_noise=params.pretrain_max_noise, rich=params.rich_augmentation, generator=generator)
            for _ in range(2)
        ]
        first, second = functional.normalize(encode(encoders, torch.cat(views, dim=1)), dim=2).chunk(2, dim=1)
        optimizer.zero_grad()
        contrastive_loss(first, second, queue, params.temperature).backward()
        optimizer.step()
        queue = torch.cat([first.detach(), queue], dim=1)[:, :queue_length]
