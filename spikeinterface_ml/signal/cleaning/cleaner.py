"""The steps that follow the filter, offline and live."""

from dataclasses import dataclass

import numpy as np

from ..filters import GOOD
from ..spans import Weighting, weighted_rows
from .hum import LiveHum
from .reference import Reference
from .slow_waves import SlowWaves


@dataclass
class Cleaner:
    """For one stretch of signal, in one block or in many. A step that is None has nothing to do."""

    hum: LiveHum | None = None  # a recording's is subtracted as it is read, which also suits its gaps
    reference: Reference | None = None
    slow_waves: SlowWaves | None = None

    def clean(self, traces: np.ndarray, flags: np.ndarray, weightings: tuple[Weighting, ...]) -> None:
        """The next filtered (samples, channels), in place."""
        if self.hum is not None:
            self.hum.subtract(traces, flags)
        for rows, weighting in weighted_rows(weightings, len(traces)):
            traces[rows] *= weighting.factors
        if self.reference is not None:
            self.reference.subtract(traces, flags, weightings)
        if self.slow_waves is not None:
            self.slow_waves.subtract(traces)
        for rows, weighting in weighted_rows(weightings, len(traces)):
            flags[rows, weighting.weights == 0] = GOOD  # the spikes there are found on the other channels
