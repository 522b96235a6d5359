"""The paper's way of sorting: each detection's intervals and amplitudes are compared with its root's sequences."""

import numpy as np

from ...signal.history import History
from ...units.matching.work import Work
from ..assignment import Profiles, find_matches, without_repeats
from ..blocks import HISTORY_ROOM, NewUnit, ScoredBlock
from ..context import Context
from ..detections import SILENT_LOGIT, ScoredSignal

_REPEAT_CHAIN = 3  # removing repeats looks twice their window ahead; one more is spare


class SequenceAssigner:
    def __init__(self, profiles: Profiles, context: Context, *, delay: int, gains: np.ndarray) -> None:
        self._profiles = profiles
        self._context = context
        self._baseline = context.new_baseline(gains) if context.params.running_baseline else None
        self._amplitude_delay = 0 if self._baseline is None else self._baseline.delay
        self._score_delay = delay
        self._repeat = context.samples(context.params.repeat_ms)
        self._margin = _REPEAT_CHAIN * int(self._repeat)
        self.lag = max(delay, self._amplitude_delay) + context.finder.reach + 1 + self._margin
        self.new_units: list[NewUnit] = []
        self.moves: list[tuple[int, int]] = []
        self.lost_channels = np.empty(0, np.int64)
        self._kept = self.lag + self._margin + context.finder.reach + 1
        self._amplitudes = History(self._kept, room=HISTORY_ROOM)
        self._logits = History(self._kept, room=HISTORY_ROOM, fill=SILENT_LOGIT)

    @property
    def work(self) -> Work:
        """It fits no templates, and its work is bounded by the detections."""
        return Work(fits=0, skipped=np.zeros(len(self._context.layout), np.int64))

    def set_late(self, is_late: bool) -> None:
        """The paper's steps have none that could be left out."""

    def __call__(self, block: ScoredBlock) -> tuple[np.ndarray, np.ndarray]:
        amplitudes = block.filtered if self._baseline is None else self._baseline(block.raw)
        signal = ScoredSignal(
            traces=self._amplitudes.prepend_to(amplitudes),
            logits=self._logits.prepend_to(block.logits),
            delay=self._score_delay - self._amplitude_delay,
        )
        first_sample = block.first - self._kept - self._amplitude_delay  # of the traces
        start = block.first - self.lag - first_sample
        stop = start + len(amplitudes)
        detections = self._context.finder.detections(signal, start=start - self._margin, stop=stop + self._margin)

        matches = find_matches(detections, self._profiles, self._context)
        times = detections.times[matches.detections]
        roots = detections.channels[matches.detections]
        is_kept = without_repeats(times, roots, matches.costs, are_rivals=self._context.are_inner, reach=self._repeat)
        is_kept &= (times >= start) & (times < stop)
        kept = np.flatnonzero(is_kept)
        kept = kept[np.lexsort((matches.sequences[kept], times[kept]))]
        return times[kept] + first_sample, matches.sequences[kept]
