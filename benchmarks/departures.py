"""What each departure from the papers adds: python benchmarks/departures.py [SORTER ...]"""

import sys
import warnings
from typing import Any

import numpy as np
import spikeinterface.core as si
from measure import print_row, scores, stored
from stand_ins import threshold_for_cusp, threshold_for_rt_sort

import spikeinterface_ml as ml

SEEDS = (0, 1)
UNTRAINED = {"pretrain_steps": 0, "label_fractions": []}
CLASSIFIER = {"match_templates": False}
CASES = {
    "pseudosorter": (
        ("sparse", "crowded"),
        [
            {"whiten": False},
            {"rich_augmentation": False},
            {"peak_sign": "neg"},
            {"label_fractions": []},
            UNTRAINED,
            CLASSIFIER,
            CLASSIFIER | {"label_fractions": []},
            CLASSIFIER | UNTRAINED,
            CLASSIFIER | {"whiten": False},
            CLASSIFIER | {"rich_augmentation": False},
        ],
    ),
    "rt_sort": (
        ("shank", "shank_drift", "faint_shank"),
        [
            {"follow_drift": False},
            {"min_loose": 1000},  # no sequence passes, so every unit starts from unexplained detections
            CLASSIFIER,
        ],
    ),
    "cusp": (
        ("cerebellum",),
        [
            {"first_pass": False},
            {"dbscan_min_samples": 10},
        ],
    ),
}
WITHOUT_NETWORK = {"rt_sort": threshold_for_rt_sort, "cusp": threshold_for_cusp}


def mean_scores(sorter: str, name: str, params: dict[str, Any]) -> np.ndarray:
    """The score, and the number of other units."""
    results = []
    for folder in (stored(name, seed) for seed in SEEDS):
        recording = si.load(folder / "recording")
        sorting = ml.fit(sorter, recording, progress_bar=False, n_jobs=-1, **params).sort(recording)
        results.append(scores(si.load(folder / "truth"), sorting))
    return np.mean([(result["score"], result["extra"]) for result in results], axis=0)


def print_changes(title: str, sorter: str, params: dict[str, Any], *, defaults: dict[str, np.ndarray]) -> None:
    changes = (mean_scores(sorter, name, params) - default for name, default in defaults.items())
    print_row(title, *(f"{score:+.3f} ({extra:+g})" for score, extra in changes))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for sorter in sys.argv[1:] or CASES:
        names, cases = CASES[sorter]
        defaults = {name: mean_scores(sorter, name, {}) for name in names}
        print_row(sorter, *(f"{name}: change in score (and other units)" for name in names))
        for params in cases:
            title = ", ".join(f"`{name}={value!r}`" for name, value in params.items())
            print_changes(title, sorter, params, defaults=defaults)
        if sorter in WITHOUT_NETWORK:
            with WITHOUT_NETWORK[sorter]():
                print_changes("A threshold in place of the network", sorter, {}, defaults=defaults)
