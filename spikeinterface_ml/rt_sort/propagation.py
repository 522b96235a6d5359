"""Each unit's intervals and amplitudes, as users see them."""

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..core.storage import Arrays, expect, nest, unnest
from ..signal.calibration import Calibration
from ..signal.interpolation import parabola_peak
from ..units.learning.learn import Learnt
from ..units.window import Window
from .sequences import Sequence

if TYPE_CHECKING:
    import pandas as pd

_MIN_AMPLITUDE = 1.5  # times the noise: an electrode with less is not listed
_MAX_INTERVAL_MS = 0.5  # the paper's propagation window


@dataclass(frozen=True)
class Propagation:
    """(units, electrodes) arrays with the root first. An amplitude of 0 marks an unused place."""

    channels: np.ndarray
    intervals_ms: np.ndarray
    amplitudes: np.ndarray
    rates_hz: np.ndarray

    @staticmethod
    def of_sequences(sequences: list[Sequence], *, rate_hz: float, duration_s: float) -> "Propagation":
        shape = (len(sequences), max((int(sequence.loose.sum()) for sequence in sequences), default=1))
        propagation = Propagation(
            channels=np.zeros(shape, np.int64),
            intervals_ms=np.zeros(shape),
            amplitudes=np.zeros(shape),
            rates_hz=np.array([len(sequence.times) / duration_s for sequence in sequences], float),
        )
        for unit, sequence in enumerate(sequences):
            channels = np.r_[sequence.root, np.setdiff1d(np.flatnonzero(sequence.loose), sequence.root)]
            propagation.channels[unit, : len(channels)] = channels
            propagation.intervals_ms[unit, : len(channels)] = sequence.intervals[channels] / rate_hz * 1000
            propagation.amplitudes[unit, : len(channels)] = sequence.amplitudes[channels]
        return propagation

    @staticmethod
    def of_templates(learnt: Learnt, window: Window) -> "Propagation":
        """From each electrode's peak of the same sign as the root's."""
        window = window.for_templates(learnt.filtered)
        upright = learnt.filtered * np.sign(learnt.filtered[:, :1, window.before, None])
        reach = window.samples(_MAX_INTERVAL_MS)
        start = window.before - reach
        peaks = start + upright[:, :, start : window.before + reach + 1].argmax(axis=2)

        def at(samples: np.ndarray) -> np.ndarray:
            return np.take_along_axis(upright, samples[..., None], axis=2)[..., 0].astype(float)

        amplitudes = at(peaks)
        times_ms = (peaks + parabola_peak(at(peaks - 1), amplitudes, at(peaks + 1))) / window.rate_hz * 1000
        is_reached = amplitudes >= _MIN_AMPLITUDE
        is_reached[:, 0] = True
        bank = learnt.bank
        return Propagation(
            channels=learnt.support * is_reached,
            intervals_ms=(times_ms - times_ms[:, :1]) * is_reached,
            amplitudes=amplitudes * is_reached,
            rates_hz=np.array([bank.rates_hz[bank.units == unit].sum() for unit in range(len(peaks))], float),
        )

    def renumbered(self, ids: np.ndarray, *, count: int) -> "Propagation":
        """With those ids for its units, among that many; a negative id drops one. The others reach no electrode."""
        is_kept = ids >= 0
        arrays = {}
        for name, values in asdict(self).items():
            arrays[name] = np.zeros((count, *values.shape[1:]), values.dtype)
            arrays[name][ids[is_kept]] = values[is_kept]
        return Propagation(**arrays)

    def to_arrays(self) -> Arrays:
        return nest("propagation", asdict(self))

    @staticmethod
    def from_arrays(arrays: Arrays, *, units: int, channels: int) -> "Propagation":
        propagation = Propagation(**unnest("propagation", arrays))
        expect(propagation.channels, np.int64, (units, None), within=(0, channels - 1))
        expect(propagation.rates_hz, np.float64, (units,), within=(0, np.inf))
        for values in (propagation.intervals_ms, propagation.amplitudes):
            expect(values, np.float64, propagation.channels.shape)
        return propagation

    def table(self, calibration: Calibration) -> "pd.DataFrame":
        import pandas as pd

        units, slots = np.nonzero(self.amplitudes > 0)
        channels = np.array(calibration.used, int)[self.channels[units, slots]]
        positions_um = np.array(calibration.positions_um)[channels]
        return pd.DataFrame(
            {
                "unit_id": units,
                "channel_id": np.array(calibration.channel_ids)[channels],
                "is_root": slots == 0,
                "x_um": positions_um[:, 0],
                "y_um": positions_um[:, 1],
                "interval_ms": self.intervals_ms[units, slots],
                "amplitude": self.amplitudes[units, slots],
            }
        )
