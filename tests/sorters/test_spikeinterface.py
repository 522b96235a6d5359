"""The sorters inside SpikeInterface, also in processes that never import this package."""

import os

import pytest
import spikeinterface.core as si
from helpers import SORTERS, assert_accurate, assert_identical, clean, like, python, scene
from spikeinterface import sorters
from spikeinterface.benchmark import SorterStudy
from spikeinterface.comparison import compare_multiple_sorters

import spikeinterface_ml as ml
from spikeinterface_ml.core import storage
from spikeinterface_ml.sorters import register


@pytest.fixture
def on_disk(tmp_path):
    return lambda sorter: scene(sorter)[0].save(folder=tmp_path / f"{sorter} recording")


def test_listed_once_with_described_parameters(sorter):
    register()
    assert [own.sorter_name for own in sorters.sorter_full_list].count(sorter) == 1
    assert sorter in sorters.installed_sorters()
    defaults, descriptions = sorters.get_default_sorter_params(sorter), sorters.get_sorter_params_description(sorter)
    assert defaults.keys() == descriptions.keys() >= {"seed", "device", "preset", "n_jobs"} and all(
        descriptions.values()
    )
    assert sorters.sorter_dict["rtsort"].__module__.startswith("spikeinterface.")


def test_the_hook_is_light_and_can_be_turned_off():
    probe = (
        "import sys, spikeinterface.sorters as s; print('cusp' in s.sorter_dict, {'torch', 'umap'} & set(sys.modules))"
    )
    assert python(probe).strip() == "True set()"
    assert python(probe, env={**os.environ, "SPIKEINTERFACE_ML_NO_HOOK": "1"}).strip() == "False set()"
    assert (
        python("import sys; print([name for name in sys.modules if 'spikeinterface' in name])").strip()
        == "['_spikeinterface_ml_hook']"
    )


def test_a_broken_package_does_not_break_spikeinterface():
    assert "False" in python(
        "import sys; sys.modules['spikeinterface_ml'] = None; "
        "import spikeinterface.sorters as s; print('cusp' in s.sorter_dict)"
    )


def test_run_sorter_equals_fit_and_writes_no_traces(sorter, on_disk, tmp_path):
    sorting = sorters.run_sorter(
        sorter, on_disk(sorter), folder=tmp_path / "sorted", **sorters.get_default_sorter_params(sorter)
    )
    assert_identical(clean(sorter), sorting)
    assert_identical(clean(sorter), si.load(tmp_path / "sorted" / "sorter_output" / "sorting"))
    assert_identical(clean(sorter), ml.load_model(tmp_path / "sorted").sort(scene(sorter)[0]))
    assert (
        sum(path.stat().st_size for path in (tmp_path / "sorted").rglob("*")) < scene(sorter)[0].get_traces().nbytes / 3
    )
    assert any(line.startswith("sorting:") for line in sorting.sorting_info["log"]["runtime_trace"])


@pytest.mark.whole_system
def test_joblib_workers_and_an_unguarded_script_under_spawn(on_disk, tmp_path):
    for sorter in SORTERS:
        on_disk(sorter)
    (tmp_path / "script.py").write_text(
        f"""
import multiprocessing
import spikeinterface.core as si
from spikeinterface.sorters import read_sorter_folder, run_sorter, run_sorter_jobs
multiprocessing.set_start_method("spawn")
jobs = [dict(sorter_name=name, recording=si.load(name + " recording"), folder=name) for name in {SORTERS}]
for job in jobs:
    run_sorter(**dict(job, folder=job["folder"] + " direct"), n_jobs=2)
run_sorter_jobs(jobs, engine="joblib", engine_kwargs=dict(n_jobs=2))
print([read_sorter_folder(name).get_num_units() for name in {SORTERS}])
"""
    )
    assert python(None, "script.py", cwd=tmp_path).strip() == str([clean(name).get_num_units() for name in SORTERS])
    for sorter in SORTERS:
        assert_identical(clean(sorter), sorters.read_sorter_folder(tmp_path / f"{sorter} direct"))


@pytest.mark.whole_system
def test_the_slurm_script(on_disk, tmp_path, monkeypatch):
    (sbatch := tmp_path / "sbatch").write_text('#!/bin/sh\nfor script; do :; done\nexec "$script"\n')
    sbatch.chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    job = {"sorter_name": "rt_sort", "recording": on_disk("rt_sort"), "folder": tmp_path / "sorted", "n_jobs": 1}
    sorters.run_sorter_jobs([job], engine="slurm", engine_kwargs={"tmp_script_folder": tmp_path / "scripts"})
    assert_identical(clean("rt_sort"), sorters.read_sorter_folder(tmp_path / "sorted"))


def test_by_property_with_a_silent_group(tmp_path):
    recording, truth = scene("pseudosorter")
    grouped = like(recording, recording.get_traces())
    grouped.set_channel_groups([0, 0, 1, 2])
    sorting = sorters.run_sorter_by_property(
        "pseudosorter", grouped.save(folder=tmp_path / "recording"), "group", tmp_path / "sorted"
    )
    assert_accurate("pseudosorter", truth, sorting)
    assert list(sorting.get_property("group")) == [0, 0, 0, 1]


@pytest.mark.whole_system
def test_sorter_study_and_multiple_comparison(tmp_path, on_disk):
    datasets = {
        sorter: si.create_sorting_analyzer(scene(sorter)[1], on_disk(sorter), sparse=False) for sorter in SORTERS
    }
    cases = {name: {"label": name, "dataset": name, "params": {"sorter_name": name}} for name in SORTERS}
    study = SorterStudy.create(tmp_path / "study", datasets=datasets, cases=cases)
    study.run()
    study.compute_results()
    assert study.get_performance_by_unit()["accuracy"].astype(float).min() > 0.85
    other = ml.fit("pseudosorter", scene("rt_sort")[0]).sort(scene("rt_sort")[0])
    agreed = compare_multiple_sorters([clean("rt_sort"), other], ["rt_sort", "pseudosorter"]).get_agreement_sorting(2)
    assert agreed.get_num_units() == scene("rt_sort")[1].get_num_units()


def test_an_earlier_result_survives_refusals_and_a_full_disk(sorter, on_disk, tmp_path, monkeypatch):
    recording, folder = on_disk(sorter), tmp_path / "sorted"
    sorters.run_sorter(sorter, recording, folder=folder)
    with pytest.raises(ValueError, match="already exists"):
        sorters.run_sorter(sorter, recording, folder=folder, remove_existing_folder=False)
    with pytest.raises(ValueError, match="Did you mean"):
        sorters.run_sorter(sorter, recording, folder=folder, remove_existing_folder=True, sead=1)
    with pytest.raises(ValueError, match="is not replaced"):
        sorters.run_sorter(sorter, recording, folder=tmp_path, remove_existing_folder=True)
    with pytest.raises(ValueError, match=r"spikeinterface_ml\.fit"):
        sorters.run_sorter(sorter, scene(sorter)[0], folder=folder, remove_existing_folder=True)

    def full_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(storage.os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space left"):
        sorters.run_sorter(sorter, recording, folder=folder, remove_existing_folder=True)
    assert_identical(clean(sorter), sorters.read_sorter_folder(folder))
