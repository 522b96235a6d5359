"""Each paper's own measure, for its preset; and PseudoSorter's for other ways to cluster cut waveforms.

python benchmarks/papers.py [SORTER ...]
"""

import math
import sys
import warnings
from typing import Any

import numpy as np
import scipy.optimize
import scipy.signal
import spikeinterface.core as si
from measure import print_row, stored
from sklearn.cluster import HDBSCAN, KMeans
from sklearn.decomposition import PCA
from sklearn.metrics.cluster import contingency_matrix
from sklearn.mixture import GaussianMixture
from sklearn.preprocessing import minmax_scale
from stand_ins import pca_for_pseudosorter

import spikeinterface_ml as ml
from spikeinterface_ml.analysis import complex_spike_scores
from spikeinterface_ml.analysis.sorter_scores import accuracy_table
from spikeinterface_ml.simulation.noise import background
from spikeinterface_ml.simulation.shapes import add_train, log_uniform, spike_shape
from spikeinterface_ml.simulation.tissue import renewal_times

SEEDS = (0, 1, 2)
NEURON_COUNTS = (5, 7, 10, 15)
SPIKES = 20_000
RATE_HZ = 20_000
SIZES = (6, 20)  # over the white noise; with the other cells, the mean peak is 7 times the noise, as in the paper
DISTANT_CELLS = 40


def hungarian_accuracy(true: np.ndarray, labels: np.ndarray) -> float:
    table = contingency_matrix(true[labels >= 0], labels[labels >= 0]) if (labels >= 0).any() else np.zeros((1, 1))
    return float(table[scipy.optimize.linear_sum_assignment(table, maximize=True)].sum() / len(true))


def five_neurons(rng: np.random.Generator, duration_s: float) -> list[np.ndarray]:
    """The cut spikes of each, on one electrode with many distant cells."""
    trace = background(rng, np.zeros((1, 2)), round(duration_s * RATE_HZ), RATE_HZ)[:, 0]
    for _ in range(DISTANT_CELLS):
        times_s = renewal_times(rng, rate_hz=rng.exponential(10), duration_s=duration_s)
        add_train(trace, RATE_HZ, spike_shape(rng), times_s, sizes=np.full(len(times_s), log_uniform(rng, 0.3, 2)))
    trains_s = [0.01 + renewal_times(rng, rng.uniform(15, 35), duration_s - 0.02) for _ in range(5)]
    for times_s in trains_s:
        add_train(trace, RATE_HZ, spike_shape(rng), times_s, sizes=np.full(len(times_s), log_uniform(rng, *SIZES)))
    trace = scipy.signal.lfilter(*scipy.signal.butter(2, (300, 3000), "band", fs=RATE_HZ), trace)
    return [trace[np.round(times_s * RATE_HZ).astype(int)[:, None] + np.arange(-20, 44)] for times_s in trains_s]


def cut_waveforms(count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Waveforms and their neurons. As in the paper, more than five are pooled from several electrodes."""
    rng = np.random.default_rng([count, seed])
    duration_s = SPIKES / (15 * count)
    neurons = [spikes for _ in range(math.ceil(count / 5)) for spikes in five_neurons(rng, duration_s)][:count]
    labels = np.repeat(np.arange(count), [len(spikes) for spikes in neurons])
    rows = rng.permutation(len(labels))[:SPIKES]
    return np.concatenate(neurons)[rows], labels[rows]


def cluster_in_each_way(waveforms: np.ndarray, count: int) -> dict[str, np.ndarray]:
    def ours(**options: Any) -> np.ndarray:
        return ml.PseudoLabelClustering(count, random_state=0, **options).fit_predict(waveforms)

    with pca_for_pseudosorter():
        without_network = ours(params={"label_fractions": []})
    components = PCA(10, random_state=0).fit_transform(minmax_scale(np.diff(waveforms)))
    return {
        "Our preset": ours(preset="paper"),
        "Our default": ours(),
        "The default with PCA": without_network,
        "PCA with a mixture": GaussianMixture(count, random_state=0).fit_predict(components),
        "PCA with k-means": KMeans(count, n_init=20, random_state=0).fit_predict(components),
        "PCA with HDBSCAN": HDBSCAN(min_cluster_size=25, copy=True).fit_predict(components),
    }


def pseudosorter() -> None:
    accuracies: dict[str, list[float]] = {}
    for count in NEURON_COUNTS:
        for seed in SEEDS:
            waveforms, true = cut_waveforms(count, seed)
            for name, labels in cluster_in_each_way(waveforms, count).items():
                accuracies.setdefault(name, []).append(hungarian_accuracy(true, labels))
    print_row("Neurons", *NEURON_COUNTS, "Mean")
    for name, values in accuracies.items():
        print_row(name, *np.reshape(values, (-1, len(SEEDS))).mean(axis=1), np.mean(values))


def preset_on_each_seed(sorter: str, name: str) -> list[tuple[si.BaseSorting, si.BaseSorting]]:
    """The true sorting and the found one."""
    pairs = []
    for folder in (stored(name, seed) for seed in SEEDS):
        recording = si.load(folder / "recording")
        pairs.append((si.load(folder / "truth"), ml.fit(sorter, recording, preset="paper").sort(recording)))
    return pairs


def rt_sort() -> None:
    print_row("Our preset on", "Cells matched", "Their precision", "Accuracy")
    for name in ("grid", "shank"):
        tables = [accuracy_table(*pair) for pair in preset_on_each_seed("rt_sort", name)]
        accuracy = np.concatenate([table["accuracy"] for table in tables])
        precision = np.concatenate([table["precision"] for table in tables])
        print_row(name, np.mean(accuracy > 0), precision[accuracy > 0].mean(), accuracy.mean())


def cusp() -> None:
    print_row("Sorter", "F1", "Precision", "Recall")
    tables = [complex_spike_scores(*pair) for pair in preset_on_each_seed("cusp", "cerebellum")]
    print_row("Our preset", *(np.mean([table[score] for table in tables]) for score in ("f1", "precision", "recall")))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    si.set_global_job_kwargs(progress_bar=False)
    tables = {"pseudosorter": pseudosorter, "rt_sort": rt_sort, "cusp": cusp}
    for sorter in sys.argv[1:] or tables:
        tables[sorter]()
