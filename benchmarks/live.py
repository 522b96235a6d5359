"""Latency and load of the stream on 384 channels in 1 ms blocks: python benchmarks/live.py

Each block arrives when its last sample was recorded, and waits for the block before it.
"""

import time

import numpy as np
import spikeinterface.core as si
from measure import print_row, scores

import spikeinterface_ml as ml

FITTED_S, STREAMED_S, RUNS = 20, 10, 3

if __name__ == "__main__":
    recording, truth = ml.simulation.dense_recording(384, 240, FITTED_S + STREAMED_S)
    rate_hz = recording.sampling_frequency
    start, size = round(FITTED_S * rate_hz), round(rate_hz / 1000)
    model = ml.fit("rt_sort", recording.frame_slice(0, start), n_jobs=2, progress_bar=False)
    traces, results = recording.get_traces(start_frame=start), []
    for _ in range(RUNS):
        stream, clock_s, busy_s, found, latencies_s = model.stream(), 0.0, 0.0, [], []
        for first in range(0, len(traces), size):
            before_s = time.perf_counter()
            found.append(stream.push(traces[first : first + size]))
            spent_s = time.perf_counter() - before_s
            clock_s, busy_s = max(clock_s, (first + size) / rate_hz) + spent_s, busy_s + spent_s
            latencies_s.append(clock_s - found[-1]["sample_index"] / rate_hz)
        results.append([*(1000 * np.percentile(np.concatenate(latencies_s), [50, 99])), busy_s / STREAMED_S])
    spikes = np.concatenate(found)
    sorting = si.NumpySorting.from_samples_and_labels([spikes["sample_index"]], [spikes["unit_index"]], rate_hz)
    truth.register_recording(recording)
    print_row("Median latency (ms)", "99th percentile (ms)", "Load", "Accuracy")
    print_row(*np.median(results, axis=0).tolist(), scores(truth.frame_slice(start, None), sorting)["score"])
