"""Faults of the rig, with and without the step that deals with each: python benchmarks/troubles.py [SORTER ...]

Spikes are scored where a sorter could see them. A false unit is labelled good, but is mostly no neuron's spikes.
"""

import sys
import warnings
from functools import partial
from typing import Any

import numpy as np
import spikeinterface.core as si
from measure import print_row, scores

import spikeinterface_ml as ml
from spikeinterface_ml import simulation
from spikeinterface_ml.core.spike_trains import nearest_offsets
from spikeinterface_ml.simulation.troubles import TROUBLES, Rig

SEEDS = (0, 1)
SCENES = {
    "pseudosorter": partial(simulation.sparse_recording, (1, 2, 2, 1), 40, amplitudes_uv=(60, 200)),
    "rt_sort": partial(simulation.dense_recording, 16, 6, 30, amplitudes_uv=(80, 250)),
    "cusp": partial(simulation.cerebellar_recording, 8, 1, 40, num_other_units=1),
}
SAME_SPIKE_MS = {"pseudosorter": 0.4, "rt_sort": 0.4, "cusp": 5.0}


def visible(sorting: si.BaseSorting, rig: Rig) -> si.BaseSorting:
    spikes = sorting.to_spike_vector()
    kept = si.NumpySorting(spikes[~rig.hidden[spikes["sample_index"]]], sorting.sampling_frequency, sorting.unit_ids)
    sorting.copy_metadata(kept)
    return kept


def count_false_units(truth: si.BaseSorting, sorting: si.BaseSorting, *, tolerance: float) -> int:
    true = truth.to_spike_vector()["sample_index"]
    good_trains = map(sorting.get_unit_spike_train, sorting.unit_ids[sorting.get_property("quality") == "good"])
    return sum(np.mean(np.abs(nearest_offsets(train, true)) <= tolerance) < 0.5 for train in good_trains)


def score_with(sorter: str, trouble: str | None, seed: int, params: dict[str, Any]) -> tuple[float, int]:
    clean, truth = SCENES[sorter](seed=seed)
    rig = Rig(clean.get_traces(), clean.sampling_frequency, seed=seed, main_channel=clean.get_num_channels() // 2)
    if trouble is not None:
        TROUBLES[trouble][0](rig)
    recording = si.NumpyRecording([rig.traces], clean.sampling_frequency)
    recording.set_probe(clean.get_probe())
    sorting = ml.fit(sorter, recording, **params).sort(recording)
    false_units = count_false_units(truth, sorting, tolerance=SAME_SPIKE_MS[sorter] * rig.rate_hz / 1000)
    score = scores(visible(truth, rig), visible(sorting, rig))["score"] if sorting.get_num_units() else 0.0
    return score, false_units


def summary(sorter: str, trouble: str | None, params: dict[str, Any]) -> str:
    score, false_units = np.mean([score_with(sorter, trouble, seed, params) for seed in SEEDS], axis=0)
    return f"{score:.2f}" + (f" ({false_units:g})" if false_units else "")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    si.set_global_job_kwargs(progress_bar=False)
    sorters = sys.argv[1:] or list(SCENES)
    print_row("Trouble", "Parameter", *(f"{sorter}: on; off" for sorter in sorters))
    print_row("none", "", *(summary(sorter, None, {}) for sorter in sorters))
    for name, (_, switch) in TROUBLES.items():
        cells = [f"{summary(sorter, name, {})}; {summary(sorter, name, {switch: False})}" for sorter in sorters]
        print_row(name.replace("_", " "), f"`{switch}`", *cells)
