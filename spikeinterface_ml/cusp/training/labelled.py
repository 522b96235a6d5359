"""Training on a user's labelled recordings, with leave-one-recording-out scores."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from spikeinterface.core import BaseRecording, BaseSorting

from ...core.errors import InputError
from ...core.jobs import Job
from ...core.networks import torch_threads
from ...core.spike_trains import match_events, precision_recall_f1
from ...signal.averages import average
from ...signal.checks import check_same_clock
from ...signal.waveforms import complex_units, open_source, spikes_between
from ..band_chunk import BandChunk
from ..bands import AP_BAND_HZ, SPAN_MS
from ..events import find_events
from ..network_files import Network
from .loop import fit_network
from .recipe import NetworkRecipe
from .windows import Labels, Windows, cut_windows

_ASSUMED_LENGTH_MS = 5.0  # labels give only onsets
_ASSUMED_SIZE = 10  # times the noise, on a cell's main channel: the user saw them, so they are visible
_COVERED_SIZE = 3  # channels on which a labelled cell is smaller are not used
_WAVEFORM_HALF_MS = 4
_MIN_EVENTS = 10
_MAX_RATE_HZ = 10
_SAMPLE_S = 600.0
_EMPTY_PER_SPAN = 40
_TRAINING_SHARE = 0.85  # the rest, from the end of each recording, is for validation
_EVENT_SHARE = 0.3  # of a batch's windows
_SCORED_PROBABILITY = 0.5
_TOLERANCE_MS = 5.0


def _check_labels(recording: BaseRecording, sorting: BaseSorting) -> None:
    counts = np.array(list(sorting.count_num_spikes_per_unit().values()))
    if counts.sum() < _MIN_EVENTS:
        raise InputError(f"A recording has {counts.sum()} labelled complex spikes; at least {_MIN_EVENTS} are needed.")
    if counts.max() > _MAX_RATE_HZ * recording.get_total_duration():
        raise InputError(
            f"A labelled unit fires above {_MAX_RATE_HZ} Hz, so it is not complex spikes. Choose the complex units."
        )


class _LabelledRecording:
    def __init__(self, recording: BaseRecording, sorting: BaseSorting) -> None:
        check_same_clock(sorting, recording)
        sorting = complex_units(sorting)
        _check_labels(recording, sorting)
        calibration, self._source = open_source(recording, AP_BAND_HZ)
        self._layout = calibration.layout
        self._spikes = sorting.to_spike_vector(concatenated=False)
        self._spans = self._source.spread_spans(self._source.samples(SPAN_MS), _SAMPLE_S)
        means = average(self._source, sorting, Job.silent(), half=self._source.samples(_WAVEFORM_HALF_MS)).means
        sizes = np.sqrt((means**2).sum(axis=1))
        self._sizes = _ASSUMED_SIZE * sizes / sizes.max(axis=1, keepdims=True).clip(1e-9)
        self._is_covered = self._sizes.max(axis=0) > _COVERED_SIZE

    def windows(self, network: Network, recipe: NetworkRecipe, job: Job) -> Windows:
        rng = np.random.default_rng(recipe.seed)
        parts = []
        for span in job.progress(self._spans):
            spikes = self._spikes[span.segment]
            labels = Labels(
                onsets=spikes["sample_index"],
                lengths_ms=np.full(len(spikes), _ASSUMED_LENGTH_MS),
                sizes=self._sizes[spikes["unit_index"]],
            )
            windows = cut_windows(
                BandChunk(self._source, self._layout, span),
                labels,
                network,
                channel_drift=recipe.channel_drift,
                max_empty=_EMPTY_PER_SPAN,
                rng=rng,
                is_covered=self._is_covered,
            )
            parts.append(windows)
        return Windows.join(parts)

    def scores(self, network: Network, job: Job) -> dict[str, float]:
        """Of the network's events before clustering."""
        hit_count = found_count = true_count = 0
        for span in job.progress(self._spans):
            bands = BandChunk(self._source, self._layout, span)
            with torch_threads():
                events = find_events(bands, network, first_pass=True, min_probability=_SCORED_PROBABILITY)
            found = events.samples[self._is_covered[events.channels]] + bands.chunk.first_sample
            true = spikes_between(self._spikes[span.segment], span.start, span.stop)["sample_index"]
            hits, _ = match_events(found, true, self._source.samples(_TOLERANCE_MS))
            hit_count += len(hits)
            found_count += len(found)
            true_count += len(true)
        return {
            "events": true_count,
            **precision_recall_f1(hits=hit_count, found=found_count, true=true_count)._asdict(),
        }


def _train_on(network: Network, parts: list[Windows], recipe: NetworkRecipe, job: Job) -> None:
    rng = np.random.default_rng(recipe.seed)
    windows = Windows.join(parts)
    is_held_out = np.concatenate([np.arange(len(part)) >= _TRAINING_SHARE * len(part) for part in parts])
    with_event = np.flatnonzero(~is_held_out & windows.has_event)
    empty = np.flatnonzero(~is_held_out & ~windows.has_event)
    if not len(with_event) or not len(empty):
        raise InputError(
            "The recordings give no windows with, or none without, a complex spike. Check the labels' times."
        )
    event_count = max(1, round(_EVENT_SHARE * recipe.batch_size))
    empty_count = max(1, recipe.batch_size - event_count)

    def next_batch() -> Windows:
        return windows.select(np.concatenate([rng.choice(with_event, event_count), rng.choice(empty, empty_count)]))

    fit_network(
        network, next_batch=next_batch, validation=windows.select(np.flatnonzero(is_held_out)), recipe=recipe, job=job
    )


def train_on_recordings(
    network: Network, labelled: Sequence[tuple[BaseRecording, BaseSorting]], recipe: NetworkRecipe, job: Job
) -> list[dict[str, Any]]:
    """Returns each recording's scores by a copy of the network that was trained without it, if that is asked for."""
    with job.stage("examples"):
        recordings = [_LabelledRecording(recording, sorting) for recording, sorting in labelled]
        parts = [recording.windows(network, recipe, job) for recording in recordings]
    scores = []
    if recipe.leave_one_out and len(recordings) > 1:
        for index, left_out in enumerate(recordings):
            trial = copy.deepcopy(network)
            _train_on(trial, parts[:index] + parts[index + 1 :], recipe, job)
            with job.stage("scoring"):
                scores.append({"recording": index, **left_out.scores(trial, job)})
    _train_on(network, parts, recipe, job)
    return scores
