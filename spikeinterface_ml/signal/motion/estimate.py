"""The motion of a recording's tissue: estimating it, storing it, and giving it to SpikeInterface."""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from spikeinterface.core import Motion

from ...core.jobs import Job
from ...core.storage import Arrays, expect, nest, unnest
from ..calibration import Calibration
from ..source import Source
from .anchors import Anchors
from .field import Field, KnownMotion
from .landmarks import align_landmarks, choose_landmarks, landmarks_from_arrays, landmarks_to_arrays
from .locate import Located
from .paths import DRIFT, PULSE
from .register import register

_MIN_MOMENTS = 2  # of a segment, or SpikeInterface cannot interpolate
_STORED_INTEGERS = ("segments", "times", "pulsing_shanks", "lost_shanks")


@dataclass(frozen=True)
class MotionEstimate:
    """The *moments* are where users get the field. There are none if the motion was not estimated."""

    field: Field
    segments: np.ndarray
    times: np.ndarray  # on the source's timeline
    clock_s: np.ndarray
    landmarks: Located
    pulsing_shanks: np.ndarray
    lost_shanks: np.ndarray  # where the peaks show motion that the field does not hold

    @staticmethod
    def none(calibration: Calibration) -> "MotionEstimate":
        return MotionEstimate(
            Field.still(Anchors.on(calibration.layout)),
            clock_s=np.empty(0),
            landmarks=Located.join([]),
            **dict.fromkeys(_STORED_INTEGERS, np.empty(0, np.int64)),
        )

    @property
    def shanks(self) -> np.ndarray:
        """Those whose motion is known."""
        return np.unique(self.field.anchors.shanks) if len(self.times) else np.empty(0, np.int64)

    @property
    def lost_channels(self) -> np.ndarray:
        return np.flatnonzero(np.isin(self.field.anchors.channel_shanks, self.lost_shanks))

    def landmarks_by_shank(self, anchors: Anchors) -> dict[int, Located]:
        """For those anchors' shanks that have any. A stored estimate may have other shanks than a new one."""
        shanks = anchors.channel_shanks[self.landmarks.channels]
        with_any = np.intersect1d(shanks, anchors.shanks).tolist()
        return {shank: self.landmarks.select(shanks == shank) for shank in with_any}

    def of_shanks(self, shanks: np.ndarray) -> Motion:
        """Their mean, at the depths of all their anchors."""
        anchors = self.field.anchors
        depths_um = np.unique(anchors.depths_um[np.isin(anchors.shanks, shanks)])
        weights = np.zeros((anchors.count, len(depths_um)))
        for shank in shanks:
            members = np.flatnonzero(anchors.shanks == shank)
            for anchor, only_here in zip(members, np.eye(len(members))):
                weights[anchor] = np.interp(depths_um, anchors.depths_um[members], only_here) / len(shanks)
        shifts_um = self.field.at_anchors(self.times) @ weights
        starts = 1 + np.flatnonzero(np.diff(self.segments))
        return Motion(np.split(shifts_um, starts), np.split(self.clock_s.copy(), starts), depths_um)

    def to_arrays(self) -> Arrays:
        if not len(self.times):
            return {}
        field = self.field
        stored = {name: getattr(self, name) for name in (*_STORED_INTEGERS, "clock_s")}
        stored |= {"starts": field.starts, "shifts_um": field.shifts_um, "channel_shanks": field.anchors.channel_shanks}
        return nest("motion", stored) | landmarks_to_arrays(self.landmarks)

    @staticmethod
    def from_arrays(arrays: Arrays, calibration: Calibration) -> "MotionEstimate":
        stored = unnest("motion", arrays)
        if not stored:
            return MotionEstimate.none(calibration)
        layout = calibration.layout
        expect(stored["channel_shanks"], np.int64, (len(layout),))
        field = Field(Anchors.on(layout, stored.pop("channel_shanks")), stored.pop("starts"), stored.pop("shifts_um"))
        expect(field.starts, np.int64, (max(len(field.starts), 1),))
        expect(field.shifts_um, np.float64, (len(field.starts), field.anchors.count))
        for name in _STORED_INTEGERS:
            expect(stored[name], np.int64, (None,))
        expect(stored["segments"], np.int64, stored["times"].shape)
        expect(stored["clock_s"], np.float64, stored["times"].shape)
        return MotionEstimate(field, landmarks=landmarks_from_arrays(arrays, layout, field), **stored)


