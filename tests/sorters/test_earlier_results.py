"""Each way to write a result, into places that hold a user's files, are in use, or are on a full disk."""

import gc
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import psutil
import pytest
import spikeinterface.core as si
from helpers import ROOT, assert_identical, clean, command, contents, fitted, scene
from spikeinterface.sorters import read_sorter_folder, run_sorter

import spikeinterface_ml as ml
from spikeinterface_ml import cli, live

SORT = ("sort", "recording", "--sorter", "pseudosorter", "--set", "n_jobs=1", "--output")
BATCH = ("batch", "recording", "--sorter", "pseudosorter", "--set", "n_jobs=1")


@pytest.fixture(autouse=True)
def recording(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return scene("pseudosorter")[0].save(folder="recording")


@pytest.fixture
def no_work(monkeypatch):
    """From the call on, a fit fails the test."""
    return lambda: monkeypatch.setattr(type(fitted("pseudosorter")), "_fit", lambda *_, **__: pytest.fail("it sorted"))


def curate(phy):
    Path(phy, "cluster_info.tsv").write_text("cluster_id\tgroup\n0\tnoise\n")


WRITERS = {
    "phy": lambda recording, path: ml.export_to_phy(clean("pseudosorter"), recording, path, overwrite=True),
    "analyzer": lambda recording, path: ml.export_to_analyzer(clean("pseudosorter"), recording, path, overwrite=True),
    "nwb": lambda recording, path: ml.export_to_nwb(clean("pseudosorter"), recording, path, overwrite=True),
    "report": lambda recording, path: ml.report.write_report(clean("pseudosorter"), recording, path),
    "model": lambda recording, path: fitted("pseudosorter").save(path, overwrite=True),
    "sort": lambda recording, path: run_sorter("pseudosorter", recording, folder=path, remove_existing_folder=True),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_writer_replaces_only_its_own_unchanged_result(name, recording, tmp_path, monkeypatch, recwarn):
    rename = Path.rename

    def rename_as_windows_does(source, target):
        process = psutil.Process()
        held = [Path(file.path) for file in (*process.memory_maps(), *process.open_files())]
        assert not [path for path in held if path.is_relative_to(source.resolve())]
        return rename(source, target)

    Path("kilosort").mkdir()
    for file in ("params.py", "model.json", "settings.json", "spikeinterface_params.json", "raw.bin"):
        Path("kilosort", file).write_text("{}")
    gc.disable()  # or it might close a map in time, by chance
    try:
        with monkeypatch.context() as patches:
            if sys.platform == "linux":
                patches.setattr(Path, "rename", rename_as_windows_does)
            WRITERS[name](recording, "out")
    finally:
        gc.enable()
    first = contents(tmp_path)
    WRITERS[name](recording, "out")
    assert contents(tmp_path).keys() == first.keys()
    assert not [warning for warning in recwarn if "will not be saved" in str(warning.message)]

    changed = Path("out") if Path("out").is_file() else max(Path("out").rglob("*.*"), key=os.path.getsize)
    changed.write_bytes(changed.read_bytes()[::-1])
    before = contents(tmp_path)
    for path in ("out", "kilosort", "kilosort/raw.bin", "recording", "."):
        with pytest.raises(ml.InputError, match="is not replaced"):
            WRITERS[name](recording, path)
    assert contents(tmp_path) == before


def test_overwriting_a_sort_keeps_what_the_user_put_there(tmp_path, no_work):
    command(*SORT, "o1", "--phy", "--nwb")
    shutil.copytree("o1", "o1.previous")
    curate("o1.previous/phy")
    shutil.copytree("recording", "o1/day 2")
    Path("o1/notes.txt").write_text("mine")
    before = contents(tmp_path)
    with pytest.warns(ml.SortingWarning, match=r"left as they are: day 2, notes\.txt"):
        command(*SORT, "o1", "--overwrite", "--analyzer")
    users = {name: data for name, data in before.items() if name.startswith(("o1.prev", "o1/day 2", "o1/notes"))}
    assert users.items() <= contents(tmp_path).items()
    assert not Path("o1/phy").exists() and not Path("o1/units.nwb").exists()  # they were of the earlier units
    analyzer = si.load_sorting_analyzer("o1/analyzer")
    assert analyzer.has_recording()

    analyzer.compute("template_similarity", method="l1")
    no_work()
    before = contents(tmp_path)
    for folder, named in (("o1", "analyzer/extensions"), ("o1.previous", r"phy/cluster_info\.tsv")):
        with pytest.raises(ml.InputError, match=named):
            command(*SORT, folder, "--overwrite")
    assert contents(tmp_path) == before


def test_a_script_that_exports_into_the_sorters_folder_can_run_again(recording):
    for _ in range(2):
        sorting = run_sorter("pseudosorter", recording, folder="out", remove_existing_folder=True)
        ml.export_to_phy(sorting, recording, "out/phy")
        ml.export_to_nwb(sorting, recording, "out/units.nwb")
    assert_identical(clean("pseudosorter"), read_sorter_folder("out"))


def test_the_recording_that_is_read_is_not_replaced(recording, no_work):
    command(*SORT, "out", "--phy")
    copy = si.read_binary("out/phy/recording.dat", 20_000, "int16", 4)
    no_work()
    for name, path in (("sort", "out"), ("phy", "out/phy")):
        with pytest.raises(ml.InputError, match="lies in the result"):
            WRITERS[name](copy, path)


def test_a_releases_folder_is_the_users(recording, no_work):
    shutil.copytree(ROOT / "tests" / "fixtures" / "format_1" / "pseudosorter", "out")
    no_work()
    with pytest.raises(ml.InputError, match="no record"):
        run_sorter("pseudosorter", recording, folder="out", remove_existing_folder=True)


def test_a_batch_redoes_neither_a_curated_sort_nor_another_recordings(recording):
    def message(*arguments):
        before = contents("sorted/recording")
        assert command(*arguments).exit_code == 1 and contents("sorted/recording") == before
        return pd.read_csv("sorted/outcomes.csv")["message"].item()

    command(*BATCH)
    Path("recording").rename("mouse 1")
    scene("pseudosorter")[0].frame_slice(0, 100_000).save(folder="recording")
    assert "another recording" in message(*BATCH)
    shutil.rmtree("recording")
    Path("mouse 1").rename("recording")
    curate(ml.export_to_phy(clean("pseudosorter"), recording, "sorted/recording/phy").parent)
    assert "cluster_info.tsv" in message(*BATCH, "--set", "seed=1")

    Path("sorted/outcomes.csv").write_text("with my notes")
    with pytest.raises(ml.InputError, match=r"outcomes\.csv is not replaced"):
        command(*BATCH)


def test_a_batch_mends_its_own_incomplete_sort_and_spares_one_that_may_be_another_recordings():
    results = Path("sorted/recording/sorter_output")
    command(*BATCH)
    (results / "sorting" / "spikes.npy").unlink()
    assert command(*BATCH).exit_code == 0
    assert_identical(clean("pseudosorter"), read_sorter_folder(results.parent))

    Path("recording").rename("mouse 1")
    scene("pseudosorter")[0].frame_slice(0, 100_000).save(folder="recording")
    for name in ("arrays.safetensors", "model.json"):
        (results / "model" / name).unlink()
        before = contents(results)
        assert command(*BATCH).exit_code == 1 and contents(results) == before
        assert "another recording" in pd.read_csv("sorted/outcomes.csv")["message"].item()


@pytest.mark.parametrize("first", [(*SORT, "out"), (*BATCH, "--output", "out")])
def test_a_second_run_into_one_folder_is_refused(first, monkeypatch):
    model_type = type(fitted("pseudosorter"))
    fit, refusals = model_type._fit, []

    def fit_beside_a_second_run(*arguments, **options):
        monkeypatch.setattr(model_type, "_fit", fit)
        with pytest.raises(ml.InputError, match="in use") as refusal:
            command(*first)
        refusals.append(refusal)
        return fit(*arguments, **options)

    monkeypatch.setattr(model_type, "_fit", fit_beside_a_second_run)
    assert command(*first).exit_code == 0 and refusals


def test_a_live_folder_is_locked_while_it_is_written(recording):
    with live.ReplaySource(scene("rt_sort")[0]) as source:
        sorter = live.LiveSorter(source, fitted("rt_sort"), folder="out")
        with pytest.raises(ml.InputError, match="in use"):
            WRITERS["sort"](recording, "out")
        sorter.run(duration_s=0.01)
        with pytest.raises(ml.InputError, match="already exists"):
            live.LiveSorter(source, fitted("rt_sort"), folder="out")


@pytest.mark.whole_system
def test_a_killed_run_leaves_the_earlier_result_in_its_place(recording, tmp_path):
    WRITERS["sort"](recording, "out")
    before = contents("out")
    arguments = [*SORT, "out", "--overwrite", "--set", "pretrain_steps=200000"]
    process = subprocess.Popen([sys.executable, "-m", "spikeinterface_ml", *arguments])
    try:
        deadline = time.monotonic() + 120
        while not Path(".out.being-written/spikeinterface_params.json").exists():
            assert time.monotonic() < deadline and process.poll() is None
            time.sleep(0.05)
    finally:
        process.kill()
        process.wait()
    assert {name: data for name, data in contents("out").items() if not name.endswith(".in-use")} == before
    assert_identical(clean("pseudosorter"), WRITERS["sort"](recording, "out"))
    assert sorted(os.listdir(tmp_path)) == ["out", "recording"] and contents("out").keys() == before.keys()


def test_a_failure_is_never_answered_with_the_earlier_result(recording, monkeypatch):
    WRITERS["sort"](recording, "out")
    monkeypatch.setattr(type(fitted("pseudosorter")), "_fit", lambda *_, **__: 1 / 0)
    with pytest.raises(RuntimeError, match="ZeroDivisionError"):
        run_sorter("pseudosorter", recording, folder="out", remove_existing_folder=True, raise_error=False)
    assert_identical(clean("pseudosorter"), read_sorter_folder("out"))
    run_sorter("pseudosorter", recording, folder="new", raise_error=False, with_output=False)
    with pytest.raises(RuntimeError, match="failed"):
        read_sorter_folder("new")
    assert "ZeroDivisionError" in Path("new/spikeinterface_log.json").read_text()


@pytest.mark.parametrize(("folder", "kept_in"), [("out", "out_2"), ("new", "new")])
def test_a_failed_export_costs_neither_the_earlier_result_nor_the_sort(folder, kept_in, monkeypatch):
    command(*SORT, "out", "--phy")
    before = contents("out")
    monkeypatch.setattr("spikeinterface_ml.report.phy.export_to_phy", lambda *_, **__: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        command(*SORT, folder, "--phy", "--overwrite")
    assert contents("out") == before
    assert_identical(clean("pseudosorter"), read_sorter_folder(kept_in))


@pytest.fixture
def small_disk(tmp_path):
    (disk := tmp_path / "disk").mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=8m", "tmpfs", disk]
    if sys.platform != "linux" or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("a small disk cannot be mounted here")
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


@pytest.mark.whole_system
@pytest.mark.parametrize(("export", "free_kb"), [("--nwb", 16), ("--nwb", 350), ("--analyzer", 700), ("--phy", 2000)])
def test_a_full_disk_is_named_in_one_line(export, free_kb, small_disk, monkeypatch, capsys):
    command(*SORT, "disk/out", "--phy")
    before = contents("disk/out")
    (small_disk / "ballast").write_bytes(bytes(shutil.disk_usage(small_disk).free - 1024 * free_kb))
    monkeypatch.setattr(sys, "argv", ["spikeinterface-ml", *SORT, "disk/out", "--overwrite", export])
    with pytest.raises(SystemExit, match="1"):
        cli.main()
    assert capsys.readouterr().err.splitlines()[-1].startswith("Error: No space left on the disk")
    assert contents("disk/out") == before
