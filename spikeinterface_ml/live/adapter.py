"""Making a source's blocks look like the recording that the model was fitted on."""

import numpy as np

from ..core.errors import InputError
from ..signal.calibration import GAIN_CHANGE, MAD_TO_SIGMA, Calibration, same_channels
from ..signal.filters import CausalFilter, as_floats
from .replay import ReplaySource
from .source import LiveSource

_CHECK_VALUES = 2000


class Adapter:
    def __init__(self, source: LiveSource, calibration: Calibration) -> None:
        count, self._order = len(calibration.channel_ids), None
        if isinstance(source, ReplaySource):
            order = same_channels(calibration, source.recording)
            self._order = None if np.array_equal(order, np.arange(count)) else order
        if source.num_channels != count:
            source.faults.report("wrong_channel_count", f"{source.num_channels} for a model of {count}")
            raise InputError(
                f"The source has {source.num_channels} channels and the model {count}. "
                "Stream the channels that the model was fitted on, in the same order, or calibrate anew."
            )
        if abs(source.sampling_frequency / calibration.rate_hz - 1) > 1e-4:
            raise InputError(
                f"The source runs at {source.sampling_frequency:g} Hz and the model at {calibration.rate_hz:g} Hz. "
                "Calibrate anew."
            )
        self._factors, self._calibration, self._faults = None, calibration, source.faults
        if source.microvolts_per_unit is not None and calibration.microvolts_per_unit is not None:
            own = source.microvolts_per_unit if self._order is None else source.microvolts_per_unit[self._order]
            factors = (own / calibration.microvolts_per_unit).astype(np.float32)
            self._factors = None if np.allclose(factors, 1) else factors
        self._watched = calibration.used[:: 1 + len(calibration.used) // 16]
        self._heard: list[np.ndarray] | None = []

    @property
    def is_checked(self) -> bool:
        return self._heard is None

    def __call__(self, traces: np.ndarray) -> np.ndarray:
        traces = traces if self._order is None else traces[:, self._order]
        traces = traces if self._factors is None else traces * self._factors
        if self._heard is not None:
            self._heard.append(traces[:, self._watched])
            if sum(map(len, self._heard)) >= _CHECK_VALUES:
                self._check_gain(as_floats(np.concatenate(self._heard)))
        return traces

    def _check_gain(self, raw: np.ndarray) -> None:
        """Units are often undeclared, and at the wrong scale the templates would find little, or the wrong thing."""
        calibration, rows = self._calibration, [self._calibration.used.index(channel) for channel in self._watched]
        stuck_samples = np.array(calibration.stuck_samples)[rows]
        filtered, flags = CausalFilter(
            calibration.rate_hz, calibration.band_hz, calibration.gains[rows], stuck_samples
        )(raw)
        self._heard = []
        usable = [np.median(np.abs(own[bad == 0])) for own, bad in zip(filtered.T, flags.T) if (bad == 0).mean() > 0.5]
        # The quieter channels, since a burst of spikes can raise the others.
        if usable and (change := float(np.quantile(usable, 0.25)) * MAD_TO_SIGMA) > 0:
            self._heard = None
            if not 1 / GAIN_CHANGE < change < GAIN_CHANGE:
                self._faults.report(
                    "changed_gain", f"the noise is {change:.3g} times the model's; the signal is rescaled"
                )
                self._factors = np.float32(1 / change) * (1 if self._factors is None else self._factors)
