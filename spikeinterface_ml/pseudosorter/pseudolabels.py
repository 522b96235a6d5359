"""The method's heart: pretraining, then rounds of pseudolabels and fine-tuning. `train_classifiers` lists the steps."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch.nn import functional

from ..core.networks import choose_device
from .batches import augmented, batch_rows, padded_stack, pick
from .contrastive import pretrain
from .density import densest, density, kmeans, weighted_sample
from .network import Layer, encode, has_relu, new_encoders, new_layer, new_optimizer
from .paper.elbow import elbow
from .params import PseudoSorterParams

# Tuned.
_SPIKES_PER_CLASS = 40  # gives too many classes on purpose: merging templates settles the number
_MIN_LABELS_PER_CLASS = 10
_INITIAL_SHARPNESS = 8  # of a classifier that starts from k-means, over the variance of the centres

_UNUSED_BIAS = -1e4  # turns off the classes that a site does not have
_EMBEDDED_AT_A_TIME = 4096
_SHORTEST_PUBLISHED_ROUND = 350  # derived: the batches in 50 epochs of a hundredth of 100,000 spikes


@dataclass(frozen=True)
class Classifier:
    """One electrode's trained network, as weights and biases. The last layer gives the classes."""

    layers: list[tuple[np.ndarray, np.ndarray]]

    @property
    def class_count(self) -> int:
        weights, _ = self.layers[-1]
        return weights.shape[1]

    def embed(self, features: np.ndarray) -> np.ndarray:
        encoder = self.layers[:-1]
        first_weights, _ = encoder[0]
        values = features.reshape(len(features), len(first_weights)).astype(float)
        for index, (weights, biases) in enumerate(encoder):
            values = values @ weights + biases
            if has_relu(index, len(encoder)):
                values = values.clip(0)
        return values

    def logits(self, features: np.ndarray) -> np.ndarray:
        weights, biases = self.layers[-1]
        return self.embed(features) @ weights + biases

    def classify(self, features: np.ndarray) -> np.ndarray:
        return self.logits(features).argmax(axis=1)


class _Pseudolabels(NamedTuple):
    rows: np.ndarray  # the spikes that are labelled
    labels: np.ndarray
    centres: np.ndarray


