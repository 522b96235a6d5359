"""Nearest-neighbour contrastive pretraining."""

import numpy as np
import torch
from torch.nn import functional

from .batches import augmented, batch_rows, pick
from .network import Adam, Layer, embed
from .params import PseudoSorterParams


def contrastive_loss(
    first: torch.Tensor, second: torch.Tensor, queue: torch.Tensor, temperature: float
) -> torch.Tensor:
    """The symmetric loss of two (sites, spikes, latent) unit-length views, summed over sites."""
    loss = first.new_zeros(())
    for view, other in ((first, second), (second, first)):
        nearest = (view.detach() @ queue.transpose(1, 2)).max(dim=2).indices
        neighbours = view + (queue.gather(1, nearest[..., None].expand_as(view)) - view).detach()
        logits = neighbours @ other.transpose(1, 2) / temperature
        loss = loss + (logits.logsumexp(2) + logits.logsumexp(1) - 2 * logits.diagonal(dim1=1, dim2=2)).mean(1).sum()
    return loss / 4


def pretrain(
    encoders: list[Layer],
    features: torch.Tensor,
    counts: list[int],
    params: PseudoSorterParams,
    rng: np.random.Generator,
    generator: torch.Generator,
) -> None:
    """The spikes must be in random order: only the first of each site are used."""
    used = [max(round(params.pretrain_fraction * count), min(count, params.pretrain_batch_size)) for count in counts]
    length = max(round(params.queue_fraction * max(counts)), params.pretrain_batch_size)
    queue = torch.randn(len(counts), length, params.latent_size, generator=generator, device=features.device)
    queue = functional.normalize(queue, dim=2)
    optimizer = Adam([tensor for layer in encoders for tensor in layer], params.pretrain_learning_rate)
    for rows in batch_rows(used, params.pretrain_batch_size, params.pretrain_steps, params.pretrain_epochs, rng):
        batch = pick(features, rows)
        views = [augmented(batch, params.pretrain_max_noise, params.rich_augmentation, generator) for _ in range(2)]
        first, second = functional.normalize(embed(encoders, torch.cat(views, dim=1)), dim=2).chunk(2, dim=1)
        optimizer.descend(contrastive_loss(first, second, queue, params.temperature))
        queue = torch.cat([first.detach(), queue], dim=1)[:, :length]
