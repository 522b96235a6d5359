"""How well units know their own accuracy: python benchmarks/quality.py"""

import warnings

import numpy as np
import spikeinterface.core as si
from measure import print_row, stored

import spikeinterface_ml as ml
from spikeinterface_ml.core.spike_trains import match_events

SEEDS = (0, 1)
SORTER_OF_SET = {
    "sparse": "pseudosorter",
    "crowded": "pseudosorter",
    "shank": "rt_sort",
    "shank_drift": "rt_sort",
    "cerebellum": "cusp",
}
PURE_SHARE = 0.9
SOUND_ACCURACY = 0.9


def accuracy_and_purity(train: np.ndarray, true_trains: list[np.ndarray], tolerance: float) -> tuple[float, float]:
    shared = np.array([len(match_events(true, train, tolerance)[0]) for true in true_trains])
    either = len(train) + np.array([len(true) for true in true_trains]) - shared
    return (shared / either).max(), shared.max() / max(len(train), 1)


def unit_rows(name: str, seed: int) -> list[tuple[float, float, bool, float]]:
    """Each unit's accuracy and purity, whether it is labelled good, and its estimate."""
    recording = si.load(stored(name, seed) / "recording")
    truth = si.load(stored(name, seed) / "truth")
    sorting = ml.fit(SORTER_OF_SET[name], recording).sort(recording)
    tolerance = (5.0 if name == "cerebellum" else 0.4) * recording.sampling_frequency / 1000
    true_trains = [truth.get_unit_spike_train(unit) for unit in truth.unit_ids]
    return [
        (
            *accuracy_and_purity(sorting.get_unit_spike_train(unit), true_trains, tolerance),
            sorting.get_unit_property(unit, "quality") == "good",
            sorting.get_unit_property(unit, "estimated_accuracy"),
        )
        for unit in sorting.unit_ids
    ]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    si.set_global_job_kwargs(progress_bar=False)
    print_row("Set", "Units", "Good units that are pure", "Accurate units that are good", "Error of the estimate")
    for name in SORTER_OF_SET:
        accuracy, purity, is_good, estimate = np.array([row for seed in SEEDS for row in unit_rows(name, seed)]).T
        pure_share = np.mean(purity[is_good == 1] >= PURE_SHARE)
        good_share = np.mean(is_good[accuracy >= SOUND_ACCURACY])
        print_row(f"`{name}`", len(accuracy), pure_share, good_share, np.abs(estimate - accuracy).mean())
