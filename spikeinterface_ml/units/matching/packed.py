"""A bank laid out for the kernels.

A *row* is one template at one keyframe: keyframe * templates + template. A *slot* is a place in a template's support.
"""

from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from ...signal.spans import LEAST_WEIGHT
from ..bank import BACKGROUND, DRIFT_RANK, Bank
from .compiler import entry_kernel, inlined_kernel, kernel
from .factors import NEGLIGIBLE_SHAPE_ENERGY, UNPADDED, ZEROS_AFTER, ZEROS_BEFORE, factorise
from .rules import Rules

NO_ROW = -1
NO_ENTRY = -1

# Tuned. A template is strong on a channel that has this share of its main channel's energy.
STRONG_SHARE = 0.12
PEAKING_SHARE = 0.25  # tuned: with less, its spikes seldom have their largest peak there
_FAINT_ENERGY = 60.0  # tuned: below it, noise puts that peak on any of its strong channels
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
        ("scored_slots", "i8"),  # how many
        ("scored_ranks", "i8"),
    ]
)
_TEMPLATE = np.dtype(
    [
        ("ranks", "i8"),  # how many shapes it has
        ("amplitude_precision", "f8"),  # 1 over the variance of its amplitudes
        ("prior_gain", "f8"),  # twice the log of its prior odds
        ("typical_residual", "f8"),
        ("last_adapted", "f8"),  # the time of the last spike that it moved towards
    ]
)


class PackedBank(NamedTuple):
    """Following drift changes it in place."""

    shapes: np.ndarray  # (templates, ranks, samples), as factors.py says
    shape_products: np.ndarray  # (templates, ranks, ranks): their dot products over the scored samples
    sizes: np.ndarray  # (rows, ranks, slots)
    rank_share: np.ndarray  # (rows, ranks): the share of its energy in the shapes up to each
    scored_slots: np.ndarray  # (rows, slots): those come first
    slot_energy: np.ndarray  # (rows, slots); 0 where a channel is not scored
    rows: np.ndarray
    templates: np.ndarray
    support: np.ndarray  # (templates, slots)
    slot_share: np.ndarray  # (templates, slots and a last 0): energy over that of the main channel
    slot_of: np.ndarray  # (templates, channels); that last one outside the support
    on_channel: np.ndarray  # (channels, entries): template * slots + slot for each template there, then NO_ENTRY
    noise_variance: np.ndarray  # of one sample on each channel
    weights: np.ndarray  # by which each channel's waveforms have been multiplied

    def waveforms(self, rows: np.ndarray | int) -> np.ndarray:
        """(slots, samples) for each."""
        return self.sizes[rows].mT @ self.shapes[self.rows["template"][rows], :, UNPADDED]

    def copy(self) -> "PackedBank":
        """Of what can change."""
        return self._replace(**{name: getattr(self, name).copy() for name in _CHANGING_FIELDS})

    def channel_shares(self, templates: np.ndarray, channels: np.ndarray | int) -> np.ndarray:
        """`channel_share` for arrays."""
        return self.slot_share[templates, self.slot_of[templates, channels]]


_ROW_FIELDS = ("sizes", "rank_share", "scored_slots", "slot_energy", "rows")
_TEMPLATE_FIELDS = ("shapes", "shape_products", "templates", "support", "slot_share", "slot_of")
_CHANGING_FIELDS = (*_ROW_FIELDS, "templates", "slot_share", "weights")


@inlined_kernel
def channel_share(bank: PackedBank, template: int, channel: int) -> float:
    """Its energy there over that on its main channel."""
    return bank.slot_share[template, bank.slot_of[template, channel]]


@register_jitable(inline="always")
def template_samples(bank: PackedBank) -> int:
    return bank.shapes.shape[2] - ZEROS_BEFORE - ZEROS_AFTER


@kernel
def _measure_slots(bank: PackedBank, row: int) -> None:
    about = bank.rows[row]
    template = about.template
    slots = bank.support.shape[1]
    for slot in range(slots):
        bank.slot_energy[row, slot] = 0
    for rank in range(bank.templates[template].ranks):
        for other in range(bank.templates[template].ranks):
            product = bank.shape_products[template, rank, other]
            for slot in range(slots):
                bank.slot_energy[row, slot] += bank.sizes[row, rank, slot] * product * bank.sizes[row, other, slot]

    about.main_energy = 1e-9
    about.main_channel = bank.support[template, 0]
    for slot in range(slots):
        if bank.slot_energy[row, slot] > about.main_energy:
            about.main_energy = bank.slot_energy[row, slot]
            about.main_channel = bank.support[template, slot]

    main_energy = about.main_energy
    negligible = min(_NEGLIGIBLE_SHARE * main_energy, _NEGLIGIBLE_ENERGY + _NEGLIGIBLE_ENERGY_GROWTH * main_energy)
    about.scored_slots = 0
    for slot in range(slots):
        bank.slot_share[template, slot] = bank.slot_energy[row, slot] / main_energy
        if bank.slot_energy[row, slot] < negligible:
            bank.slot_energy[row, slot] = 0.0
        else:
            bank.scored_slots[row, about.scored_slots] = slot
            about.scored_slots += 1


