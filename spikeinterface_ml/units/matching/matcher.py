"""Matching along one signal: the buffer around the kernels, and which of their spikes are reported."""

from typing import NamedTuple

import numpy as np

from ...core import memory, simd
from ...core.simd import LANES
from ...signal.peaks import Peaks
from ...signal.spans import Weighting
from ..bank import Bank
from .compiler import entry_kernel
from .packed import PackedBank, change_sizes, joined, pack, template_samples, weigh_channels, with_replaced
from .pursuit import pursue
from .rules import Rules
from .state import FINAL_SPIKE, join_spikes, new_state
from .strangers import extended
from .trials import NO_TRIALS, Trials, queued
from .work import Work

_SPARE_HOPS = 16  # the buffer is shifted back once in this many
_SAFETY_SAMPLES = 8 * LANES  # the kernels do not check bounds: this exceeds how far any fit can wander
_ALREADY_THERE = np.empty((0, 0), np.float32)


def row_length(samples: int) -> int:
    """Rows of an odd number of vectors do not all fall on the same lines of the CPU's cache."""
    return simd.padded(samples) | LANES


@entry_kernel
def _shift_back(residual: np.ndarray, shift: int, kept: int, out: np.ndarray) -> None:
    """Move `kept` samples from `shift` to the start of `out`, which may be the same array, and clear the rest."""
    for channel in range(len(residual)):
        source = residual[channel, shift:]
        target = out[channel]
        whole = kept - kept % LANES
        for sample in range(0, whole, LANES):  # forwards, so that no value is overwritten before it is read
            simd.store(target, sample, simd.load(source, sample))
        for sample in range(whole, kept):
            target[sample] = source[sample]
        target[kept:] = 0


def samples_kept(rules: Rules) -> int:
    """How far before the newest sample the kernels may read."""
    return rules.settle + 2 * rules.hop + 2 * rules.collision + rules.before + _SAFETY_SAMPLES


def samples_ahead(template_length: int) -> int:
    """How far after it."""
    return template_length + _SAFETY_SAMPLES


class WholeSignal(NamedTuple):
    """A signal that is at hand before matching starts, and becomes the residual without being copied."""

    whitened: np.ndarray  # (channels and a spare one, samples), with room for the kernels on both sides
    start: int  # the column at which matching starts


