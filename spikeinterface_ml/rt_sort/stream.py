"""The causal stream. Offline sorting pushes large blocks through this same code."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from ..core.errors import Faults, InputError, logger
from ..core.jobs import available_cores
from ..pipeline.model import Fitted
from ..signal.filters import GOOD, as_floats
from .accounts import Accounts
from .blocks import Assigner, NewUnit, ScoredBlock, hop_samples
from .fronts import Front
from .lost_units import longest_silences_s
from .masks import RecentMasks
from .params import RTSortParams

_STREAM_SPIKE = np.dtype([("sample_index", "int64"), ("unit_index", "int64")])
_RESET_MS = 30.0  # after so many missing samples nothing is left of the signal before, so the rest need no work
_REVIEW_S = 0.25
_PIECE_HOPS = 200  # a larger block is taken in pieces, which bounds the memory
_SHARED_PART_VALUES = 50_000  # chosen: about half a millisecond of work, well above what handing it over takes


class Stream:
    """Sorts a signal as it arrives. Make one with ``model.stream()``.

    The spikes do not depend on how the signal is cut into blocks, and come out in order.

    Attributes
    ----------
    look_ahead_ms
        The most signal that must follow a spike before it is reported.
    faults
        Counts of what was masked, rescaled or left unexplained. The first of each kind is logged as a warning.
    new_units
        The cells that the stream has learnt, each as a dictionary with its ``unit_index``, its ``main_channel_id``, its
        ``group``, and the ``sample_index`` from which it is sought. Each is logged as a warning too.
    """

    def __init__(
        self,
        fitted: Fitted[RTSortParams],
        *,
        front: Front,
        detector: Callable[[np.ndarray, np.ndarray], np.ndarray],
        assigner: Assigner,
        unit_rates_hz: np.ndarray,
        faults: Faults,
        accounts: Accounts | None,
    ) -> None:
        rate_hz = fitted.calibration.rate_hz
        self._rate_hz = rate_hz
        self._calibration = fitted.calibration
        self._num_channels = len(fitted.calibration.channel_ids)
        self._used = np.array(fitted.calibration.used)
        self._uses_all_in_order = np.array_equal(self._used, np.arange(self._num_channels))
        self._hop = hop_samples(rate_hz)
        self.look_ahead_ms = 1000 * (assigner.lag + self._hop) / rate_hz

        self.faults = faults
        self.new_units: list[dict[str, Any]] = []
        self._accounts = accounts
        self._skipped_peaks = 0
        self._hops_behind = 0
        self._move_count = 0
        self._front = front
        self._detector = detector
        self._assigner = assigner
        self._helper = ThreadPoolExecutor(1, thread_name_prefix="detector") if available_cores() > 1 else None

        self._waiting = np.empty((0, len(self._used)), np.float32)  # less than a hop
        self._scored = 0
        self._next_review = 0.0
        self._skipped = 0
        self._blanks: list[tuple[int, int]] = []

        self._masks = RecentMasks(lag=assigner.lag, rate_hz=rate_hz)
        self._main_channels = fitted.main_channels.copy()

        self._last_spikes = np.zeros(len(fitted.main_channels), np.int64)
        self._longest_silences = longest_silences_s(unit_rates_hz) * rate_hz

    @property
    def num_units(self) -> int:
        """The model's, and the new ones so far."""
        return len(self._main_channels)

    @property
    def num_samples(self) -> int:
        """Samples pushed or skipped so far: the number that the next one will get."""
        return self._scored + len(self._waiting) + self._skipped

    @property
    def lost_units(self) -> np.ndarray:
        """Units that have been silent for 30 of their usual intervals, and at least 10 s."""
        return np.flatnonzero(self._scored - self._last_spikes > self._longest_silences)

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
        if not self._uses_all_in_order:
            block = block.take(self._used, axis=1)
        spikes = self._sort(block)
        if self._scored >= self._next_review:
            self._review()
        return spikes

    def _sort(self, block: np.ndarray) -> np.ndarray:
        """A large block is cut into parts. Another core then cleans and scores each while the last is matched."""
        size = -(-_SHARED_PART_VALUES // (block.shape[1] * self._hop)) * self._hop
        if self._helper is None or len(block) < 2 * size:
            return self._assign(self._score(as_floats(block)))
        parts = [block[start : start + size] for start in range(0, len(block), size)]
        scored = self._helper.map(lambda part: self._score(as_floats(part)), parts)
        return np.concatenate([self._assign(part) for part in scored])

    def _set_late(self, is_late: bool) -> None:
        self._assigner.set_late(is_late)

    def _review(self) -> None:
        """Report what went unsorted."""
        self._next_review = self._scored + _REVIEW_S * self._rate_hz
        if self._accounts is not None:
            self._accounts.check(self._front.large_peaks, certain_until=self._scored - self._assigner.lag - self._hop)
        work = self._assigner.work
        skipped = int(work.skipped.sum()) - self._skipped_peaks
        if skipped:
            self.faults.report("limited_work", "too many peaks to try them all; spikes are missed", count=skipped)
            self._skipped_peaks += skipped
        behind = (work.hops_behind - self._hops_behind) * self._hop
        if behind:
            self.faults.report("hurried_samples", "a backlog formed; some overlapping spikes are missed", count=behind)
            self._hops_behind = work.hops_behind
        if len(self._assigner.lost_channels) and "lost_tissue" not in self.faults:
            self.faults.report("lost_tissue", "most cells fit the model at no shift of the tissue; its units are wrong")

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
        spikes = self._assign(self._score(self._missing(bridged)))
        self._skipped += int(num_samples) - bridged
        if num_samples > bridged:
            self._front.skip(int(num_samples) - bridged)
        return spikes

    def flush(self) -> np.ndarray:
        """The spikes of the last few milliseconds. Call it once, when the signal has ended."""
        end = self.num_samples
        end_without_skips = end - self._skipped
        block = self._score(self._missing(self._assigner.lag + 2 * self._hop))
        if block is not None and block.flags is not None:
            block.flags[max(end_without_skips - block.first, 0) :] = GOOD  # the end of a signal is not a fault
        spikes = self._assign(block)
        return spikes[spikes["sample_index"] < end]

    def _missing(self, samples: int) -> np.ndarray:
        return np.full((samples, len(self._used)), np.nan, np.float32)

    def _apply_blanks(self, raw: np.ndarray) -> None:
        first = self.num_samples
        for start, stop in list(self._blanks):  # another thread may be adding one
            raw[max(start - first, 0) : max(stop - first, 0)] = np.nan
            if stop <= first + len(raw):
                self._blanks.remove((start, stop))

    def _score(self, raw: np.ndarray) -> ScoredBlock | None:
        """The first half of the work, which offline sorting gives to a thread of its own. None if no hop is whole."""
        if self._blanks:
            self._apply_blanks(raw)
        if len(self._waiting):
            raw = np.concatenate([self._waiting, raw])
        count = len(raw) // self._hop * self._hop
        self._waiting = raw[count:]
        if not count:
            return None
        raw = raw[:count]
        first = self._scored
        self._scored += count
        cleaned = self._front(raw, first)
        return ScoredBlock(
            first=first,
            raw=raw,
            filtered=cleaned.traces,
            flags=cleaned.flags,
            weightings=cleaned.weightings,
            altered_from=cleaned.altered_from,
            logits=self._detector(cleaned.traces, raw),
        )

    def _clear_of_masks(
        self, samples: np.ndarray, units: np.ndarray, block: ScoredBlock
    ) -> tuple[np.ndarray, np.ndarray]:
        """The spikes that lie inside the signal, and have no masked sample near them on their main channel."""
        flags = self._masks.flags_with(block)
        if not len(samples) or (flags is None and samples[0] >= 0):
            return samples, units
        is_clear = samples >= 0
        if flags is not None:
            is_clear &= self._masks.are_clear(flags, rows=samples - block.first, channels=self._main_channels[units])
        return samples[is_clear], units[is_clear]

    def _announce(self, unit: NewUnit) -> None:
        channel = self._used[unit.main_channel]
        channel_id = self._calibration.channel_ids[channel]
        logger.warning("new unit: %d, on channel %s", self.num_units, channel_id)
        self.new_units.append(
            {
                "unit_index": self.num_units,
                "sample_index": int(unit.first_sample + self._skipped),
                "main_channel_id": channel_id,
                "group": self._calibration.groups[channel],
            }
        )
        self._main_channels = np.append(self._main_channels, unit.main_channel)
        self._last_spikes = np.append(self._last_spikes, unit.first_sample)
        longest_silence = longest_silences_s(np.array(unit.rate_hz)) * self._rate_hz
        self._longest_silences = np.append(self._longest_silences, longest_silence)
        if self._accounts is not None:
            self._accounts.add_unit(unit.main_channel)

    def _note_moves(self, moves: list[tuple[int, int]]) -> None:
        self._move_count += len(moves)
        for unit, channel in moves:
            self._main_channels[unit] = channel
        if self._accounts is not None:
            self._accounts.add_moves(moves)

    def _assign(self, block: ScoredBlock | None) -> np.ndarray:
        """The second half of the work."""
        if block is None:
            return np.empty(0, _STREAM_SPIKE)
        samples, units = self._assigner(block)
        for unit in self._assigner.new_units[len(self.new_units) :]:
            self._announce(unit)
        if len(self._assigner.moves) > self._move_count:
            self._note_moves(self._assigner.moves[self._move_count :])
        samples, units = self._clear_of_masks(samples, units, block)
        spikes = np.empty(len(samples), _STREAM_SPIKE)
        if len(samples):
            spikes["sample_index"] = samples + self._skipped
            spikes["unit_index"] = units
            self._last_spikes[units] = samples
            if self._accounts is not None:
                self._accounts.add_spikes(samples, units)
        return spikes