class _Training:
    """The networks of several sites while they are trained together."""

    def __init__(self, features: list[np.ndarray], params: PseudoSorterParams, seed: list[int]) -> None:
        self._features = features
        self._counts = [len(site) for site in features]
        self._params = params
        self._device = choose_device(params.device)
        self._rng = np.random.default_rng(seed)
        # On the CPU, so that a seed gives the same numbers on any device.
        self._generator = torch.Generator().manual_seed(int(self._rng.integers(2**62)))
        self._inputs = padded_stack(features, self._device)
        self._encoders = new_encoders(
            sites=len(features),
            inputs=features[0][0].size,
            hidden=params.hidden_sizes,
            latent=params.latent_size,
            generator=self._generator,
            device=self._device,
        )

    def pretrain(self) -> None:
        pretrain(
            self._encoders,
            self._inputs,
            counts=self._counts,
            params=self._params,
            rng=self._rng,
            generator=self._generator,
        )

    def embeddings(self) -> list[np.ndarray]:
        with torch.no_grad():
            parts = [encode(self._encoders, part) for part in self._inputs.split(_EMBEDDED_AT_A_TIME, dim=1)]
        padded = torch.cat(parts, dim=1).cpu().numpy()
        return [site[:count] for site, count in zip(padded, self._counts)]

    def _density(self, embedding: np.ndarray) -> np.ndarray:
        return density(embedding, knn_fraction=self._params.knn_fraction, references=self._params.density_references)

    def count_classes(self, embedding: np.ndarray) -> int:
        params = self._params
        if params.n_units is not None:
            return min(params.n_units, len(embedding))
        if params.match_templates:
            return int(np.clip(len(embedding) // _SPIKES_PER_CLASS, 1, params.max_units))
        dense = densest(self._density(embedding), round(params.elbow_fraction * len(embedding)))
        return elbow(embedding[dense], most=params.max_units, rng=self._rng)

    def _label_site(self, embedding: np.ndarray, classes: int, fraction: float) -> _Pseudolabels:
        count = max(int(fraction * len(embedding)), _MIN_LABELS_PER_CLASS * classes)
        if self._params.sampling == "densest":
            rows = densest(self._density(embedding), count)
        else:
            rows = weighted_sample(self._density(embedding), count, self._rng)
        fitted = kmeans(embedding[rows], classes=classes, restarts=self._params.kmeans_restarts, rng=self._rng)
        return _Pseudolabels(rows, labels=fitted.labels_.astype(np.int64), centres=fitted.cluster_centers_)

    def pseudolabel(self, class_counts: list[int], fraction: float) -> list[_Pseudolabels]:
        return [
            self._label_site(embedding, classes, fraction)
            for embedding, classes in zip(self.embeddings(), class_counts)
        ]

    def nearest_centre_layer(self, pseudolabels: list[_Pseudolabels], width: int) -> Layer:
        """A last layer that already agrees with k-means, so that a few steps are enough."""
        weights = np.zeros((len(pseudolabels), self._params.latent_size, width))
        biases = np.full((len(pseudolabels), 1, width), _UNUSED_BIAS)
        for site, (_, _, centres) in enumerate(pseudolabels):
            sharpness = _INITIAL_SHARPNESS / max(centres.var(axis=0).sum(), 1e-9) if len(centres) > 1 else 0
            weights[site, :, : len(centres)] = sharpness * centres.T
            biases[site, 0, : len(centres)] = -sharpness * (centres**2).sum(axis=1) / 2
        as_parameter = partial(torch.tensor, dtype=torch.float32, device=self._device, requires_grad=True)
        return Layer(as_parameter(weights), as_parameter(biases))

    def _random_like(self, layer: Layer) -> Layer:
        sites, inputs, outputs = layer.weights.shape
        fresh = new_layer(sites=sites, inputs=inputs, outputs=outputs, generator=self._generator, device=self._device)
        is_unused = layer.biases.detach() == _UNUSED_BIAS
        return Layer(fresh.weights, biases=is_unused.mul(_UNUSED_BIAS).requires_grad_())

    def _can_start_afresh(self, pseudolabels: list[_Pseudolabels]) -> bool:
        """The paper starts each round with a random last layer, which a short round leaves untrained."""
        batches = max(len(site.rows) for site in pseudolabels) // self._params.finetune_batch_size
        return batches * self._params.finetune_epochs >= _SHORTEST_PUBLISHED_ROUND

    def fine_tune(self, pseudolabels: list[_Pseudolabels], width: int) -> Layer:
        """Train the encoders and a new last layer on the labelled spikes. Returns that layer."""
        params = self._params
        last_layer = self.nearest_centre_layer(pseudolabels, width)
        if params.finetune_steps is None and self._can_start_afresh(pseudolabels):
            last_layer = self._random_like(last_layer)
        inputs = padded_stack(
            [features[site.rows] for features, site in zip(self._features, pseudolabels)], self._device
        )
        targets = padded_stack([site.labels for site in pseudolabels], self._device)
        optimizer = new_optimizer([*self._encoders, last_layer], params.finetune_learning_rate)
        batches = batch_rows(
            [len(site.rows) for site in pseudolabels],
            size=params.finetune_batch_size,
            steps=params.finetune_steps,
            epochs=params.finetune_epochs,
            rng=self._rng,
        )
        for rows in batches:
            view = augmented(
                pick(inputs, rows),
                max_noise=params.finetune_max_noise,
                rich=params.rich_augmentation,
                generator=self._generator,
            )
            latent = encode(self._encoders, view)
            is_kept = torch.rand(latent.shape[1:], generator=self._generator).to(self._device) >= params.dropout
            logits = last_layer.apply(latent * is_kept / (1 - params.dropout))
            mean_loss = functional.cross_entropy(logits.flatten(0, 1), pick(targets, rows).flatten())
            optimizer.zero_grad()
            (mean_loss * len(pseudolabels)).backward()  # each site learns as if it were alone
            optimizer.step()
        return last_layer

    def classifiers(self, last_layer: Layer) -> list[Classifier]:
        layers = [
            (weights.detach().cpu().numpy(), biases.detach().cpu().numpy())
            for weights, biases in (*self._encoders, last_layer)
        ]
        return [
            Classifier([(weights[site], biases[site]) for weights, biases in layers])
            for site in range(len(self._counts))
        ]


def train_classifiers(features: list[np.ndarray], params: PseudoSorterParams, *, seed: list[int]) -> list[Classifier]:
    """One classifier for each electrode's (spikes, channels, samples) features, which must be in random order."""
    training = _Training(features, params, seed)
    training.pretrain()
    class_counts = [training.count_classes(embedding) for embedding in training.embeddings()]
    if not params.label_fractions:
        pseudolabels = training.pseudolabel(class_counts, fraction=1.0)
        return training.classifiers(training.nearest_centre_layer(pseudolabels, width=max(class_counts)))
    for fraction in params.label_fractions:
        pseudolabels = training.pseudolabel(class_counts, fraction)
        last_layer = training.fine_tune(pseudolabels, width=max(class_counts))
    return training.classifiers(last_layer)
