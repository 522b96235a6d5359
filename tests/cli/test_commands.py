import json
import subprocess
import sys

import numpy as np
import pandas as pd
import probeinterface
import pytest
import scipy.signal
import spikeinterface.core as si
from helpers import (
    DATA,
    assert_accurate,
    assert_identical,
    assert_same,
    clean,
    command,
    hits,
    needs_data,
    scene,
    trains,
)
from phylib.io.model import load_model as load_phy
from spikeinterface.extractors import read_openephys
from spikeinterface.preprocessing import bandpass_filter
from spikeinterface.sorters import read_sorter_folder

import spikeinterface_ml as ml
from spikeinterface_ml import simulation
from spikeinterface_ml.files.labels import read_labels
from spikeinterface_ml.files.probe_files import read_probe

RAW = ("--rate", 20_000, "--channels", 12, "--dtype", "int16")
BRIEF = ("--set", "epochs=1", "--set", "steps_per_epoch=3", "--set", "batch_size=8")


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_raw_binary_with_a_probe_into_phy(tmp_path):
    recording = scene("rt_sort")[0]
    recording.get_traces().tofile("=1+1 <b>.bin")
    probeinterface.write_probeinterface("probe.json", recording.get_probe())
    command("sort", "=1+1 <b>.bin", "--sorter", "rt_sort", *RAW, "--probe", "probe.json", "--phy", "--output", "out")
    assert_identical(clean("rt_sort"), read_sorter_folder("out"))
    assert load_phy("out/phy/params.py").n_templates == len(pd.read_csv("out/units.csv")) == 4
    assert "=1+1 &lt;b&gt;.bin" in (tmp_path / "out" / "report.html").read_text("utf-8")


def test_stimulus_table_beside_a_windows_config(tmp_path):
    scene("pseudosorter")[0].save(folder="recording")
    (tmp_path / "settings").mkdir()
    (tmp_path / "settings" / "config.yaml").write_bytes(
        "stimulus_times_s: times.csv\r\nstimulus_after_ms: 9.7\r\n".encode("utf-16")
    )
    (tmp_path / "settings" / "times.csv").write_bytes(b"\xef\xbb\xbfTime (s);note\r\n1,5;a\r\n2,5;b\r\n")
    command("sort", "recording", "--sorter", "pseudosorter", "--config", "settings/config.yaml")
    assert read_sorter_folder("recording_pseudosorter").get_annotation("spikeinterface_ml")["blind_s"] == pytest.approx(
        0.02, abs=2e-4
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("missing.bin",), "does not exist"),
        (("data.bin",), "--rate, --channels and --dtype"),
        (("data.bin", "--rate", 2e4, "--channels", 7, "--dtype", "int16"), "not a whole number of samples"),
        (("data.xyz",), "Give --format"),
        (("data.xyz", "--format", "intan"), "could not be read as intan"),
        (("data.bin", *RAW, "--probe", "data.xyz"), "not a probe file"),
        (("data.bin", *RAW, "--set", "seed"), "NAME=VALUE"),
        (("data.bin", *RAW, "--output", ".", "--overwrite"), "is not replaced"),
    ],
)
def test_unclear_input_names_the_remedy(arguments, message, tmp_path):
    for name in ("data.bin", "data.xyz"):
        (tmp_path / name).write_bytes(b"x" * 2400)
    with pytest.raises(ml.InputError, match=message):
        command("sort", *arguments, "--sorter", "pseudosorter")


def test_errors_are_one_line_with_exit_status_2():
    result = subprocess.run(
        [sys.executable, "-m", "spikeinterface_ml", "sort", "x", "--sorter", "rtsort"], capture_output=True, text=True
    )
    assert result.returncode == 2 and result.stderr.startswith(
        "Error: Unknown sorter 'rtsort'. Did you mean 'rt_sort'?"
    )


def test_prb_files_are_read_without_running_them(tmp_path):
    probeinterface.write_prb("probe.prb", scene("rt_sort")[0].get_probegroup())
    np.testing.assert_array_equal(
        read_probe(tmp_path / "probe.prb").probes[0].contact_positions, scene("rt_sort")[0].get_channel_locations()
    )
    (tmp_path / "probe.prb").write_text("channel_groups = open('ran', 'w')")
    with pytest.raises(ml.InputError, match="plain values"):
        read_probe(tmp_path / "probe.prb")
    assert not (tmp_path / "ran").exists()


@needs_data
def test_the_open_ephys_folder_as_it_is():
    """It holds multi-unit activity, so no count of units is the right one. But its large peaks must all come out."""
    folder = DATA / "open_ephys_16ch"
    command("sort", folder, "--sorter", "pseudosorter", "--set", "keep_unsorted=true", "--phy", "--output", "out")
    times = read_sorter_folder("out").to_spike_vector()["sample_index"]
    np.testing.assert_array_equal(load_phy("out/phy/params.py").spike_samples, times)

    traces = bandpass_filter(read_openephys(folder), 300, 6000, dtype="float32").get_traces()
    sizes = -traces / (np.median(np.abs(traces), axis=0) / 0.6745)
    peaks, _ = scipy.signal.find_peaks(sizes.max(axis=1), height=12, distance=40)
    assert hits(peaks, times, 20) >= 0.95 * len(peaks) > 50


def test_demo(tmp_path):
    lines = [line for line in command("demo").output.splitlines() if "(simulated)" in line]
    assert len(lines) == 3 and all(float(line.split(": ")[1].split()[1].rstrip(",")) > 0.85 for line in lines)
    assert (tmp_path / "demo" / "report.html").read_text("utf-8").count("<h2") == 3