@kernel
def _measure_ranks(bank: PackedBank, row: int) -> None:
    """On the scored slots. A shape's energy is the dot product of its part of the template with the whole."""
    about = bank.rows[row]
    ranks = bank.templates[about.template].ranks
    about.energy = 1e-9
    about.scored_ranks = 1
    total = 1e-9
    for rank in range(ranks):
        energy = 0.0
        for other in range(ranks):
            overlap = np.float32(0)
            for index in range(about.scored_slots):
                slot = bank.scored_slots[row, index]
                overlap += bank.sizes[row, rank, slot] * bank.sizes[row, other, slot]
            energy += overlap * bank.shape_products[about.template, rank, other]
        total += energy
        bank.rank_share[row, rank] = total
        if rank == 0 or abs(energy) > NEGLIGIBLE_SHAPE_ENERGY:
            about.scored_ranks = rank + 1
            about.energy = max(total, 1e-9)
    for rank in range(ranks):
        bank.rank_share[row, rank] = min(max(bank.rank_share[row, rank] / about.energy, 0.0), 1.0)


@kernel
def measure_energies(bank: PackedBank, row: int) -> None:
    """Bring all that depends on a row's sizes up to date."""
    _measure_slots(bank, row)
    _measure_ranks(bank, row)


@kernel
def is_strong(bank: PackedBank, row: int, slot: int) -> bool:
    return bank.slot_energy[row, slot] >= STRONG_SHARE * bank.rows[row].main_energy


@kernel
def row_if_strong(bank: PackedBank, keyframe: int, entry: int, least_share: float) -> int:
    """The row of an entry of `on_channel`; NO_ROW if it has less than that share of its main channel's energy there.

    A faint template need only be strong there.
    """
    template, slot = divmod(entry, bank.support.shape[1])
    row = keyframe * len(bank.templates) + template
    share = STRONG_SHARE if bank.rows[row].energy < _FAINT_ENERGY else least_share
    return row if bank.slot_energy[row, slot] >= share * bank.rows[row].main_energy else NO_ROW


@kernel
def typical_residual(bank: PackedBank, row: int) -> float:
    return bank.templates[bank.rows[row].template].typical_residual


@entry_kernel
def measure_rows(bank: PackedBank, rows: np.ndarray) -> None:
    """A template's `slot_share` is left as at the last of its rows."""
    for row in rows:
        measure_energies(bank, row)


