"""Cleaning a signal as it arrives. `_clean` lists the steps.

The rules are those of the offline survey, but nothing can be undone: an artefact is masked for as long as the filter
rings, and a change in a channel counts from the moment when it is certain. The result does not depend on the cuts.
"""

from typing import NamedTuple

import numpy as np

from ...core.errors import Faults
from ...core.params import SorterParams
from ..calibration import Calibration
from ..filters import ARTEFACT, CausalFilter
from ..peaks import Peaks
from ..spans import Weighting
from .artefact_rules import Signals, make_artefact_rules
from .artefacts import BURST_FRAMES, mark_artefacts
from .causal_hum import HumTracker
from .causal_ripples import PAST_FRAMES, RipplePredictor
from .causal_watch import LiveWatch
from .frames import Frames, measure_frames
from .large_peaks import FRAMES_AFTER, FRAMES_BEFORE, find_large_peaks
from .levels import LEVEL_FRAMES
from .survey import MAX_BRIDGED_STEP

_KEPT_FRAMES = BURST_FRAMES  # the most that any step looks back


class Cleaned(NamedTuple):
    traces: np.ndarray
    flags: np.ndarray
    weightings: tuple[Weighting, ...]


class _Recent:
    """The signal since the last level was measured, after the last few frames before that."""

    def __init__(self, channels: int, frame: int) -> None:
        count = _KEPT_FRAMES + LEVEL_FRAMES
        self.frame = frame
        self.filled = _KEPT_FRAMES  # in frames
        self.raw = np.full((count * frame, channels), np.nan, np.float32)
        self.with_ripples = np.zeros((count * frame, channels), np.float32)
        self.powers_with_ripples = np.zeros((count, channels), np.float32)
        self.traces = np.zeros((count * frame, channels), np.float32)
        self.frames = Frames(*np.zeros((3, count, channels), np.float32))
        self.frame_flags = np.zeros((count, channels), np.uint8)

    @property
    def room(self) -> int:
        return (_KEPT_FRAMES + LEVEL_FRAMES - self.filled) * self.frame

    def rows(self, first_frame: int, stop_frame: int) -> slice:
        return slice(first_frame * self.frame, stop_frame * self.frame)

    def start_again(self) -> None:
        for values in (self.raw, self.with_ripples, self.traces):
            values[: _KEPT_FRAMES * self.frame] = values[LEVEL_FRAMES * self.frame :]
        for by_frame in (*self.frames, self.powers_with_ripples, self.frame_flags):
            by_frame[:_KEPT_FRAMES] = by_frame[LEVEL_FRAMES:]
        self.frame_flags[_KEPT_FRAMES:] = 0
        self.filled = _KEPT_FRAMES


