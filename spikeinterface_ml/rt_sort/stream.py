"""The causal stream. Offline sorting pushes large blocks through this same code."""

from collections.abc import Callable

import numpy as np

from ..core.errors import InputError
from ..signal.filters import CausalFilter, as_floats
from .detector import step_samples
from .matching import HOP_STEPS, Recent, Scored, SequenceAssigner, TemplateAssigner

SPIKE = np.dtype([("sample_index", "int64"), ("unit_index", "int64")])
_LOST_INTERVALS, _LOST_S = 30, 10.0
_RESET_MS = 30.0
_PIECE_HOPS = 200


class Stream:
    """Sorts a signal as it arrives. Make one with ``model.stream()``.

    The spikes do not depend on how the signal is cut into blocks, and come out in order.

    Attributes
    ----------
    look_ahead_ms
        The most signal that must follow a spike before it is reported.
    """

    def __init__(
        self,
        rate_hz: float,
        num_channels: int,
        used: np.ndarray,
        causal_filter: CausalFilter,
        detector: Callable[[np.ndarray, np.ndarray], np.ndarray],
        assigner: TemplateAssigner | SequenceAssigner,
        main_channels: np.ndarray,
        rates_hz: np.ndarray,
    ) -> None:
        self._rate_hz, self._num_channels, self._used = rate_hz, num_channels, used
        self._all_used = np.array_equal(used, np.arange(num_channels))
        self._filter, self._detector, self._assigner = causal_filter, detector, assigner
        self._main_channels, self._hop = main_channels, HOP_STEPS * step_samples(rate_hz)
        self._guard = np.arange(-round(0.5e-3 * rate_hz), min(assigner.lag, round(1.5e-3 * rate_hz)))
        self._flags = Recent(assigner.lag - self._guard[0])
        self._waiting = np.empty((0, len(used)), np.float32)
        self._scored = self._skipped = 0
        self._blanks: list[tuple[int, int]] = []
        self._last_spikes = np.zeros(len(main_channels), np.int64)
        self._patience = np.maximum(_LOST_INTERVALS / rates_hz.clip(1e-9), _LOST_S) * rate_hz
        self.look_ahead_ms = 1000 * (assigner.lag + self._hop) / rate_hz

    @property
    def num_samples(self) -> int:
        """Samples pushed or skipped so far: the number that the next one will get."""
        return self._scored + len(self._waiting) + self._skipped

    @property
    def lost_units(self) -> np.ndarray:
        """Units that have been silent for 30 of their usual intervals, and at least 10 s."""
        return np.flatnonzero(self._scored - self._last_spikes > self._patience)

    def push(self, block: np.ndarray) -> np.ndarray:
        """Take (samples, channels) values as ``get_traces()`` gave them in fitting. NaN marks a missing value.

        Returns the spikes that are now certain, with the fields ``sample_index``, counted from the first sample
        pushed, and ``unit_index``.
        """
        block = np.asarray(block)
        if block.ndim != 2 or block.shape[1] != self._num_channels or block.dtype.kind not in "iuf":
            raise InputError(
                f"A block must be numbers of shape (samples, {self._num_channels}), not {block.dtype} {block.shape}. "
                "Pass all the channels that the model was fitted on, in the same order."
            )
        size = _PIECE_HOPS * self._hop
        if len(block) > size:
            return np.concatenate([self.push(block[start : start + size]) for start in range(0, len(block), size)])
        return self._assign(self._score(as_floats(block if self._all_used else block.take(self._used, axis=1))))

    def blank(self, start_sample: int, stop_sample: int) -> None:
        """Ignore samples that have yet to be pushed, such as those around a stimulus that is about to be given."""
        if stop_sample <= start_sample:
            raise InputError(f"A blank must stop after it starts, but runs from {start_sample} to {stop_sample}.")
        self._blanks.append((int(start_sample), int(stop_sample)))

    def skip(self, num_samples: int) -> np.ndarray:
        """Pass over samples that never arrived, so that later spikes keep their true numbers."""
        if num_samples < 0:
            raise InputError(f"A stream cannot go back {-num_samples} samples. Start a new one.")
        bridged = min(int(num_samples), round(_RESET_MS * self._rate_hz / 1000))
        spikes = self._assign(self._score(np.full((bridged, len(self._used)), np.nan, np.float32)))
        self._skipped += int(num_samples) - bridged
        return spikes

    def flush(self) -> np.ndarray:
        """The spikes of the last few milliseconds. Call it once, when the signal has ended."""
        end, scored_end = self.num_samples, self._scored + len(self._waiting)
        block = self._score(np.full((self._assigner.lag + 2 * self._hop, len(self._used)), np.nan, np.float32))
        if block is not None:
            block.flags[max(scored_end - block.first, 0) :] = 0  # the end of a signal is not a fault
        spikes = self._assign(block)
        return spikes[spikes["sample_index"] < end]

    def _score(self, raw: np.ndarray) -> Scored | None:
        """The first half of the work, which offline sorting gives to a thread of its own."""
        if self._blanks:
            first = self.num_samples
            for blank in list(self._blanks):  # another thread may be adding one
                raw[max(blank[0] - first, 0) : max(blank[1] - first, 0)] = np.nan
                if blank[1] <= first + len(raw):
                    self._blanks.remove(blank)
        raw = np.concatenate([self._waiting, raw]) if len(self._waiting) else raw
        count, first = len(raw) // self._hop * self._hop, self._scored
        raw, self._waiting, self._scored = raw[:count], raw[count:], first + count
        if not count:
            return None
        filtered, flags = self._filter(raw)
        return Scored(first, raw, filtered, flags, self._detector(filtered, raw))

    def _assign(self, block: Scored | None) -> np.ndarray:
        if block is None:
            return np.empty(0, SPIKE)
        samples, units = self._assigner(block)
        flags = self._flags(block.flags)
        if len(samples) and (flags.any() or block.first < self._flags.rows):
            rows = samples[:, None] + (self._guard + self._flags.rows - block.first)
            keep = ~flags[rows, self._main_channels[units, None]].any(axis=1) & (samples >= 0)
            samples, units = samples[keep], units[keep]
        spikes = np.empty(len(samples), SPIKE)
        if len(samples):
            order = np.lexsort((units, samples))
            spikes["sample_index"], spikes["unit_index"] = samples[order] + self._skipped, units[order]
            self._last_spikes[units] = samples
        return spikes
