"""The PseudoSorter paper's protocol: true spikes, already cut, with the true count.

python benchmarks/cut_waveforms.py
"""

import numpy as np
import scipy.optimize
import scipy.signal
from measure import print_row
from sklearn.cluster import HDBSCAN
from sklearn.decomposition import PCA
from sklearn.metrics.cluster import contingency_matrix
from sklearn.mixture import GaussianMixture
from sklearn.preprocessing import minmax_scale

import spikeinterface_ml as ml

COUNTS, SEEDS = (5, 7, 10, 15), (0, 1, 2)


def hungarian_accuracy(true: np.ndarray, labels: np.ndarray) -> float:
    table = contingency_matrix(true[labels >= 0], labels[labels >= 0]) if (labels >= 0).any() else np.zeros((1, 1))
    return float(table[scipy.optimize.linear_sum_assignment(table, maximize=True)].sum() / len(true))


def one_electrode(count: int, seed: int) -> list[float]:
    recording, truth = ml.simulation.sparse_recording((count,), 120, seed=seed)
    trace = scipy.signal.lfilter(*scipy.signal.butter(2, (300, 3000), "band", fs=20_000), recording.get_traces()[:, 0])
    spikes = truth.to_spike_vector()[10:-10]
    waveforms = trace[spikes["sample_index"][:, None] + np.arange(-20, 44)]
    components = PCA(10, random_state=0).fit_transform(minmax_scale(np.diff(waveforms)))
    labels = [
        ml.PseudoLabelClustering(count, random_state=0).fit_predict(waveforms),
        ml.PseudoLabelClustering(count, random_state=0, params={"match_templates": False}).fit_predict(waveforms),
        GaussianMixture(count, random_state=0).fit_predict(components),
        HDBSCAN(min_cluster_size=25, copy=True).fit_predict(components),
    ]
    return [hungarian_accuracy(spikes["unit_index"], own) for own in labels]


if __name__ == "__main__":
    print_row("Neurons", "Default", "Network only", "PCA + mixture", "PCA + HDBSCAN")
    for count in COUNTS:
        print_row(count, *np.median([one_electrode(count, seed) for seed in SEEDS], axis=0).round(2).tolist())
