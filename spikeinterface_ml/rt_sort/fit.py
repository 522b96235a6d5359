"""RT-Sort's fitting steps, in order."""

from typing import NamedTuple

import numpy as np

from ..core.jobs import Job
from ..signal.motion.field import Field
from ..signal.source import Source
from ..signal.whitening import fit_whitening
from .assignment import Profiles
from .context import Context
from .detections import Detections
from .detector import BAND_HZ
from .detector_files import AnyDetector
from .merging import merge_across_roots, merge_on_roots, move_roots_upstream
from .propagation import Propagation
from .reassignment import reassign
from .scan import Scanned, first_seconds, scan_recording
from .sequences import Sequence, measure_sequence
from .splitting import split_by_amplitude, split_by_interval
from .templates import TemplateUnits, refine_sequences, template_window


class FittedUnits(NamedTuple):
    units: TemplateUnits | Profiles
    propagation: Propagation
    trains: list[np.ndarray]  # spikes that each unit was learnt from, on the source's timeline
    scanned: Scanned | None


def _preliminary_sequences(detections: Detections, context: Context, *, min_spikes: float, job: Job) -> list[Sequence]:
    """In order of their roots."""
    rows_by_channel = detections.rows_by_channel(len(context.layout))

    def on_root(root: int) -> list[Sequence]:
        rows = rows_by_channel[root]
        on_electrode = detections.select(rows)
        branches = split_by_interval(on_electrode, root, context)
        branches = split_by_amplitude(on_electrode, branches, context.params)
        return [measure_sequence(detections, branch._replace(rows=rows[branch.rows]), context) for branch in branches]

    roots = np.flatnonzero(np.bincount(detections.channels[detections.is_root]) >= min_spikes).tolist()
    return [sequence for on_one_root in job.map(on_root, roots) for sequence in on_one_root]


def find_sequences(detections: Detections, context: Context, *, duration_s: float, job: Job) -> list[Sequence]:
    """The paper's steps."""
    min_spikes = context.min_spikes_in(duration_s)
    sequences = _preliminary_sequences(detections, context, min_spikes=min_spikes, job=job)
    sequences = [sequence for sequence in sequences if sequence.is_sound(context.params.min_spikes)]
    sequences = reassign(detections, sequences, context, job)
    sequences = [sequence for sequence in sequences if sequence.is_sound(min_spikes)]
    sequences = merge_on_roots(detections, sequences)
    sequences = move_roots_upstream(sequences)
    return merge_across_roots(detections, sequences, min_spikes=min_spikes)


def fit_units(source: Source, detector: AnyDetector, context: Context, motion: Field, job: Job) -> FittedUnits:
    for_learning = first_seconds(source, context.params.fit_duration_s).for_learning()
    with job.stage("detection"):
        scan, detections = scan_recording(for_learning, detector, context, motion, job)

    with job.stage("sequences"):
        duration_s = source.seconds(scan.spans[: scan.sequence_span_count])
        sequences = find_sequences(detections, context, duration_s=duration_s, job=job)
    del detections  # they take as much memory as the templates will
    if not context.params.match_templates:
        propagation = Propagation.of_sequences(sequences, rate_hz=source.rate_hz, duration_s=duration_s)
        trains = [sequence.times for sequence in sequences]
        return FittedUnits(Profiles.of(sequences, context), propagation, trains, scanned=None)

    with job.stage("whitening"):
        radius_um = context.params.outer_radius_um
        whitening = fit_whitening(for_learning, context.layout, band_hz=BAND_HZ, radius_um=radius_um, job=job)

    with job.stage("templates"):
        learnt = refine_sequences(
            sequences, source=for_learning, scan=scan, whitening=whitening, context=context, motion=motion, job=job
        )
    return FittedUnits(
        units=TemplateUnits(whitening, learnt.bank, learnt.keyframes),
        propagation=Propagation.of_templates(learnt, template_window(source.rate_hz)),
        trains=learnt.trains,
        scanned=Scanned(source, frozenset(span[:2] for span in scan.spans), scan.loose_peaks),
    )
