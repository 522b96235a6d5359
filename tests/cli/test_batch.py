import json
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
import spikeinterface.core as si
from dask.distributed import Client
from helpers import DATA, assert_identical, clean, command, like, needs_data, scene
from rig_files import write_spikeglx
from spikeinterface.sorters import read_sorter_folder


@pytest.fixture
def recordings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    recording = scene("pseudosorter")[0]
    for name, stop in (("día 1", None), ("=1+1", 200_000), ("c", 150_000)):
        recording.frame_slice(0, stop).save(folder=f"data/{name}")
    return tmp_path / "data"


def outcomes(*arguments, output="sorted", status=0):
    assert command("batch", *arguments, "--sorter", "pseudosorter", "--output", output).exit_code == status
    return pd.read_csv(f"{output}/outcomes.csv").set_index("name")


def test_failures_do_not_stop_the_rest_and_a_second_run_skips(recordings, tmp_path):
    si.NumpyRecording([np.zeros((9000, 2), "int16")], 2500.0).save(folder="data/lfp")
    (recordings / "broken.rhd").write_bytes(b"junk")
    table = outcomes(recordings, status=1)
    assert table["outcome"].to_dict() == {
        "'=1+1": "sorted",
        "broken": "failed",
        "c": "sorted",
        "día 1": "sorted",
        "lfp": "failed",
    }
    assert "2500 Hz" in table["message"]["lfp"]
    assert_identical(clean("pseudosorter"), read_sorter_folder("sorted/día 1"))

    (tmp_path / "list.txt").write_bytes("data/día 1\r\n\r\ndata/c\r\ndata/=1+1\r\n".encode("utf-8-sig"))
    (tmp_path / "sorted" / "c" / "spikeinterface_log.json").unlink()
    assert outcomes("list.txt", "--set", "n_jobs=1")["outcome"].tolist() == ["skipped", "sorted", "skipped"]
    assert outcomes("data/c", "--set", "seed=1")["outcome"].tolist() == ["sorted"]
    assert outcomes("data/c", "--set", "seed=1", "--gain", 0.3)["outcome"].tolist() == ["sorted"]


def test_all_that_is_passed_over_is_listed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    traces = scene("pseudosorter")[0].get_traces()[:90_000]
    for stream in ("imec0.ap", "imec0.lf", "imec1.ap"):
        write_spikeglx(tmp_path / "data" / "mouse" / "run_g0", "run_g0_t0", traces, stream=stream)
    for name in ("notes.docx", "two/a.rhd", "two/b.rhd", "empty/.keep"):
        (tmp_path / "data" / name).parent.mkdir(exist_ok=True)
        (tmp_path / "data" / name).touch()
    clean("pseudosorter").save(folder="data/earlier/sorter_output/sorting")
    result = command("batch", "data", "--sorter", "pseudosorter", "--split-by", "stream")
    assert pd.read_csv("sorted/outcomes.csv")["name"].tolist() == ["mouse_stream_imec0.ap", "mouse_stream_imec1.ap"]
    passed_over = pd.read_csv("sorted/passed_over.csv")
    names = [Path(path).name for path in passed_over["path"]]
    assert names == ["earlier", "empty", "notes.docx", "two", "mouse, stream imec0.lf"]
    assert all(f"{path}: {reason}" in result.output for path, reason in passed_over.to_numpy())


@needs_data
def test_an_intan_folder_is_one_recording(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(DATA / "devices" / "intan_folder", "data/day1")
    for path in ("data", "data/day1"):
        table = outcomes(path, status=1)
        assert list(table.index) == ["day1"] and "at least 1 s" in table["message"]["day1"]


@pytest.mark.whole_system
def test_wells_in_two_local_workers_that_share_the_cores(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plate = like(scene("pseudosorter")[0], scene("pseudosorter")[0].get_traces())
    plate.set_channel_groups([0, 0, 1, 2])
    plate.save(folder="plate")
    table = outcomes("plate", "--split-by", "group", "--workers", 2)
    assert table["units"].to_dict() == {"plate_group_0": 3, "plate_group_1": 1, "plate_group_2": 0}
    threads = json.loads(Path("sorted/plate_group_0/spikeinterface_params.json").read_text())["sorter_params"]["n_jobs"]
    assert threads == -1 if psutil.cpu_count() == 1 else 1 <= threads <= psutil.cpu_count() // 2


@pytest.mark.whole_system
def test_a_dask_cluster_that_loses_a_worker_gives_the_serial_result(recordings, tmp_path):
    outcomes(recordings, output="serial")
    with ExitStack() as stack:

        def start(*arguments):
            options = [
                "--host",
                "127.0.0.1",
                "--no-dashboard",
                "--dashboard-address",
                "127.0.0.1:0",
                "--scheduler-file",
                "scheduler.json",
            ]
            process = stack.enter_context(
                subprocess.Popen(
                    [Path(sys.executable).with_name("dask"), *arguments, *options], stderr=subprocess.DEVNULL
                )
            )
            stack.callback(process.kill)

        start("scheduler", "--port", "0")
        for _ in range(2):
            start("worker", "--nthreads", "1", "--no-nanny")
        client = stack.enter_context(Client(scheduler_file="scheduler.json", timeout=60))
        client.wait_for_workers(2, timeout=60)
        assert not any(client.run(eval, "'spikeinterface_ml' in __import__('sys').modules", {}).values())
        pids = client.run(eval, "__import__('os').getpid()", {})

        def kill_a_busy_worker():
            deadline = time.monotonic() + 120
            while (
                len(list(tmp_path.glob("cluster/.*/spikeinterface_recording.json"))) < 2 and time.monotonic() < deadline
            ):
                time.sleep(0.02)
            address = next(address for address, tasks in client.processing().items() if tasks)
            psutil.Process(pids[address]).kill()
            return len(list(tmp_path.glob("cluster/[!.]*/spikeinterface_log.json")))

        finished_at_the_kill = stack.enter_context(ThreadPoolExecutor()).submit(kill_a_busy_worker)
        table = outcomes(recordings, "--scheduler", client.scheduler.address, output="cluster")
        assert finished_at_the_kill.result() < 3 and len(client.nthreads()) == 1
    assert set(table["outcome"]) == {"sorted"}
    for name in ("día 1", "=1+1", "c"):
        assert_identical(read_sorter_folder(f"serial/{name}"), read_sorter_folder(f"cluster/{name}"))
    assert json.loads(Path("cluster/c/spikeinterface_params.json").read_text())["sorter_params"]["n_jobs"] == 1
