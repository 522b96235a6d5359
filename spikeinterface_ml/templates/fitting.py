"""Kernels for one spike: scoring templates, subtracting them, and adapting them."""

from typing import NamedTuple

import numpy as np
from numba import njit

from ..core import simd
from ..core.simd import LANES
from ..signal.interpolation import KERNELS, PHASES, TAPS
from .bank import DRIFT_RANK, Packed, Rules

# Nothing here allocates, so numba's reference counting is left out: it would cost more than the arithmetic.
entry = njit(cache=True, nogil=True, error_model="numpy", _nrt=False)
# Called only from other kernels. Python wrappers for their many arrays would double the time to compile.
kernel = njit(error_model="numpy", _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)
TIME, ROW, AMPLITUDE, GAIN, EXCESS, IS_GOOD, SAMPLE = range(COLUMNS := 7)
STRONG_SHARE = 0.12
MIN_AMPLITUDE, MAX_AMPLITUDE = 0.5, 1.8


class Work(NamedTuple):
    """The state along one signal. Times are indices into `residual`."""

    residual: np.ndarray
    open_spikes: np.ndarray  # subtracted, but not yet final
    counts: np.ndarray  # open spikes, keyframe, and spikes still to vote on the keyframe
    last_final: np.ndarray
    votes: np.ndarray
    dots: np.ndarray
    scratch: np.ndarray
    kernels: np.ndarray


def new_work(bank: Packed, samples: int, voters: int) -> Work:
    channels, (count, _), length = len(bank.variance), bank.support.shape, bank.waveforms.shape[2]
    keyframes = len(bank.waveforms) // max(count, 1)
    return Work(
        residual=np.zeros((channels, samples), np.float32),
        open_spikes=np.zeros((16 + 4 * channels, 3)),
        counts=np.array([0, 0, voters if keyframes > 1 else 0]),
        last_final=np.full(count, -np.inf),
        votes=np.zeros(max(keyframes, 1)),
        dots=np.zeros(LANES, np.float32),
        scratch=np.zeros(length + 4 * LANES, np.float32),
        kernels=KERNELS,
    )


@kernel
def refresh(bank: Packed, rules: Rules, row: int) -> None:
    """Work out a template's energies. Channels with next to none are left out of the comparison."""
    template, largest, main = row % len(bank.support), 1e-9, 0
    for slot in range(bank.support.shape[1]):
        energy = 0.0
        for sample in range(rules.matched_start, rules.matched_stop):
            energy += bank.waveforms[row, slot, sample] ** 2
        bank.channel_energy[row, slot] = energy
        if energy > largest:
            largest, main = energy, slot
    total = 1e-9
    for slot in range(bank.support.shape[1]):
        bank.share[template, bank.support[template, slot]] = bank.channel_energy[row, slot] / largest
        if bank.channel_energy[row, slot] < min(0.02 * largest, 0.5 + 0.001 * largest):
            bank.channel_energy[row, slot] = 0.0
        total += bank.channel_energy[row, slot]
    bank.summary[row, 0], bank.summary[row, 1], bank.summary[row, 2] = total, largest, bank.support[template, main]


@kernel
def _scan(bank: Packed, work: Work, rules: Rules, row: int, first: int) -> None:
    """The template's dot products with the residual at 16 consecutive times."""
    residual, waveforms, template = work.residual, bank.waveforms, row % len(bank.support)
    a, b, c, d = simd.zeros(), simd.zeros(), simd.zeros(), simd.zeros()
    for slot in range(waveforms.shape[1]):
        if bank.channel_energy[row, slot] > 0:
            at = bank.support[template, slot] * residual.shape[1] + first - rules.before
            own = (row * waveforms.shape[1] + slot) * waveforms.shape[2]
            for i in range(rules.matched_start, rules.matched_stop, 4):
                a = simd.multiply_add(simd.load(residual, at + i), simd.repeat(waveforms, own + i), a)
                b = simd.multiply_add(simd.load(residual, at + i + 1), simd.repeat(waveforms, own + i + 1), b)
                c = simd.multiply_add(simd.load(residual, at + i + 2), simd.repeat(waveforms, own + i + 2), c)
                d = simd.multiply_add(simd.load(residual, at + i + 3), simd.repeat(waveforms, own + i + 3), d)
    simd.store(work.dots, 0, simd.add(simd.add(a, b), simd.add(c, d)))


