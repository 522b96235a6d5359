"""The method's heart: pretraining, then rounds of pseudolabels and fine-tuning."""

from dataclasses import dataclass

import numpy as np
import torch
from torch.nn import functional

from ..core.networks import choose_device
from .batches import augmented, batch_rows, padded_stack, pick
from .contrastive import pretrain
from .density import densest, density, elbow, kmeans, weighted_sample
from .network import Adam, Layer, apply, embed, is_linear, new_encoders, new_layer
from .params import PseudoSorterParams

_SPIKES_PER_CLASS = 40
_UNUSED = -1e4


@dataclass(frozen=True)
class Classifier:
    """One electrode's trained network. The last layer gives the classes."""

    layers: list[tuple[np.ndarray, np.ndarray]]

    def embed(self, features: np.ndarray) -> np.ndarray:
        values = features.reshape(len(features), len(self.layers[0][0])).astype(float)
        for index, (weights, bias) in enumerate(self.layers[:-1]):
            values = values @ weights + bias
            values = values if is_linear(index, len(self.layers) - 1) else values.clip(0)
        return values

    def logits(self, features: np.ndarray) -> np.ndarray:
        return self.embed(features) @ self.layers[-1][0] + self.layers[-1][1]

    def classify(self, features: np.ndarray) -> np.ndarray:
        return self.logits(features).argmax(axis=1)


def _embedded(encoders: list[Layer], features: torch.Tensor) -> np.ndarray:
    with torch.no_grad():
        return torch.cat([embed(encoders, part) for part in features.split(4096, dim=1)], dim=1).cpu().numpy()


def _class_count(embedding: np.ndarray, params: PseudoSorterParams, rng: np.random.Generator) -> int:
    if params.n_units is not None:
        return min(params.n_units, len(embedding))
    if params.match_templates:  # too many on purpose: merging settles the number
        return int(np.clip(len(embedding) // _SPIKES_PER_CLASS, 1, params.max_units))
    densities = density(embedding, params.knn_fraction, params.density_references)
    return elbow(embedding[densest(densities, round(params.elbow_fraction * len(embedding)))], params.max_units, rng)


def _pseudolabels(
    embedding: np.ndarray, classes: int, fraction: float, params: PseudoSorterParams, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The chosen spikes, their labels, and the centres of the labels."""
    densities = density(embedding, params.knn_fraction, params.density_references)
    count = max(int(fraction * len(embedding)), 10 * classes)
    rows = densest(densities, count) if params.sampling == "densest" else weighted_sample(densities, count, rng)
    fitted = kmeans(embedding[rows], classes, params.kmeans_restarts, rng)
    return rows, fitted.labels_.astype(np.int64), fitted.cluster_centers_


def _nearest_centre_layer(centres: list[np.ndarray], width: int, device: torch.device) -> Layer:
    """A classifier that already agrees with k-means, so that a few steps are enough."""
    weights, biases = np.zeros((len(centres), centres[0].shape[1], width)), np.full((len(centres), 1, width), _UNUSED)
    for site, own in enumerate(centres):
        sharpness = 8 / max(own.var(axis=0).sum(), 1e-9) if len(own) > 1 else 0
        weights[site, :, : len(own)], biases[site, 0, : len(own)] = (
            sharpness * own.T,
            -sharpness * (own**2).sum(axis=1) / 2,
        )
    return tuple(
        torch.tensor(part, dtype=torch.float32, device=device, requires_grad=True) for part in (weights, biases)
    )  # type: ignore[return-value]


def train_classifiers(features: list[np.ndarray], params: PseudoSorterParams, seed: list[int]) -> list[Classifier]:
    """One classifier for each electrode's (spikes, channels, samples) features, which must be in random order."""
    rng, device = np.random.default_rng(seed), choose_device(params.device)
    generator = torch.Generator(device).manual_seed(int(rng.integers(2**62)))
    counts, inputs = [len(own) for own in features], padded_stack(features, device)
    encoders = new_encoders(len(counts), features[0][0].size, params.hidden_sizes, params.latent_size, generator)
    pretrain(encoders, inputs, counts, params, rng, generator)

    def embeddings() -> list[np.ndarray]:
        return [own[:count] for own, count in zip(_embedded(encoders, inputs), counts)]

    classes = [_class_count(own, params, rng) for own in embeddings()]
    for fraction in params.label_fractions or [1.0]:
        rows, labels, centres = zip(
            *(_pseudolabels(*site, fraction, params, rng) for site in zip(embeddings(), classes))
        )
        head = _nearest_centre_layer(list(centres), max(classes), device)
        if not params.label_fractions:
            break
        if params.finetune_steps is None:  # the paper starts each round's classifier afresh
            head = (
                new_layer(len(counts), params.latent_size, max(classes), generator)[0],
                (head[1].detach() == _UNUSED).mul(_UNUSED).requires_grad_(),
            )
        chosen = padded_stack([own[picked] for own, picked in zip(features, rows)], device)
        targets = padded_stack(list(labels), device)
        optimizer = Adam([tensor for layer in (*encoders, head) for tensor in layer], params.finetune_learning_rate)
        lengths = params.finetune_batch_size, params.finetune_steps, params.finetune_epochs
        for batch in batch_rows([len(picked) for picked in rows], *lengths, rng):
            latent = embed(
                encoders, augmented(pick(chosen, batch), params.finetune_max_noise, params.rich_augmentation, generator)
            )
            kept = torch.rand(latent.shape[1:], generator=generator, device=device) >= params.dropout
            logits = apply(head, latent * kept / (1 - params.dropout))
            optimizer.descend(
                functional.cross_entropy(logits.flatten(0, 1), pick(targets, batch).flatten()) * len(counts)
            )
    arrays = [(weights.detach().cpu().numpy(), biases.detach().cpu().numpy()) for weights, biases in (*encoders, head)]
    return [Classifier([(weights[site], biases[site]) for weights, biases in arrays]) for site in range(len(counts))]
