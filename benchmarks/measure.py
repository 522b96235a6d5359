"""Simulated sets, and one timed run of a sorter in a process of its own.

Training uses the seed 1000 and its own generators; these sets use small seeds.
"""

import json
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import psutil
import spikeinterface.core as si
from spikeinterface.sorters import run_sorter, sorter_dict

from spikeinterface_ml import simulation
from spikeinterface_ml.simulation.sessions import session, tetrode_positions
from spikeinterface_ml.simulation.tissue import shank_positions

CACHE = Path(tempfile.gettempdir()) / "spikeinterface_ml_benchmarks"
SETS = {
    "sparse": partial(simulation.sparse_recording, (0, 1, 2, 2, 3, 3, 4, 5), 120),
    "crowded": partial(simulation.sparse_recording, (7, 10, 15), 120),
    "shank": partial(simulation.dense_recording, 32, 20, 60),
    "shank_drift": partial(simulation.dense_recording, 32, 20, 60, drift_um=50),
    "faint_shank": partial(simulation.dense_recording, 32, 20, 60, amplitudes_uv=(20, 50)),
    "grid": partial(simulation.dense_recording, 64, 16, 120, sampling_frequency=20_000, grid_pitch_um=17.5),
    "packed_shank": partial(simulation.dense_recording, 64, 64, 120, sampling_frequency=20_000),
    "cerebellum": partial(simulation.cerebellar_recording, 32, 4, 60),
    "shank_session": partial(session, shank_positions(32), num_units=24, duration_s=600, drift_um=40, jump_um=15),
    "tetrode_session": partial(session, tetrode_positions(2), num_units=14, duration_s=900, drift_um=12),
}
GENERAL_SORTERS = ("lupin", "tridesclous2", "spykingcircus2", "mountainsort5", "kilosort4")


def other_sorters() -> list[str]:
    """Those named on the command line, or else all that are installed."""
    named = [name for name in GENERAL_SORTERS if name in sys.argv]
    return named or [name for name in GENERAL_SORTERS if sorter_dict[name].is_installed()]


def fair_params(sorter: str, name: str) -> dict[str, Any]:
    """Motion correction for a shank that drifts, where it is off by default. It needs a dense probe."""
    corrects_on_request = sorter in ("lupin", "tridesclous2")
    return {"apply_motion_correction": True} if corrects_on_request and name in ("shank_drift", "shank_session") else {}


def stored(name: str, seed: int) -> Path:
    folder = CACHE / f"{name}-{seed}"
    if not (folder / "truth").exists():
        recording, truth, *_ = SETS[name](seed=seed)
        with warnings.catch_warnings(action="ignore"):
            recording.save(folder=folder / "recording", overwrite=True, progress_bar=False)
            truth.save(folder=folder / "truth")
    return folder


def run(folder: Path, sorter: str, params: dict[str, Any] | None = None, **shape: int) -> dict[str, Any]:
    """`repeats` lays the recording end to end, and `copies` side by side; then only the cost is measured."""
    request = json.dumps({"folder": str(folder), "sorter": sorter, "params": params or {}, **shape})
    result = subprocess.run([sys.executable, __file__, request], capture_output=True, text=True)
    if result.returncode:
        return {"error": result.stderr.strip().splitlines()[-1][:100]}
    return json.loads(result.stdout.splitlines()[-1])


def scores(truth: si.BaseSorting, sorting: si.BaseSorting) -> dict[str, float]:
    """Accuracy at 0.4 ms or, for complex spikes, F1 at 5 ms; with the precision of the units that were found.

    Unsorted events earn nothing, and count among the other units.
    """
    from spikeinterface_ml.analysis import complex_spike_scores
    from spikeinterface_ml.analysis.sorter_scores import accuracy_table

    if truth.get_property("kind") is None:
        table = accuracy_table(truth, sorting).rename(columns={"accuracy": "score"})
    else:
        table = complex_spike_scores(truth, sorting).rename(columns={"f1": "score"})
    found = table[table["score"] >= 0.5]
    return {
        "score": table["score"].mean(),
        "precision": found["precision"].mean(),
        "extra": sorting.get_num_units() - len(found),
    }


def _side_by_side(recording: si.BaseRecording, copies: int) -> si.BaseRecording:
    """Each copy is on a probe of its own, and starts later, so that they do not fire together."""
    length, parts = recording.get_num_samples() - 100 * copies, []
    for index in range(copies):
        part, probe = recording.frame_slice(100 * index, 100 * index + length), recording.get_probe().copy()
        probe.move([1000 * index, 0])
        probe.set_device_channel_indices(range(recording.get_num_channels()))
        part.reset_times()
        part.set_probe(probe)
        parts.append(part)
    return si.aggregate_channels(parts, renamed_channel_ids=list(range(copies * recording.get_num_channels())))


def _measure(
    folder: str, sorter: str, params: dict[str, Any], repeats: int = 0, copies: int = 0, seconds: int = 0
) -> dict[str, Any]:
    recording, peak = si.load(Path(folder) / "recording"), [0]
    recording = recording.frame_slice(0, round(seconds * recording.sampling_frequency)) if seconds else recording
    recording = si.concatenate_recordings([recording] * repeats) if repeats > 1 else recording
    if copies > 1:  # as one file, which a rig would write
        copies_folder = tempfile.TemporaryDirectory()
        recording = _side_by_side(recording, copies).save(folder=Path(copies_folder.name) / "all", progress_bar=False)

    def watch() -> None:
        while True:
            memory = psutil.Process().memory_info()
            peak[0] = max(peak[0], memory.rss - getattr(memory, "shared", 0))  # mapped files do not count
            time.sleep(0.05)

    threading.Thread(target=watch, daemon=True).start()
    si.set_global_job_kwargs(n_jobs=2, progress_bar=False)
    with tempfile.TemporaryDirectory() as scratch:
        start_s = time.perf_counter()
        sorting = run_sorter(sorter, recording, folder=Path(scratch) / "sorted", **params)
        cost = {"seconds": time.perf_counter() - start_s, "peak_mb": peak[0] >> 20, "units": sorting.get_num_units()}
        return cost if repeats or copies else cost | scores(si.load(Path(folder) / "truth"), sorting)


def print_row(*cells: Any) -> None:
    print(
        "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )


if __name__ == "__main__":
    print(json.dumps(_measure(**json.loads(sys.argv[1]))))
