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
from .artefacts import mark_artefacts
from .causal_hum import HumTracker
from .causal_ripples import RipplePredictor
from .causal_watch import LiveWatch
from .frames import flags_by_frame
from .large_peaks import FRAMES_AFTER, FRAMES_BEFORE, find_large_peaks
from .levels import LEVEL_FRAMES
from .recent_frames import RecentFrames
from .survey import MAX_BRIDGED_STEP

_PIECE_FRAMES = 20  # the slower steps come after whole pieces; few enough that a piece stays in the cache


class Cleaned(NamedTuple):
    traces: np.ndarray
    flags: np.ndarray | None  # None if all are GOOD
    weightings: tuple[Weighting, ...]
    altered_from: float = np.inf  # the sample from which cleaning gives all spikes other footprints than the model's


class CausalCleaner:
    """Filters and cleans whole frames. What it finds is counted in `faults`."""

    def __init__(
        self, calibration: Calibration, params: SorterParams, *, frame: int, faults: Faults, counts_peaks: bool = True
    ) -> None:
        channels = len(calibration.used)
        rate_hz = calibration.rate_hz
        self._calibration = calibration
        self._params = params
        self._faults = faults
        self._counts_peaks = counts_peaks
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
        self._rules = make_artefact_rules(
            calibration.layout, rate_hz=rate_hz, frame=frame, spike_reach_um=params.SPIKE_KIND.reach_um
        )
        self._no_marks = np.zeros(channels, np.uint8)
        self._marks = self._no_marks  # of the last frame
        self._frame = frame
        self._done = 0  # frames
        self._altered_from = np.inf
        self.large_peaks: list[Peaks] = []  # for the caller to take

        self._raw = History(self._rules.history, room=_PIECE_FRAMES * frame, fill=np.nan)
        self._traces = History((FRAMES_BEFORE + FRAMES_AFTER) * frame, room=_PIECE_FRAMES * frame)
        self._recent = RecentFrames(channels, frame=frame)

    def skip(self, samples: int) -> None:
        if self._hum is not None:
            self._hum.skip(samples)

    def __call__(self, raw: np.ndarray, first_sample: int) -> Cleaned:
        traces, flags = self._filter(raw)
        weightings = []
        has_flags = False
        start = 0
        while start < len(raw):
            room = (_PIECE_FRAMES - self._done % _PIECE_FRAMES) * self._frame
            rows = slice(start, min(start + room, len(raw)))
            weightings.append(Weighting(start, self._watch.weights))
            has_flags |= self._clean(raw[rows], traces[rows], flags[rows])
            if self._done % _PIECE_FRAMES == 0 and self._counts_peaks:
                self.large_peaks.append(self._find_large_peaks())
            if self._done % LEVEL_FRAMES == 0:
                self._take_stock()
            start = rows.stop
        return Cleaned(
            traces,
            flags=flags if has_flags else None,
            weightings=tuple(weightings) if self._watch.was_ever_weighted else (),
            altered_from=self._altered_from,
        )

    def _clean(self, raw: np.ndarray, traces: np.ndarray, flags: np.ndarray) -> bool:
        """Returns whether any sample may be flagged."""
        recent = self._recent
        frame_flags = flags_by_frame(flags, self._frame)
        if self._hum is not None:
            self._hum.subtract(traces, flags, has_flags=frame_flags is not None)
        self._watch.rescale(traces, flags)
        recent.add(traces)
        if self._ripples is not None and self._ripples.subtract(traces, recent.frames.powers[recent.start :]):
            recent.measure_again(traces)
        self._watch.listen(recent, frame_flags)
        self._watch.silence(traces, flags, recent)
        if frame_flags is not None:
            recent.flags[recent.start : recent.stop] = frame_flags
        self._done += recent.stop - recent.start

        self._traces.prepend_to(traces)
        has_artefacts = self._params.find_artefacts and self._mask_artefacts(raw, traces, flags)
        return has_artefacts or frame_flags is not None

    def _mask_artefacts(self, raw: np.ndarray, traces: np.ndarray, flags: np.ndarray) -> bool:
        """Returns whether there were any."""
        recent = self._recent
        signals = Signals(
            raw=self._raw.prepend_to(raw),
            raw_gains=self._watch.raw_gains,
            filtered=self._traces.last(self._rules.history + len(traces)),
            frames=recent.frames,
        )
        marks = np.zeros((recent.stop - recent.start, traces.shape[1]), np.uint8)
        if not mark_artefacts(signals, self._rules, recent.start, self._marks, marks):
            self._marks = self._no_marks
            return False
        self._marks = marks[-1]
        is_masked = np.repeat(marks > 0, self._frame, axis=0)
        traces[is_masked] = 0
        flags[is_masked] = ARTEFACT
        recent.flags[recent.start : recent.stop][marks > 0] = ARTEFACT
        masked = int(marks.any(axis=1).sum()) * self._frame
        self._faults.report("artefact_samples", "an artefact is masked; no spike is reported there", count=masked)
        return True

    def _find_large_peaks(self) -> Peaks:
        """Of the frames that have not been searched and have enough after them, away from masks."""
        count = FRAMES_BEFORE + _PIECE_FRAMES + FRAMES_AFTER
        traces = self._traces.last(count * self._frame)
        rows = slice(self._recent.stop - count, self._recent.stop)
        frame_peaks = self._recent.frames.peaks[rows]
        peaks = find_large_peaks(traces, frame_peaks, frame=self._frame, layout=self._calibration.layout)
        frame_flags = self._recent.flags[rows]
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
