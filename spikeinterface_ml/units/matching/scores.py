"""How well one template explains the residual near one time."""

from typing import Any

import numpy as np

from ...core import simd
from ...core.simd import LANES
from ...signal.interpolation import PHASES, TAPS
from ..window import MATCHED_STEP
from .compiler import inlined_kernel, kernel
from .factors import ZEROS_BEFORE
from .packed import PackedBank
from .rules import Rules
from .state import NO_SPIKE, SUMMED_SAMPLES, Spike, State

# Tuned. A smaller spike is more likely another cell's, and a larger one is not this template alone.
MIN_AMPLITUDE = 0.5
_MAX_AMPLITUDE = 1.8
# Tuned. Distant cells often give a gain of up to the first, so only a template that is itself faint may take such.
_GAIN_OF_DISTANT_CELLS = 24.0
_LEAST_GAIN_SHARE = 0.4  # of its energy
# Tuned. A scan is given up when the shapes so far lack more of their part of the dot product than this many standard
# deviations of the noise explain, together with this share of it, which a collision or drift may have taken.
_HOPELESS_NOISE_SDS = 3.0
_HOPELESS_SHARE = 0.3
# Derived: the lanes of a scan that have enough others on both sides to interpolate between.
_FIRST_INNER_LANE = TAPS // 2
_STOP_INNER_LANE = LANES - TAPS // 2 - 1


@inlined_kernel
def _sum_over_channels(bank: PackedBank, state: State, row: int, rank: int, start: int, to: int) -> None:
    """SUMMED_SAMPLES of the residual, each channel at one shape's size there, into the scratch space."""
    residual = state.residual
    template = bank.rows[row].template
    sum0 = sum1 = sum2 = sum3 = sum4 = sum5 = simd.zeros()
    for index in range(bank.rows[row].scored_slots):
        slot = bank.scored_slots[row, index]
        size = simd.splat(bank.sizes[row, rank, slot])
        at = bank.support[template, slot] * residual.shape[1] + start
        sum0 = simd.multiply_add(simd.load(residual, at), size, sum0)
        sum1 = simd.multiply_add(simd.load(residual, at + LANES), size, sum1)
        sum2 = simd.multiply_add(simd.load(residual, at + 2 * LANES), size, sum2)
        sum3 = simd.multiply_add(simd.load(residual, at + 3 * LANES), size, sum3)
        sum4 = simd.multiply_add(simd.load(residual, at + 4 * LANES), size, sum4)
        sum5 = simd.multiply_add(simd.load(residual, at + 5 * LANES), size, sum5)
    for index, total in enumerate((sum0, sum1, sum2, sum3, sum4, sum5)):
        simd.store(state.scratch, to + index * LANES, total)


@inlined_kernel
def _correlate(signal: np.ndarray, start: int, shapes: np.ndarray, shape: int, samples: int) -> Any:
    """The dot products at 16 consecutive times. `start` and `shape` are flat offsets."""
    # Four sums, so that each addition need not wait for the one before.
    sum0 = sum1 = sum2 = sum3 = simd.zeros()
    for i in range(0, samples, MATCHED_STEP):
        sum0 = simd.multiply_add(simd.load(signal, start + i), simd.repeat(shapes, shape + i), sum0)
        sum1 = simd.multiply_add(simd.load(signal, start + i + 1), simd.repeat(shapes, shape + i + 1), sum1)
        sum2 = simd.multiply_add(simd.load(signal, start + i + 2), simd.repeat(shapes, shape + i + 2), sum2)
        sum3 = simd.multiply_add(simd.load(signal, start + i + 3), simd.repeat(shapes, shape + i + 3), sum3)
    return simd.add(simd.add(sum0, sum1), simd.add(sum2, sum3))


@inlined_kernel
def _is_hopeless(dot: float, share: float, energy: float, needed_dot: float) -> bool:
    """Whether a dot product, with shapes that hold that share of a template's energy, is too low to be enough."""
    shortfall = needed_dot * share * (1 - _HOPELESS_SHARE * (1 - share)) - dot
    return shortfall > 0 and shortfall**2 > _HOPELESS_NOISE_SDS**2 * energy * share * (1 - share)


@kernel
def _scan(bank: PackedBank, state: State, rules: Rules, row: int, first: int, needed_dot: float) -> bool:
    """Put the template's dot products with the residual, at 16 consecutive times, into `state.dots`.

    False if it was given up. A `needed_dot` of 0 prevents that.
    """
    about = bank.rows[row]
    state.progress.fits += 1
    samples = rules.matched_stop - rules.matched_start
    start = first - rules.before + rules.matched_start
    skipped = start % LANES  # the residual is read from the start of a line of the CPU's cache
    dots = simd.zeros()
    for rank in range(about.scored_ranks):
        for to in range(0, skipped + samples + LANES - 1, SUMMED_SAMPLES):
            _sum_over_channels(bank, state, row, rank, start - skipped + to, to)
        shape = (
            (about.template * bank.shapes.shape[1] + rank) * bank.shapes.shape[2] + ZEROS_BEFORE + rules.matched_start
        )
        dots = simd.add(dots, _correlate(state.scratch, skipped, bank.shapes, shape, samples))
        if needed_dot > 0:
            highest_dot = rules.between_samples_bonus * simd.largest(dots)
            if _is_hopeless(highest_dot, share=bank.rank_share[row, rank], energy=about.energy, needed_dot=needed_dot):
                return False
    simd.store(state.dots, 0, dots)
    return True


