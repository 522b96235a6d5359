"""What each departure from the papers adds: python benchmarks/departures.py [SORTER ...]"""

import sys
import warnings

import numpy as np
import spikeinterface.core as si
from measure import print_row, scores, stored

import spikeinterface_ml as ml

SEEDS = (0, 1)
UNTRAINED = {"pretrain_steps": 0, "label_fractions": []}
CLASSIFIER = {"match_templates": False}
CASES = {
    "pseudosorter": (
        ("sparse", "crowded"),
        [
            {},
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
        ("shank", "shank_drift"),
        [
            {},
            {"follow_drift": False},
            {"min_loose": 1000},  # no sequence passes, so every unit starts from unexplained detections
            CLASSIFIER,
        ],
    ),
    "cusp": (
        ("cerebellum",),
        [
            {},
            {"first_pass": False},
            {"dbscan_min_samples": 10},
        ],
    ),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for sorter in sys.argv[1:] or CASES:
        names, cases = CASES[sorter]
        print_row(sorter, *(f"{name}: score (other units)" for name in names))
        for params in cases:
            cells = []
            for name in names:
                results = []
                for folder in (stored(name, seed) for seed in SEEDS):
                    recording = si.load(folder / "recording")
                    sorting = ml.fit(sorter, recording, progress_bar=False, **params).sort(recording)
                    results.append(scores(si.load(folder / "truth"), sorting))
                cells.append(
                    "{:.3f} ({:g})".format(*(np.mean([own[key] for own in results]) for key in ("score", "extra")))
                )
            print_row(", ".join(f"`{name}={value!r}`" for name, value in params.items()) or "default", *cells)
