"""A bank laid out for the kernels.

A *row* is one template at one keyframe: keyframe * templates + template. A *slot* is a place in a template's support.
"""

from typing import NamedTuple

import numpy as np

from ...core import simd
from ...core.simd import LANES
from ...signal.spans import LEAST_WEIGHT
from ..bank import BACKGROUND, DRIFT_RANK, Bank
from .compiler import entry_kernel, inlined_kernel, kernel
from .rules import Rules

NO_ROW = -1
NO_ENTRY = -1

# Tuned. A template is strong on a channel that has this share of its main channel's energy.
STRONG_SHARE = 0.12
# A channel is not scored if its energy is below both of these limits: it would add more time than information.
_NEGLIGIBLE_SHARE = 0.02
_NEGLIGIBLE_ENERGY = 0.5  # ... which grows with the main channel's energy:
_NEGLIGIBLE_ENERGY_GROWTH = 0.001
# The prior odds of a spike are its template's rate over a typical one, within bounds so that rare units keep a chance.
_TYPICAL_RATE_HZ = 5
_PRIOR_ODDS_RANGE = (0.02, 5)

_ROW = np.dtype(
    [
        ("template", "i8"),
        ("energy", "f8"),
        ("main_energy", "f8"),
        ("main_channel", "i8"),
        ("version", "i8"),  # counts the changes of its waveform
    ]
)
_TEMPLATE = np.dtype(
    [
        ("amplitude_precision", "f8"),  # 1 over the variance of its amplitudes
        ("prior_gain", "f8"),  # twice the log of its prior odds
        ("typical_residual", "f8"),
        ("last_adapted", "f8"),  # the time of the last spike that it moved towards
    ]
)


class PackedBank(NamedTuple):
    """Following drift changes it in place."""

    waveforms: np.ndarray  # (rows, slots, samples)
    slot_energy: np.ndarray  # (rows, slots); 0 where a channel is not scored
    rows: np.ndarray
    templates: np.ndarray
    support: np.ndarray  # (templates, slots)
    basis: np.ndarray
    slot_share: np.ndarray  # (templates, slots and a last 0): energy over that of the main channel
    slot_of: np.ndarray  # (templates, channels); that last one outside the support
    on_channel: np.ndarray  # (channels, entries): template * slots + slot for each template there, then NO_ENTRY
    noise_variance: np.ndarray  # of one sample on each channel
    weights: np.ndarray  # by which each channel's waveforms have been multiplied

    def copy(self) -> "PackedBank":
        """Of what can change."""
        return self._replace(**{name: getattr(self, name).copy() for name in _CHANGING_FIELDS})

    def channel_shares(self, templates: np.ndarray, channels: np.ndarray | int) -> np.ndarray:
        """`channel_share` for arrays."""
        return self.slot_share[templates, self.slot_of[templates, channels]]


_CHANGING_FIELDS = ("waveforms", "slot_energy", "rows", "templates", "slot_share", "weights")


@inlined_kernel
def channel_share(bank: PackedBank, template: int, channel: int) -> float:
    """Its energy there over that on its main channel."""
    return bank.slot_share[template, bank.slot_of[template, channel]]


@inlined_kernel
def _energy(values: np.ndarray) -> float:
    whole = len(values) - len(values) % LANES
    squares = simd.zeros()
    for start in range(0, whole, LANES):
        part = simd.load(values, start)
        squares = simd.multiply_add(part, part, squares)
    energy = float(simd.total(squares))
    for value in values[whole:]:
        energy += value * value
    return energy


