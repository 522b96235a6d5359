"""Each unit's intervals and amplitudes, as users see them."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..core.storage import expect
from ..signal.calibration import Calibration
from ..signal.interpolation import parabola_peak
from ..templates.bank import Window
from ..templates.learn import Learnt
from .sequences import Sequence

if TYPE_CHECKING:
    import pandas as pd

_LEAST_AMPLITUDE = 1.5


@dataclass(frozen=True)
class Propagation:
    """(units, electrodes) arrays with the root first. An amplitude of 0 marks an unused place."""

    channels: np.ndarray
    intervals_ms: np.ndarray
    amplitudes: np.ndarray
    rates_hz: np.ndarray

    @staticmethod
    def of_sequences(sequences: list[Sequence], rate_hz: float, duration_s: float) -> "Propagation":
        shape = len(sequences), max((int(own.loose.sum()) for own in sequences), default=1)
        channels, intervals_ms, amplitudes = np.zeros(shape, np.int64), np.zeros(shape), np.zeros(shape)
        for row, own in enumerate(sequences):
            loose = np.r_[own.root, np.setdiff1d(np.flatnonzero(own.loose), own.root)]
            place = row, slice(len(loose))
            channels[place], intervals_ms[place], amplitudes[place] = (
                loose,
                own.intervals[loose] / rate_hz * 1000,
                own.amplitudes[loose],
            )
        return Propagation(
            channels, intervals_ms, amplitudes, np.array([len(own.times) / duration_s for own in sequences], float)
        )

    @staticmethod
    def of_templates(learnt: Learnt, window: Window) -> "Propagation":
        reach = window.samples(0.5)
        lobes = learnt.filtered * np.sign(learnt.filtered[:, :1, window.before, None])
        peaks = window.before - reach + lobes[:, :, window.before - reach : window.before + reach + 1].argmax(axis=2)
        around = [
            np.take_along_axis(lobes, peaks[..., None] + shift, axis=2)[..., 0].astype(float) for shift in (-1, 0, 1)
        ]
        times_ms = (peaks + parabola_peak(*around)) / window.rate_hz * 1000
        reached = (around[1] >= _LEAST_AMPLITUDE) | (np.arange(peaks.shape[1]) == 0)
        bank = learnt.bank
        rates_hz = np.array([bank.rates_hz[bank.units == unit].sum() for unit in range(len(peaks))], float)
        return Propagation(
            learnt.support * reached, (times_ms - times_ms[:, :1]) * reached, around[1] * reached, rates_hz
        )

    def check(self, units: int, channels: int) -> None:
        expect(self.channels, np.int64, (units, None), (0, channels - 1))
        expect(self.rates_hz, np.float64, (units,), (0, np.inf))
        for values in (self.intervals_ms, self.amplitudes):
            expect(values, np.float64, self.channels.shape)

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
