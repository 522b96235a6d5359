"""The same spikes on many threads, and on the workers of a cluster."""

import multiprocessing
import os

import numpy as np
import pytest
from dask.distributed import Client, get_task_stream
from dirty import RATE, troubled
from helpers import assert_identical, clean, command, facts, fitted, scene
from spikeinterface.sorters import read_sorter_folder

import spikeinterface_ml as ml
from spikeinterface_ml.core import jobs, workers
from spikeinterface_ml.units.learning import learn


@pytest.fixture(scope="module")
def client():
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with Client(n_workers=2, threads_per_worker=1, set_as_default=False, **local) as connected:
        yield connected


@pytest.fixture
def short_stretches(monkeypatch):
    monkeypatch.setattr(workers, "_STRETCH_SPANS", 4)


@pytest.mark.parametrize("name", ["pseudosorter", "rt_sort"])
def test_thirteen_threads_give_the_model_that_one_gives(name, monkeypatch):
    monkeypatch.setattr(jobs, "available_cores", lambda: 13)
    model = ml.fit(name, scene(name)[0], n_jobs=13)
    np.testing.assert_equal(model._stored()[1], fitted(name)._stored()[1])
    assert_identical(model.sort(scene(name)[0]), clean(name))


def test_splitting_in_other_processes_gives_the_same_model_and_leaves_none_running(monkeypatch):
    expected = fitted("rt_sort")._stored()[1]
    monkeypatch.setattr(jobs, "available_cores", lambda: 2)
    monkeypatch.setattr(jobs, "_ITEMS_WORTH_PROCESSES", 1)
    monkeypatch.setattr(learn, "split", None)  # only in this process
    before = set(multiprocessing.active_children())
    np.testing.assert_equal(ml.fit("rt_sort", scene("rt_sort")[0], n_jobs=2)._stored()[1], expected)
    assert set(multiprocessing.active_children()) <= before


@pytest.mark.whole_system
@pytest.mark.filterwarnings("ignore::spikeinterface_ml.SortingWarning")
def test_a_dirty_recording_in_stretches_gives_the_same_spikes_and_notes(sorter, client, short_stretches, tmp_path):
    _, recording = troubled(sorter, "wandering_mains", "ripples", "transients")
    recording = recording.frame_slice(0, min(recording.get_num_samples(), 16 * RATE)).save(folder=tmp_path / "dirty")
    here = ml.fit(sorter, recording).sort(recording)
    with get_task_stream(client) as tasks, ml.spread_over(client):
        there = ml.fit(sorter, recording).sort(recording)
    assert len({task["worker"] for task in tasks.data if "run_stretch" in str(task["key"])}) == 2
    assert here.get_num_units() > 0
    assert_identical(here, there)
    assert facts(there)["notes"] == facts(here)["notes"] and facts(there)["interference_s"]


@pytest.mark.whole_system
def test_batch_hands_stretches_to_the_cluster(client, short_stretches, tmp_path):
    scene("rt_sort")[0].save(folder=tmp_path / "long")
    arguments = ["batch", tmp_path / "long", "--sorter", "rt_sort", "--output", tmp_path / "sorted", "--stretches"]
    with pytest.raises(ml.InputError, match="Give --scheduler"):
        command(*arguments)
    with get_task_stream(client) as tasks:
        assert command(*arguments, "--scheduler", client.scheduler.address).exit_code == 0
    assert sum("run_stretch" in str(task["key"]) for task in tasks.data) > 5
    assert_identical(read_sorter_folder(tmp_path / "sorted" / "long"), clean("rt_sort"))


@pytest.mark.whole_system
def test_a_worker_of_another_version_and_a_missing_client_are_refused(client, monkeypatch):
    with pytest.raises(ml.InputError, match="Connect one first"), ml.spread_over("tcp://127.0.0.1:8786"):
        pass
    monkeypatch.setattr(workers, "__version__", "0.0.0")
    with pytest.raises(ml.InputError, match="one version everywhere"):
        list(workers.Workers(client).map(abs, [1]))


@pytest.mark.whole_system
def test_the_stretch_of_a_worker_that_dies_is_done_again(client, short_stretches, tmp_path):
    marker = tmp_path / "died"

    def square(number):
        if number == 9 and not marker.exists():
            marker.touch()
            os._exit(1)
        return number**2

    assert list(workers.Workers(client).map(square, range(40))) == [number**2 for number in range(40)]
    assert marker.exists()
    client.wait_for_workers(2, timeout=60)
