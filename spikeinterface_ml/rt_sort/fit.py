"""RT-Sort's fitting steps, in order."""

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
from .scan import scan_recording
from .sequences import Sequence, measure_sequence
from .splitting import split_by_amplitude, split_by_interval
from .templates import TemplateUnits, refine_sequences, template_window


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


def fit_units(
    source: Source, detector: AnyDetector, context: Context, motion: Field, job: Job
) -> tuple[TemplateUnits | Profiles, Propagation]:
    source = source.for_learning()
    with job.stage("detection"):
        scan = scan_recording(source, detector, context, motion, job)

    with job.stage("sequences"):
        duration_s = source.seconds(scan.spans[: scan.sequence_span_count])
        sequences = find_sequences(scan.detections, context, duration_s=duration_s)
    if not context.params.match_templates:
        return Profiles.of(sequences, context), Propagation.of_sequences(
            sequences, rate_hz=source.rate_hz, duration_s=duration_s
        )

    with job.stage("whitening"):
        whitening = fit_whitening(source, context.layout, band_hz=BAND_HZ, radius_um=context.params.outer_radius_um)

    with job.stage("templates"):
        learnt = refine_sequences(
            sequences, source=source, scan=scan, whitening=whitening, context=context, motion=motion, job=job
        )
    units = TemplateUnits(whitening, learnt.bank, learnt.keyframes)
    return units, Propagation.of_templates(learnt, template_window(source.rate_hz))
