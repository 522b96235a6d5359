"""SortingAnalyzers and NWB files, read back by the field's own libraries."""

import numpy as np
import pynwb
import pytest
import spikeinterface.core as si
from helpers import clean, command, from_trains, like, scene, trains
from nwbinspector import Importance, inspect_nwbfile
from spikeinterface.sorters import read_sorter_folder

import spikeinterface_ml as ml


def complaints(path):
    messages = inspect_nwbfile(path, importance_threshold=Importance.BEST_PRACTICE_VIOLATION)
    return [(message.check_function_name, message.message) for message in messages]


def read_nwb(path):
    with pynwb.NWBHDF5IO(path) as reader:
        file = reader.read()
        return file.units.to_dataframe(), file.subject.fields, file.session_start_time


def test_the_command_writes_both_for_a_binary_file_without_a_probe_or_gain(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (scene("pseudosorter")[0].get_traces().astype("int32") + 32_768).astype("uint16").tofile("a.bin")
    (tmp_path / "session.yaml").write_text(
        "session_start_time: 2024-05-06 10:00:00+02:00\nsubject_id: 17\nspecies: Mus musculus\nsex: F\nage: P90D\n"
        "location: VISp\n"
    )
    raw = ("--rate", 20_000, "--channels", 4, "--dtype", "uint16")
    exports = ("--analyzer", "--nwb", "--nwb-metadata", "session.yaml")
    command("sort", "a.bin", *raw, "--sorter", "pseudosorter", "--output", "out", *exports, "--set", "n_jobs=1")
    sorting = read_sorter_folder("out")

    analyzer = si.load_sorting_analyzer("out/analyzer")
    assert analyzer.has_recording() and np.abs(analyzer.get_extension("spike_amplitudes").get_data()).max() < 5000
    assert list(analyzer.sorting.get_property("quality")) == list(sorting.get_property("quality"))
    sizes = np.abs(analyzer.get_extension("templates").get_data())
    assert sizes.max(axis=1).argmax(axis=1).tolist() == sorting.get_property("main_channel_id").tolist()
    assert np.abs(sizes.max(axis=2).argmax(axis=1) - 20).max() <= 1  # each peak at its spike's time

    assert complaints("out/units.nwb") == []
    units, subject, start = read_nwb("out/units.nwb")
    assert (subject["subject_id"], subject["age"], start.isoformat()) == ("17", "P90D", "2024-05-06T10:00:00+02:00")
    assert units["quality"].tolist() == list(sorting.get_property("quality"))
    np.testing.assert_array_equal(units["estimated_accuracy"], sorting.get_property("estimated_accuracy"))
    for times_s, train in zip(units["spike_times"], trains(sorting), strict=True):
        np.testing.assert_allclose(times_s, train / 20_000)


def test_an_analyzer_keeps_units_in_their_groups_whatever_the_channels_order(tmp_path):
    recording, truth = scene("rt_sort")
    order = np.random.default_rng(0).permutation(12)
    ids = [str(channel) for channel in order]
    mixed = like(recording, recording.get_traces()[:, order], recording.get_channel_locations()[order], channel_ids=ids)
    mixed.set_channel_groups(order // 4)
    analyzer = si.load_sorting_analyzer(ml.export_to_analyzer(truth, mixed.save(folder=tmp_path / "a"), tmp_path / "b"))
    for mask, main in zip(analyzer.sparsity.mask, trains(truth)):
        largest = np.abs(mixed.get_traces()[main].mean(axis=0) - mixed.get_traces()[main - 20].mean(axis=0)).argmax()
        assert mask.tolist() == (order // 4 == order[largest] // 4).tolist()


def test_an_analyzer_shows_a_complex_spike_whole(tmp_path):
    path = ml.export_to_analyzer(clean("cusp"), scene("cusp")[0], tmp_path / "analyzer")
    assert si.load_sorting_analyzer(path).get_extension("templates").get_data().shape[1] == 15 * 20


@pytest.mark.parametrize(("starts_s", "expected_s"), [([5.0, 100.0], [5, 100]), (None, [0, 3])])
def test_nwb_times_are_on_one_clock_and_what_is_unknown_is_said(starts_s, expected_s, tmp_path):
    recording, truth = scene("rt_sort")
    two_segments = like(recording, [recording.get_traces()[:60_000]] * 2, t_starts=starts_s)
    train = trains(truth)[0][trains(truth)[0] < 60_000]
    sorting = si.NumpySorting.from_unit_dict([{"=1+1": train}] * 2, 20_000)
    with pytest.warns(ml.SortingWarning, match="placeholders: session_start_time, subject_id, species, sex, age"):
        path = ml.export_to_nwb(sorting, two_segments, tmp_path / "a.nwb")
    assert complaints(path) == []
    units, _, _ = read_nwb(path)
    np.testing.assert_allclose(units["spike_times"][0], np.add.outer(expected_s, train / 20_000).ravel())
    assert units["unit_name"].tolist() == ["=1+1"]


@pytest.mark.parametrize(
    ("metadata", "message"),
    [
        ({"age": "3 months"}, "like P90D"),
        ({"specie": "x"}, "'species'"),
        ({"session_start_time": "2024-05-06 10:00"}, "timezone"),
    ],
)
def test_bad_metadata_is_refused(metadata, message, tmp_path):
    recording, truth = scene("rt_sort")
    with pytest.raises(ml.InputError, match=message):
        ml.export_to_nwb(from_trains(trains(truth), 20_000), recording, tmp_path / "a.nwb", metadata=metadata)
    assert list(tmp_path.iterdir()) == []
