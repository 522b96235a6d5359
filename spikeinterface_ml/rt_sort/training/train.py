"""Training the detector."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.special
import torch
from spikeinterface.core import BaseRecording, BaseSorting
from torch.nn import functional

from ...core.errors import InputError
from ...core.jobs import Job
from ...core.networks import choose_device, seeded, set_weights, torch_threads
from ...core.training import save_trained, train_network
from ..detector import DETECTOR_KIND, Detector
from ..detector_files import read_detector
from ..detector_shape import step_samples
from ..network import DetectorNetwork
from ..paper.detector import suits_rate
from .examples import Examples, simulated_batches, simulated_examples, simulated_raw_batches, simulated_raw_windows
from .library import Library, build_library
from .published_network import PublishedNetwork
from .recipe import DetectorRecipe
from .thresholds import ScoreTrace, choose_thresholds

Network = DetectorNetwork | PublishedNetwork

_LOSS_SCALE = 100  # nearly all targets are 0, so the mean loss is tiny
_VALIDATION_EXAMPLES = 2000  # from each recording
_VALIDATION_SIMULATIONS = 24
_VALIDATION_ELECTRODES = 16
_RAW_VALIDATION_SIMULATIONS = 2
_MIN_PAPER_RATE_HZ = 9800


def _new_network(recipe: DetectorRecipe, rates_hz: list[float]) -> Network:
    with seeded(recipe.seed):
        if recipe.architecture == "lean":
            return DetectorNetwork()
        rate_khz = round(rates_hz[0] / 1000) if rates_hz else recipe.paper_rate_khz
        return PublishedNetwork(window=10 * rate_khz)


def _trained_network(recipe: DetectorRecipe, folder: Path) -> Network:
    detector = read_detector(folder)
    architecture = "lean" if isinstance(detector, Detector) else "paper"
    if architecture != recipe.architecture:
        raise InputError(
            f"{folder} holds a network of architecture={architecture}, and the recipe has {recipe.architecture}. "
            "Change the recipe, or start from other weights."
        )
    network: Network
    with seeded(recipe.seed):
        if isinstance(detector, Detector):
            network = DetectorNetwork()
        else:
            network = PublishedNetwork(
                detector.window, input_scale=detector.input_scale, training_iqr_uv=detector.training_iqr_uv
            )
    set_weights(network, detector.weights)
    return network


def _check_rates(network: PublishedNetwork, rates_hz: list[float]) -> None:
    for rate_hz in rates_hz:
        if rate_hz < _MIN_PAPER_RATE_HZ or not suits_rate(network.window, rate_hz):
            raise InputError(
                f"The paper's network takes one rate, in whole kilohertz from 10. Here that is {network.window // 10} "
                f"kHz, and a recording has {rate_hz:g} Hz. Resample it, or use architecture=lean."
            )


def _pasted_batches(libraries: list[Library], rng: np.random.Generator, size: int) -> Iterator[Examples]:
    while True:
        yield libraries[rng.integers(len(libraries))].examples(rng, size)


def _batches_and_validation(
    network: Network, labelled: Sequence[tuple[BaseRecording, BaseSorting]], recipe: DetectorRecipe, job: Job
) -> tuple[Iterator[Examples], list[Examples]]:
    rng = np.random.default_rng(recipe.seed)
    raw_window = network.window if isinstance(network, PublishedNetwork) else None
    if not labelled and raw_window is not None:
        validation = [simulated_raw_windows(rng, raw_window) for _ in range(_RAW_VALIDATION_SIMULATIONS)]
        return simulated_raw_batches(rng, recipe.batch_size, window=raw_window), validation
    if not labelled:
        validation = [simulated_examples(rng, _VALIDATION_ELECTRODES) for _ in range(_VALIDATION_SIMULATIONS)]
        return simulated_batches(rng, recipe.batch_size), validation
    splits = [
        build_library(recording, sorting, min_size=recipe.min_waveform_size, raw_window=raw_window, job=job).split(rng)
        for recording, sorting in labelled
    ]
    validation = [held_out.examples(rng, _VALIDATION_EXAMPLES) for _, held_out in splits]
    return _pasted_batches([training for training, _ in splits], rng, recipe.batch_size), validation


def _logits(network: Network, examples: Examples) -> tuple[torch.Tensor, slice]:
    """With the samples that they are about."""
    traces = torch.tensor(examples.traces, device=next(network.parameters()).device)
    if isinstance(network, PublishedNetwork):
        return network(traces), network.scored
    step = step_samples(examples.rate_hz)
    return network(traces, step), network.scored(traces.shape[1], step)


def _loss(network: Network, examples: Examples) -> torch.Tensor:
    logits, scored = _logits(network, examples)
    is_published = isinstance(network, PublishedNetwork)
    targets = examples.peak_samples() if is_published else examples.targets()
    mean = functional.binary_cross_entropy_with_logits(logits, torch.tensor(targets[:, scored], device=logits.device))
    return mean * (logits.shape[1] if is_published else _LOSS_SCALE)  # the paper sums over a window


def _score_traces(network: Network, examples: Examples) -> list[ScoreTrace]:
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
    rates_hz = [recording.sampling_frequency for recording, _ in labelled]
    network = _new_network(recipe, rates_hz) if start_from is None else _trained_network(recipe, start_from)
    if isinstance(network, PublishedNetwork):
        _check_rates(network, rates_hz)
    network.to(choose_device(recipe.device))
    with job.stage("examples"):
        batches, validation = _batches_and_validation(network, labelled, recipe, job)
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
    if isinstance(network, PublishedNetwork):
        description |= network.description()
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
