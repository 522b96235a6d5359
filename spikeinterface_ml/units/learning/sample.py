"""The part of a recording that units are learnt from."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ...signal.geometry import Layout
from ...signal.peaks import Peaks
from ...signal.source import Source
from ...signal.spans import Span
from ...signal.whitening import Whitening
from ..bank import Bank
from ..keyframes import Keyframes
from ..kriging import Kriging
from ..matching.chunks import PeakFinder
from ..matching.rules import Rules
from ..window import Window
from .drift_model import DriftModel

_SPAN_VALUES = 2**21
_SPAN_RANGE_MS = (250, 1000)


@dataclass(frozen=True)
class Extent:
    """The samples, channels and keyframes that all templates of a recording cover."""

    window: Window
    support: np.ndarray  # for each main channel, the channels of its templates from near to far
    max_feature_channels: int  # how many of those are kept of each single spike
    high_pass_hz: float  # this filter and the whitening are undone to find a spike's time and main channel
    whitening: Whitening
    drift_model: DriftModel | None = None  # without one, templates do not change
    disturbed: np.ndarray = field(default_factory=lambda: np.empty((2, 0)))  # as `Source.disturbed_periods`

    @property
    def feature_channels(self) -> int:
        return min(self.max_feature_channels, self.support.shape[1])

    @property
    def keyframes(self) -> int:
        return 1 if self.drift_model is None else len(self.drift_model.keyframes)

    @property
    def keyframes_by_shift(self) -> Keyframes | None:
        """None unless the tissue is seen to move."""
        if self.drift_model is None or not self.drift_model.keyframes.field.moves:
            return None
        return self.drift_model.keyframes

    def as_in(self, bank: Bank) -> "Extent":
        """With the channels and the time that learning has added to its templates."""
        support = np.full((len(self.support), bank.support.shape[1]), len(self.support))
        support[:, : self.support.shape[1]] = self.support
        support[bank.support[:, 0]] = bank.support
        return replace(self, support=support, window=self.window.for_templates(bank.waveforms))

    def move(self, values: np.ndarray, *, from_channel: int, to_channel: int) -> np.ndarray:
        """(..., support, samples) values from one main channel's support to another's; 0 where they have none."""
        if from_channel == to_channel:
            return values
        slots = values.shape[-2]
        old = self.support[from_channel][:slots]
        new = self.support[to_channel][:slots]
        new_slots, old_slots = np.nonzero((new[:, None] == old) & (old < len(self.support)))
        moved = np.zeros_like(values)
        moved[..., new_slots, :] = values[..., old_slots, :]
        return moved


@dataclass(frozen=True)
class Sample:
    """Times are on the source's timeline, where segments lie end to end."""

    source: Source
    layout: Layout
    spans: list[Span]
    band_hz: tuple[float, float]
    extent: Extent
    rules: Rules  # templates must not adapt, since spans are matched in any order
    trial_peaks: Peaks | PeakFinder  # where templates are tried, besides peaks of the residual
    sure_peaks: Peaks  # those that must be spikes: they start new clusters if no template explains them

    @property
    def duration_s(self) -> float:
        return self.source.seconds(self.spans)

    def with_drift_model(self, keyframes: Keyframes) -> "Sample":
        """Its templates change with the keyframes."""
        drift_model = DriftModel(keyframes, Kriging(self.layout, self.extent.whitening, self.extent.support))
        return replace(self, extent=replace(self.extent, drift_model=drift_model))

    def with_long_window(self) -> "Sample":
        window = replace(self.extent.window, is_long=True)
        rules = self.rules._replace(
            before=window.before, matched_start=window.matched.start, matched_stop=window.matched.stop
        )
        return replace(self, extent=replace(self.extent, window=window), rules=rules)

    def with_support(self, support: np.ndarray) -> "Sample":
        widened = replace(self, extent=replace(self.extent, support=support))
        drift_model = self.extent.drift_model
        return widened if drift_model is None else widened.with_drift_model(drift_model.keyframes)


class Seed(NamedTuple):
    """A method's first guess of a unit."""

    main_channel: int
    times: np.ndarray


def span_samples(source: Source) -> int:
    """Fitting reads spans of its own, so that the user's chunk size cannot change a model."""
    shortest, longest = (source.samples(duration_ms) for duration_ms in _SPAN_RANGE_MS)
    return int(np.clip(_SPAN_VALUES / len(source.channels), shortest, longest))
