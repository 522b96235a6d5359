"""RT-Sort's fitting steps, in order."""

from typing import NamedTuple

from ..core.jobs import Job
from ..signal.motion.field import Field
from ..signal.source import Source
from ..signal.whitening import fit_whitening
from .assignment import Profiles, reassign
from .context import Context
from .detections import Detections
from .detector import BAND_HZ
from .detector_files import AnyDetector
from .merging import merge_sequences
from .propagation import Propagation
from .scan import Scanned, scan_recording
from .sequences import Sequence, measure_sequence
from .splitting import split_by_amplitude, split_by_interval
from .templates import TemplateUnits, refine_sequences, template_window


class FittedUnits(NamedTuple):
    units: TemplateUnits | Profiles
    propagation: Propagation
    scanned: Scanned | None


def find_sequences(detections: Detections, context: Context, *, duration_s: float) -> list[Sequence]:
    """The paper's steps."""
    params = context.params
    min_spikes = context.min_spikes_in(duration_s)
    branches = split_by_interval(detections, context, min_root_spikes=min_spikes)
    branches = split_by_amplitude(detections, branches, params)
    sequences = [measure_sequence(detections, branch, context) for branch in branches]
    sequences = [sequence for sequence in sequences if sequence.is_sound(params.min_spikes)]
    sequences = reassign(detections, sequences, context)
    sequences = [sequence for sequence in sequences if sequence.is_sound(min_spikes)]
    return merge_sequences(sequences, min_spikes=min_spikes)


def fit_units(source: Source, detector: AnyDetector, context: Context, motion: Field, job: Job) -> FittedUnits:
    for_learning = source.for_learning()
    with job.stage("detection"):
        scan = scan_recording(for_learning, detector, context, motion, job)

    with job.stage("sequences"):
        duration_s = source.seconds(scan.spans[: scan.sequence_span_count])
        sequences = find_sequences(scan.detections, context, duration_s=duration_s)
    if not context.params.match_templates:
        propagation = Propagation.of_sequences(sequences, rate_hz=source.rate_hz, duration_s=duration_s)
        return FittedUnits(Profiles.of(sequences, context), propagation, scanned=None)

    with job.stage("whitening"):
        radius_um = context.params.outer_radius_um
        whitening = fit_whitening(for_learning, context.layout, band_hz=BAND_HZ, radius_um=radius_um)

    with job.stage("templates"):
        learnt = refine_sequences(
            sequences, source=for_learning, scan=scan, whitening=whitening, context=context, motion=motion, job=job
        )
    return FittedUnits(
        units=TemplateUnits(whitening, learnt.bank, learnt.keyframes),
        propagation=Propagation.of_templates(learnt, template_window(source.rate_hz)),
        scanned=Scanned(source, frozenset(scan.spans), scan.loose_peaks),
    )
