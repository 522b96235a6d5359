"""The motion of a recording's tissue: estimating it, storing it, and giving it to SpikeInterface."""

from dataclasses import dataclass, replace

import numpy as np
from spikeinterface.core import Motion

from ...core.jobs import Job
from ...core.storage import Arrays, expect, nest, unnest
from ..calibration import Calibration
from ..source import Source
from .anchors import Anchors
from .field import Field
from .landmarks import choose_landmarks, landmarks_from_arrays, landmarks_to_arrays
from .locate import Located
from .register import register

_MIN_MOMENTS = 2  # of a segment, or SpikeInterface cannot interpolate


@dataclass(frozen=True)
class MotionEstimate:
    """The *moments* are where users get the field. There are none if the motion was not estimated."""

    field: Field
    segments: np.ndarray
    times: np.ndarray  # on the source's timeline
    clock_s: np.ndarray
    landmarks: Located

    @staticmethod
    def none(calibration: Calibration) -> "MotionEstimate":
        field = Field.still(Anchors.on(calibration.layout), rate_hz=calibration.rate_hz)
        no_moments = np.empty(0, np.int64)
        return MotionEstimate(
            field, segments=no_moments, times=no_moments, clock_s=np.empty(0), landmarks=Located.join([])
        )

    @property
    def groups(self) -> np.ndarray:
        """The indices of the channel groups whose motion is known."""
        return np.unique(self.field.anchors.groups) if len(self.times) else np.empty(0, np.int64)

    def of_groups(self, groups: np.ndarray) -> Motion:
        """Their mean, at the depths of all their anchors."""
        anchors = self.field.anchors
        depths_um = np.unique(anchors.depths_um[np.isin(anchors.groups, groups)])
        weights = np.zeros((anchors.count, len(depths_um)))
        for group in groups:
            members = np.flatnonzero(anchors.groups == group)
            for anchor, only_here in zip(members, np.eye(len(members))):
                weights[anchor] = np.interp(depths_um, anchors.depths_um[members], only_here) / len(groups)
        shifts_um = self.field.at_anchors(self.times) @ weights
        starts = 1 + np.flatnonzero(np.diff(self.segments))
        return Motion(np.split(shifts_um, starts), np.split(self.clock_s.copy(), starts), depths_um)

    def to_arrays(self) -> Arrays:
        if not len(self.times):
            return {}
        moments = {"segments": self.segments, "times": self.times, "clock_s": self.clock_s}
        return nest("motion", {"shifts_um": self.field.shifts_um, **moments}) | landmarks_to_arrays(self.landmarks)

    @staticmethod
    def from_arrays(arrays: Arrays, calibration: Calibration) -> "MotionEstimate":
        unknown = MotionEstimate.none(calibration)
        stored = unnest("motion", arrays)
        if not stored:
            return unknown
        shifts_um = stored.pop("shifts_um")
        expect(shifts_um, np.float64, (max(len(shifts_um), 1), unknown.field.anchors.count))
        expect(stored["times"], np.int64, (None,))
        expect(stored["segments"], np.int64, stored["times"].shape)
        expect(stored["clock_s"], np.float64, stored["times"].shape)
        landmarks = landmarks_from_arrays(arrays, calibration.layout)
        return MotionEstimate(replace(unknown.field, shifts_um=shifts_um), landmarks=landmarks, **stored)


def _with_moments(field: Field, landmarks: Located, source: Source) -> MotionEstimate:
    """One in the middle of each bin."""
    segments = []
    times = []
    clock_s = []
    for segment, length in enumerate(source.lengths):
        count = max(round(length / field.bin_samples), _MIN_MOMENTS)
        samples = ((np.arange(count) + 0.5) * length / count).astype(np.int64)
        segments.append(np.full(count, segment, np.int64))
        times.append(source.timeline_start(segment) + samples)
        clock_s.append(source.clock_s(segment, samples) if length else np.arange(count) / source.rate_hz)
    return MotionEstimate(
        field,
        segments=np.concatenate(segments),
        times=np.concatenate(times),
        clock_s=np.concatenate(clock_s, dtype=float),
        landmarks=landmarks,
    )


def estimate_motion(source: Source, calibration: Calibration, job: Job) -> MotionEstimate:
    unknown = MotionEstimate.none(calibration)
    if not unknown.field.anchors.count:
        return unknown
    layout = calibration.layout
    with job.stage("motion"):
        peaks, source.located = source.located, Located.join([])  # they need no longer take memory
        field = register(peaks, layout, samples=sum(source.lengths), rate_hz=source.rate_hz)
    if field.moves:
        job.note(f"The tissue moved by up to {np.ptp(field.shifts_um, axis=0).max():.0f} µm along the probe.")
    return _with_moments(field, choose_landmarks(peaks, field, layout), source)
