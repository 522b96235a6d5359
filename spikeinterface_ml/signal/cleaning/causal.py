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
from ..history import History
from ..peaks import Peaks
from ..spans import Weighting
from .artefact_rules import Signals, make_artefact_rules
from .artefacts import BURST_FRAMES, mark_artefacts
from .causal_hum import HumTracker
from .causal_ripples import RipplePredictor
from .causal_watch import LiveWatch
from .frames import Frames, flags_by_frame, measure_frames
from .large_peaks import FRAMES_AFTER, FRAMES_BEFORE, find_large_peaks
from .levels import LEVEL_FRAMES
from .survey import MAX_BRIDGED_STEP

_PIECE_FRAMES = 20  # the slower steps come after whole pieces; few enough that a piece stays in the cache


class Cleaned(NamedTuple):
    traces: np.ndarray
    flags: np.ndarray
    weightings: tuple[Weighting, ...]
    altered_from: float = np.inf  # the sample from which cleaning gives all spikes other footprints than the model's


class CausalCleaner:
    """Filters and cleans whole frames. What it finds is counted in `faults`."""

    def __init__(self, calibration: Calibration, params: SorterParams, *, frame: int, faults: Faults) -> None:
        channels = len(calibration.used)
        rate_hz = calibration.rate_hz
        self._calibration = calibration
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
        self._ripples = None
        if params.remove_ripples:
            self._ripples = RipplePredictor(channels, rate_hz=rate_hz, frame=frame)
        self._rules = make_artefact_rules(calibration.layout, rate_hz=rate_hz, frame=frame)
        self._marks = np.zeros(channels, np.uint8)
        self._frame = frame
        self._done = 0  # frames
        self._altered_from = np.inf
        self.large_peaks: list[Peaks] = []  # for the caller to take

        self._raw = History(self._rules.history, room=_PIECE_FRAMES * frame, fill=np.nan)
        self._traces = History((FRAMES_BEFORE + FRAMES_AFTER) * frame, room=_PIECE_FRAMES * frame)
        self._powers = History(BURST_FRAMES, room=_PIECE_FRAMES)
        self._step_powers = History(BURST_FRAMES, room=_PIECE_FRAMES)
        self._peaks = History(BURST_FRAMES, room=_PIECE_FRAMES)
        self._frame_flags = History(BURST_FRAMES, room=_PIECE_FRAMES)

    def skip(self, samples: int) -> None:
        if self._hum is not None:
            self._hum.skip(samples)

    def __call__(self, raw: np.ndarray, first_sample: int) -> Cleaned:
        traces, flags = self._filter(raw)
        weightings = []
        start = 0
        while start < len(raw):
            room = (_PIECE_FRAMES - self._done % _PIECE_FRAMES) * self._frame
            rows = slice(start, min(start + room, len(raw)))
            weightings.append(Weighting(start, self._watch.weights))
            self._clean(raw[rows], traces[rows], flags[rows])
            if self._done % _PIECE_FRAMES == 0 and self._params.count_unexplained:
                self.large_peaks.append(self._find_large_peaks())
            if self._done % LEVEL_FRAMES == 0:
                self._take_stock()
            start = rows.stop
        return Cleaned(traces, flags, tuple(weightings) if self._watch.was_ever_weighted else (), self._altered_from)

    def _clean(self, raw: np.ndarray, traces: np.ndarray, flags: np.ndarray) -> None:
        in_level = self._done % LEVEL_FRAMES
        frame_flags = flags_by_frame(flags, self._frame)
        if self._hum is not None:
            self._hum.subtract(traces, flags, has_flags=frame_flags is not None)
        self._watch.rescale(traces, flags)
        frames = measure_frames(traces, self._frame)
        if self._ripples is not None and self._ripples.subtract(traces, frames.powers):
            frames = measure_frames(traces, self._frame)
        self._watch.listen(frames, frame_flags, first=in_level)
        self._watch.silence(traces, flags, frames)

        signals = self._with_history(raw, traces, frames)
        if frame_flags is None:
            frame_flags = np.zeros(frames.powers.shape, np.uint8)
        if self._params.find_artefacts:
            self._mask_artefacts(signals, traces, flags, frame_flags)
        self._frame_flags.prepend_to(frame_flags)
        self._done += len(frame_flags)

    def _with_history(self, raw: np.ndarray, traces: np.ndarray, frames: Frames) -> Signals:
        self._traces.prepend_to(traces)
        return Signals(
            raw=self._raw.prepend_to(raw),
            raw_gains=self._watch.raw_gains,
            filtered=self._traces.last(self._rules.history + len(traces)),
            frames=Frames(
                powers=self._powers.prepend_to(frames.powers),
                step_powers=self._step_powers.prepend_to(frames.step_powers),
                peaks=self._peaks.prepend_to(frames.peaks),
            ),
        )

    def _mask_artefacts(self, signals: Signals, traces: np.ndarray, flags: np.ndarray, frame_flags: np.ndarray) -> None:
        marks = np.zeros(frame_flags.shape, np.uint8)
        mark_artefacts(signals, self._rules, self._marks, marks)
        self._marks = marks[-1]
        if not np.count_nonzero(marks):
            return
        is_masked = np.repeat(marks > 0, self._frame, axis=0)
        traces[is_masked] = 0
        flags[is_masked] = ARTEFACT
        frame_flags[marks > 0] = ARTEFACT
        masked = int(marks.any(axis=1).sum()) * self._frame
        self._faults.report("artefact_samples", "an artefact is masked; no spike is reported there", count=masked)

    def _find_large_peaks(self) -> Peaks:
        """Of the frames that have not been searched and have enough after them, away from masks."""
        count = FRAMES_BEFORE + _PIECE_FRAMES + FRAMES_AFTER
        traces = self._traces.last(count * self._frame)
        peaks = find_large_peaks(traces, self._peaks.last(count), frame=self._frame, layout=self._calibration.layout)
        frame_flags = self._frame_flags.last(count)
        if np.count_nonzero(frame_flags):
            around = peaks.times[:, None] // self._frame + np.arange(-FRAMES_BEFORE, FRAMES_AFTER + 1)
            peaks = peaks.select(~frame_flags[around, peaks.channels[:, None]].any(axis=1))
        return peaks._replace(times=peaks.times + (self._done - count) * self._frame)

    def _take_stock(self) -> None:
        """After each level's worth of frames."""
        self._watch.update()
        if self._watch.has_new_reference:
            self._altered_from = min(self._altered_from, self._done * self._frame)
        if self._hum is not None and self._hum.is_due:
            for frequency_hz in self._hum.search(channel_noise=float(np.median(self._watch.gains))):
                self._faults.report("interference", f"at {frequency_hz:.1f} Hz; it is subtracted")
