"""Training the detector."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.special
import torch
from pydantic import Field
from spikeinterface.core import BaseRecording, BaseSorting
from torch.nn import functional

from ...core.jobs import Job
from ...core.networks import choose_device, seeded, set_weights, torch_threads
from ...core.storage import check_free, read_model
from ...core.training import Recipe, save_trained, train_network
from ..detector import DETECTOR_KIND
from ..detector_shape import check_weights, step_samples
from .examples import Examples, simulated_batches, simulated_examples
from .library import Library, build_library
from .network import DetectorNetwork
from .thresholds import ScoreTrace, choose_thresholds

_LOSS_SCALE = 100  # nearly all targets are 0, so the mean loss is tiny
_VALIDATION_EXAMPLES = 2000  # from each recording
_VALIDATION_SIMULATIONS = 24
_VALIDATION_ELECTRODES = 16


class DetectorRecipe(Recipe):
    min_waveform_size: float = Field(3.0, gt=0, description="Least size, in noise, of a waveform from a user's unit.")


SHIPPED_RECIPE = DetectorRecipe(epochs=40, steps_per_epoch=500, batch_size=32, learning_rate=0.006, schedule="cosine")
USER_RECIPE = DetectorRecipe(epochs=60, steps_per_epoch=100, batch_size=128, learning_rate=0.002)


def _starting_network(recipe: DetectorRecipe, start_from: Path | None) -> DetectorNetwork:
    with seeded(recipe.seed):
        network = DetectorNetwork()
    if start_from is not None:
        _, weights = read_model(start_from, (DETECTOR_KIND,))
        check_weights(weights)
        set_weights(network, weights)
    return network.to(choose_device(recipe.device))


def _pasted_batches(libraries: list[Library], rng: np.random.Generator, size: int) -> Iterator[Examples]:
    while True:
        yield libraries[rng.integers(len(libraries))].examples(rng, size)


def _batches_and_validation(
    labelled: Sequence[tuple[BaseRecording, BaseSorting]], recipe: DetectorRecipe, job: Job
) -> tuple[Iterator[Examples], list[Examples]]:
    rng = np.random.default_rng(recipe.seed)
    if not labelled:
        validation = [simulated_examples(rng, _VALIDATION_ELECTRODES) for _ in range(_VALIDATION_SIMULATIONS)]
        return simulated_batches(rng, recipe.batch_size), validation
    splits = [
        build_library(recording, sorting, min_size=recipe.min_waveform_size, job=job).split(rng)
        for recording, sorting in labelled
    ]
    validation = [held_out.examples(rng, _VALIDATION_EXAMPLES) for _, held_out in splits]
    return _pasted_batches([training for training, _ in splits], rng, recipe.batch_size), validation


def _logits(network: DetectorNetwork, examples: Examples) -> tuple[torch.Tensor, slice]:
    """With the samples that they are about."""
    step = step_samples(examples.rate_hz)
    traces = torch.tensor(examples.traces, device=network.last.weight.device)
    return network(traces, step), network.scored(traces.shape[1], step)


def _loss(network: DetectorNetwork, examples: Examples) -> torch.Tensor:
    logits, scored = _logits(network, examples)
    targets = torch.tensor(examples.targets()[:, scored], device=logits.device)
    return _LOSS_SCALE * functional.binary_cross_entropy_with_logits(logits, targets)


def _score_traces(network: DetectorNetwork, examples: Examples) -> list[ScoreTrace]:
    logits, scored = _logits(network, examples)
    traces = []
    for scores, peaks in zip(scipy.special.expit(logits.detach().cpu().numpy()), examples.peaks):
        is_scored = (peaks >= scored.start) & (peaks < scored.stop)
        traces.append(ScoreTrace(scores, peaks=peaks[is_scored] - scored.start, rate_hz=examples.rate_hz))
    return traces


def train_detector(
    folder: Path,
    *,
    recipe: DetectorRecipe,
    labelled: Sequence[tuple[BaseRecording, BaseSorting]],
    start_from: Path | None,
    job: Job,
) -> dict[str, Any]:
    """Train on the sorted recordings, or on the simulator if there are none; save the detector; return its scores."""
    check_free(folder)
    network = _starting_network(recipe, start_from)
    with job.stage("examples"):
        batches, validation = _batches_and_validation(labelled, recipe, job)
    with job.stage("training"), torch_threads(recipe.threads):
        train_network(
            network,
            batch_loss=lambda: _loss(network, next(batches)),
            validation_loss=lambda: torch.stack([_loss(network, examples) for examples in validation]).mean(),
            recipe=recipe,
            job=job,
        )
        description = choose_thresholds(
            [trace for examples in validation for trace in _score_traces(network, examples)]
        )
    save_trained(
        folder,
        network,
        kind=DETECTOR_KIND,
        description=description,
        recipe=recipe,
        from_recordings=bool(labelled),
        fine_tuned=start_from is not None,
    )
    return description
