"""RT-Sort's detector beside a threshold and the authors' networks, on single electrodes.

    python benchmarks/detector.py [WAVEFORMS.npz [AUTHORS_FOLDER ...]]

The file holds `waveforms` (count, samples) at 30 kHz with a trough of -1; without it, simulated shapes are used.
Spikes of 3 to 15 times the noise are added at 20 Hz to simulated wide-band noise.
"""

import sys
from pathlib import Path

import numpy as np
import scipy.signal
from measure import print_row
from scipy.special import expit

from spikeinterface_ml.rt_sort.detector_files import load_detector
from spikeinterface_ml.rt_sort.detector_shape import step_samples
from spikeinterface_ml.rt_sort.paper.detector import load_published
from spikeinterface_ml.rt_sort.params import RTSortParams
from spikeinterface_ml.rt_sort.training.examples import as_examples
from spikeinterface_ml.rt_sort.training.thresholds import ScoreTrace, detection_scores
from spikeinterface_ml.simulation.artefacts import add_at, transient
from spikeinterface_ml.simulation.noise import background
from spikeinterface_ml.simulation.shapes import PEAK, add_train, log_uniform, spike_shape
from spikeinterface_ml.simulation.tissue import renewal_times

ELECTRODES, DURATION_S = 48, 2.0


def fine_shape(waveform: np.ndarray) -> np.ndarray:
    fine = scipy.signal.resample_poly(waveform * scipy.signal.windows.tukey(len(waveform), 0.25), 4, 1)
    return np.pad(fine, (PEAK - fine.argmin(), 0))


def noise(rng: np.random.Generator, rate_hz: float) -> np.ndarray:
    samples = round(DURATION_S * rate_hz)
    return np.concatenate([background(rng, np.zeros((1, 2)), samples, rate_hz, 2.0) for _ in range(ELECTRODES)], axis=1)


def electrodes(rate_hz: float, real: np.ndarray | None) -> tuple[np.ndarray, list[np.ndarray]]:
    rng = np.random.default_rng(0)
    raw = noise(rng, rate_hz)
    peaks = []
    for trace in raw.T:
        times_s = 0.02 + renewal_times(rng, 20, DURATION_S - 0.04)
        for time_s in times_s:
            shape = spike_shape(rng) if real is None else fine_shape(rng.choice(real))
            add_train(trace, rate_hz, shape, np.array([time_s]), np.array([log_uniform(rng, 3, 15)]))
        peaks.append(times_s * rate_hz)
    return raw, peaks


def scores_at(
    rate_hz: float, raw: np.ndarray, peaks: list[np.ndarray], authors: list
) -> dict[str, tuple[np.ndarray, float]]:
    """Each detector's (samples, electrodes) scores, and its threshold."""
    ours, filtered = load_detector(RTSortParams(), rate_hz), as_examples(raw, peaks, rate_hz).traces.T.copy()
    assert len(filtered) % step_samples(rate_hz) == 0
    run = ours.start(rate_hz, gains=np.ones(ELECTRODES), device="cpu")
    band = scipy.signal.sosfiltfilt(scipy.signal.butter(2, (300, 3000), "band", fs=rate_hz, output="sos"), raw, axis=0)
    traces = {
        "Shipped": (expit(run(filtered, raw)[run.delay :, :ELECTRODES]), ours.stringent_threshold),
        "5 × RMS": (-band / band.std(axis=0), 5.0),
    }
    for theirs in authors:
        if 100 * theirs.window == rate_hz:
            iqr = np.median(np.diff(np.percentile(raw[: round(0.05 * rate_hz)], [25, 75], axis=0), axis=0))
            run = theirs.start(rate_hz, gains=np.full(ELECTRODES, 1 / iqr), device="cpu")
            traces["Authors'"] = expit(run(filtered, raw)[run.delay :]), theirs.stringent_threshold
    return traces


def with_artefacts(raw: np.ndarray, rate_hz: float) -> tuple[np.ndarray, np.ndarray]:
    """Sharp artefacts of 5 to 50 times the noise, and the windows that hold one each."""
    rng = np.random.default_rng(1)
    raw = raw.copy()
    starts = np.round(np.arange(0.05, DURATION_S - 0.05, 0.1) * rate_hz).astype(int)
    for start in starts:
        for electrode in range(ELECTRODES):
            add_at(raw[:, electrode, None], start, transient(rng, rate_hz) * log_uniform(rng, 5, 50), np.ones(1))
    return raw, starts[:, None] + np.arange(round(-0.0005 * rate_hz), round(0.005 * rate_hz))


def shares_of_artefacts_detected(rate_hz: float, authors: list) -> dict[str, float]:
    """In noise without spikes."""
    raw, windows = with_artefacts(noise(np.random.default_rng(0), rate_hz), rate_hz)
    traces = scores_at(rate_hz, raw, [np.empty(0)] * ELECTRODES, authors)
    return {name: np.mean(scores[windows].max(axis=1) >= threshold) for name, (scores, threshold) in traces.items()}


if __name__ == "__main__":
    real = np.load(sys.argv[1])["waveforms"] if len(sys.argv) > 1 else None
    authors = [load_published(Path(folder)) for folder in sys.argv[2:]]
    print_row("Rate (Hz)", "Detector", "Precision", "Recall", "F1", "Timing error (µs)", "Artefacts detected")
    for rate_hz in (20_000, 30_000):
        raw, peaks = electrodes(rate_hz, real)
        fooled = shares_of_artefacts_detected(rate_hz, authors)
        for name, (scores, threshold) in scores_at(rate_hz, raw, peaks, authors).items():
            traces = [ScoreTrace(trace, true, rate_hz) for trace, true in zip(scores.T, peaks)]
            print_row(rate_hz, name, *detection_scores(traces, threshold).values(), fooled[name])
