"""Latency and load of the stream on a whole probe and on a chip: python benchmarks/live.py

Each block arrives when its last sample was recorded, and waits for the block before it.
"""

import time
from functools import partial
from typing import Any

import numpy as np
import spikeinterface.core as si
from measure import print_row, scores

import spikeinterface_ml as ml

FITTED_S, STREAMED_S, RUNS = 10, 4, 3
BLOCKS_MS = (1, 10)
ARRAYS = {
    "384 channels at 30 kHz, 384 units": partial(ml.simulation.dense_recording, 384, 384),
    "1,024 channels at 20 kHz, 256 units": partial(
        ml.simulation.dense_recording, 1024, 256, sampling_frequency=20_000, grid_pitch_um=17.5
    ),
}


def streamed(model: Any, traces: np.ndarray, block: int) -> tuple[np.ndarray, list[float]]:
    """The spikes; and the median latency, its 99th percentile, the load and the hurried share."""
    rate_hz = model.sampling_frequency
    stream = model.stream()
    clock_s = 0.0
    busy_s = 0.0
    found = []
    latencies_s = []
    for first in range(0, len(traces), block):
        before_s = time.perf_counter()
        found.append(stream.push(traces[first : first + block]))
        spent_s = time.perf_counter() - before_s
        clock_s = max(clock_s, (first + block) / rate_hz) + spent_s
        busy_s += spent_s
        latencies_s.append(clock_s - found[-1]["sample_index"] / rate_hz)
    latencies_ms = 1000 * np.percentile(np.concatenate(latencies_s), [50, 99])
    return np.concatenate(found), [*latencies_ms, busy_s / STREAMED_S, stream.faults["hurried_samples"] / len(traces)]


if __name__ == "__main__":
    print_row("Array", "Block (ms)", "Median latency (ms)", "99th percentile (ms)", "Load", "Hurried", "Accuracy")
    for name, simulate in ARRAYS.items():
        recording, truth = simulate(FITTED_S + STREAMED_S)
        truth.register_recording(recording)
        rate_hz = recording.sampling_frequency
        start = round(FITTED_S * rate_hz)
        model = ml.fit("rt_sort", recording.frame_slice(0, start), n_jobs=2, progress_bar=False)
        traces = recording.get_traces(start_frame=start)
        for block_ms in BLOCKS_MS:
            runs, figures = zip(*(streamed(model, traces, round(block_ms * rate_hz / 1000)) for _ in range(RUNS)))
            sorting = si.NumpySorting.from_samples_and_labels(
                [runs[0]["sample_index"]], [runs[0]["unit_index"]], rate_hz
            )
            accuracy = scores(truth.frame_slice(start, None), sorting)["score"]
            print_row(name, block_ms, *np.median(figures, axis=0).tolist(), accuracy)