@kernel
def measure_energies(bank: PackedBank, rules: Rules, row: int) -> None:
    """Bring all that depends on a row's waveform up to date."""
    template = bank.rows[row].template
    slots = bank.support.shape[1]
    main_energy = 1e-9
    main_slot = 0
    for slot in range(slots):
        energy = _energy(bank.waveforms[row, slot][rules.matched_start : rules.matched_stop])
        bank.slot_energy[row, slot] = energy
        if energy > main_energy:
            main_energy = energy
            main_slot = slot

    negligible = min(_NEGLIGIBLE_SHARE * main_energy, _NEGLIGIBLE_ENERGY + _NEGLIGIBLE_ENERGY_GROWTH * main_energy)
    total = 1e-9
    for slot in range(slots):
        bank.slot_share[template, slot] = bank.slot_energy[row, slot] / main_energy
        if bank.slot_energy[row, slot] < negligible:
            bank.slot_energy[row, slot] = 0.0
        total += bank.slot_energy[row, slot]
    bank.rows[row].version += 1
    bank.rows[row].energy = total
    bank.rows[row].main_energy = main_energy
    bank.rows[row].main_channel = bank.support[template, main_slot]


@kernel
def is_strong(bank: PackedBank, row: int, slot: int) -> bool:
    return bank.slot_energy[row, slot] >= STRONG_SHARE * bank.rows[row].main_energy


@kernel
def strong_row(bank: PackedBank, keyframe: int, entry: int) -> int:
    """The row of an entry of `on_channel`, or NO_ROW if that template is weak on that channel."""
    template, slot = divmod(entry, bank.support.shape[1])
    row = keyframe * len(bank.templates) + template
    return row if is_strong(bank, row, slot) else NO_ROW


@kernel
def typical_residual(bank: PackedBank, row: int) -> float:
    return bank.templates[bank.rows[row].template].typical_residual


@entry_kernel
def _measure_rows(bank: PackedBank, rules: Rules, rows: np.ndarray) -> None:
    """A template's `slot_share` is left as at the last of its rows."""
    for row in rows:
        measure_energies(bank, rules, row)