class Matcher:
    """Finds a bank's spikes in whitened hops. The first sample that it takes in has the number `first_sample`."""

    def __init__(
        self,
        bank: PackedBank,
        rules: Rules,
        *,
        first_sample: int = 0,
        block_samples: int = 0,
        whole: WholeSignal | None = None,
    ) -> None:
        self.rules = rules
        self.bank = bank
        self._first_sample = first_sample
        self._past = samples_kept(rules)
        self._future = samples_ahead(template_samples(bank))
        if whole is None:
            size = self._past + max(block_samples, _SPARE_HOPS * rules.hop) + self._future
            residual = memory.aligned_zeros((len(bank.weights), row_length(size)))
            now = self._past
        else:
            residual, now = whole
        self._state = new_state(bank, residual, now=now, origin=first_sample - now, saved_fits=rules.max_saved_fits)
        self._is_weighted = bool((bank.weights != 1).any())
        self._waiting = NO_TRIALS
        self._spikes = np.empty(0, FINAL_SPIKE)

    @property
    def residual(self) -> np.ndarray:
        """(channels, samples) around the last block."""
        return self._state.residual

    @property
    def origin(self) -> int:
        """The number of the residual's first sample."""
        return int(self._state.progress["origin"])

    @property
    def work(self) -> Work:
        """So far."""
        progress = self._state.progress
        return Work(
            fits=int(progress["fits"]), skipped=self._state.skipped[:-1], hops_behind=int(progress["hops_behind"])
        )

    @property
    def is_behind(self) -> bool:
        """Whether the last hop left out what it could."""
        return bool(self._state.progress["is_behind"])

    def set_late(self, is_late: bool) -> None:
        self._state.progress["is_late"] = is_late

    def rows_of(self, templates: np.ndarray) -> np.ndarray:
        """At the present keyframe."""
        return int(self._state.progress["keyframe"]) * len(self.bank.templates) + templates

    def change_templates(self, templates: np.ndarray, changes: np.ndarray) -> None:
        """Add (templates, slots, rank) amounts of their drift shapes."""
        change_sizes(self.bank, self.rows_of(templates), changes)

    def replace_template(self, template: int, new: Bank) -> None:
        """By the only one of `new`, which may lie on other channels. There must be one keyframe."""
        packed = pack(new, self.bank.noise_variance[:-1], self.rules)
        self.bank = with_replaced(self.bank, template, packed)

    def add_templates(self, extra: PackedBank) -> None:
        """From now on, there is only the present keyframe."""
        state = self._state
        self.bank = joined(self.bank, extra, keyframe=int(state.progress["keyframe"]))
        state.progress["keyframe"] = 0
        state.progress["voters_left"] = 0
        state.open_spikes["row"] = state.open_spikes["template"]
        self._state = state._replace(
            last_final=np.r_[state.last_final, np.full(len(extra.templates), -np.inf)],
            votes=np.zeros(1),
            misfits=extended(state.misfits, extra),
        )

    def push(
        self,
        whitened: np.ndarray = _ALREADY_THERE,
        *,
        start: int = 0,
        samples: int,
        peaks: Peaks | None = None,
        weightings: tuple[Weighting, ...] = (),
    ) -> np.ndarray:
        """Take in a whole number of hops, from the column `start` on. Returns the FINAL_SPIKEs that are now certain.

        Templates are tried at the `peaks`, whose times are whole sample numbers, and at peaks of the residual.
        `weightings`, whose rows are columns of `whitened`, change the bank. With a whole signal, leave `whitened` out.
        """
        self._make_room(samples)
        if peaks is not None:
            hop_start = self._first_sample - self.rules.look_ahead
            self._waiting = queued(self._waiting, peaks, hop_start=hop_start, hop=self.rules.hop)
        if not weightings and not self._is_weighted:
            return self._pursue(whitened, start, start + samples)

        hop = self.rules.hop
        weightings = weightings or (Weighting(0, np.ones(len(self.residual) - 1)),)
        bounds = [start + min(max(round((each.row - start) / hop) * hop, 0), samples) for each in weightings[1:]]
        parts = []
        for weighting, first, stop in zip(weightings, [start, *bounds], [*bounds, start + samples]):
            weigh_channels(self.bank, weighting.weights, keyframe=int(self._state.progress["keyframe"]))
            parts.append(self._pursue(whitened, first, stop))
        self._is_weighted = bool((self.bank.weights != 1).any())
        return np.concatenate(parts)

    def _pursue(self, whitened: np.ndarray, start: int, stop: int) -> np.ndarray:
        trials = self._waiting
        most_per_template = (stop - start + self._past) // self.rules.refractory + 1
        room = len(self.bank.templates) * most_per_template
        if room > len(self._spikes):
            self._spikes = memory.empty((room,), FINAL_SPIKE)
        count, tried = pursue(self.bank, self._state, self.rules, whitened, start, stop, trials, self._spikes)
        self._waiting = Trials(trials.samples[tried:], trials.channels[tried:])
        return join_spikes([self._spikes[:count]])  # a copy

    def _make_room(self, samples: int) -> None:
        """If the block does not fit, shift what is still needed to the start of the buffer, and widen it if need be."""
        progress = self._state.progress
        now = int(progress["now"])
        if now + samples + self._future <= self.residual.shape[1]:
            return
        shift = now - self._past
        kept = self._past + self._future
        before = self.residual
        if kept + samples > before.shape[1]:
            self._state = self._state._replace(residual=memory.aligned_empty((len(before), row_length(kept + samples))))
        _shift_back(before, shift, kept, out=self.residual)
        self._state.open_spikes["time"][: progress["open_count"]] -= shift
        self._state.last_final[:] -= shift
        progress["now"] -= shift
        progress["origin"] += shift
