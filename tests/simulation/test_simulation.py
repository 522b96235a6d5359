import numpy as np
import pytest
import scipy.signal
from helpers import DATA, needs_data, trains

from spikeinterface_ml import simulation
from spikeinterface_ml.simulation.complex_spikes import dendritic_shape
from spikeinterface_ml.simulation.shapes import PEAK, spike_shape


@pytest.mark.parametrize(
    "make", [simulation.sparse_recording, simulation.dense_recording, simulation.cerebellar_recording]
)
def test_seeded_with_refractory_units(make):
    (first, truth), (again, _), (other, _) = (make(duration_s=3, seed=seed) for seed in (1, 1, 2))
    assert np.array_equal(first.get_traces(), again.get_traces()) and not np.array_equal(
        first.get_traces(), other.get_traces()
    )
    assert min(np.diff(own).min(initial=99) for own in trains(truth)) >= 0.0017 * first.sampling_frequency


def test_true_times_are_the_peaks_and_sizes_are_in_microvolts():
    recording, truth = simulation.dense_recording(8, 1, 20, amplitudes_uv=(200, 200), seed=3)
    mean = recording.get_traces(return_in_uV=True)[trains(truth)[0][1:-1, None] + np.arange(-45, 45)].mean(axis=0)
    mean = np.abs(mean - mean[0])
    assert np.unravel_index(mean.argmax(), mean.shape)[0] == 45 and mean.max() == pytest.approx(200, rel=0.12)


def best_correlations(real, simulated):
    real, simulated = (x / np.linalg.norm(x, axis=1, keepdims=True) for x in (real, simulated))
    return np.abs(real @ simulated.T).max(axis=1)


@needs_data
def test_simulated_shapes_cover_the_real_ones():
    rng = np.random.default_rng(0)
    simulated = np.array([spike_shape(rng)[PEAK - 80 : PEAK + 160 : 4] for _ in range(3000)])
    real = np.load(DATA / "single_channel_waveforms.npz")["waveforms"][:, 25:85]
    assert (np.quantile(best_correlations(real, simulated), [0.1, 0.5]) > [0.9, 0.96]).all()
    widths = [np.quantile((np.abs(own) > 0.5).sum(axis=1), [0.02, 0.98]) for own in (real, simulated)]
    # The narrowest real troughs are one sample narrower, as the model card says.
    assert widths[1][0] <= widths[0][0] + 1 and widths[1][1] >= widths[0][1]


@needs_data
def test_simulated_complex_spikes_cover_the_real_cell():
    rng, cell = np.random.default_rng(0), np.load(DATA / "purkinje_cell.npz")
    trace = scipy.signal.resample_poly(cell["spike_band"].astype(float) + cell["lfp_band"], 6, 5)
    real = trace[cell["complex_start"][:-1, None] * 6 // 5 + np.arange(-30, 330)]
    simulated = np.array(
        [sum(dendritic_shape(rng, spike_shape(rng)).draw(rng)[:2])[PEAK - 120 : PEAK + 1320 : 4] for _ in range(2000)]
    )
    assert np.median(best_correlations(real - real[:, :25].mean(axis=1, keepdims=True), simulated)) > 0.95
