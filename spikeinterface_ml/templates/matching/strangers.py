"""Keeping a cell that was never learnt out of the unit that it most resembles.

One poor fit says little, since a collision or a distant cell can spoil any spike. A *stranger* shows as many poor fits
that come between good ones. If all of a template's spikes fit worse, its own cell has changed, and they are kept.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

from .compiler import entry_kernel, kernel
from .packed import PackedBank

# All tuned. A spike's misfit is the energy that it leaves, plus the cost of its amplitude.
_RECENT_SPIKES = 24
_GOOD_RANK = 3  # the recent misfit with this many below it stands for the template's own cell
_MIN_POOR_SPIKES = 7  # of the recent ones, for a stranger
_MAX_POOR_RUN = 14  # after so many poor fits in a row, the template's own cell is no longer there to compare with
# A poor fit exceeds that misfit by a factor, plus some standard deviations of the noise's, plus a share of the energy.
_POOR_FACTOR = 3.0
_POOR_NOISE_SDS = 2.5
_POOR_ENERGY_SHARE = 0.01
# With a stranger about, a spike is its at this share of that limit. With a few poor fits, only one below the second
# share may move its template, which would otherwise settle between the two cells.
_STRANGER_SHARE = 0.75
_SURE_SHARE = 0.3
_MIN_SUSPICIOUS_SPIKES = 3
_MIN_DRIFT_RUN = 6  # drift spoils every fit, so a nearly poor one moves its template only after this many

GOOD_FIT = 0
POOR_FIT = 1
STRANGER = 2


class Misfits(NamedTuple):
    """Of each template's latest spikes."""

    recent: np.ndarray  # (templates, spikes), as a ring
    counts: np.ndarray
    poor_runs: np.ndarray


def new_misfits(bank: PackedBank) -> Misfits:
    typical = bank.templates["typical_residual"]
    counts, poor_runs = np.zeros((2, len(typical)), np.int64)
    return Misfits(np.repeat(typical[:, None], _RECENT_SPIKES, axis=1), counts, poor_runs)


def extended(misfits: Misfits, extra: PackedBank) -> Misfits:
    return Misfits(*(np.concatenate(parts) for parts in zip(misfits, new_misfits(extra))))


@register_jitable
def _poor_limit(usual_misfit: Any, left_sd: Any, energy: Any) -> Any:
    """For one spike, or for arrays of them."""
    return _POOR_FACTOR * usual_misfit + _POOR_NOISE_SDS * left_sd + _POOR_ENERGY_SHARE * energy


def are_sure_fits(spikes: np.ndarray, bank: PackedBank, *, share: float) -> np.ndarray:
    """Which FINAL_SPIKEs stay within that share of the limit of a poor fit."""
    usual = bank.templates["typical_residual"][spikes["template"]]
    limits = _poor_limit(usual, spikes["residual_sd"], spikes["energy"])
    return spikes["fits_well"] & (spikes["residual_energy"] < share * limits)


@kernel
def _count_above(values: np.ndarray, limit: float) -> int:
    count = 0
    for value in values:
        count += value > limit
    return count


@kernel
def _good_misfit(recent: np.ndarray) -> float:
    good = np.inf
    for value in recent:
        if value < good and _count_above(recent, value) < len(recent) - _GOOD_RANK:
            good = value
    return good


@kernel
def judge_fit(
    bank: PackedBank, misfits: Misfits, template: int, amplitude: float, left: float, left_sd: float, energy: float
) -> int:
    """Remember a spike that leaves the energy `left`. Returns GOOD_FIT, POOR_FIT or STRANGER."""
    misfit = left + bank.templates[template].amplitude_precision * (amplitude - 1) ** 2
    recent = misfits.recent[template]
    recent[misfits.counts[template] % _RECENT_SPIKES] = misfit
    misfits.counts[template] += 1

    limit = _poor_limit(bank.templates[template].typical_residual, left_sd, energy)
    if misfit > _SURE_SHARE * limit:  # only then is the rest worth working out
        limit = max(limit, _poor_limit(_good_misfit(recent), left_sd, energy))
    misfits.poor_runs[template] = misfits.poor_runs[template] + 1 if misfit > _SURE_SHARE * limit else 0
    if not 0 < misfits.poor_runs[template] <= _MAX_POOR_RUN:
        return GOOD_FIT
    poor_count = _count_above(recent, limit)
    if poor_count >= _MIN_POOR_SPIKES and misfit > _STRANGER_SHARE * limit:
        return STRANGER
    is_alone = misfit > _STRANGER_SHARE * limit and misfits.poor_runs[template] < _MIN_DRIFT_RUN
    return POOR_FIT if misfit > limit or is_alone or poor_count >= _MIN_SUSPICIOUS_SPIKES else GOOD_FIT


@kernel
def _has_stranger(bank: PackedBank, misfits: Misfits, spike: Any) -> bool:
    recent = misfits.recent[spike.template]
    usual = max(bank.templates[spike.template].typical_residual, _good_misfit(recent))
    limit = _poor_limit(usual, spike.residual_sd, spike.energy)
    return spike.residual_energy > _STRANGER_SHARE * limit and _count_above(recent, limit) >= _MIN_POOR_SPIKES


@entry_kernel
def mark_strangers(
    bank: PackedBank, misfits: Misfits, spikes: np.ndarray, is_crowded: np.ndarray, is_stranger: np.ndarray
) -> None:
    """For a signal's next FINAL_SPIKEs. A crowd spoils any fit, so only the other spikes can show a stranger."""
    for index, spike in enumerate(spikes):
        if is_crowded[index]:
            is_stranger[index] = _has_stranger(bank, misfits, spike)
        elif spike.fits_well:
            verdict = judge_fit(
                bank, misfits, spike.template, spike.amplitude, spike.residual_energy, spike.residual_sd, spike.energy
            )
            is_stranger[index] = verdict == STRANGER
