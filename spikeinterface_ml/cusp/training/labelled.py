"""Training on a user's labelled recordings, with leave-one-recording-out scores."""

import copy
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting

from ...core.errors import InputError
from ...core.jobs import Job
from ...core.networks import torch_threads, weights_of
from ...core.spike_trains import match_events, precision_recall_f1
from ...core.storage import check_free, write_model
from ...signal.waveforms import average, check_same_clock, complex_units, open_source
from ..bands import AP_BAND_HZ, BLOCK_MS, Block
from ..events import find_events
from ..network_files import Network, build_network, describe, load_network
from ..paper.network import PAPER_RATE_HZ
from .examples import Labels, Windows, cut_windows
from .loop import NetworkRecipe, fit_network, train_on_simulation

_LENGTH_MS, _TOLERANCE_MS = 5.0, 5.0
_MIN_EVENTS, _SAMPLE_S, _EMPTY_PER_BLOCK = 10, 600.0, 40
_LABELLED_SHARE = 0.3


class _Labelled:
    """One recording with its complex spikes. Channels far from every labelled cell are not used."""

    def __init__(self, recording: BaseRecording, sorting: BaseSorting) -> None:
        check_same_clock(sorting, recording)
        sorting = complex_units(sorting)
        counts = np.array(list(sorting.count_num_spikes_per_unit().values()))
        if counts.sum() < _MIN_EVENTS:
            raise InputError(
                f"A recording has {counts.sum()} labelled complex spikes; at least {_MIN_EVENTS} are needed."
            )
        if counts.max() > 10 * recording.get_total_duration():
            raise InputError(
                "A labelled unit fires above 10 Hz, so it is not complex spikes. Choose the complex units."
            )
        calibration, self._source = open_source(recording, AP_BAND_HZ)
        averages = average(self._source, sorting, self._source.samples(4))
        sizes = np.sqrt((averages.means**2).sum(axis=1))
        self._sizes = 10 * sizes / sizes.max(axis=1, keepdims=True).clip(1e-9)  # the user saw them, so they are visible
        self._layout, self._spikes = calibration.layout, sorting.to_spike_vector(concatenated=False)
        self._covered = self._sizes.max(axis=0) > 3
        self._spans = self._source.spread_spans(self._source.samples(BLOCK_MS), _SAMPLE_S)

    def windows(self, network: Network, recipe: NetworkRecipe, job: Job) -> Windows:
        rng, parts = np.random.default_rng(recipe.seed), []
        for span in job.progress(self._spans):
            spikes = self._spikes[span.segment]
            labels = Labels(spikes["sample_index"], np.full(len(spikes), _LENGTH_MS), self._sizes[spikes["unit_index"]])
            block = Block(self._source, self._layout, span)
            parts.append(
                cut_windows(block, labels, network, recipe.channel_drift, _EMPTY_PER_BLOCK, rng, self._covered)
            )
        return Windows.join(parts)

    def scores(self, network: Network, job: Job) -> dict[str, float]:
        """Of the network's events before clustering."""
        hits = found = true = 0
        for span in job.progress(self._spans):
            block, samples = Block(self._source, self._layout, span), self._spikes[span.segment]["sample_index"]
            with torch_threads():
                events = find_events(block, network, True, 0.5)
            own = samples[(samples >= span.start) & (samples < span.stop)]
            seen = events.samples[self._covered[events.channels]] + block.chunk.first_sample
            hits += len(match_events(seen, own, self._source.samples(_TOLERANCE_MS))[0])
            found, true = found + len(seen), true + len(own)
        return {"events": true, **dict(zip(("precision", "recall", "f1"), precision_recall_f1(hits, found, true)))}


def _train_on(network: Network, parts: list[Windows], recipe: NetworkRecipe, job: Job) -> None:
    rng, windows = np.random.default_rng(recipe.seed), Windows.join(parts)
    held_out = np.concatenate([np.arange(len(part)) >= 0.85 * len(part) for part in parts])
    kinds = [np.flatnonzero(~held_out & (windows.has_event == value)) for value in (True, False)]
    if not all(map(len, kinds)):
        raise InputError(
            "The recordings give no windows with, or none without, a complex spike. Check the labels' times."
        )
    counts = (labelled := max(1, round(_LABELLED_SHARE * recipe.batch_size))), max(1, recipe.batch_size - labelled)

    def batch() -> Windows:
        return windows.select(np.concatenate([rng.choice(rows, count) for rows, count in zip(kinds, counts)]))

    fit_network(network, batch, windows.select(np.flatnonzero(held_out)), recipe, job)


def train_cusp(
    folder: Path,
    recipe: NetworkRecipe,
    labelled: Sequence[tuple[BaseRecording, BaseSorting]],
    start_from: Path | None,
    job: Job,
) -> dict[str, Any]:
    """Train on the labelled recordings, or on the simulator if there are none; save the network; return its scores."""
    check_free(folder)
    window = round(recipe.paper_window_ms * PAPER_RATE_HZ / 1000) if recipe.architecture == "paper" else 256
    fresh = {"architecture": recipe.architecture, "window": window, "raw_units": False}
    network = build_network(fresh, None, recipe.seed) if start_from is None else load_network(start_from)
    scores = []
    if labelled:
        with job.stage("examples"):
            recordings = [_Labelled(*pair) for pair in labelled]
            parts = [own.windows(network, recipe, job) for own in recordings]
        for index, left_out in enumerate(recordings if recipe.leave_one_out and len(parts) > 1 else []):
            trial = copy.deepcopy(network)
            _train_on(trial, parts[:index] + parts[index + 1 :], recipe, job)
            with job.stage("scoring"):
                scores.append({"recording": index, **left_out.scores(trial, job)})
        _train_on(network, parts, recipe, job)
    else:
        train_on_simulation(network, recipe, job)
    origin = {"trained_on": "recordings" if labelled else "simulation", "fine_tuned": start_from is not None}
    description = {**describe(network), **origin, "recipe": recipe.model_dump(), "leave_one_out": scores}
    write_model(folder, "cusp_network", description, weights_of(network), False)
    return {"leave_one_out": scores}
