"""Following drift: a signal's first spikes choose the keyframe, and later ones move their templates."""

import numpy as np

from ...core import simd
from ...core.simd import LANES
from ..bank import DRIFT_RANK
from .compiler import kernel
from .factors import ZEROS_BEFORE
from .packed import PackedBank, measure_energies
from .residual import LocalResidual, read_between_samples
from .rules import Rules
from .search import best_at_keyframe
from .state import Spike, State
from .strangers import GOOD_FIT, judge_fit

# Tuned. A spike moves its template only if it leaves less than this many standard deviations of the noise's energy,
# plus this share of the template's energy. Otherwise a template could be drawn onto another cell.
_CLEAN_NOISE_SDS = 4
_CLEAN_UNEXPLAINED_SHARE = 0.1
# The share of the way that a template moves is this factor times (energy * intervals waited ** 2) ** (1 / 3).
# That form balances the noise taken in against the lag behind steady drift; the factor and the bounds are tuned.
_RATE_FACTOR = 0.012
_MAX_RATE = 0.35
_MAX_INTERVALS_WAITED = 3.0


@kernel
def vote_on_keyframe(bank: PackedBank, state: State, rules: Rules, channel: int, time: float) -> None:
    """Each keyframe gets the size, in units of the noise, of its best fit to a peak."""
    for keyframe in range(len(state.votes)):
        best = best_at_keyframe(bank, state, rules, channel, time, keyframe=keyframe)
        state.votes[keyframe] += np.sqrt(best.gain)
    for keyframe in range(len(state.votes)):
        if state.votes[keyframe] > state.votes[state.progress.keyframe]:
            state.progress.keyframe = keyframe


@kernel
def _move_towards(bank: PackedBank, state: State, rules: Rules, spike: Spike, rate: float) -> None:
    """Along the template's few drift shapes only, so that little noise gets in."""
    template = bank.rows[spike.row].template
    left = state.scratch
    length = -(-rules.matched_stop // LANES) * LANES
    for slot in range(bank.support.shape[1]):
        channel = bank.support[template, slot]
        if channel == len(state.residual) - 1:  # the spare one: no more slots are used
            break
        if bank.weights[channel] < 1:  # the template must come back from a fault as it was
            continue
        start = channel * state.residual.shape[1] + spike.time - rules.before
        read_between_samples(state.residual, start, length, state.phase_kernels, left, np.int64(0))
        simd.store(left, rules.matched_stop, simd.zeros())  # these may not have arrived
        for rank in range(DRIFT_RANK):
            shape = (template * bank.shapes.shape[1] + rank) * bank.shapes.shape[2] + ZEROS_BEFORE
            dots = simd.zeros()
            for sample in range(0, length, LANES):
                dots = simd.multiply_add(simd.load(left, sample), simd.load(bank.shapes, shape + sample), dots)
            size = bank.sizes[spike.row, rank, slot]
            bank.sizes[spike.row, rank, slot] += rate * (simd.total(dots) + (spike.amplitude - 1) * size)
    measure_energies(bank, spike.row)


@kernel
def follow_spike(bank: PackedBank, state: State, rules: Rules, spike: Spike, left: LocalResidual) -> None:
    """Let a final spike move its template, if it fits cleanly."""
    template = bank.templates[bank.rows[spike.row].template]
    energy = bank.rows[spike.row].energy
    is_clean = left.energy < _CLEAN_NOISE_SDS * left.energy_sd + _CLEAN_UNEXPLAINED_SHARE * energy
    if not is_clean:
        return
    index = bank.rows[spike.row].template
    verdict = judge_fit(bank.templates, state.misfits, index, spike.amplitude, left.energy, left.energy_sd, energy)
    if verdict != GOOD_FIT:
        return
    # Strong units can follow faster; a burst counts for little, since drift goes with time.
    time = state.progress.origin + spike.time
    waited = min(max(time - template.last_adapted, 0.0) / rules.adapt_interval, _MAX_INTERVALS_WAITED)
    rate = min(_RATE_FACTOR * (energy * waited**2) ** (1 / 3), _MAX_RATE)
    _move_towards(bank, state, rules, spike, rate)
    template.last_adapted = time
