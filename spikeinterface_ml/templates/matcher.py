"""Matching along one signal: the buffer around the kernels."""

import numpy as np
from numba import njit

from ..core.simd import LANES
from .bank import Bank, Packed, Rules, Window
from .fitting import COLUMNS, new_work
from .pursuit import OPEN, pursue, refresh_all

NO_EVENTS = np.empty((0, 2), np.int64)
_SPARE_HOPS = 16


def make_rules(
    window: Window,
    hop: int,
    look_ahead: int,
    settle_ms: float,
    min_gain: float,
    residual_threshold: float | None,
    resolve_overlaps: bool,
    follow_drift: bool,
) -> Rules:
    return Rules(
        before=window.before,
        matched_start=window.matched.start,
        matched_stop=window.matched.stop,
        hop=hop,
        look_ahead=look_ahead,
        settle=look_ahead + window.samples(settle_ms),
        refractory=window.samples(0.7),
        overlap=window.samples(0.9),
        min_gain=float(min_gain),
        residual_threshold=np.inf if residual_threshold is None else float(residual_threshold),
        pair_trials=20 if resolve_overlaps else 0,
        adapt_interval=0.15 * window.rate_hz if follow_drift else 0.0,
    )


def prepare(bank: Bank, variance: np.ndarray, rules: Rules, keyframes: slice = slice(None)) -> Packed:
    packed = bank.pack(variance, keyframes)
    refresh_all(packed, rules)
    return packed


class Matcher:
    """Finds a bank's spikes in whitened hops. The first sample pushed has the number `first_sample`."""

    def __init__(self, bank: Packed, rules: Rules, first_sample: int = 0, samples: int = 0) -> None:
        self.bank, self.rules, self._first_sample = bank, rules, first_sample
        # The kernels do not check bounds: these margins exceed how far any fit can wander.
        self._future = bank.waveforms.shape[2] + 8 * LANES
        self._past = rules.settle + 2 * rules.hop + 2 * rules.overlap + rules.before + 8 * LANES
        size = self._past + max(samples, _SPARE_HOPS * rules.hop) + self._future
        self.work = new_work(bank, size | 1, voters=max(60, len(bank.support)))
        self._position, self.origin = self._past, first_sample - self._past
        self._waiting = NO_EVENTS

    def _make_room(self, samples: int) -> None:
        residual, shift = self.work.residual, self._position - self._past
        if self._position + samples + self._future <= residual.shape[1]:
            return
        kept = residual[:, shift : self._position + self._future].copy()
        if kept.shape[1] + samples > residual.shape[1]:
            self.work = self.work._replace(residual=np.empty((len(kept), (kept.shape[1] + samples) | 1), np.float32))
        self.work.residual[:, : kept.shape[1]], self.work.residual[:, kept.shape[1] :] = kept, 0
        self.work.open_spikes[: self.work.counts[OPEN], 0] -= shift
        self.work.last_final[:] -= shift
        self._position, self.origin = self._past, self.origin + shift

    def order(self, samples: np.ndarray, channels: np.ndarray, strengths: np.ndarray) -> np.ndarray:
        """Events as `push` takes them."""
        hops = (samples - self._first_sample + self.rules.look_ahead) // self.rules.hop
        return np.stack([samples, channels], axis=1)[np.lexsort((channels, samples, -strengths, hops))]

    def push(self, white: np.ndarray, samples: int, events: np.ndarray = NO_EVENTS, skip: int = 0) -> np.ndarray:
        """Spikes that became final, with the columns named in `fitting`. `samples` is a whole number of hops."""
        self._make_room(samples)
        events = np.concatenate([self._waiting, events]) if len(self._waiting) else events
        # A template fires at most once in a refractory period.
        span = samples + self._past
        out = np.empty((len(self.bank.support) * (span // self.rules.refractory + 1), COLUMNS))
        count, used = pursue(
            self.bank, self.work, self.rules, white, skip, samples, self._position, self.origin, events, out
        )
        self._position += samples
        self._waiting = events[used:]
        return out[:count].copy()


@njit(cache=True, nogil=True)
def once_per_unit(samples: np.ndarray, units: np.ndarray, last: np.ndarray, refractory: int) -> np.ndarray:
    """Which spikes to keep when two templates of one unit both took the same event. Updates each unit's `last`."""
    keep = np.zeros(len(samples), np.bool_)
    for index in range(len(samples)):
        if samples[index] - last[units[index]] >= refractory:
            keep[index], last[units[index]] = True, samples[index]
    return keep
