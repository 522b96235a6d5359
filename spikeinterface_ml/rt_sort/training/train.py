"""Training the detector, and choosing its thresholds."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.special
import torch
from pydantic import Field
from spikeinterface.core import BaseRecording, BaseSorting

from ...core.jobs import Job
from ...core.networks import choose_device, seeded, set_weights, torch_threads, weights_of
from ...core.spike_trains import match_events, precision_recall_f1
from ...core.storage import check_free, read_model, write_model
from ...core.training import Recipe, train_network
from ..detector import Detector, step_samples
from .examples import Examples, build_library, simulated_examples
from .network import DetectorNetwork

_THRESHOLDS = np.arange(0.025, 0.99, 0.025).round(3)
_POOL, _CUTS = 24, 8


class DetectorRecipe(Recipe):
    min_waveform_size: float = Field(3.0, gt=0, description="Least size, in noise, of a waveform from a user's unit.")


SHIPPED_RECIPE = DetectorRecipe(epochs=40, steps_per_epoch=500, batch_size=32, learning_rate=0.006, schedule="cosine")
USER_RECIPE = DetectorRecipe(epochs=60, steps_per_epoch=100, batch_size=128, learning_rate=0.002)


def detection_scores(
    scores: Sequence[np.ndarray], peaks: Sequence[np.ndarray], rates_hz: Sequence[float], threshold: float
) -> dict[str, float]:
    """Local maxima of each score trace against the true peaks, paired one to one within 0.4 ms."""
    errors_us, found_count = [], 0
    for trace, true, rate_hz in zip(scores, peaks, rates_hz):
        found = 1 + np.flatnonzero((trace[1:-1] >= threshold) & (trace[1:-1] > trace[:-2]) & (trace[1:-1] > trace[2:]))
        rows, columns = match_events(true, found, 0.4e-3 * rate_hz)
        errors_us += list(np.abs(true[rows] - found[columns]) / rate_hz * 1e6)
        found_count += len(found)
    precision, recall, f1 = precision_recall_f1(len(errors_us), found_count, sum(map(len, peaks)))
    return {"precision": precision, "recall": recall, "f1": f1, "timing_error_us": float(np.mean(errors_us or [0]))}


def _choose_thresholds(logits: Callable[[Examples], torch.Tensor], validation: list[Examples]) -> dict[str, Any]:
    scores, peaks, rates_hz = [], [], []
    for examples in validation:
        scored = DetectorNetwork.scored(examples.traces.shape[1], step_samples(examples.rate_hz))
        scores += list(scipy.special.expit(logits(examples).detach().cpu().numpy()))
        peaks += [own[(own >= scored.start) & (own < scored.stop)] - scored.start for own in examples.peaks]
        rates_hz += [examples.rate_hz] * len(examples.peaks)
    table = [detection_scores(scores, peaks, rates_hz, threshold) for threshold in _THRESHOLDS]
    best = int(np.argmax([row["f1"] for row in table]))
    loose = int(np.argmin([abs(row["recall"] - row["precision"] - 0.15) for row in table[: max(best, 1)]]))
    thresholds = {"stringent_threshold": float(_THRESHOLDS[best]), "loose_threshold": float(_THRESHOLDS[loose])}
    return {**thresholds, "validation": table[best]}


def _simulated_batches(rng: np.random.Generator, size: int) -> Iterator[Examples]:
    """Short cuts from a pool of simulated seconds that is slowly renewed."""
    pool = [simulated_examples(rng, size, 0.6) for _ in range(_POOL)]
    while True:
        for _ in range(_CUTS):
            whole = pool[rng.integers(_POOL)]
            length = whole.traces.shape[1] // _CUTS
            start = rng.integers(whole.traces.shape[1] - length)
            peaks = [own[(own > start - 3) & (own < start + length + 3)] - start for own in whole.peaks]
            yield Examples(whole.rate_hz, whole.traces[:, start : start + length], peaks)
        pool = [*pool[1:], simulated_examples(rng, size, 0.6)]


def train_detector(
    folder: Path,
    recipe: DetectorRecipe,
    labelled: Sequence[tuple[BaseRecording, BaseSorting]],
    start_from: Path | None,
    job: Job,
) -> dict[str, Any]:
    """Train on the sorted recordings, or on the simulator if there are none; save the detector; return its scores."""
    check_free(folder)
    rng, device = np.random.default_rng(recipe.seed), choose_device(recipe.device)
    with seeded(recipe.seed):
        network = DetectorNetwork()
    if start_from is not None:
        set_weights(network, Detector(read_model(start_from, ("rt_sort_detector",))[1], 0.5, 0.5).weights)
    network.to(device)
    with job.stage("examples"):
        halves = [build_library(*pair, recipe.min_waveform_size, job).halves(rng) for pair in labelled]
        validation = [held_out.examples(rng, 2000) for _, held_out in halves]
        validation = validation or [simulated_examples(rng, 16, 0.6) for _ in range(24)]
    simulated = _simulated_batches(rng, recipe.batch_size)

    def logits(examples: Examples) -> torch.Tensor:
        return network(torch.tensor(examples.traces, device=device), step_samples(examples.rate_hz))

    def loss(examples: Examples) -> torch.Tensor:
        scored = network.scored(examples.traces.shape[1], step_samples(examples.rate_hz))
        targets = torch.tensor(examples.targets()[:, scored], device=device)
        return 100 * torch.nn.functional.binary_cross_entropy_with_logits(logits(examples), targets)

    def batch_loss() -> torch.Tensor:
        return loss(
            halves[rng.integers(len(halves))][0].examples(rng, recipe.batch_size) if halves else next(simulated)
        )

    with job.stage("training"), torch_threads(recipe.threads):
        train_network(network, batch_loss, lambda: torch.stack([*map(loss, validation)]).mean(), recipe, job)
        description = _choose_thresholds(logits, validation)
    origin = {"trained_on": "recordings" if labelled else "simulation", "fine_tuned": start_from is not None}
    write_model(
        folder, "rt_sort_detector", {**description, **origin, "recipe": recipe.model_dump()}, weights_of(network), False
    )
    return description
