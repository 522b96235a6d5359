"""The residual: subtracting spikes from it, and looking at what is left."""

from typing import NamedTuple

import numpy as np

from ...core import simd
from ...core.simd import LANES
from ...signal.interpolation import PHASES, TAPS
from .compiler import inlined_kernel, kernel
from .packed import PackedBank, is_strong
from .rules import Rules
from .state import Spike, State

NO_PEAK = -1
_PREFETCHED_SAMPLES = 256  # ahead of the search for peaks, and so ahead of all that a fit reads


class LocalResidual(NamedTuple):
    """What remains around a subtracted spike."""

    energy: float  # beyond that of the noise
    energy_sd: float  # the standard deviation of that figure in pure noise
    peak_channel: int
    peak_time: int


@inlined_kernel
def read_between_samples(
    traces: np.ndarray, channel: int, start: float, length: int, phase_kernels: np.ndarray, out: np.ndarray
) -> None:
    """A row of `traces` from a time between samples. `length` is a multiple of 16."""
    whole, phase = divmod(round(start * PHASES), PHASES)
    at = channel * traces.shape[1] + whole - TAPS // 2 + 1
    values = simd.load(traces, at)
    for sample in range(0, length, LANES):
        later = simd.load(traces, at + sample + LANES)
        simd.store(out, sample, simd.correlate(phase_kernels, phase * TAPS, values, later))
        values = later


@kernel
def _delay_template(bank: PackedBank, state: State, row: int, phase: int, entry: int) -> None:
    _, slots, length = bank.waveforms.shape
    padded = state.delayed.padded
    for slot in range(slots):
        for sample in range(0, length, LANES):
            values = simd.load(bank.waveforms, (row * slots + slot) * length + sample)
            simd.store(padded, slot * padded.shape[1] + LANES + sample, values)
    for slot in range(slots):
        out = state.delayed.waveforms[entry, slot]
        read_between_samples(padded, slot, LANES - phase / PHASES, length, state.phase_kernels, out=out)


@kernel
def _add_template(bank: PackedBank, state: State, rules: Rules, row: int, time: float, factor: float) -> None:
    residual = state.residual
    delayed = state.delayed
    _, slots, length = bank.waveforms.shape
    phase = round((time - int(time)) * PHASES)
    entry = row % len(delayed.keys)
    key = (bank.rows[row].version * len(bank.rows) + row) * PHASES + phase
    if delayed.keys[entry] != key:
        delayed.keys[entry] = key
        _delay_template(bank, state, row, phase, entry)

    factors = simd.splat(factor)
    for slot in range(slots):
        channel = bank.support[bank.rows[row].template, slot]
        if channel == len(residual) - 1:  # the spare one: no more slots are used
            break
        at = channel * residual.shape[1] + int(time) - rules.before
        for sample in range(0, length, LANES):
            values = simd.load(delayed.waveforms, (entry * slots + slot) * length + sample)
            simd.store(residual, at + sample, simd.multiply_add(values, factors, simd.load(residual, at + sample)))


@kernel
def subtract_spike(bank: PackedBank, state: State, rules: Rules, spike: Spike) -> None:
    _add_template(bank, state, rules, spike.row, spike.time, factor=-spike.amplitude)


@kernel
def put_back_spike(bank: PackedBank, state: State, rules: Rules, spike: Spike) -> None:
    _add_template(bank, state, rules, spike.row, spike.time, factor=spike.amplitude)


@kernel
def residual_around(bank: PackedBank, state: State, rules: Rules, spike: Spike) -> LocalResidual:
    """On the template's strong channels, over the body of the spike: from 0.5 ms before to 0.67 ms after its time."""
    template = bank.rows[spike.row].template
    start = int(spike.time) - rules.before // 2
    stop = int(spike.time) + 2 * rules.before // 3
    energy = 0.0
    variance = 0.0
    peak_square = -1.0
    peak_channel = 0
    peak_time = int(spike.time)
    for slot in range(bank.support.shape[1]):
        if not is_strong(bank, spike.row, slot):
            continue
        channel = bank.support[template, slot]
        for sample in range(start, stop):
            square = state.residual[channel, sample] ** 2
            energy += square - bank.noise_variance[channel]
            variance += 2 * bank.noise_variance[channel]
            if square > peak_square:
                peak_square = square
                peak_channel = channel
                peak_time = sample
    return LocalResidual(energy=energy, energy_sd=np.sqrt(variance), peak_channel=peak_channel, peak_time=peak_time)


@inlined_kernel
def residual_peak(bank: PackedBank, state: State, rules: Rules, channel: int, start: int) -> int:
    """The time of a hop's largest value on a channel, if it passes the threshold and nothing larger follows soon."""
    residual = state.residual
    squared_threshold = rules.residual_threshold**2 * bank.noise_variance[channel]
    # Most hops have nothing above the threshold, which vectors find out quickly.
    excess = simd.zeros()
    for sample in range(start, start + rules.hop, LANES):
        values = simd.load(residual, channel * residual.shape[1] + sample)
        simd.prefetch(residual, channel * residual.shape[1] + sample + _PREFETCHED_SAMPLES)
        excess = simd.add(excess, simd.relu(simd.multiply_add(values, values, simd.splat(-squared_threshold))))
    if simd.total(excess) == 0:
        return NO_PEAK

    peak = start
    for sample in range(start, start + rules.hop):
        if abs(residual[channel, sample]) > abs(residual[channel, peak]):
            peak = sample
    for sample in range(peak, peak + rules.look_ahead // 2):
        if abs(residual[channel, sample]) > abs(residual[channel, peak]):
            return NO_PEAK
    return peak if residual[channel, peak] ** 2 > squared_threshold else NO_PEAK
