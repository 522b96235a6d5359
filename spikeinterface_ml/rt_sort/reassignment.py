"""Giving each preliminary sequence the detections that fit it better than any sequence nearby."""

import numpy as np

from ..core.jobs import Job
from ..core.spike_trains import split_by_unit
from .assignment import Matches, Profiles, find_matches, without_repeats
from .context import Context
from .detections import Detections
from .sequences import Sequence, measure_sequence
from .splitting import Branch


def _all_matches(detections: Detections, sequences: list[Sequence], context: Context, job: Job) -> Matches:
    """In order of time. They are found one root at a time, which bounds the memory."""
    profiles = Profiles.of(sequences, context)
    rows_by_channel = detections.rows_by_channel(len(context.layout))

    def on_root(root: int) -> Matches:
        rows = rows_by_channel[root]
        matches = find_matches(detections.select(rows), profiles, context)
        return matches._replace(detections=rows[matches.detections])

    matches = Matches(*map(np.concatenate, zip(*job.map(on_root, np.unique(profiles.roots).tolist()))))
    order = np.argsort(detections.times[matches.detections], kind="stable")
    return Matches(*(column[order] for column in matches))


def reassign(detections: Detections, sequences: list[Sequence], context: Context, job: Job) -> list[Sequence]:
    """For sequences in order of their roots. Those that keep too few detections are left out."""
    if not sequences:
        return []
    matches = _all_matches(detections, sequences, context, job)
    is_kept = without_repeats(
        times=detections.times[matches.detections],
        roots=detections.channels[matches.detections],
        costs=matches.costs,
        are_rivals=context.are_inner,
        reach=context.samples(context.params.repeat_ms),
    )
    rows_by_sequence = split_by_unit(matches.detections[is_kept], matches.sequences[is_kept], unit_count=len(sequences))
    branches = [
        Branch(sequence.root, rows, sequence.tested)
        for sequence, rows in zip(sequences, rows_by_sequence)
        if len(rows) >= context.params.min_spikes
    ]
    return [measure_sequence(detections, branch, context) for branch in branches]
