"""A set of templates, as a model stores it."""

from dataclasses import asdict, dataclass, replace

import numpy as np

from ..core.storage import Arrays, expect, nest, unnest
from .window import Window

BACKGROUND = -1  # the unit of a template that is subtracted but not reported
DRIFT_RANK = 3  # tuned: with more shapes to change along, a template takes up more noise
_MAX_KEYFRAMES = 256


@dataclass(frozen=True)
class Bank:
    """A keyframe is a state of the tissue in the fitted period, at which each template's drifted shape is kept."""

    waveforms: np.ndarray  # (templates, support, samples), whitened
    support: np.ndarray  # (templates, support): channels, the main one first, filled with the number of channels
    basis: np.ndarray  # (templates, rank, samples): the shapes along which a template may drift
    drift: np.ndarray  # (keyframes, templates, support, rank): how much of each shape a keyframe adds
    amplitude_spread: np.ndarray  # the standard deviation of a template's spikes' amplitudes, whose mean is 1
    rates_hz: np.ndarray
    typical_residual: np.ndarray  # the energy beyond the noise that a template leaves of one of its spikes
    units: np.ndarray  # a unit may have several templates
    lags: np.ndarray  # samples from where a template is fitted to its spike's time; the same for all of a unit's

    def __len__(self) -> int:
        return len(self.units)

    def select(self, templates: np.ndarray) -> "Bank":
        arrays = {name: array[templates] for name, array in vars(self).items() if name != "drift"}
        return Bank(**arrays, drift=self.drift[:, templates])

    @staticmethod
    def join(banks: list["Bank"]) -> "Bank":
        names = [name for name in vars(banks[0]) if name != "drift"]
        arrays = {name: np.concatenate([getattr(bank, name) for bank in banks]) for name in names}
        return Bank(**arrays, drift=np.concatenate([bank.drift for bank in banks], axis=1))

    def in_window(self, window: Window) -> "Bank":
        """Its templates cut short at both ends, or between zeros."""
        own = replace(window, is_long=False).for_templates(self.waveforms)
        columns = np.arange(window.length) + own.before - window.before
        is_known = (columns >= 0) & (columns < own.length)
        waveforms, basis = (each.take(columns, axis=2, mode="clip") * is_known for each in (self.waveforms, self.basis))
        return replace(self, waveforms=waveforms, basis=basis)

    def without_drift(self) -> "Bank":
        """With one keyframe, which has each template's mean."""
        return replace(self, drift=np.zeros_like(self.drift[:1]))

    def renumbered(self, ids: np.ndarray) -> "Bank":
        """With those ids for its units."""
        return replace(self, units=np.append(ids, BACKGROUND)[self.units])

    def to_arrays(self) -> Arrays:
        return nest("bank", asdict(self))

    @staticmethod
    def from_arrays(arrays: Arrays, *, window: Window, channels: int, units: int) -> "Bank":
        bank = Bank(**unnest("bank", arrays))
        count, width = bank.support.shape
        window = window.for_templates(bank.waveforms)
        keyframes = int(np.clip(len(bank.drift), 1, _MAX_KEYFRAMES))
        expect(bank.support, np.int64, (count, max(width, 1)), within=(0, channels))
        expect(bank.support[:, 0], np.int64, (count,), within=(0, channels - 1))
        expect(bank.waveforms, np.float32, (count, width, window.length))
        expect(bank.basis, np.float32, (count, DRIFT_RANK, window.length))
        expect(bank.drift, np.float32, (keyframes, count, width, DRIFT_RANK))
        expect(bank.amplitude_spread, np.float64, (count,), within=(1e-9, np.inf))
        expect(bank.rates_hz, np.float64, (count,), within=(1e-9, np.inf))
        expect(bank.typical_residual, np.float64, (count,), within=(0, np.inf))
        expect(bank.units, np.int64, (count,), within=(BACKGROUND, units - 1))
        expect(bank.lags, np.int64, (count,), within=(0, window.length))
        return bank
