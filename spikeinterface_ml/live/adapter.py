"""Making a source's blocks look like the recording that the model was fitted on."""

import numpy as np

from ..core.errors import InputError
from ..signal.calibration import Calibration
from ..signal.checks import is_other_rate
from ..signal.filters import GOOD, CausalFilter, as_floats
from ..signal.noise import MAD_TO_SIGMA
from ..signal.recalibration import is_gain_change, same_channels
from .replay import ReplaySource
from .source import LiveSource

# The gain is judged once, on this many samples of about this many channels.
_CHECKED_SAMPLES = 2000
_CHECKED_CHANNELS = 16
_MIN_GOOD_SHARE = 0.5  # of a channel's samples, for it to count
_QUIET_QUANTILE = 0.25  # the quieter channels, since a burst of spikes can raise the others


def _check_source(source: LiveSource, calibration: Calibration) -> None:
    count = len(calibration.channel_ids)
    if source.num_channels != count:
        source.faults.report("wrong_channel_count", f"{source.num_channels} for a model of {count}")
        raise InputError(
            f"The source has {source.num_channels} channels and the model {count}. "
            "Stream the channels that the model was fitted on, in the same order, or calibrate anew."
        )
    if is_other_rate(source.sampling_frequency, calibration.rate_hz):
        raise InputError(
            f"The source runs at {source.sampling_frequency:g} Hz and the model at {calibration.rate_hz:g} Hz. "
            "Calibrate anew."
        )


def _channel_order(source: LiveSource, calibration: Calibration) -> np.ndarray | None:
    """None if it is the model's. Only a replay names its channels."""
    if not isinstance(source, ReplaySource):
        return None
    order = same_channels(calibration, source.recording)
    return None if np.array_equal(order, np.arange(len(order))) else order


def _declared_factors(source: LiveSource, calibration: Calibration, order: np.ndarray | None) -> np.ndarray | None:
    """From the source's units to the model's; None if they are the same, or unknown."""
    if source.microvolts_per_unit is None or calibration.microvolts_per_unit is None:
        return None
    microvolts = source.microvolts_per_unit if order is None else source.microvolts_per_unit[order]
    factors = (microvolts / calibration.microvolts_per_unit).astype(np.float32)
    return None if np.allclose(factors, 1) else factors


class Adapter:
    def __init__(self, source: LiveSource, calibration: Calibration) -> None:
        self._order = _channel_order(source, calibration)
        _check_source(source, calibration)
        self._factors = _declared_factors(source, calibration, self._order)
        self._calibration = calibration
        self._faults = source.faults
        self._checked_rows = slice(None, None, 1 + len(calibration.used) // _CHECKED_CHANNELS)  # of the used channels
        self._heard: list[np.ndarray] = []
        self._is_checked = False
        self.has_just_rescaled = False  # so the signal has a step after the latest block

    def __call__(self, traces: np.ndarray) -> np.ndarray:
        self.has_just_rescaled = False
        if self._order is not None:
            traces = traces[:, self._order]
        if self._factors is not None:
            traces = traces * self._factors
        if not self._is_checked:
            self._heard.append(traces[:, self._calibration.used[self._checked_rows]])
            if sum(map(len, self._heard)) >= _CHECKED_SAMPLES:
                self._check_gain(as_floats(np.concatenate(self._heard)))
                self._heard = []
        return traces

    def _noise_ratio(self, raw: np.ndarray) -> float:
        """Over the model's noise; 0 if there is no signal to judge by."""
        calibration = self._calibration
        filtered, flags = CausalFilter(
            calibration.rate_hz,
            calibration.band_hz,
            gains=calibration.gains[self._checked_rows],
            stuck_samples=np.array(calibration.stuck_samples)[self._checked_rows],
        )(raw)
        medians = [
            np.median(np.abs(trace[is_good]))
            for trace, is_good in zip(filtered.T, flags.T == GOOD)
            if is_good.mean() > _MIN_GOOD_SHARE
        ]
        return float(np.quantile(medians, _QUIET_QUANTILE)) * MAD_TO_SIGMA if medians else 0.0

    def _check_gain(self, raw: np.ndarray) -> None:
        """Units are often undeclared, and at the wrong scale the templates would find little, or the wrong thing."""
        ratio = self._noise_ratio(raw)
        self._is_checked = ratio > 0
        if self._is_checked and is_gain_change(ratio):
            self._faults.report("changed_gain", f"the noise is {ratio:.3g} times the model's; the signal is rescaled")
            if self._factors is None:
                self._factors = np.ones(len(self._calibration.channel_ids), np.float32)
            self._factors *= np.float32(1 / ratio)
            self.has_just_rescaled = True
