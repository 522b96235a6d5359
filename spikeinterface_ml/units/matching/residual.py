"""The residual: subtracting spikes from it, and looking at what is left."""

from typing import NamedTuple

import numpy as np

from ...core import simd
from ...core.simd import LANES
from ...signal.interpolation import PHASES, TAPS
from ..bank import DRIFT_RANK
from .compiler import inlined_kernel, kernel
from .factors import ZEROS_BEFORE
from .packed import PackedBank, is_strong, template_samples
from .rules import Rules
from .state import Spike, State

NO_PEAK = -1
_LEAST_PEAK_LEFT = 1.8  # in units of the noise. Tuned: a spike that can be found nearly always has more
_PREFETCHED_SAMPLES = 256  # ahead of the search for peaks, and so ahead of all that a fit reads


class LocalResidual(NamedTuple):
    """What remains around a subtracted spike."""

    energy: float  # beyond that of the noise
    energy_sd: float  # the standard deviation of that figure in pure noise
    peak_channel: int
    peak_time: int


@inlined_kernel
def read_between_samples(
    traces: np.ndarray, start: float, length: int, phase_kernels: np.ndarray, out: np.ndarray, to: int
) -> None:
    """From a time between samples. `start` and `to` are flat offsets, and `length` is a multiple of 16."""
    whole, phase = divmod(round(start * PHASES), PHASES)
    at = whole - TAPS // 2 + 1
    values = simd.load(traces, at)
    for sample in range(0, length, LANES):
        later = simd.load(traces, at + sample + LANES)
        simd.store(out, to + sample, simd.correlate(phase_kernels, phase * TAPS, values, later))
        values = later


@kernel
def _add_template(bank: PackedBank, state: State, rules: Rules, row: int, time: float, factor: float) -> None:
    """Three shapes at a time. They are delayed so as to start on a line of the CPU's cache."""
    residual = state.residual
    delayed = state.scratch
    stride = delayed.shape[1]
    template = bank.rows[row].template
    length = template_samples(bank) + LANES
    first = (int(time) - rules.before) // LANES * LANES
    delay = time - rules.before - first
    scale = np.float32(factor)
    for rank in range(0, bank.templates[template].ranks, DRIFT_RANK):
        for index in range(DRIFT_RANK):
            start = (template * bank.shapes.shape[1] + rank + index) * bank.shapes.shape[2] + ZEROS_BEFORE - delay
            read_between_samples(bank.shapes, start, length, state.phase_kernels, delayed, index * stride)
        for slot in range(bank.support.shape[1]):
            channel = bank.support[template, slot]
            if channel == len(residual) - 1:  # the spare one: no more slots are used
                break
            size0 = simd.splat(scale * bank.sizes[row, rank, slot])
            size1 = simd.splat(scale * bank.sizes[row, rank + 1, slot])
            size2 = simd.splat(scale * bank.sizes[row, rank + 2, slot])
            at = channel * residual.shape[1] + first
            for sample in range(0, length, LANES):
                values = simd.multiply_add(simd.load(delayed, sample), size0, simd.load(residual, at + sample))
                values = simd.multiply_add(simd.load(delayed, stride + sample), size1, values)
                values = simd.multiply_add(simd.load(delayed, 2 * stride + sample), size2, values)
                simd.store(residual, at + sample, values)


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
def is_peak_left(bank: PackedBank, state: State, channel: int, time: int) -> bool:
    """Of a detector's peak. Many are the other lobes and channels of a spike that is already subtracted."""
    values = simd.load(state.residual, channel * state.residual.shape[1] + time - LANES // 2)
    return simd.any_above(simd.multiply(values, values), _LEAST_PEAK_LEFT**2 * bank.noise_variance[channel])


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