@kernel
def _dot_between(work: Work, phases: int) -> float:
    lane, phase, dot = phases // PHASES, phases % PHASES, 0.0
    for tap in range(TAPS):
        dot += work.kernels[phase, tap] * work.dots[lane - TAPS // 2 + 1 + tap]
    return dot


@kernel
def _gain(bank: Packed, row: int, dot: float, amplitude: float) -> float:
    """The energy that a spike explains, less the cost of an unusual size or a rare unit."""
    template = row % len(bank.support)
    explained = amplitude * (2 * dot - amplitude * bank.summary[row, 0])
    return explained - bank.stiffness[template] * (amplitude - 1) ** 2 + bank.bias[template]


@kernel
def _amplitude(bank: Packed, row: int, dot: float) -> float:
    stiffness = bank.stiffness[row % len(bank.support)]
    return min((dot + stiffness) / (bank.summary[row, 0] + stiffness), MAX_AMPLITUDE)


@kernel
def gain_at(bank: Packed, work: Work, rules: Rules, row: int, time: float, amplitude: float) -> float:
    first = int(time) - LANES // 2
    _scan(bank, work, rules, row, first)
    return _gain(bank, row, _dot_between(work, round((time - first) * PHASES)), amplitude)


@kernel
def _best_lane(work: Work, first: int, stop: int) -> int:
    best = first
    for lane in range(first + 1, stop):
        best = lane if work.dots[lane] > work.dots[best] else best
    return best


@kernel
def fit(bank: Packed, work: Work, rules: Rules, row: int, centre: int, bar: float) -> tuple[float, float, float]:
    """The best gain, time and amplitude of one template near `centre`; a gain of -inf if it cannot beat `bar`."""
    first = centre - LANES // 2
    _scan(bank, work, rules, row, first)
    lane = _best_lane(work, 0, LANES)
    hope = 1.15 * work.dots[lane]
    if hope <= 0 or _gain(bank, row, hope, _amplitude(bank, row, hope)) <= bar:
        return -np.inf, 0.0, 0.0
    if not 4 <= lane < 11:
        first += lane - LANES // 2
        _scan(bank, work, rules, row, first)
        lane = _best_lane(work, 4, 11)
    left, middle, right = work.dots[lane - 1], work.dots[lane], work.dots[lane + 1]
    offset = 0.5 * (right - left) / max(2 * middle - left - right, 1e-9)
    phases = round((lane + (min(max(offset, -0.5), 0.5) if offset == offset else 0.0)) * PHASES)
    dot = _dot_between(work, phases)
    amplitude = _amplitude(bank, row, dot)
    return (
        (_gain(bank, row, dot, amplitude) if amplitude >= MIN_AMPLITUDE else -np.inf),
        first + phases / PHASES,
        amplitude,
    )


@kernel
def subtract(bank: Packed, work: Work, rules: Rules, row: int, time: float, amplitude: float) -> None:
    residual, scratch, length = work.residual, work.scratch, bank.waveforms.shape[2]
    phase, template = round((time - int(time)) * PHASES), row % len(bank.support)
    factor = simd.splat(-amplitude)
    simd.store(scratch, 0, simd.zeros())
    simd.store(scratch, LANES + length, simd.zeros())
    for slot in range(bank.support.shape[1]):
        if bank.support[template, slot] == len(residual) - 1:
            break
        for sample in range(0, length, LANES):
            simd.store(
                scratch,
                LANES + sample,
                simd.load(bank.waveforms, (row * bank.support.shape[1] + slot) * length + sample),
            )
        at = bank.support[template, slot] * residual.shape[1] + int(time) - rules.before
        for sample in range(0, length, LANES):
            moved = simd.zeros()
            for tap in range(TAPS):
                earlier = simd.load(scratch, LANES + sample + TAPS // 2 - 1 - tap)
                moved = simd.multiply_add(earlier, simd.repeat(work.kernels, phase * TAPS + tap), moved)
            simd.store(residual, at + sample, simd.multiply_add(moved, factor, simd.load(residual, at + sample)))


@kernel
def align(traces: np.ndarray, channel: int, start: float, kernels: np.ndarray, length: int, out: np.ndarray) -> None:
    """A row of `traces` from a time between samples. `length` is a multiple of 16."""
    phases = round(start * PHASES)
    at = channel * traces.shape[1] + phases // PHASES - TAPS // 2 + 1
    for sample in range(0, length, LANES):
        value = simd.zeros()
        for tap in range(TAPS):
            weight = simd.repeat(kernels, phases % PHASES * TAPS + tap)
            value = simd.multiply_add(simd.load(traces, at + sample + tap), weight, value)
        simd.store(out, sample, value)


@kernel
def leftover(bank: Packed, work: Work, rules: Rules, row: int, time: float) -> tuple[float, float, int, int]:
    """What remains around a subtracted spike: the energy beyond the noise, that figure's own noise, and its peak."""
    template, excess, spread, peak, peak_channel, peak_time = row % len(bank.support), 0.0, 0.0, -1.0, 0, int(time)
    for slot in range(bank.support.shape[1]):
        if bank.channel_energy[row, slot] >= STRONG_SHARE * bank.summary[row, 1]:
            channel = bank.support[template, slot]
            for sample in range(int(time) - rules.before // 2, int(time) + 2 * rules.before // 3):
                energy = work.residual[channel, sample] ** 2
                excess += energy - bank.variance[channel]
                spread += 2 * bank.variance[channel]
                if energy > peak:
                    peak, peak_channel, peak_time = energy, channel, sample
    return excess, np.sqrt(spread), peak_channel, peak_time


@kernel
def adapt(bank: Packed, work: Work, rules: Rules, row: int, time: float, amplitude: float, rate: float) -> None:
    """Move a template towards one of its spikes, along its few drift shapes only, so that little noise gets in."""
    template, (_, width, length), scratch = row % len(bank.support), bank.waveforms.shape, work.scratch
    for slot in range(width):
        if bank.support[template, slot] == len(work.residual) - 1:
            break
        own = (row * width + slot) * length
        align(work.residual, bank.support[template, slot], time - rules.before, work.kernels, length, scratch)
        for sample in range(length):  # later samples may not have arrived yet
            seen = scratch[sample] if sample < rules.matched_stop else 0.0
            scratch[sample] = seen + (amplitude - 1) * bank.waveforms[row, slot, sample]
        for shape in range(template * DRIFT_RANK * length, (template + 1) * DRIFT_RANK * length, length):
            dot = simd.zeros()
            for sample in range(0, length, LANES):
                dot = simd.multiply_add(simd.load(scratch, sample), simd.load(bank.basis, shape + sample), dot)
            step = simd.splat(rate * simd.total(dot))
            for sample in range(0, length, LANES):
                moved = simd.multiply_add(
                    simd.load(bank.basis, shape + sample), step, simd.load(bank.waveforms, own + sample)
                )
                simd.store(bank.waveforms, own + sample, moved)
    refresh(bank, rules, row)
