"""Cleaning a signal as it arrives, and finding out meanwhile what that must do.

Nothing can be undone: an artefact is masked for as long as the filter rings, and a change in a channel counts from the
moment when it is certain. The result does not depend on the cuts.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...core.errors import Faults
from ...core.params import SorterParams
from ..calibration import Calibration
from ..filters import ARTEFACT, GOOD, MAX_BRIDGED_STEP, CausalFilter
from ..history import History
from ..peaks import Peaks
from ..spans import Weighting
from .artefact_rules import Signals, make_artefact_rules
from .artefacts import AFTERMATH, BURST_FRAMES, mark_artefacts
from .cleaner import Cleaner
from .frames import FRAME_MS, Frames, flags_by_frame, measure_frames_into
from .hum import BLOCK_MS, LiveHum
from .large_peaks import FRAMES_AFTER, FRAMES_BEFORE, clear_of_masks, find_large_peaks
from .levels import LEVEL_FRAMES, measure_levels
from .reference import SharedNoise
from .slow_waves import SlowWaves
from .summary import name_some
from .watch import ChannelWatch

_PIECE_FRAMES = 20  # the slower steps come after whole pieces; few enough that a piece stays in the cache
_MIN_RESCALING = 1.05  # smaller changes of a factor are not worth rescaling the templates for
# Tuned: the reference is looked into while most channels are this noisy, and it is subtracted if they share the noise
# in this many levels in a row.
_NOISY_LEVEL = 1.25
_REFERENCE_LEVELS = 5


class Cleaned(NamedTuple):
    traces: np.ndarray
    flags: np.ndarray | None  # None if all are GOOD
    weightings: tuple[Weighting, ...]
    altered_from: float = np.inf  # the sample from which cleaning gives all spikes other footprints than the model's


def _steadied(new: np.ndarray, old: np.ndarray | float) -> np.ndarray:
    return np.where((new < _MIN_RESCALING * old) & (old < _MIN_RESCALING * new) & (new != 1), old, new)


class _Blanks:
    """Where the signal comes back from a blank at another level, the stimulus's artefact is still dying away."""

    def __init__(self, channels: int) -> None:
        self._level = np.full(channels, np.nan)  # the last samples that were there
        self._is_open = False

    def forget(self) -> None:
        """After a long gap, another level means nothing."""
        self._level[:] = np.nan

    def tails(self, raw: np.ndarray, gains: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Each row of the next samples at which a blank ends, and the channels with a tail there."""
        is_blank = np.isnan(raw[:, 0])
        if self._is_open or is_blank.any():
            for row in np.flatnonzero(np.diff(is_blank, prepend=self._is_open)).tolist():
                if not is_blank[row]:
                    yield row, np.abs(raw[row] - self._level) * gains > MAX_BRIDGED_STEP
                elif row:
                    self._level[:] = raw[row - 1]
        self._is_open = bool(is_blank[-1])
        if not self._is_open:
            self._level[:] = raw[-1]


class LiveCleaner:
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
        self._frame = frame
        self._filter = CausalFilter(
            rate_hz,
            calibration.band_hz,
            gains=calibration.gains,
            stuck_samples=np.array(calibration.stuck_samples),
            max_bridged_step=MAX_BRIDGED_STEP if params.find_artefacts else np.inf,
        )
        self._rules = make_artefact_rules(calibration.layout, rate_hz=rate_hz, frame=frame)
        self._cleaner = Cleaner(reference=calibration.reference if params.remove_reference_noise else None)
        if params.remove_hum:
            self._cleaner.hum = LiveHum(channels, rate_hz=rate_hz, searched_samples=int(BLOCK_MS / FRAME_MS) * frame)
        if params.remove_ripples:
            self._cleaner.slow_waves = SlowWaves(self._rules, rate_hz=rate_hz)

        self._watch = ChannelWatch(channels, max_noise_ratio=params.max_noise_ratio)
        self._weighting = Weighting(0, np.ones(channels), gains=np.ones(channels))
        self._weightings: tuple[Weighting, ...] = ()  # that one, once any channel has been out of order
        self._raw_gains = calibration.gains
        self._shared_noise: SharedNoise | None = None  # while the reference is looked into
        self._noisy_pieces: list[np.ndarray] = []
        self._altered_from = np.inf
        self.large_peaks: list[Peaks] = []  # for the caller to take

        self._done = 0  # frames
        self._raw = History(self._rules.history, room=_PIECE_FRAMES * frame, fill=np.nan)
        self._traces = History((FRAMES_BEFORE + FRAMES_AFTER) * frame, room=_PIECE_FRAMES * frame)
        # The frames of the present level, after the last few of the level before.
        self._sizes = np.zeros((len(Frames._fields), BURST_FRAMES + LEVEL_FRAMES, channels), np.float32)
        self._frames = Frames(*self._sizes)
        self._frame_flags = np.zeros(self._sizes.shape[1:], np.uint8)  # the highest of each
        self._marks = np.zeros(channels, np.uint8)  # of the last frame
        self._blanks = _Blanks(channels)

    def skip(self, samples: int) -> None:
        self._blanks.forget()
        if self._cleaner.hum is not None:
            self._cleaner.hum.skip(samples)

    def __call__(self, raw: np.ndarray, first_sample: int) -> Cleaned:
        traces, flags = self._filter(raw)
        weightings = []
        start = 0
        while start < len(raw):
            room = (_PIECE_FRAMES - self._done % _PIECE_FRAMES) * self._frame
            rows = slice(start, min(start + room, len(raw)))
            weightings.append(self._weighting._replace(row=start))
            self._cleaner.clean(traces[rows], flags[rows], self._weightings)
            self._look_at(raw[rows], traces[rows], flags[rows])
            if self._done % _PIECE_FRAMES == 0:
                self._after_piece()
            start = rows.stop
        return Cleaned(
            traces,
            flags=flags if np.count_nonzero(flags) else None,
            weightings=tuple(weightings) if self._weightings else (),
            altered_from=self._altered_from,
        )

    def _look_at(self, raw: np.ndarray, traces: np.ndarray, flags: np.ndarray) -> None:
        """Measure the frames, and mask their artefacts."""
        first = BURST_FRAMES + self._done % LEVEL_FRAMES
        count = len(traces) // self._frame
        self._done += count
        measure_frames_into(traces, self._frame, self._sizes, first)
        filtered = self._traces.prepend_to(traces)[-self._rules.history - len(traces) :]
        if self._params.find_artefacts:
            signals = Signals(self._raw.prepend_to(raw), self._raw_gains, filtered, self._frames)
            marks = np.zeros((count, traces.shape[1]), np.uint8)
            for row, has_tail in self._blanks.tails(raw, self._raw_gains):
                marks[row // self._frame, has_tail] = AFTERMATH
            if mark_artefacts(signals, self._rules, first, self._marks, marks):
                is_masked = np.repeat(marks > 0, self._frame, axis=0)
                traces[is_masked] = 0
                flags[is_masked] = ARTEFACT
                masked = int(is_masked.any(axis=1).sum())
                self._faults.report("artefact_samples", "an artefact is masked; no spike is reported there", masked)
            self._marks = marks[-1]
        frame_flags = flags_by_frame(flags, self._frame)
        self._frame_flags[first : first + count] = GOOD if frame_flags is None else frame_flags

    def _after_piece(self) -> None:
        if self._counts_peaks:
            self.large_peaks.append(self._find_large_peaks())
        if self._shared_noise is not None:
            self._noisy_pieces.append(self._traces.last(_PIECE_FRAMES * self._frame).copy())
        if self._done % LEVEL_FRAMES:
            return
        if self._params.watch_channels:
            self._watch_channels()
        self._sizes[:, :BURST_FRAMES] = self._sizes[:, -BURST_FRAMES:]
        self._frame_flags[:BURST_FRAMES] = self._frame_flags[-BURST_FRAMES:]
        hum = self._cleaner.hum
        if hum is not None:
            known_hz = hum.frequencies_hz
            hum.update(noise=float(np.median(self._weighting.gains)))
            for frequency_hz in set(hum.frequencies_hz) - set(known_hz):
                self._faults.report("interference", f"at {frequency_hz:.1f} Hz; it is subtracted")
                if self._altered_from < np.inf:  # until now, it passed for the reference's noise
                    self._cleaner.reference, self._altered_from = None, np.inf

    def _find_large_peaks(self) -> Peaks:
        """Of the frames that have not been searched and have enough after them."""
        count = FRAMES_BEFORE + _PIECE_FRAMES + FRAMES_AFTER
        stop = BURST_FRAMES + (self._done - 1) % LEVEL_FRAMES + 1
        rows = slice(stop - count, stop)
        traces = self._traces.last(count * self._frame)
        peaks = find_large_peaks(traces, self._frames.peaks[rows], frame=self._frame, layout=self._calibration.layout)
        peaks = clear_of_masks(peaks, self._frame_flags[rows], frame=self._frame)
        return peaks._replace(times=peaks.times + (self._done - count) * self._frame)

    def _watch_channels(self) -> None:
        """After each level."""
        flags = self._frame_flags[BURST_FRAMES:]
        flags = np.where(flags == ARTEFACT, GOOD, flags)  # a noisy channel is masked until it is known for one
        frames = self._frames.select(slice(BURST_FRAMES, None))
        levels = measure_levels(frames, flags if flags.any() else None, starts=np.zeros(1, int))
        levels = levels._replace(noise=levels.noise / self._weighting.factors)
        self._watch.update(levels)
        self._watch.closed.clear()
        if self._params.remove_reference_noise and self._cleaner.reference is None:
            self._look_into_reference(is_noisy=bool(np.mean(levels.noise > _NOISY_LEVEL) > 0.5))
        unusual = self._watch.unusual
        if len(unusual) or self._weightings:
            gains, weights = np.ones((2, len(self._marks)))
            if len(unusual):
                _, gains[unusual["channel"]], weights[unusual["channel"]] = self._watch.judge(unusual)
            old = self._weighting
            self._reweigh(Weighting(0, _steadied(weights, old.weights), gains=_steadied(gains, old.gains)))

    def _reweigh(self, new: Weighting) -> None:
        old = self._weighting
        names = np.array(self._calibration.channel_ids)[self._calibration.used]
        for kind, has_become, consequence in (
            ("changed_gain", np.logical_and(new.gains != 1, old.gains == 1), "have another gain, and are rescaled"),
            ("noisy_channel", (new.weights > 0) & (new.weights < 1) & (old.weights == 1), "are given less weight"),
            ("unusable_channel", (new.weights == 0) & (old.weights > 0), "are dead or very noisy, and are left out"),
        ):
            if has_become.any():
                self._faults.report(kind, f"channels {name_some(names[has_become].tolist())} {consequence}")
        self._weighting = new
        self._raw_gains = self._calibration.gains / new.gains
        if self._weightings or (new.factors != 1).any():
            self._weightings = (new,)

    def _look_into_reference(self, *, is_noisy: bool) -> None:
        if not is_noisy:
            self._shared_noise = None
        elif self._shared_noise is None:
            self._shared_noise = SharedNoise(self._calibration.layout, sample_shifts=self._calibration.used_shifts)
        else:
            self._shared_noise.add(np.concatenate(self._noisy_pieces) / self._weighting.factors)
        self._noisy_pieces = []
        if self._shared_noise is None or self._shared_noise.span_count < _REFERENCE_LEVELS:
            return
        self._cleaner.reference = self._shared_noise.reference(min_share=1.0)
        self._shared_noise = None
        if self._cleaner.reference is not None:
            detail = "the channels share noise; it is subtracted, and motion and new cells are no longer sought"
            self._faults.report("reference_noise", detail)
            self._watch.close_all(0)  # what was known of the channels' noise no longer holds
            self._altered_from = self._done * self._frame