def weigh_channels(bank: PackedBank, rules: Rules, weights: np.ndarray, *, keyframe: int) -> None:
    """Scale the templates as the signal was scaled, so that a unit is still known by its sound channels."""
    weights = np.append(weights.clip(LEAST_WEIGHT), 1)
    factors = (weights / bank.weights)[bank.support].astype(np.float32)
    templates = np.flatnonzero((factors != 1).any(axis=1))
    if not len(templates):
        return
    keyframes = np.roll(np.arange(len(bank.rows) // len(bank.templates)), -keyframe - 1)
    rows = keyframes[:, None] * len(bank.templates) + templates
    bank.waveforms[rows] *= factors[templates, :, None]
    bank.weights[:] = weights
    _measure_rows(bank, rules, rows.ravel())


@entry_kernel
def change_sizes(bank: PackedBank, rules: Rules, rows: np.ndarray, changes: np.ndarray) -> None:
    """Add (rows, slots, rank) amounts of their drift shapes."""
    for index, row in enumerate(rows):
        template = bank.rows[row].template
        for slot, channel in enumerate(bank.support[template]):
            waveform = bank.waveforms[row, slot]
            for rank, shape in enumerate(bank.basis[template]):
                change = np.float32(changes[index, slot, rank] * bank.weights[channel])
                for sample in range(len(waveform)):
                    waveform[sample] += change * shape[sample]
        measure_energies(bank, rules, row)


def _entries_on_channels(support: np.ndarray, channels: int) -> np.ndarray:
    """A good fit lets the later ones be given up sooner, so the closest templates then come first."""
    slots = np.indices(support.shape)[1]
    entries = np.lexsort((slots.ravel(), support.ravel()))
    entries = entries[support.ravel()[entries] < channels]
    their_channels = support.ravel()[entries]
    columns = np.arange(len(entries)) - np.searchsorted(their_channels, their_channels)
    on_channel = np.full((channels + 1, columns.max(initial=0) + 1), NO_ENTRY, np.int64)
    on_channel[their_channels, columns] = entries
    return on_channel


def _slots_of_channels(support: np.ndarray, channels: int) -> np.ndarray:
    count, slots = support.shape
    slot_of = np.full((count, channels + 1), slots, np.uint16)
    slot_of[np.arange(count)[:, None], support] = np.arange(slots)
    return slot_of


def pack(bank: Bank, noise_variance: np.ndarray, rules: Rules, *, first_keyframe_only: bool = False) -> PackedBank:
    """A fresh copy. It has one spare channel, which the unused slots of the supports point to."""
    count, slots, length = bank.waveforms.shape
    channels = len(noise_variance)
    drift = bank.drift[:1] if first_keyframe_only else bank.drift
    waveforms = (bank.waveforms + drift @ bank.basis).reshape(-1, slots, length)

    rows = np.zeros(len(waveforms), _ROW)
    rows["template"] = np.tile(np.arange(count), len(drift))
    templates = np.zeros(count, _TEMPLATE)
    templates["amplitude_precision"] = bank.amplitude_spread**-2
    templates["prior_gain"] = 2 * np.log((bank.rates_hz / _TYPICAL_RATE_HZ).clip(*_PRIOR_ODDS_RANGE))
    templates["typical_residual"] = bank.typical_residual
    templates["last_adapted"] = -np.inf

    packed = PackedBank(
        waveforms=np.ascontiguousarray(waveforms, np.float32),
        slot_energy=np.zeros((len(waveforms), slots)),
        rows=rows,
        templates=templates,
        support=np.array(bank.support, order="C"),
        basis=np.array(bank.basis, order="C"),
        slot_share=np.zeros((count, slots + 1), np.float32),
        slot_of=_slots_of_channels(bank.support, channels),
        on_channel=_entries_on_channels(bank.support, channels),
        noise_variance=np.append(noise_variance, 0).astype(np.float64),
        weights=np.ones(channels + 1),
    )
    _measure_rows(packed, rules, np.arange(len(rows))[::-1].copy())
    return packed


def unpacked(bank: PackedBank, rows: np.ndarray) -> Bank:
    """A copy of those rows as they are now, as templates that do not drift."""
    indices = bank.rows["template"][rows]
    templates = bank.templates[indices]
    return Bank(
        waveforms=bank.waveforms[rows],
        support=bank.support[indices],
        basis=bank.basis[indices],
        drift=np.zeros((1, len(rows), bank.support.shape[1], DRIFT_RANK), np.float32),
        amplitude_spread=templates["amplitude_precision"] ** -0.5,
        rates_hz=_TYPICAL_RATE_HZ * np.exp(templates["prior_gain"] / 2),
        typical_residual=templates["typical_residual"],
        units=np.full(len(rows), BACKGROUND),
        lags=np.zeros(len(rows), np.int64),
    )


def with_replaced(bank: PackedBank, template: int, new: PackedBank, rules: Rules) -> PackedBank:
    """Both have one keyframe, and `new` one template. All but the index of the channels changes in place."""
    weigh_channels(new, rules, bank.weights[:-1], keyframe=0)
    for name in ("waveforms", "support", "slot_of"):
        getattr(bank, name)[template] = getattr(new, name)[0]
    _measure_rows(bank, rules, np.array([template]))
    return bank._replace(on_channel=_entries_on_channels(bank.support, len(bank.weights) - 1))


def joined(bank: PackedBank, extra: PackedBank, rules: Rules, *, keyframe: int) -> PackedBank:
    """With one keyframe: that one of `bank`, and then the only one of `extra`."""
    weigh_channels(extra, rules, bank.weights[:-1], keyframe=0)
    kept = slice(keyframe * len(bank.templates), (keyframe + 1) * len(bank.templates))
    rows = np.concatenate([bank.rows[kept], extra.rows])
    rows["template"] = np.arange(len(rows))
    support = np.concatenate([bank.support, extra.support])
    return bank._replace(
        waveforms=np.concatenate([bank.waveforms[kept], extra.waveforms]),
        slot_energy=np.concatenate([bank.slot_energy[kept], extra.slot_energy]),
        rows=rows,
        templates=np.concatenate([bank.templates, extra.templates]),
        support=support,
        basis=np.concatenate([bank.basis, extra.basis]),
        slot_share=np.concatenate([bank.slot_share, extra.slot_share]),
        slot_of=np.concatenate([bank.slot_of, extra.slot_of]),
        on_channel=_entries_on_channels(support, len(bank.weights) - 1),
    )
