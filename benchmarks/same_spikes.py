"""Does a change that should alter no result leave the spikes, and the speed, as they were?

    python benchmarks/same_spikes.py store FOLDER     # before the change
    python benchmarks/same_spikes.py check FOLDER     # after it; exits with 1 if anything differs
    python benchmarks/same_spikes.py time CHECKOUT    # this checkout's time over that of another one

`--only TEXT` keeps the cases whose name holds that text. `--recording SORTER=FOLDER` adds a recording that
SpikeInterface saved. Rounding differs between processors, so store and check on one machine.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy
import spikeinterface.core as si
from measure import print_row, stored

import spikeinterface_ml as ml

THIS_CHECKOUT = Path(__file__).resolve().parent.parent
TIMED_RUNS = 5
PAPER = {"preset": "paper"}


@dataclass(frozen=True)
class Case:
    sorter: str
    recording: str  # one of the simulated sets, or the folder of a saved recording
    params: dict[str, Any] = field(default_factory=dict)

    @property
    def name(self) -> str:
        settings = [f"{name}={value}" for name, value in self.params.items()]
        return " ".join([self.sorter, *Path(self.recording).parts[-2:], *settings])

    def open_recording(self) -> si.BaseRecording:
        if Path(self.recording).is_dir():
            return si.load(self.recording)
        return si.load(stored(self.recording, seed=0) / "recording")


CASES = [
    Case("pseudosorter", "sparse"),
    Case("pseudosorter", "crowded"),
    Case("pseudosorter", "shank"),
    Case("pseudosorter", "sparse", {"match_templates": False}),
    # A short schedule: the paper's own takes minutes for each electrode.
    Case("pseudosorter", "crowded", {**PAPER, "pretrain_epochs": 2, "finetune_epochs": 2}),
    Case("rt_sort", "shank"),
    Case("rt_sort", "shank_drift"),
    Case("rt_sort", "cerebellum"),
    Case("rt_sort", "shank_drift", {"follow_drift": False}),
    Case("rt_sort", "shank", {"match_templates": False}),
    Case("rt_sort", "shank", PAPER),
    Case("cusp", "cerebellum"),
    Case("cusp", "cerebellum", {"simple_spike_sorter": "rt_sort"}),
    Case("cusp", "cerebellum", {"first_pass": False}),
    Case("cusp", "cerebellum", {**PAPER, "umap": "built_in"}),
]


def run(case: Case) -> dict[str, np.ndarray]:
    """The spikes, and every array of the model, in which a difference shows before it moves a spike."""
    recording = case.open_recording()
    model = ml.fit(case.sorter, recording, n_jobs=2, progress_bar=False, **case.params)
    spikes = model.sort(recording).to_spike_vector()
    with tempfile.TemporaryDirectory() as scratch:
        model.save(Path(scratch) / "model")
        arrays = safetensors.numpy.load((Path(scratch) / "model" / "arrays.safetensors").read_bytes())
    return {"spikes": spikes, **arrays}


def store(cases: list[Case], folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for case in cases:
        result = run(case)
        np.savez(folder / f"{case.name}.npz", **result)
        print_row(case.name, f"{len(result['spikes'])} spikes")


def check(cases: list[Case], folder: Path) -> bool:
    all_same = True
    for case in cases:
        before = dict(np.load(folder / f"{case.name}.npz"))
        after = run(case)
        names = sorted(before.keys() | after.keys())
        changed = [name for name in names if not np.array_equal(before.get(name), after.get(name))]
        print_row(case.name, f"{len(after['spikes'])} spikes", f"CHANGED: {changed[:6]}" if changed else "identical")
        all_same = all_same and not changed
    return all_same


def seconds_in(checkout: Path, case: Case) -> float:
    """One run in a process that imports the package from that checkout."""
    request = json.dumps([case.sorter, case.recording, case.params])
    environment = {**os.environ, "PYTHONPATH": str(checkout)}
    command = [sys.executable, __file__, "time-one", request]
    output = subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stdout
    package, seconds = json.loads(output.splitlines()[-1])
    if not Path(package).is_relative_to(checkout):
        raise SystemExit(f"The package came from {package}, not from {checkout}.")
    return seconds


def time_one(case: Case) -> None:
    start_s = time.perf_counter()
    run(case)
    print(json.dumps([ml.__file__, time.perf_counter() - start_s]))


def compare_times(cases: list[Case], other_checkout: Path) -> None:
    """The two checkouts take turns. Medians leave out the first run's compilation."""
    print_row("Case", "Other checkout (s)", "This one (s)", "Ratio")
    for case in cases:
        runs = [(seconds_in(other_checkout, case), seconds_in(THIS_CHECKOUT, case)) for _ in range(TIMED_RUNS)]
        other_s, this_s = (statistics.median(column) for column in zip(*runs))
        print_row(case.name, other_s, this_s, this_s / other_s)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("action", choices=["store", "check", "time", "time-one"])
    parser.add_argument("target")
    parser.add_argument("--only", default="")
    parser.add_argument("--recording", action="append", default=[])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")

    cases = CASES + [Case(*given.split("=", 1)) for given in arguments.recording]
    cases = [case for case in cases if arguments.only in case.name]
    if not cases:
        raise SystemExit(f"No case has {arguments.only!r} in its name.")
    if arguments.action == "store":
        store(cases, Path(arguments.target))
    elif arguments.action == "check":
        sys.exit(0 if check(cases, Path(arguments.target)) else 1)
    elif arguments.action == "time":
        compare_times(cases, Path(arguments.target).resolve())
    else:
        time_one(Case(*json.loads(arguments.target)))


if __name__ == "__main__":
    main()