def test_compare_with_ground_truth():
    recording, truth = scene("rt_sort")
    recording.save(folder="recording")
    truth.save(folder="truth")
    assert (
        command("compare", "recording", "--sorter", "rt_sort", "--sorter", "pseudosorter", "--truth", "truth").exit_code
        == 0
    )
    assert (pd.read_csv("comparison/sorters.csv")["accuracy"] > 0.9).all()
    assert pd.read_csv("comparison/agreement.csv")["shared_units"].item() == 4
    with pytest.raises(ml.InputError, match="not installed"):
        command("compare", "recording", "--sorter", "nothing", "--output", "other")


def test_labels_from_a_table_and_from_phy(tmp_path):
    recording, sorting = scene("pseudosorter")[0], clean("pseudosorter")
    spikes = sorting.to_spike_vector()
    pd.DataFrame({"unit": spikes["unit_index"], "time_s": spikes["sample_index"] / 20_000}).to_csv(
        "labels.csv", index=False
    )
    np.testing.assert_array_equal(read_labels(tmp_path / "labels.csv", recording).to_spike_vector(), spikes)
    ml.export_to_phy(sorting, recording, "phy")
    (tmp_path / "phy" / "cluster_group.tsv").write_text("cluster_id\tgroup\n1\tnoise\n")
    assert_identical(sorting.select_units([0, 2, 3]), read_labels(tmp_path / "phy", recording))


@pytest.mark.whole_system
@pytest.mark.parametrize(("sorter", "parameter"), [("rt_sort", "detector"), ("cusp", "network")])
def test_training_from_nothing_repeats_and_loads(sorter, parameter, tmp_path):
    for name in ("a", "b"):
        command("train", sorter, "--output", name, *BRIEF)
    assert (tmp_path / "a" / "arrays.safetensors").read_bytes() == (tmp_path / "b" / "arrays.safetensors").read_bytes()
    assert ml.fit(sorter, scene(sorter)[0].frame_slice(0, 30_000), **{parameter: "a"}).params[parameter] == "a"


@pytest.mark.whole_system
def test_a_detector_learns_from_a_users_sorting(tmp_path):
    recording, truth = scene("rt_sort")
    recording.save(folder="recording")
    truth.save(folder="sorting")
    command("train", "rt_sort", "--recording", "recording", "--labels", "sorting", "--set", "epochs=8")
    assert json.loads((tmp_path / "rt_sort_weights" / "model.json").read_text())["validation"]["f1"] > 0.75
    assert_accurate("rt_sort", truth, ml.fit("rt_sort", recording, detector="rt_sort_weights").sort(recording))


@pytest.mark.whole_system
def test_rt_sort_s_published_network_is_trained_and_sorts(tmp_path):
    recording, truth = simulation.dense_recording(6, 3, 12, sampling_frequency=10_000, amplitudes_uv=(120, 200))
    recording.save(folder="recording")
    truth.save(folder="sorting")
    recipe = ("--set", "architecture=paper", "--set", "epochs=2", "--set", "steps_per_epoch=1500")
    command("train", "rt_sort", "--recording", "recording", "--labels", "sorting", *recipe)
    assert json.loads((tmp_path / "rt_sort_weights" / "model.json").read_text())["validation"]["f1"] > 0.75
    assert_accurate("rt_sort", truth, ml.fit("rt_sort", recording, detector="rt_sort_weights").sort(recording), 0.85)
    assert not len(ml.fit("rt_sort", recording, detector="rt_sort_weights", training_iqr_uv=1e-3).unit_ids)


@pytest.mark.whole_system
def test_fine_tuning_cusp_scores_each_recording_left_out(tmp_path):
    recording, truth = scene("cusp")
    other, other_truth = simulation.cerebellar_recording(1, 1, 25, num_other_units=1, seed=6)
    recording.save(folder="first"), other.save(folder="second"), other_truth.save(folder="labels")
    np.savetxt("times.csv", trains(truth)[0] / 20_000, header="time_s", comments="")
    labelled = ("--recording", "first", "--labels", "times.csv", "--recording", "second", "--labels", "labels")
    output = command(
        "train", "cusp", *labelled, "--fine-tune", "--set", "epochs=2", "--set", "steps_per_epoch=15"
    ).output
    scores = json.loads((tmp_path / "cusp_weights" / "model.json").read_text())["leave_one_out"]
    assert [score["events"] for score in scores] == [len(trains(truth)[0]), len(trains(other_truth)[0])]
    assert min(score["f1"] for score in scores) > 0.7 and "second" in output
    assert_same(clean("cusp"), ml.fit("cusp", recording, network="cusp_weights").sort(recording))
    command(
        "train",
        "cusp",
        *labelled[:4],
        *BRIEF,
        "--set",
        "architecture=paper",
        "--set",
        "paper_window_ms=20",
        "--output",
        "paper",
    )
    assert json.loads((tmp_path / "paper" / "model.json").read_text())["window"] == 600


def test_live_calibrates_on_a_replay():
    recording, truth = scene("rt_sort")
    recording.save(folder="recording")
    command("live", "recording", "--calibrate-s", 8, "--speed", 4, "--publish", "127.0.0.1:0", "--stale-ms", 30_000)
    assert_accurate("rt_sort", [own[own > 160_000] for own in trains(truth)], si.load("live_sorting/sorting"))
