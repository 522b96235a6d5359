"""Each unit's mean waveform in the two bands, and its size on every channel."""

from dataclasses import asdict, dataclass

import numpy as np

from ..core.storage import Arrays, expect, nest, unnest
from ..signal.geometry import Layout
from .features import WAVEFORM_LENGTH, ComplexEvents, reached_channels
from .views import FAST, SLOW

# Tuned. Drift is followed by measuring a unit's footprint on its events nearest in time.
_LOCAL_EVENTS = 16
_MIN_LOCAL_EVENTS = 5


def _mean_footprint(events: ComplexEvents, layout: Layout) -> np.ndarray:
    channels = reached_channels(layout)[events.channels].ravel()
    bins = len(layout) + 1  # the last is for channels that are not there
    sums = [np.bincount(channels, weights=events.footprints[:, band].ravel(), minlength=bins) for band in (FAST, SLOW)]
    return (np.array(sums) / np.bincount(channels, minlength=bins).clip(1))[:, :-1]


@dataclass(frozen=True)
class Signatures:
    waveforms: np.ndarray  # (units, 2 bands, steps)
    footprints: np.ndarray  # (units, 2 bands, channels)

    def __len__(self) -> int:
        return len(self.waveforms)

    @staticmethod
    def of(unit_events: list[ComplexEvents], layout: Layout) -> "Signatures":
        waveforms = np.array([events.waveforms.mean(axis=0) for events in unit_events], np.float32)
        footprints = np.array([_mean_footprint(events, layout) for events in unit_events], np.float32)
        units = len(unit_events)
        return Signatures(waveforms.reshape(units, 2, WAVEFORM_LENGTH), footprints.reshape(units, 2, len(layout)))

    def to_arrays(self) -> Arrays:
        return nest("signatures", asdict(self))

    @staticmethod
    def from_arrays(arrays: Arrays, *, units: int, channels: int) -> "Signatures":
        signatures = Signatures(**unnest("signatures", arrays))
        expect(signatures.waveforms, np.float32, (units, 2, WAVEFORM_LENGTH))
        expect(signatures.footprints, np.float32, (units, 2, channels))
        return signatures

    @property
    def sizes(self) -> np.ndarray:
        """(units, channels), over both bands."""
        return np.linalg.norm(self.footprints, axis=1)

    def at_time(self, sample: int, unit_events: list[ComplexEvents], layout: Layout) -> "Signatures":
        footprints = self.footprints.copy()
        for unit, events in enumerate(unit_events):
            if len(events.samples) >= _MIN_LOCAL_EVENTS:
                nearest = np.argsort(np.abs(events.samples - sample), kind="stable")[:_LOCAL_EVENTS]
                footprints[unit] = _mean_footprint(events.select(nearest), layout)
        return Signatures(self.waveforms, footprints)
