"""What cleaning must do in a recording, which every read of it then does."""

from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from ...core.spike_trains import SEGMENT_GAP
from ..filters import ARTEFACT
from ..spans import Span, Weighting
from .artefact_rules import ArtefactRules
from .channel_periods import ChannelPeriods
from .cleaner import Cleaner
from .patches import Patches
from .reference import Reference
from .repeats import Repeat
from .slow_waves import SlowWaves


class Correction(Protocol):
    def touches(self, span: Span) -> bool: ...

    def subtract(self, raw: np.ndarray, span: Span) -> None:
        """From the (samples, channels) values of a span, in place."""


@dataclass(frozen=True)
class Plan:
    """The default does nothing."""

    # Before the filter.
    corrections: tuple[Correction, ...] = ()
    masks: Patches = field(default_factory=Patches.none)
    stimulus_masks: Patches = field(default_factory=Patches.none)  # those among them that given times have set
    max_bridged_step: float = np.inf  # see CausalFilter
    # After it.
    periods: ChannelPeriods | None = None
    reference: Reference | None = None
    slow_waves: Patches = field(default_factory=Patches.none)  # where any are known
    rules: ArtefactRules | None = None  # for finding their course; None if they stay

    def for_learning(self) -> "Plan":
        return self if self.periods is None else replace(self, periods=self.periods.for_learning())

    def adding(self, *corrections: Correction) -> "Plan":
        return replace(self, corrections=self.corrections + corrections)

    def without_masks(self, rows: np.ndarray) -> "Plan":
        """Also without the tails that follow them."""
        masks = self.masks.table
        onsets = masks["segment"][rows] * SEGMENT_GAP + masks["start"][rows]
        corrections = [each.without(onsets) if isinstance(each, Repeat) else each for each in self.corrections]
        return replace(self, corrections=tuple(corrections), masks=Patches([np.delete(masks, rows)]))

    def leaves_alone(self, span: Span) -> bool:
        is_changed = any(correction.touches(span) for correction in self.corrections) or len(self.masks.rows_in(span))
        return not is_changed and self.periods is None and self.reference is None

    def new_slow_waves(self, rate_hz: float) -> SlowWaves:
        assert self.rules is not None
        return SlowWaves(self.rules, rate_hz=rate_hz, looks_ahead=True)

    def clean(self, traces: np.ndarray, flags: np.ndarray, span: Span, *, rate_hz: float) -> tuple[Weighting, ...]:
        """A span that was read and filtered, in place."""
        self.masks.fill(flags, span, ARTEFACT)
        weightings = () if self.periods is None else self.periods.weightings_in(span)
        slow_waves = self.new_slow_waves(rate_hz) if len(self.slow_waves.rows_in(span)) else None
        Cleaner(reference=self.reference, slow_waves=slow_waves).clean(traces, flags, weightings)
        if self.periods is not None and self.periods.is_for_learning:
            self.periods.flag_untrusted(flags, weightings)
        return weightings
