"""The two ways in which the stream turns the detector's output into spikes."""

from typing import NamedTuple

import numpy as np

from ..signal.whitening import Whitening
from ..templates.bank import BACKGROUND, Packed, Rules, Window
from ..templates.fitting import IS_GOOD, ROW, SAMPLE
from ..templates.matcher import Matcher, make_rules, once_per_unit
from .assignment import Profiles, candidates, without_repeats
from .detections import RunningBaseline
from .detector import DELAY_STEPS, step_samples
from .params import RTSortParams
from .sequences import Context

HOP_STEPS = 5
_MIN_GAIN = 24.0
_NOTHING = np.empty(0, np.int64)


class Scored(NamedTuple):
    """Whole hops of signal, from the sample numbered `first`."""

    first: int
    raw: np.ndarray
    filtered: np.ndarray
    flags: np.ndarray
    logits: np.ndarray


class Recent:
    """Joins each block to the end of those before it."""

    def __init__(self, rows: int, fill: float = 0) -> None:
        self.rows, self._fill = rows, fill
        self._tail: np.ndarray | None = None

    def __call__(self, block: np.ndarray) -> np.ndarray:
        tail = np.full((self.rows, block.shape[1]), self._fill, block.dtype) if self._tail is None else self._tail
        joined = np.concatenate([tail, block])
        self._tail = joined[-self.rows :]
        return joined


def template_window(rate_hz: float) -> Window:
    return Window(rate_hz, matched_after_ms=1.0, after_ms=3.2)


def template_rules(rate_hz: float, detector_delay: int, params: RTSortParams) -> Rules:
    step = step_samples(rate_hz)
    look_ahead = max(detector_delay, DELAY_STEPS * step) + 1
    switches = params.residual_threshold, params.resolve_overlaps, params.follow_drift
    return make_rules(template_window(rate_hz), HOP_STEPS * step, look_ahead, 0.8, _MIN_GAIN, *switches)


class TemplateAssigner:
    """Tries templates where the detector fires."""

    def __init__(self, context: Context, delay: int, whitening: Whitening, packed: Packed, units: np.ndarray) -> None:
        self._finder, self._delay, self._units = context.finder, delay, units
        self._matcher = Matcher(packed, template_rules(context.rate_hz, delay, context.params))
        self._whiten, self._last = whitening.start(), np.full(units.max(initial=0) + 1, -np.inf)
        self._filtered, self._logits = Recent(kept := delay + 2 * context.finder.reach + 2), Recent(kept, -30)
        self.lag = self._matcher.rules.settle

    def __call__(self, block: Scored) -> tuple[np.ndarray, np.ndarray]:
        """The samples and units of the spikes that became final."""
        count, kept, matcher = len(block.filtered), self._filtered.rows, self._matcher
        start = kept - self._delay - 1
        samples, channels, sizes = self._finder.proposals(
            self._logits(block.logits), self._delay, self._filtered(block.filtered), start, start + count
        )
        spikes = matcher.push(
            self._whiten(block.filtered), count, matcher.order(samples + (block.first - kept), channels, sizes)
        )
        if not len(spikes):
            return _NOTHING, _NOTHING
        samples, units = spikes[:, SAMPLE].astype(np.int64), self._units[spikes[:, ROW].astype(int)]
        keep = np.flatnonzero((spikes[:, IS_GOOD] > 0) & (units != BACKGROUND))
        keep = keep[once_per_unit(samples[keep], units[keep], self._last, matcher.rules.refractory)]
        return samples[keep], units[keep]


class SequenceAssigner:
    """The paper's way: compares each detection's intervals and amplitudes with the sequences of its root."""

    def __init__(self, context: Context, delay: int, profiles: Profiles, gains: np.ndarray) -> None:
        self._context, self._delay, self._profiles = context, delay, profiles
        self._baseline = RunningBaseline(context.rate_hz, gains) if context.params.running_baseline else None
        self._repeat = context.samples(context.params.repeat_ms)
        self._context_samples = 3 * int(self._repeat)
        self.lag = delay + context.finder.reach + 1 + self._context_samples
        kept = self.lag + self._context_samples + context.finder.reach + 1
        self._amplitudes, self._logits = Recent(kept), Recent(kept, -30)

    def __call__(self, block: Scored) -> tuple[np.ndarray, np.ndarray]:
        amplitudes = self._amplitudes(block.filtered if self._baseline is None else self._baseline(block.raw))
        start, stop, extra = self._amplitudes.rows - self.lag, len(amplitudes) - self.lag, self._context_samples
        found = self._context.finder.detections(
            self._logits(block.logits), self._delay, amplitudes, start - extra, stop + extra
        )
        rows, units, costs = candidates(found, self._profiles, self._context)
        times = found.times[rows]
        keep = without_repeats(times, found.channels[rows], costs, self._context.inner, self._repeat)
        keep &= (times >= start) & (times < stop)
        return times[keep] + block.first - self._amplitudes.rows, units[keep]
