"""What is done to a recording as it is read. Each step gives the same values however the reads are cut."""

from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np

from ..filters import ARTEFACT
from ..spans import Span, Weighting
from .channel_periods import ChannelPeriods
from .patches import Patches
from .reference import Reference


class Correction(Protocol):
    def touches(self, span: Span) -> bool: ...

    def subtract(self, raw: np.ndarray, span: Span) -> None:
        """From the (samples, channels) values of a span, in place."""


@dataclass(frozen=True)
class Plan:
    """In the order in which the steps are taken. The default does nothing."""

    corrections: tuple[Correction, ...] = ()
    masks: Patches = field(default_factory=Patches.none)
    max_bridged_step: float = np.inf  # see CausalFilter
    # These two follow the filter.
    periods: ChannelPeriods | None = None
    reference: Reference | None = None

    def for_learning(self) -> "Plan":
        return self if self.periods is None else replace(self, periods=self.periods.for_learning())

    def adding(self, *corrections: Correction) -> "Plan":
        return replace(self, corrections=self.corrections + corrections)

    def without(self, correction: Correction) -> "Plan":
        return replace(self, corrections=tuple(each for each in self.corrections if each is not correction))

    def correct_filtered(self, traces: np.ndarray, flags: np.ndarray, span: Span) -> tuple[Weighting, ...]:
        self.masks.fill(flags, span, ARTEFACT)
        weightings = () if self.periods is None else self.periods.rescale(traces, flags, span)
        if self.reference is not None:
            self.reference.subtract(traces, flags, weightings)
        if self.periods is not None and self.periods.is_for_learning:
            self.periods.flag_untrusted(flags, weightings)
        return weightings
