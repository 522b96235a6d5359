"""How well one template explains the residual near one time."""

import numpy as np

from ...core import simd
from ...core.simd import LANES
from ...signal.interpolation import PHASES, TAPS
from ..window import MATCHED_STEP
from .compiler import kernel
from .packed import PackedBank
from .rules import Rules
from .state import NO_SPIKE, Spike, State

# Tuned. A smaller spike is more likely another cell's, and a larger one is not this template alone.
_MIN_AMPLITUDE = 0.5
_MAX_AMPLITUDE = 1.8
_BETWEEN_SAMPLES_BONUS = 1.15  # tuned: how much higher a dot product may be between samples than on them
# Derived: the lanes of a scan that have enough others on both sides to interpolate between.
_FIRST_INNER_LANE = TAPS // 2
_STOP_INNER_LANE = LANES - TAPS // 2 - 1


@kernel
def _scan(bank: PackedBank, state: State, rules: Rules, row: int, first: int) -> None:
    """Put the template's dot products with the residual, at 16 consecutive times, into `state.dots`."""
    residual = state.residual
    waveforms = bank.waveforms
    template = bank.rows[row].template
    state.progress.fits += 1
    # Four sums, so that each addition need not wait for the one before.
    sum0 = sum1 = sum2 = sum3 = simd.zeros()
    for slot in range(waveforms.shape[1]):
        if not bank.slot_energy[row, slot] > 0:
            continue
        signal = bank.support[template, slot] * residual.shape[1] + first - rules.before
        shape = (row * waveforms.shape[1] + slot) * waveforms.shape[2]
        for i in range(rules.matched_start, rules.matched_stop, MATCHED_STEP):
            sum0 = simd.multiply_add(simd.load(residual, signal + i), simd.repeat(waveforms, shape + i), sum0)
            sum1 = simd.multiply_add(simd.load(residual, signal + i + 1), simd.repeat(waveforms, shape + i + 1), sum1)
            sum2 = simd.multiply_add(simd.load(residual, signal + i + 2), simd.repeat(waveforms, shape + i + 2), sum2)
            sum3 = simd.multiply_add(simd.load(residual, signal + i + 3), simd.repeat(waveforms, shape + i + 3), sum3)
    simd.store(state.dots, 0, simd.add(simd.add(sum0, sum1), simd.add(sum2, sum3)))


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
def gain_of(bank: PackedBank, state: State, rules: Rules, spike: Spike) -> float:
    """The gain of a spike as it is, on the present residual."""
    first = int(spike.time) - LANES // 2
    _scan(bank, state, rules, spike.row, first)
    dot = _dot_between(state, phases=round((spike.time - first) * PHASES))
    return _gain(bank, spike.row, dot, spike.amplitude)


@kernel
def fit_template(bank: PackedBank, state: State, rules: Rules, row: int, centre: int, threshold: float) -> Spike:
    """One template's best time and amplitude near `centre`; NO_SPIKE if its gain does not exceed `threshold`."""
    first = centre - LANES // 2
    _scan(bank, state, rules, row, first)
    lane = _best_lane(state.dots, 0, LANES)
    highest_dot = _BETWEEN_SAMPLES_BONUS * state.dots[lane]
    if highest_dot <= 0 or _gain(bank, row, highest_dot, _best_amplitude(bank, row, highest_dot)) <= threshold:
        return NO_SPIKE

    if not _FIRST_INNER_LANE <= lane < _STOP_INNER_LANE:
        first += lane - LANES // 2
        _scan(bank, state, rules, row, first)
        lane = _best_lane(state.dots, _FIRST_INNER_LANE, _STOP_INNER_LANE)
    phases = round((lane + _peak_offset(state.dots, lane)) * PHASES)
    dot = _dot_between(state, phases)
    amplitude = _best_amplitude(bank, row, dot)
    gain = _gain(bank, row, dot, amplitude)
    if amplitude >= _MIN_AMPLITUDE and gain > threshold:
        return Spike(gain=gain, time=first + phases / PHASES, row=row, amplitude=amplitude)
    return NO_SPIKE