class CausalCleaner:
    """Filters and cleans whole frames. What it finds is counted in `faults`."""

    def __init__(self, calibration: Calibration, params: SorterParams, *, frame: int, faults: Faults) -> None:
        channels = len(calibration.used)
        rate_hz = calibration.rate_hz
        self._calibration = calibration
        self._gains = calibration.gains
        self._params = params
        self._faults = faults
        self._filter = CausalFilter(
            rate_hz,
            calibration.band_hz,
            gains=calibration.gains,
            stuck_samples=np.array(calibration.stuck_samples),
            max_bridged_step=MAX_BRIDGED_STEP if params.find_artefacts else np.inf,
        )
        self._hum = HumTracker(channels, rate_hz=rate_hz, frame=frame) if params.remove_hum else None
        self._watch = LiveWatch(calibration, params, faults)
        self._ripples = RipplePredictor(rate_hz=rate_hz, frame=frame) if params.remove_ripples else None
        self._rules = make_artefact_rules(calibration.layout, rate_hz=rate_hz, frame=frame)
        self._marks = np.zeros(channels, np.uint8)
        self._recent = _Recent(channels, frame)
        self._done = 0  # samples
        self.large_peaks: list[Peaks] = []  # for the caller to take

    def skip(self, samples: int) -> None:
        if self._hum is not None:
            self._hum.skip(samples)

    def __call__(self, raw: np.ndarray, first_sample: int) -> Cleaned:
        traces, flags = self._filter(raw)
        weightings = []
        start = 0
        while start < len(raw):
            rows = slice(start, min(start + self._recent.room, len(raw)))
            weightings.append(Weighting(start, self._watch.weights))
            self._clean(raw[rows], traces[rows], flags[rows])
            if not self._recent.room:
                self._take_stock()
            start = rows.stop
        return Cleaned(traces, flags, tuple(weightings) if self._watch.was_ever_weighted else ())

    def _clean(self, raw: np.ndarray, traces: np.ndarray, flags: np.ndarray) -> None:
        recent = self._recent
        new = slice(recent.filled, recent.filled + len(raw) // recent.frame)
        has_flags = bool(flags.any())
        if has_flags:
            recent.frame_flags[new] = flags.reshape(-1, recent.frame, flags.shape[1]).max(axis=1)

        if self._hum is not None:
            self._hum.subtract(traces, flags, has_flags=has_flags)
        self._watch.rescale(traces, flags)
        frames = measure_frames(traces, recent.frame)
        if self._ripples is not None and self._subtract_ripples(self._ripples, traces, frames, new):
            frames = measure_frames(traces, recent.frame)
        self._watch.listen(frames, recent.filled - _KEPT_FRAMES)
        self._watch.silence(traces, flags, frames)

        recent.traces[recent.rows(new.start, new.stop)] = traces
        for kept, values in zip(recent.frames, frames):
            kept[new] = values
        if self._params.find_artefacts:
            self._mask_artefacts(raw, traces, flags, new)
        recent.filled = new.stop
        self._done += len(raw)

    def _subtract_ripples(self, predictor: RipplePredictor, traces: np.ndarray, frames: Frames, new: slice) -> bool:
        """Whether there were any."""
        recent = self._recent
        recent.with_ripples[recent.rows(new.start, new.stop)] = traces
        recent.powers_with_ripples[new] = frames.powers
        is_loud = predictor.loud_channels(recent.powers_with_ripples[new.start - PAST_FRAMES : new.stop])
        if not is_loud.any():
            return False
        for index in np.flatnonzero(is_loud.any(axis=1)).tolist():
            past = recent.with_ripples[recent.rows(new.start + index - PAST_FRAMES, new.start + index)]
            wave = predictor.predict(past[:, is_loud[index]])
            if wave is not None:
                traces[recent.rows(index, index + 1), is_loud[index]] -= wave
        return True

    def _mask_artefacts(self, raw: np.ndarray, traces: np.ndarray, flags: np.ndarray, new: slice) -> None:
        recent = self._recent
        if raw.dtype.itemsize > recent.raw.dtype.itemsize:
            recent.raw = recent.raw.astype(raw.dtype)
        rows = recent.rows(new.start, new.stop)
        recent.raw[rows] = raw
        rows = slice(rows.start - self._rules.history, rows.stop)
        frames = recent.frames.select(slice(new.start - BURST_FRAMES, new.stop))
        signals = Signals(recent.raw[rows], self._gains / self._watch.gains, recent.traces[rows], frames)
        marks = np.zeros((new.stop - new.start, len(self._marks)), np.uint8)
        mark_artefacts(signals, self._rules, self._marks, marks)
        self._marks = marks[-1]
        if not marks.any():
            return
        is_masked = np.repeat(marks > 0, recent.frame, axis=0)
        traces[is_masked] = 0
        flags[is_masked] = ARTEFACT
        recent.frame_flags[new] = np.where(marks > 0, ARTEFACT, recent.frame_flags[new])
        masked = int(marks.any(axis=1).sum()) * recent.frame
        self._faults.report("artefact_samples", "an artefact is masked; no spike is reported there", count=masked)

    def _find_large_peaks(self) -> Peaks:
        """Of the frames that have not been searched and have enough after them, away from masks."""
        recent = self._recent
        first = _KEPT_FRAMES - FRAMES_AFTER - FRAMES_BEFORE
        traces = recent.traces[first * recent.frame :]
        peaks = find_large_peaks(
            traces, recent.frames.peaks[first:], frame=recent.frame, layout=self._calibration.layout
        )
        around = first + peaks.times[:, None] // recent.frame + np.arange(-FRAMES_BEFORE, FRAMES_AFTER + 1)
        peaks = peaks.select(~recent.frame_flags[around, peaks.channels[:, None]].any(axis=1))
        return peaks._replace(times=peaks.times + (self._done - len(traces)))

    def _take_stock(self) -> None:
        """The slower steps, after each level's worth of frames."""
        recent = self._recent
        if self._params.count_unexplained:
            self.large_peaks.append(self._find_large_peaks())
        frame_flags = recent.frame_flags[_KEPT_FRAMES:]
        self._watch.update(frame_flags * (frame_flags != ARTEFACT))
        if self._hum is not None:
            for frequency_hz in self._hum.search(channel_noise=float(np.median(self._watch.gains))):
                self._faults.report("interference", f"at {frequency_hz:.1f} Hz; it is subtracted")
        recent.start_again()