@kernel
def _best_lane(dots: np.ndarray, start: int, stop: int) -> int:
    best = start
    for lane in range(start + 1, stop):
        if dots[lane] > dots[best]:
            best = lane
    return best


@kernel
def _peak_offset(dots: np.ndarray, lane: int) -> float:
    """From a lane to the top of the parabola through it and its two neighbours."""
    left, middle, right = dots[lane - 1], dots[lane], dots[lane + 1]
    offset = 0.5 * (right - left) / max(2 * middle - left - right, 1e-9)
    if np.isnan(offset):
        return 0.0
    return min(max(offset, -0.5), 0.5)


@kernel
def _dot_between(state: State, phases: int) -> float:
    """The latest scan's dot product at a time given in sixteenths of a sample."""
    lane, phase = divmod(phases, PHASES)
    dot = 0.0
    for tap in range(TAPS):
        dot += state.phase_kernels[phase, tap] * state.dots[lane - TAPS // 2 + 1 + tap]
    return dot


@kernel
def _gain(bank: PackedBank, row: int, dot: float, amplitude: float) -> float:
    """The energy that a spike explains, less the cost of an unusual amplitude or a rare unit."""
    template = bank.templates[bank.rows[row].template]
    explained = amplitude * (2 * dot - amplitude * bank.rows[row].energy)
    return explained - template.amplitude_precision * (amplitude - 1) ** 2 + template.prior_gain


@kernel
def _best_amplitude(bank: PackedBank, row: int, dot: float) -> float:
    """The one with the highest gain."""
    precision = bank.templates[bank.rows[row].template].amplitude_precision
    return min((dot + precision) / (bank.rows[row].energy + precision), _MAX_AMPLITUDE)


@kernel
def _needed_dot(bank: PackedBank, row: int, gain: float) -> float:
    """The least with which a spike could have that gain, and an amplitude that is allowed."""
    template = bank.templates[bank.rows[row].template]
    precision = template.amplitude_precision
    weight = bank.rows[row].energy + precision
    return max(np.sqrt(max(gain + precision - template.prior_gain, 0.0) * weight), MIN_AMPLITUDE * weight) - precision


@kernel
def gain_of(bank: PackedBank, state: State, rules: Rules, spike: Spike) -> float:
    """The gain of a spike as it is, on the present residual."""
    first = int(spike.time) - LANES // 2
    _scan(bank, state, rules, spike.row, first, needed_dot=0.0)
    dot = _dot_between(state, phases=round((spike.time - first) * PHASES))
    return _gain(bank, spike.row, dot, spike.amplitude)


@inlined_kernel
def fit_template(bank: PackedBank, state: State, rules: Rules, row: int, centre: int, threshold: float) -> Spike:
    """One template's best time and amplitude near `centre`; NO_SPIKE if its gain does not exceed `threshold`."""
    first = centre - LANES // 2
    threshold = max(threshold, min(_LEAST_GAIN_SHARE * bank.rows[row].energy, _GAIN_OF_DISTANT_CELLS))
    needed_dot = _needed_dot(bank, row, threshold)
    if not _scan(bank, state, rules, row, first, needed_dot):
        return NO_SPIKE
    lane = _best_lane(state.dots, 0, LANES)
    highest_dot = rules.between_samples_bonus * state.dots[lane]
    if highest_dot <= 0 or _gain(bank, row, highest_dot, _best_amplitude(bank, row, highest_dot)) <= threshold:
        return NO_SPIKE

    if not _FIRST_INNER_LANE <= lane < _STOP_INNER_LANE:
        first += lane - LANES // 2
        _scan(bank, state, rules, row, first, needed_dot=0.0)
        lane = _best_lane(state.dots, _FIRST_INNER_LANE, _STOP_INNER_LANE)
    phases = round((lane + _peak_offset(state.dots, lane)) * PHASES)
    dot = _dot_between(state, phases)
    amplitude = _best_amplitude(bank, row, dot)
    gain = _gain(bank, row, dot, amplitude)
    if amplitude >= MIN_AMPLITUDE and gain > threshold:
        return Spike(gain=gain, time=first + phases / PHASES, row=row, amplitude=amplitude)
    return NO_SPIKE
