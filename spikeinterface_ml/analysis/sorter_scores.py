"""The scores that `compare` and `demo` give whole sortings."""

import itertools

import pandas as pd
from spikeinterface.comparison import compare_sorter_to_ground_truth
from spikeinterface.core import BaseSorting

from ..units.quality import without_unsorted
from .complex_spikes import complex_spike_scores
from .consistency import overlap_scores

_MIN_SHARED_OVERLAP = 0.5


def accuracy_table(truth: BaseSorting, sorting: BaseSorting) -> pd.DataFrame:
    """SpikeInterface's scores for each true unit, at 0.4 ms. Unsorted events earn nothing."""
    sorting = without_unsorted(sorting)
    columns = ["accuracy", "precision", "recall"]
    if len(sorting.to_spike_vector()):
        comparison = compare_sorter_to_ground_truth(truth, sorting, exhaustive_gt=True)
        table = comparison.get_performance()[columns].astype(float)
    else:
        table = pd.DataFrame(0.0, index=truth.unit_ids, columns=columns)
    return table.rename_axis("true_unit_id").reset_index()


def score_table(truth: BaseSorting, sorting: BaseSorting, *, measure: str) -> pd.DataFrame:
    """With the column `measure`: "f1" for complex spikes, or "accuracy"."""
    return complex_spike_scores(truth, sorting) if measure == "f1" else accuracy_table(truth, sorting)


def agreement_table(sortings: dict[str, BaseSorting]) -> pd.DataFrame:
    """For every two sortings, the units that they share and those that only one has."""
    sortings = {name: without_unsorted(sorting) for name, sorting in sortings.items()}
    rows = []
    for first, second in itertools.combinations(sortings, 2):
        overlaps = overlap_scores(sortings[first], sortings[second])
        shared = overlaps[overlaps["overlap"] >= _MIN_SHARED_OVERLAP]
        shared = shared.sort_values("overlap").drop_duplicates("second_unit_id", keep="last")
        rows.append(
            {
                "first": first,
                "second": second,
                "shared_units": len(shared),
                "mean_overlap": shared["overlap"].mean(),
                "only_first": sortings[first].get_num_units() - len(shared),
                "only_second": sortings[second].get_num_units() - len(shared),
            }
        )
    return pd.DataFrame(rows)
