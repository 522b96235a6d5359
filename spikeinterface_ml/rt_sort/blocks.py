"""The blocks that pass through a stream."""

from typing import NamedTuple, Protocol

import numpy as np

from ..signal.spans import Weighting
from ..templates.matching.work import Work
from .detector_shape import step_samples

HOP_STEPS = 5  # the stream advances by this many of the detector's steps, about 1 ms


def hop_samples(rate_hz: float) -> int:
    return HOP_STEPS * step_samples(rate_hz)


class ScoredBlock(NamedTuple):
    """Whole hops of signal, from the sample numbered `first`."""

    first: int
    raw: np.ndarray
    filtered: np.ndarray
    flags: np.ndarray
    weightings: tuple[Weighting, ...]
    logits: np.ndarray


class History:
    """Puts the last `rows` of the earlier blocks before each new one."""

    def __init__(self, rows: int, fill: float = 0) -> None:
        self.rows = rows
        self._fill = fill
        self._tail: np.ndarray | None = None

    def prepend_to(self, block: np.ndarray) -> np.ndarray:
        if self._tail is None:
            self._tail = np.full((self.rows, block.shape[1]), self._fill, block.dtype)
        joined = np.concatenate([self._tail, block])
        self._tail = joined[-self.rows :]
        return joined


class Assigner(Protocol):
    """Turns the detector's output into spikes."""

    lag: int  # the samples that must follow a spike before it is final

    @property
    def work(self) -> Work: ...

    def __call__(self, block: ScoredBlock) -> tuple[np.ndarray, np.ndarray]:
        """The samples and units of the spikes that became final."""
