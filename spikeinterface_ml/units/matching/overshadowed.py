"""Spikes beside a far larger event. What its template leaves over can be filled with small spikes that never were."""

from .compiler import kernel
from .packed import NO_ENTRY, PackedBank, template_samples
from .rules import Rules
from .state import Spike, State

# Tuned. On a spike's main channel, the variance of the other event's size may be this many times the spike's energy.
_MAX_VARIANCE_RATIO = 2.0


@kernel
def _overlaps(bank: PackedBank, state: State, rules: Rules, template: int, time: float) -> bool:
    """Whether that time lies within one of a template's spikes, final or open."""
    after = template_samples(bank) - rules.before
    if time - state.last_final[template] < after:
        return True
    for index in range(state.progress.open_count):
        other = state.open_spikes[index]
        if other.template == template and other.time - time < 2 * rules.before:
            return True
    return False


@kernel
def is_overshadowed(bank: PackedBank, state: State, rules: Rules, spike: Spike) -> bool:
    channel = bank.rows[spike.row].main_channel
    limit = _MAX_VARIANCE_RATIO * bank.rows[spike.row].main_energy
    for entry in bank.on_channel[channel]:
        if entry == NO_ENTRY:
            break
        template, slot = divmod(entry, bank.support.shape[1])
        energy = bank.slot_energy[state.progress.keyframe * len(bank.templates) + template, slot]
        is_far_larger = energy / bank.templates[template].amplitude_precision > limit
        if is_far_larger and _overlaps(bank, state, rules, template, spike.time):
            return True
    return False
