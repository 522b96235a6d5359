"""PseudoSorter's steps, in order."""

from dataclasses import replace

import numpy as np

from ..core.jobs import Job
from ..pipeline.model import Fitted
from ..signal.peaks import Peaks
from ..signal.source import Source
from ..signal.whitening import fit_whitening
from ..units.learning.sample import span_samples
from ..units.learning.schedule import spans_throughout, widened
from .classes import learn_classes
from .extractor import Extractor
from .paper.classifiers import ClassifierUnits
from .params import PseudoSorterParams
from .templates import TemplateUnits
from .widths import measure_stretch

_NETWORK_S = 300.0  # tuned: it gives the network all the spikes that it takes


def fit_units(
    fitted: Fitted[PseudoSorterParams], source: Source, job: Job
) -> tuple[Fitted[PseudoSorterParams], TemplateUnits | ClassifierUnits, list[np.ndarray]]:
    """Returns `fitted` with the stretch and the main channels filled in, the units, and spikes to try them on."""
    params = fitted.params
    source = source.for_learning()
    layout = fitted.calibration.layout
    fit_duration_s = params.fit_duration_s or source.seconds(source.spans(span_samples(source)))
    spans = source.spread_spans(span_samples(source), min(fit_duration_s, _NETWORK_S))

    with job.stage("whitening"):
        whitening = fit_whitening(
            source, layout, band_hz=fitted.calibration.band_hz, radius_um=params.radius_um, job=job
        )

    with job.stage("detection"):
        stretch = params.stretch or measure_stretch(Extractor(source, layout, whitening, params, stretch=1.0), spans)
        fitted = replace(fitted, params=params.model_copy(update={"stretch": stretch}))
        extractor = Extractor(source, layout, whitening, params, stretch=stretch)
        peaks = extractor.detect_all(spans, job)

    classes = learn_classes(extractor, spans, peaks, params, job)

    units: TemplateUnits | ClassifierUnits
    if params.match_templates:
        throughout = spans_throughout(source.spread_spans(span_samples(source), fit_duration_s), source)
        all_spans = widened(spans, throughout, count=len(throughout))
        with job.stage("detection"):
            peaks = Peaks.join([peaks, extractor.detect_all(all_spans[len(spans) :], job)])
        with job.stage("templates"):
            units, learnt = TemplateUnits.learn(
                fitted,
                source,
                spans=all_spans,
                seed_span_count=len(spans),
                whitening=whitening,
                peaks=peaks,
                classes=classes,
                job=job,
            )
        main_channels = learnt.support[:, 0]
        trains = learnt.trains
    else:
        units, main_channels = ClassifierUnits.of(classes, whitening, min_spikes=params.min_spikes)
        trains = []  # none need trying: a class was counted by the classifier that will sort
    return replace(fitted, main_channels=main_channels), units, trains
