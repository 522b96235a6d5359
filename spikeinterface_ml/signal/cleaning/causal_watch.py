"""Rescaling channels, and subtracting their reference's noise, as the signal arrives."""

import numpy as np

from ...core.errors import Faults
from ...core.params import SorterParams
from ..calibration import Calibration
from ..filters import GOOD
from ..spans import Weighting
from .frames import Frames
from .levels import LEVEL_FRAMES, measure_levels
from .recent_frames import RecentFrames
from .reference import SharedNoise
from .summary import name_some
from .watch import ChannelWatch

_MIN_RESCALING = 1.05  # smaller changes of a factor are not worth rescaling the templates for
# Tuned: the reference is looked into while this share of the channels is this noisy, and it is subtracted
# if they share the noise in this many levels in a row.
_NOISY_LEVEL = 1.25
_NOISY_SHARE = 0.5
_REFERENCE_LEVELS = 5


class LiveWatch:
    def __init__(self, calibration: Calibration, params: SorterParams, faults: Faults) -> None:
        channels = len(calibration.used)
        self._calibration = calibration
        self._params = params
        self._faults = faults
        self._names = np.array(calibration.channel_ids)[calibration.used]
        self._watch = ChannelWatch(channels, max_noise_ratio=params.max_noise_ratio)
        self._heard = np.zeros((len(Frames._fields), LEVEL_FRAMES, channels), np.float32)
        self._heard_flags = np.zeros((LEVEL_FRAMES, channels), np.uint8)
        self._reference = calibration.reference if params.remove_reference_noise else None
        self._shared_noise: SharedNoise | None = None
        self._noisy_traces: list[np.ndarray] = []
        self.gains = np.ones(channels)
        self.raw_gains = calibration.gains  # from the raw signal to units of the noise
        self.weights = np.ones(channels)
        self.was_ever_weighted = False
        self._factors: np.ndarray | None = None  # a channel that is left out keeps its signal until it has been heard
        self._left_out = np.empty(0, int)

    @property
    def has_new_reference(self) -> bool:
        """One that the model was fitted without."""
        return self._reference is not None and self._calibration.reference is None

    def rescale(self, traces: np.ndarray, flags: np.ndarray) -> None:
        if self._shared_noise is not None:
            self._noisy_traces.append(traces.copy())
        if self._factors is not None:
            traces *= self._factors
        if self._reference is not None:
            self._reference.subtract(traces, flags, (Weighting(0, self.weights),))

    def listen(self, recent: RecentFrames, frame_flags: np.ndarray | None) -> None:
        """To the latest frames, as they were rescaled, and the highest flag of each."""
        self._heard[:, recent.rows_in_level] = recent.sizes[:, recent.start : recent.stop]
        if frame_flags is not None:
            self._heard_flags[recent.rows_in_level] = frame_flags

    def silence(self, traces: np.ndarray, flags: np.ndarray, recent: RecentFrames) -> None:
        """The channels that are left out. Their spikes are found on the others."""
        if not len(self._left_out):
            return
        flags[:, self._left_out] = GOOD
        traces[:, self._left_out] = 0
        recent.sizes[:, recent.start : recent.stop, self._left_out] = 0

    def update(self) -> None:
        """After each level."""
        if not self._params.watch_channels:
            return
        flags = self._heard_flags if self._heard_flags.any() else None
        levels = measure_levels(Frames(*self._heard), flags, starts=np.zeros(1, int))
        self._heard_flags[:] = GOOD
        if self._factors is not None:
            levels = levels._replace(noise=levels.noise / self._factors)
        self._watch.update(levels)
        self._watch.closed.clear()
        if self._params.remove_reference_noise and self._reference is None:
            self._look_into_reference(is_noisy=float(np.mean(levels.noise > _NOISY_LEVEL)) > _NOISY_SHARE)

        gains = np.ones(len(self.gains))
        weights = np.ones(len(self.gains))
        unusual = self._watch.unusual
        if len(unusual):
            _, gains[unusual["channel"]], weights[unusual["channel"]] = self._watch.judge(unusual)
        if self._factors is not None or len(unusual):
            self._set(gains, weights)

    def _look_into_reference(self, *, is_noisy: bool) -> None:
        heard = self._noisy_traces
        self._noisy_traces = []
        if not is_noisy:
            self._shared_noise = None
        elif self._shared_noise is None:
            self._shared_noise = SharedNoise(self._calibration.layout, sample_shifts=self._calibration.used_shifts)
        else:
            self._shared_noise.add(np.concatenate(heard))
        if self._shared_noise is None or self._shared_noise.span_count < _REFERENCE_LEVELS:
            return
        self._reference = self._shared_noise.reference(min_share=1.0)
        self._shared_noise = None
        if self._reference is not None:
            detail = "the channels share noise; it is subtracted, and motion and new cells are no longer sought"
            self._faults.report("reference_noise", detail)
            self._watch.close_all(0)  # what was known of the channels' noise no longer holds

    def _report(self, kind: str, has_become: np.ndarray, consequence: str) -> None:
        if has_become.any():
            self._faults.report(kind, f"channels {name_some(self._names[has_become].tolist())} {consequence}")

    def _set(self, gains: np.ndarray, weights: np.ndarray) -> None:
        def steadied(new: np.ndarray, old: np.ndarray) -> np.ndarray:
            is_close = (new < _MIN_RESCALING * old) & (old < _MIN_RESCALING * new) & (new != 1)
            return np.where(is_close, old, new)

        gains = steadied(gains, self.gains)
        weights = steadied(weights, self.weights)
        self._report("changed_gain", (gains != 1) & (self.gains == 1), "have another gain, and are rescaled")
        self._report("noisy_channel", (weights > 0) & (weights < 1) & (self.weights == 1), "are given less weight")
        self._report(
            "unusable_channel", (weights == 0) & (self.weights > 0), "are dead or very noisy, and are left out"
        )
        self.gains = gains
        self.raw_gains = self._calibration.gains / gains
        self.weights = weights
        self.was_ever_weighted |= bool((weights != 1).any())
        self._left_out = np.flatnonzero(weights == 0)
        is_usual = (gains == 1).all() and (weights == 1).all()
        self._factors = None if is_usual else (np.where(weights > 0, weights, 1) / gains).astype(np.float32)
