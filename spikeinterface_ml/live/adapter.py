"""Making a source's blocks look like the recording that the model was fitted on."""

import numpy as np

from ..core.errors import InputError
from ..signal.calibration import Calibration
from ..signal.checks import is_other_rate
from ..signal.recalibration import same_channels
from .replay import ReplaySource
from .source import LiveSource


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
    """Undeclared units are left to the stream, which watches the gain throughout."""

    def __init__(self, source: LiveSource, calibration: Calibration) -> None:
        self._order = _channel_order(source, calibration)
        _check_source(source, calibration)
        self._factors = _declared_factors(source, calibration, self._order)

    def __call__(self, traces: np.ndarray) -> np.ndarray:
        if self._order is not None:
            traces = traces[:, self._order]
        return traces if self._factors is None else traces * self._factors
