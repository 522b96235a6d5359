"""How far each unit can be trusted: its `estimated_accuracy` and its `quality`. docs/quality.md explains them.

Accuracy is SpikeInterface's: the spikes that a unit shares with its neuron, over those that either has.
"""

from typing import NamedTuple

import numpy as np
from spikeinterface.core import BaseSorting

from ..core.spike_trains import timeline_trains
from .refractory import count_violations

GOOD = "good"
MULTI_UNIT = "mua"
UNSORTED = "unsorted"

# A good unit is this likely to have at most that share of foreign spikes, and has most of its neuron's.
_MIN_GOOD_CHANCE = 0.78
_MAX_GOOD_CONTAMINATION = 0.1
_MIN_GOOD_RECALL = 0.9  # tuned: as estimated. Drifting cells just below it had as little as a third.
_DOUBTED_CHANCE = 0.3
_CONTAMINATIONS = np.linspace(0, 0.9, 181)
# Derived: the share of the violations that chance would make. A share c from one other neuron makes 2c(1 - c). More
# than half takes several neurons, and if they fire alike, it makes c.
_VIOLATION_SHARES = np.maximum(2 * _CONTAMINATIONS * (1 - _CONTAMINATIONS), _CONTAMINATIONS)
_CHANCE_VIOLATIONS = 0.05  # even a pure unit has about this many
_LEAST_EXPECTED_CONTAMINATION = 0.02
_HIDDEN_MERGE_CHANCE = 0.05  # two cells with one waveform leave no evidence but their violations
_UNINFORMED_PRECISION = 0.8  # of a method that brings no evidence of its own


class Evidence(NamedTuple):
    """What a method expects of each unit, before its refractory violations are counted."""

    precision: np.ndarray
    recall: np.ndarray
    known_contamination: np.ndarray | float = 0.0  # the share of its spikes that are sure to be foreign


def _prior_chances(*, expected: float, known: float) -> np.ndarray:
    """Of each share of foreign spikes: the `known` one, and about the `expected` more or, after a hidden merge, any."""
    unknown = _CONTAMINATIONS - min(known, _CONTAMINATIONS[-1])
    is_possible = unknown >= 0
    near = is_possible * np.exp(-unknown / max(expected, _LEAST_EXPECTED_CONTAMINATION))
    return (1 - _HIDDEN_MERGE_CHANCE) * near / near.sum() + _HIDDEN_MERGE_CHANCE * is_possible / is_possible.sum()


def _contamination_chances(train: np.ndarray, rate_hz: float, *, prior: np.ndarray) -> np.ndarray:
    """Of each share of foreign spikes, given the refractory violations."""
    observed, by_chance = count_violations(train, rate_hz=rate_hz)
    means = _CHANCE_VIOLATIONS + by_chance * _VIOLATION_SHARES
    with np.errstate(divide="ignore"):
        log_odds = observed * np.log(means) - means + np.log(prior)
    chances = np.exp(log_odds - log_odds.max())
    return chances / chances.sum()


def rate_units(
    trains: list[np.ndarray], evidence: Evidence | None, *, rate_hz: float, is_doubted: np.ndarray | bool = False
) -> dict[str, np.ndarray]:
    """The two properties. A unit without spikes has an accuracy of 0, and a doubted one may be no neuron at all."""
    if evidence is None:
        evidence = Evidence(precision=np.full(len(trains), _UNINFORMED_PRECISION), recall=np.ones(len(trains)))
    known = np.broadcast_to(evidence.known_contamination, len(trains))
    chances = np.zeros((len(trains), len(_CONTAMINATIONS)))
    for unit, train in enumerate(trains):
        prior = _prior_chances(expected=1 - evidence.precision[unit], known=known[unit])
        chances[unit] = _contamination_chances(train, rate_hz, prior=prior)
    precision = 1 - chances @ _CONTAMINATIONS
    recall = evidence.recall * np.array([len(train) > 0 for train in trains], bool)
    accuracy = precision * recall / (precision + recall - precision * recall)
    is_pure = chances[:, _CONTAMINATIONS <= _MAX_GOOD_CONTAMINATION].sum(axis=1) >= _MIN_GOOD_CHANCE
    is_good = is_pure & (recall >= _MIN_GOOD_RECALL)
    return {
        "quality": np.where(is_good & np.logical_not(is_doubted), GOOD, MULTI_UNIT),
        "estimated_accuracy": (accuracy * np.where(is_doubted, _DOUBTED_CHANCE, 1)).round(3),
    }


def without_unsorted(sorting: BaseSorting) -> BaseSorting:
    """Such units gather whatever is left on an electrode, so they differ from one recording to the next."""
    qualities = sorting.get_property("quality")
    if qualities is None or UNSORTED not in qualities.tolist():
        return sorting
    return sorting.select_units(sorting.unit_ids[qualities != UNSORTED])


def describe_unit_count(sorting: BaseSorting) -> str:
    own = without_unsorted(sorting).get_num_units()
    return f"{own} units" + (
        f" (and {sorting.get_num_units() - own} unsorted)" if own < sorting.get_num_units() else ""
    )


def quality_of(sorting: BaseSorting) -> dict[str, np.ndarray]:
    """Its own two properties or, for another package's sorting, what its spike times alone say."""
    if "estimated_accuracy" in sorting.get_property_keys():
        return {name: sorting.get_property(name) for name in ("quality", "estimated_accuracy")}
    return rate_units(timeline_trains(sorting), evidence=None, rate_hz=sorting.sampling_frequency)
