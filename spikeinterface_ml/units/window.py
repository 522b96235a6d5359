"""The samples that a template covers. Stored templates have these lengths: a change needs a new format version."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..core import simd

# Tuned: spikes start about 0.7 ms before their peak, and there must be room to shift them.
_BEFORE_MS = 1.0
_MATCHED_BEFORE_MS = 0.7
# Most of a template must be scored, or a wrong fit would add more to the residual than it takes, and start a chain of
# others. Derived: a stream has this much more of a spike by the time that it is final.
_LONG_MATCHED_MS = 0.8
MATCHED_STEP = 4  # the kernel that scores a template takes this many samples at a time


@dataclass(frozen=True)
class Window:
    """A template is subtracted whole, but scored on its first part only, so that a spike is decided early."""

    rate_hz: float
    matched_after_ms: float
    after_ms: float
    stretch: float = 1.0  # lengthens every part, for unusually wide spikes
    is_long: bool = False  # twice as long at both ends, for a recording in which some cell needs it

    def samples(self, duration_ms: float) -> int:
        return round(duration_ms * self.stretch * self.rate_hz / 1000)

    @property
    def before(self) -> int:
        """The index of the spike's time."""
        return self.samples(_BEFORE_MS) * (2 if self.is_long else 1)

    @property
    def length(self) -> int:
        """What is subtracted."""
        return simd.padded(self.samples(_BEFORE_MS) + self.samples(self.after_ms)) * (2 if self.is_long else 1)

    def for_templates(self, waveforms: np.ndarray) -> "Window":
        """The long one, if they are too long for this one."""
        return replace(self, is_long=True) if waveforms.shape[-1] > self.length else self

    @property
    def matched(self) -> slice:
        """What is scored."""
        start = self.before - self.samples(_MATCHED_BEFORE_MS)
        after_ms = self.matched_after_ms + (_LONG_MATCHED_MS if self.is_long else 0)
        steps = math.ceil(self.samples(_MATCHED_BEFORE_MS + after_ms) / MATCHED_STEP)
        return slice(start, start + steps * MATCHED_STEP)
