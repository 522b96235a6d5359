"""From a recording to the motion of its tissue."""

from ...core.jobs import Job
from ..calibration import Calibration
from ..source import Source
from .anchors import Anchors
from .field import Field
from .locate import locate_peaks
from .register import register

_SPAN_MS = 500  # fixed, so that the user's chunk size cannot change a model


def estimate_motion(source: Source, calibration: Calibration, job: Job) -> Field:
    layout = calibration.layout
    anchors = Anchors.on(layout)
    if not anchors.count:
        return Field.still(anchors, rate_hz=source.rate_hz)
    with job.stage("motion"):
        spans = source.open_spans(source.samples(_SPAN_MS))
        peaks = locate_peaks(source.for_learning(), spans, layout, band_hz=calibration.band_hz, job=job)
        return register(peaks, layout, samples=sum(source.lengths), rate_hz=source.rate_hz)