def weigh_channels(bank: PackedBank, weights: np.ndarray, *, keyframe: int) -> None:
    """Scale the templates as the signal was scaled, so that a unit is still known by its sound channels."""
    weights = np.append(weights.clip(LEAST_WEIGHT), 1)
    factors = (weights / bank.weights)[bank.support].astype(np.float32)
    templates = np.flatnonzero((factors != 1).any(axis=1))
    if not len(templates):
        return
    keyframes = np.roll(np.arange(len(bank.rows) // len(bank.templates)), -keyframe - 1)
    rows = keyframes[:, None] * len(bank.templates) + templates
    bank.sizes[rows] *= factors[templates, None]
    bank.weights[:] = weights
    measure_rows(bank, rows.ravel())


def change_sizes(bank: PackedBank, rows: np.ndarray, changes: np.ndarray) -> None:
    """Add (rows, slots, rank) amounts of their drift shapes."""
    weights = bank.weights[bank.support[bank.rows["template"][rows]]]
    bank.sizes[rows, :DRIFT_RANK] += changes.mT * weights[:, None]
    measure_rows(bank, rows)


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


def pack(bank: Bank, noise_variance: np.ndarray, rules: Rules) -> PackedBank:
    """A fresh copy. It has one spare channel, which the unused slots of the supports point to."""
    count, slots = bank.support.shape
    channels = len(noise_variance)
    drift = bank.drift
    shapes, sizes = factorise(bank)
    ranks = shapes.shape[1]
    sizes = np.tile(sizes, (len(drift), 1, 1))
    sizes[:, :DRIFT_RANK] += drift.reshape(-1, slots, DRIFT_RANK).mT
    scored = shapes[..., UNPADDED][..., rules.matched_start : rules.matched_stop]

    rows = np.zeros(len(sizes), _ROW)
    rows["template"] = np.tile(np.arange(count), len(drift))
    templates = np.zeros(count, _TEMPLATE)
    templates["ranks"] = (shapes.any(axis=2) * np.arange(1, ranks + 1)).max(axis=1, initial=1)
    templates["amplitude_precision"] = bank.amplitude_spread**-2
    templates["prior_gain"] = 2 * np.log((bank.rates_hz / _TYPICAL_RATE_HZ).clip(*_PRIOR_ODDS_RANGE))
    templates["typical_residual"] = bank.typical_residual
    templates["last_adapted"] = -np.inf

    packed = PackedBank(
        shapes=shapes,
        shape_products=scored @ scored.mT,
        sizes=sizes,
        rank_share=np.zeros((len(rows), ranks), np.float32),
        scored_slots=np.zeros((len(rows), slots), np.uint16),
        slot_energy=np.zeros((len(rows), slots), np.float32),
        rows=rows,
        templates=templates,
        support=np.array(bank.support, order="C"),
        slot_share=np.zeros((count, slots + 1), np.float32),
        slot_of=_slots_of_channels(bank.support, channels),
        on_channel=_entries_on_channels(bank.support, channels),
        noise_variance=np.append(noise_variance, 0).astype(np.float64),
        weights=np.ones(channels + 1),
    )
    measure_rows(packed, np.arange(len(rows))[::-1].copy())
    return packed


def unpacked(bank: PackedBank, rows: np.ndarray) -> Bank:
    """A copy of those rows as they are now, as templates that do not drift."""
    indices = bank.rows["template"][rows]
    templates = bank.templates[indices]
    return Bank(
        waveforms=bank.waveforms(rows),
        support=bank.support[indices],
        basis=bank.shapes[indices, :DRIFT_RANK, UNPADDED],
        drift=np.zeros((1, len(rows), bank.support.shape[1], DRIFT_RANK), np.float32),
        amplitude_spread=templates["amplitude_precision"] ** -0.5,
        rates_hz=_TYPICAL_RATE_HZ * np.exp(templates["prior_gain"] / 2),
        typical_residual=templates["typical_residual"],
        units=np.full(len(rows), BACKGROUND),
        lags=np.zeros(len(rows), np.int64),
    )


def _with_ranks_of(bank: PackedBank, other: PackedBank) -> PackedBank:
    """With room for as many shapes, if it has less."""
    more = (0, max(other.shapes.shape[1] - bank.shapes.shape[1], 0))
    if not any(more):
        return bank
    return bank._replace(
        shapes=np.pad(bank.shapes, ((0, 0), more, (0, 0))),
        shape_products=np.pad(bank.shape_products, ((0, 0), more, more)),
        sizes=np.pad(bank.sizes, ((0, 0), more, (0, 0))),
        rank_share=np.pad(bank.rank_share, ((0, 0), more)),
    )


def with_replaced(bank: PackedBank, template: int, new: PackedBank) -> PackedBank:
    """Both have one keyframe, and `new` one template. `bank` must not be used again."""
    bank, new = _with_ranks_of(bank, new), _with_ranks_of(new, bank)
    weigh_channels(new, bank.weights[:-1], keyframe=0)
    for name in ("shapes", "shape_products", "sizes", "support", "slot_of"):
        getattr(bank, name)[template] = getattr(new, name)[0]
    bank.templates["ranks"][template] = new.templates["ranks"][0]
    measure_rows(bank, np.array([template]))
    return bank._replace(on_channel=_entries_on_channels(bank.support, len(bank.weights) - 1))


def joined(bank: PackedBank, extra: PackedBank, *, keyframe: int) -> PackedBank:
    """With one keyframe: that one of `bank`, and then the only one of `extra`."""
    bank, extra = _with_ranks_of(bank, extra), _with_ranks_of(extra, bank)
    weigh_channels(extra, bank.weights[:-1], keyframe=0)
    kept = slice(keyframe * len(bank.templates), (keyframe + 1) * len(bank.templates))
    fields = {name: np.concatenate([getattr(bank, name)[kept], getattr(extra, name)]) for name in _ROW_FIELDS}
    fields |= {name: np.concatenate([getattr(bank, name), getattr(extra, name)]) for name in _TEMPLATE_FIELDS}
    fields["rows"]["template"] = np.arange(len(fields["rows"]))
    return bank._replace(**fields, on_channel=_entries_on_channels(fields["support"], len(bank.weights) - 1))
