"""Small recordings with known spikes, and ways to run and judge the sorters."""

import json
import os
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import spikeinterface.core as si
from filelock import FileLock
from probeinterface import Probe
from spikeinterface.sorters import read_sorter_folder, run_sorter
from typer.testing import CliRunner

import spikeinterface_ml as ml
from spikeinterface_ml import simulation
from spikeinterface_ml._methods import model_type, params_type
from spikeinterface_ml.cli import app
from spikeinterface_ml.core.jobs import Job
from spikeinterface_ml.core.releases import set_probe
from spikeinterface_ml.signal.periods import blind_periods

ROOT = Path(__file__).parent.parent
DATA = ROOT.parent / "shared" / "data"
SORTERS = ("pseudosorter", "rt_sort", "cusp")
needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="the real recordings in ../shared/data are absent")


@cache
def scene(sorter, rate_hz=20_000.0):
    """A recording that suits the sorter, and the true units that it should find."""
    if sorter == "pseudosorter":
        return simulation.sparse_recording(
            (1, 2, 1, 0), 15, sampling_frequency=rate_hz, amplitudes_uv=(70, 200), seed=3
        )
    if sorter == "rt_sort":
        return simulation.dense_recording(12, 4, 12, sampling_frequency=rate_hz, amplitudes_uv=(90, 250), seed=1)
    recording, truth = simulation.cerebellar_recording(8, 1, 26, num_other_units=1, sampling_frequency=rate_hz, seed=0)
    return recording, truth.select_units([0])


@cache
def fitted(sorter):
    """Fitted by whichever worker asks first, and then loaded."""
    folder = Path(os.environ["FITTED_MODELS"], sorter)
    with FileLock(folder.with_suffix(".lock")):
        if not folder.exists():
            ml.fit(sorter, scene(sorter)[0]).save(folder)
    return ml.load_model(folder)


@cache
def clean(sorter):
    return fitted(sorter).sort(scene(sorter)[0])


def sorted_by(sorter, recording, **params):
    """What `fit` and then `sort` give. Like `run_sorter`, it does not read again what fitting has read."""
    settings, method = params_type(sorter).resolve(params), model_type(sorter)
    method._check(recording, settings)
    job = Job(settings)
    model, source = method._fit(recording, settings, blind=blind_periods(recording, settings), job=job)
    return model._sort(source, settings, job)


def probe_at(positions):
    probe = Probe(ndim=positions.shape[1])
    axes = np.tile([[1.0, 0, 0], [0, 1, 0]], (len(positions), 1, 1)) if positions.shape[1] == 3 else None
    probe.set_contacts(positions, shapes="circle", shape_params={"radius": 5}, plane_axes=axes)
    probe.set_device_channel_indices(np.arange(len(positions)))
    return probe


def like(recording, traces, positions=None, **options):
    """Other traces, or a list of segments, on the same probe and without a gain."""
    other = si.NumpyRecording(traces if isinstance(traces, list) else [traces], recording.sampling_frequency, **options)
    set_probe(other, probe_at(recording.get_channel_locations() if positions is None else positions))
    return other


def trains(sorting, segment=0):
    return [np.asarray(sorting.get_unit_spike_train(unit, segment)) for unit in sorting.unit_ids]


def from_trains(spike_trains, rate_hz):
    return si.NumpySorting.from_unit_dict(
        {unit: np.sort(train).astype("int64") for unit, train in enumerate(spike_trains)}, rate_hz
    )


def hits(first, second, tolerance):
    return int((np.abs(first[:, None] - second).min(axis=1) <= tolerance).sum()) if len(second) else 0


def accuracy(true_trains, found_trains, tolerance):
    """The mean over true units of the best unit's shared spikes over all spikes, computed by brute force."""

    def score(true, found):
        shared = min(hits(true, found, tolerance), hits(found, true, tolerance))
        return shared / (len(true) + len(found) - shared)

    return np.mean([max((score(true, found) for found in found_trains), default=0) for true in true_trains])


def f1_of_each(true_trains, found_trains, tolerance):
    accuracies = np.array([accuracy([true], found_trains, tolerance) for true in true_trains])
    return 2 * accuracies / (1 + accuracies)


def tolerance(sorter, rate_hz=20_000):
    return (5 if sorter == "cusp" else 0.4) * rate_hz / 1000


def assert_accurate(sorter, truth, sorting, least=0.9):
    true = truth if isinstance(truth, list) else trains(truth)
    assert accuracy(true, trains(sorting), tolerance(sorter, sorting.sampling_frequency)) >= least
    assert sorting.get_num_units() == len(true)


def assert_same(reference, sorting):
    """The same units, and at least 99% of the same spikes to within 0.15 ms."""
    assert sorting.get_num_units() == reference.get_num_units() > 0
    shared = sum(max(hits(own, other, 3) for other in trains(sorting)) for own in trains(reference))
    assert shared >= 0.99 * max(len(reference.to_spike_vector()), len(sorting.to_spike_vector()))


def assert_identical(first, second):
    np.testing.assert_array_equal(first.to_spike_vector(), second.to_spike_vector())
    np.testing.assert_array_equal(first.unit_ids, second.unit_ids)


def facts(sorting):
    return sorting.get_annotation("spikeinterface_ml")


def contents(folder):
    """Every file below it, by its relative path."""
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def command(*arguments):
    """Run the command line in this process. Errors are raised."""
    return CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False)


def python(code, *arguments, **options):
    result = subprocess.run(
        [sys.executable, *(["-c", code] if code else []), *map(str, arguments)],
        capture_output=True,
        text=True,
        timeout=400,
        **options,
    )
    assert result.returncode == 0, result.stderr[-3000:]
    return result.stdout


def sort_by(route, sorter, recording, folder, **params):
    """Sort through "fit", "run_sorter" or "command", in paths with a space and an accent."""
    if route == "fit":
        return ml.fit(sorter, recording, **params).sort(recording)
    saved, output = recording.save(folder=folder / "données brutes"), folder / "tri é"
    if route == "run_sorter":
        return run_sorter(sorter, saved, folder=output, **params)
    (folder / "réglages.json").write_text(json.dumps({"n_jobs": 1, **params}, default=lambda value: value.tolist()))
    command(
        "sort", folder / "données brutes", "--sorter", sorter, "--output", output, "--config", folder / "réglages.json"
    )
    assert (output / "report.html").stat().st_size > 1000
    return read_sorter_folder(output)


def only_first_in_every_run(first, *others):
    """Values of a slow test's parameter. The others run with the whole system."""
    return [first, *(pytest.param(value, marks=pytest.mark.whole_system) for value in others)]
