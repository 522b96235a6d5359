"""The blocks that pass through a stream."""

from typing import NamedTuple, Protocol

import numpy as np

from ..signal.spans import Weighting
from ..units.matching.work import Work
from .detector_shape import step_samples

HOP_STEPS = 5  # the stream advances by this many of the detector's steps, about 1 ms
HISTORY_ROOM = 256  # samples: several hops, but few enough to stay in the cache


def hop_samples(rate_hz: float) -> int:
    return HOP_STEPS * step_samples(rate_hz)


class ScoredBlock(NamedTuple):
    """Whole hops of signal, from the sample numbered `first`."""

    first: int
    raw: np.ndarray
    filtered: np.ndarray
    flags: np.ndarray | None  # None if all are GOOD
    weightings: tuple[Weighting, ...]
    altered_from: float  # see `Cleaned`
    logits: np.ndarray

    def part(self, start: int, stop: int) -> "ScoredBlock":
        """Whole hops of its rows."""
        rows = slice(start, stop)
        return self._replace(
            first=self.first + start,
            raw=self.raw[rows],
            filtered=self.filtered[rows],
            flags=None if self.flags is None else self.flags[rows],
            weightings=tuple(each._replace(row=each.row - start) for each in self.weightings),
            logits=self.logits[rows],
        )


class NewUnit(NamedTuple):
    first_sample: int  # from which it is sought
    main_channel: int
    rate_hz: float


class Assigner(Protocol):
    """Turns the detector's output into spikes."""

    lag: int  # the samples that must follow a spike before it is final
    new_units: list[NewUnit]  # so far; their indices follow the model's
    moves: list[tuple[int, int]]  # each unit and its new main channel, whenever the tissue has taken one far

    @property
    def lost_channels(self) -> np.ndarray:
        """Where the tissue's motion could not be followed, at any time so far."""

    @property
    def work(self) -> Work: ...

    def set_late(self, is_late: bool) -> None:
        """While it is, work that can be left out is."""

    def __call__(self, block: ScoredBlock) -> tuple[np.ndarray, np.ndarray]:
        """The samples and units of the spikes that became final, in order of sample and then of unit."""