def name_shank(channels: np.ndarray, calibration: Calibration) -> str:
    """For a message, from its used channels."""
    layout = calibration.layout
    if len(channels) == len(layout):
        return "the probe"
    if len(channels) == np.count_nonzero(layout.group_indices == layout.group_indices[channels[0]]):
        return f"group {calibration.groups[calibration.used[channels[0]]]}"
    return f"the shank at x = {layout.positions_um[channels, 0].mean():.0f} µm"


def _with_moments(estimate: MotionEstimate, source: Source) -> MotionEstimate:
    """About one in the middle of each bin."""
    bin_s = (PULSE if len(estimate.pulsing_shanks) else DRIFT).bin_s
    segments = []
    times = []
    clock_s = []
    for segment, length in enumerate(source.lengths):
        count = max(round(length / source.rate_hz / bin_s), _MIN_MOMENTS)
        samples = ((np.arange(count) + 0.5) * length / count).astype(np.int64)
        segments.append(np.full(count, segment, np.int64))
        times.append(source.timeline_start(segment) + samples)
        clock_s.append(source.clock_s(segment, samples) if length else np.arange(count) / source.rate_hz)
    return replace(
        estimate,
        segments=np.concatenate(segments),
        times=np.concatenate(times),
        clock_s=np.concatenate(clock_s, dtype=float),
    )


def estimate_motion(source: Source, calibration: Calibration, job: Job) -> MotionEstimate:
    unknown = MotionEstimate.none(calibration)
    anchors = unknown.field.anchors
    if not anchors.count:
        return unknown
    all_peaks, source.located = source.located, Located.join([])  # they need no longer take memory
    samples = sum(source.lengths)
    fields, landmarks, pulsing, lost = [], [], [], []
    for shank in np.unique(anchors.shanks):
        channels = np.flatnonzero(anchors.channel_shanks == shank)
        peaks = all_peaks.select(np.isin(all_peaks.channels, channels))
        with job.stage("motion"):
            field, pulses, is_lost = register(peaks, anchors, shank, samples=samples, rate_hz=source.rate_hz)
        fields.append(field)
        landmarks.append(choose_landmarks(peaks, field, channel_count=len(channels)))
        name = name_shank(channels, calibration)
        if field.moves:
            verb = "pulsed and moved" if pulses else "moved"
            job.note(f"The tissue {verb} by up to {np.ptp(field.shifts_um, axis=0).max():.0f} µm along {name}.")
        if pulses:
            pulsing.append(shank)
        if is_lost:
            lost.append(shank)
            job.warn(
                f"The tissue's motion along {name} could not be followed: it shook too fast, or most cells left their "
                "places at once. A cell may be several units, so none there is good. See the report's drift map, and "
                "sort a steady part. If the tissue was still and other cells fired, set estimate_motion=False."
            )
    estimate = replace(
        unknown,
        field=reduce(Field.plus, fields),
        landmarks=Located.join(landmarks),
        pulsing_shanks=np.array(pulsing, np.int64),
        lost_shanks=np.array(lost, np.int64),
    )
    return _with_moments(estimate, source)


def warn_of_other_cells(channels: np.ndarray, calibration: Calibration, job: Job) -> None:
    """On the shank with those used channels."""
    job.warn(
        f"The tissue's motion along {name_shank(channels, calibration)} could not be followed: most cells fit the "
        "model at no shift. No unit there is good. Fit this recording, or use `update`."
    )


def estimate_later_motion(source: Source, fitted: MotionEstimate, calibration: Calibration, job: Job) -> KnownMotion:
    """A shank with too few peaks to tell stays where the fitted recording ended."""
    later = estimate_motion(source, calibration, job)
    anchors = later.field.anchors
    present = later.landmarks_by_shank(anchors)
    offsets_um = np.zeros(anchors.count)
    lost_channels = np.union1d(fitted.lost_channels, later.lost_channels)
    for shank, earlier in fitted.landmarks_by_shank(anchors).items():
        channels = np.flatnonzero(anchors.channel_shanks == shank)
        is_own = anchors.shanks == shank
        if shank not in present:
            offsets_um[is_own] = fitted.field.at_channels(fitted.field.starts[-1])[channels].mean()
            continue
        offsets_um[is_own], is_lost = align_landmarks(present[shank], earlier, anchors.weights[:, is_own])
        if is_lost:
            lost_channels = np.union1d(lost_channels, channels)
            warn_of_other_cells(channels, calibration, job)
    return KnownMotion(replace(later.field, shifts_um=later.field.shifts_um + offsets_um), lost_channels)
