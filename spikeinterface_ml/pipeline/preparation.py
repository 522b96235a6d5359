"""From a recording to a source that reads it clean, for fitting a model or for a fitted one."""

import weakref

import numpy as np
from spikeinterface.core import BaseRecording

from ..core.jobs import Job
from ..core.params import SorterParams
from ..signal.calibration import Calibration, calibrate
from ..signal.cleaning.survey import survey
from ..signal.motion.anchors import Anchors
from ..signal.recalibration import source_for
from ..signal.source import Source

_MAX_FAULTY_SHARE = 2 / 3  # tuned: a channel that is out of order for longer leaves too little to learn from


def _surveyed(source: Source, calibration: Calibration, params: SorterParams, job: Job, *, locates: bool) -> Source:
    layout = calibration.layout
    locates = locates and Anchors.on(layout).count > 0
    with job.stage("cleaning"):
        return survey(source, layout, band_hz=calibration.band_hz, params=params, locates=locates, job=job)


def _mostly_faulty(source: Source) -> dict[str, str]:
    if source.plan.periods is None:
        return {}
    is_faulty = source.plan.periods.untrusted_samples() > _MAX_FAULTY_SHARE * sum(source.lengths)
    if is_faulty.mean() > 0.5:
        return {}
    return dict.fromkeys(source.channel_ids[is_faulty].astype(str).tolist(), "dead or noisy most of the time")


def prepare_for_fitting(
    recording: BaseRecording,
    params: SorterParams,
    *,
    blind: np.ndarray,
    band_hz: tuple[float, float],
    job: Job,
) -> tuple[Calibration, Source]:
    def prepare(unusable: dict[str, str]) -> tuple[Calibration, Source]:
        with job.stage("noise"):
            calibration, source = calibrate(
                recording, blind=blind, band_hz=band_hz, params=params, job=job, unusable=unusable
            )
        return calibration, _surveyed(source, calibration, params, job, locates=params.estimate_motion)

    calibration, source = prepare(unusable={})
    faulty = _mostly_faulty(source)
    if faulty:
        calibration, source = prepare(unusable=faulty)
    if calibration.left_out:
        listed = "; ".join(f"{name} ({reason})" for name, reason in calibration.left_out.items())
        job.warn(f"Channels left out: {listed}.")
    return calibration, source


def prepare_for_sorting(
    recording: BaseRecording,
    calibration: Calibration,
    params: SorterParams,
    *,
    blind: np.ndarray,
    locates: bool,
    job: Job,
) -> Source:
    with job.stage("noise"):
        source = source_for(calibration, recording, blind=blind, params=params, job=job)
    return _surveyed(source, calibration, params, job, locates=locates)


class KeptSource:
    """Fitting's source, for one sort of the same recording. Meanwhile it does not keep that recording's files open."""

    def __init__(self, source: Source | None = None) -> None:
        self._kept = []
        # A recording in memory may be changed in place.
        if source is not None and source.recording.check_serializability("json"):
            self._kept.append((weakref.ref(source.recording), source))
            source.reader.recording = None

    def __bool__(self) -> bool:
        return bool(self._kept)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return KeptSource, ()

    def take(self, recording: BaseRecording) -> Source | None:
        for fitted_recording, source in self._kept:
            if fitted_recording() is recording:
                self._kept = []
                source.reader.recording = recording
                return source
        return None
