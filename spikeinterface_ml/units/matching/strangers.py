"""Keeping a cell that was never learnt out of the unit that it most resembles.

One poor fit says little, since a collision or a distant cell can spoil any spike. A *stranger* shows as many poor fits
that come between good ones. If all of a template's spikes fit worse, its own cell has changed, and they are kept.
"""

from typing import Any, NamedTuple

import numpy as np

from .compiler import kernel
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


@kernel
def _poor_limit(usual_misfit: float, left_sd: float, energy: float) -> float:
    return _POOR_FACTOR * usual_misfit + _POOR_NOISE_SDS * left_sd + _POOR_ENERGY_SHARE * energy


@kernel
def is_sure_fit(templates: np.ndarray, spike: Any, share: float) -> bool:
    """Whether a FINAL_SPIKE stays within that share of the limit of a poor fit. `templates` are a packed bank's."""
    limit = _poor_limit(templates[spike.template].typical_residual, spike.residual_sd, spike.energy)
    return spike.fits_well and spike.residual_energy < share * limit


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
    templates: np.ndarray, misfits: Misfits, template: int, amplitude: float, left: float, left_sd: float, energy: float
) -> int:
    """Remember a spike that leaves the energy `left`. Returns GOOD_FIT, POOR_FIT or STRANGER."""
    misfit = left + templates[template].amplitude_precision * (amplitude - 1) ** 2
    recent = misfits.recent[template]
    recent[misfits.counts[template] % _RECENT_SPIKES] = misfit
    misfits.counts[template] += 1

    limit = _poor_limit(templates[template].typical_residual, left_sd, energy)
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
def is_stranger(templates: np.ndarray, misfits: Misfits, spike: Any) -> bool:
    """For a signal's next FINAL_SPIKE that fits well."""
    verdict = judge_fit(
        templates, misfits, spike.template, spike.amplitude, spike.residual_energy, spike.residual_sd, spike.energy
    )
    return verdict == STRANGER


@kernel
def is_stranger_in_crowd(templates: np.ndarray, misfits: Misfits, spike: Any) -> bool:
    """A crowd spoils any fit, so this one is not remembered, and counts only if the others have shown a stranger."""
    recent = misfits.recent[spike.template]
    usual = max(templates[spike.template].typical_residual, _good_misfit(recent))
    limit = _poor_limit(usual, spike.residual_sd, spike.energy)
    return spike.residual_energy > _STRANGER_SHARE * limit and _count_above(recent, limit) >= _MIN_POOR_SPIKES
