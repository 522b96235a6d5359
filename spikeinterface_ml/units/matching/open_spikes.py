"""The list of open spikes: those that are subtracted, but may still be put back and fitted again."""

from .compiler import kernel
from .packed import NO_ROW, PackedBank, channel_share
from .residual import put_back_spike, subtract_spike
from .rules import Rules
from .state import Spike, State

NO_INDEX = -1
_TOUCHING_SHARE = 0.03  # tuned: a spike disturbs fits on a channel that has this share of its main channel's energy


@kernel
def open_spike(bank: PackedBank, state: State, rules: Rules, spike: Spike) -> bool:
    """Subtract a spike and put it at the end of the list. False for NO_SPIKE, or if the list is full."""
    if spike.row == NO_ROW or state.progress.open_count == len(state.open_spikes):
        return False
    entry = state.open_spikes[state.progress.open_count]
    entry.time = spike.time
    entry.row = spike.row
    entry.template = bank.rows[spike.row].template
    entry.amplitude = spike.amplitude
    state.progress.open_count += 1
    subtract_spike(bank, state, rules, spike)
    return True


@kernel
def close_spike(state: State, index: int) -> Spike:
    """Take a spike off the list, keeping the order of the others. It stays subtracted."""
    entry = state.open_spikes[index]
    spike = Spike(gain=0.0, time=entry.time, row=entry.row, amplitude=entry.amplitude)
    state.progress.open_count -= 1
    for later in range(index, state.progress.open_count):
        state.open_spikes[later] = state.open_spikes[later + 1]
    return spike


@kernel
def undo_spike(bank: PackedBank, state: State, rules: Rules, index: int) -> Spike:
    """Take a spike off the list, and put it back into the residual."""
    spike = close_spike(state, index)
    put_back_spike(bank, state, rules, spike)
    return spike


@kernel
def newest_index(state: State) -> int:
    return state.progress.open_count - 1


@kernel
def touches(bank: PackedBank, state: State, index: int, channel: int, time: float, reach: int) -> bool:
    """Whether an open spike lies on that channel within `reach` of that time."""
    entry = state.open_spikes[index]
    return abs(entry.time - time) < reach and channel_share(bank, entry.template, channel) > _TOUCHING_SHARE


@kernel
def older_spike_touches(bank: PackedBank, state: State, channel: int, time: float, reach: int) -> bool:
    """The same for any open spike but the newest."""
    for index in range(newest_index(state)):  # noqa: SIM110  (numba has no generator expressions)
        if touches(bank, state, index, channel, time, reach):
            return True
    return False


@kernel
def is_refractory(bank: PackedBank, state: State, rules: Rules, spike: Spike) -> bool:
    """Whether the spike's template already has an open or final spike at about that time."""
    template = bank.rows[spike.row].template
    for index in range(state.progress.open_count):
        entry = state.open_spikes[index]
        if entry.template == template and abs(entry.time - spike.time) < rules.refractory:
            return True
    return abs(spike.time - state.last_final[template]) < rules.refractory
