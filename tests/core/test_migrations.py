"""What users stored with each release opens with its units, and finds their spikes."""

import json

import numpy as np
import pytest
import safetensors.numpy
import spikeinterface.core as si
from helpers import ROOT, accuracy, assert_identical, facts, scene, trains
from spikeinterface.sorters import read_sorter_folder

import spikeinterface_ml as ml
from spikeinterface_ml.core.migrations import FORMAT_VERSION

FIXTURES = ROOT / "tests" / "fixtures"
# Each with its signal.
MODELS = {
    "format_1/pseudosorter": "format_1/pseudosorter",
    "format_1/pseudosorter_classifier": "format_1/pseudosorter",
    "format_1/rt_sort": "format_1/rt_sort",
    "format_1/rt_sort_sequences": "format_1/rt_sort",
    "format_1/cusp": "format_1/cusp",
    "format_2/pseudosorter": "format_1/pseudosorter",
    "format_2/pseudosorter_folder": "format_1/pseudosorter",
    "format_2/pseudosorter_reference": "format_2/pseudosorter_reference",
    "format_2/rt_sort": "format_1/rt_sort",
    "format_2/rt_sort_updated": "format_2/rt_sort_updated",
    "format_2/cusp": "format_1/cusp",
    "format_2/cusp_without_second_look": "format_3/cusp",
    "format_3/pseudosorter": "format_1/pseudosorter",
    "format_3/rt_sort": "format_1/rt_sort",
    "format_3/cusp": "format_3/cusp",
    "format_4/rt_sort": "format_4/rt_sort",
}


def opened(name):
    """The model, its signal, and that signal's true spikes."""
    model = ml.load_model(FIXTURES / name)
    signal = np.load(FIXTURES / f"{MODELS[name]}.npz")
    true = [signal["samples"][signal["units"] == unit] for unit in np.unique(signal["units"])]
    return model, si.NumpyRecording([signal["traces"].astype("float32")], model.sampling_frequency), true


def test_every_format_has_fixtures():
    versions = {json.loads(path.read_text())["format_version"] for path in FIXTURES.rglob("model.json")}
    assert versions == set(range(1, FORMAT_VERSION + 1))


@pytest.mark.parametrize("name", [name for name in MODELS if name.startswith("format_1") and "sequences" not in name])
def test_format_1_finds_the_spikes_that_it_found(name):
    model, recording, _ = opened(name)
    stored = np.load(FIXTURES / "format_1" / "found_spikes.npz")[name.removeprefix("format_1/")]
    before = [stored["sample_index"][stored["unit_index"] == unit] for unit in model.unit_ids]
    found = trains(model.sort(recording))
    assert sum(map(len, before)) == len(stored) > 0
    for own_before, own_found in zip(before, found, strict=True):
        # On another processor, a time half-way between two samples can round the other way.
        np.testing.assert_allclose(own_found, own_before, rtol=0, atol=1)


@pytest.mark.parametrize("name", [name for name in MODELS if not name.startswith("format_1")])
def test_later_formats_find_the_true_spikes(name):
    model, recording, true = opened(name)
    sorting = model.sort(recording)
    assert accuracy(true, trains(sorting), 8) >= 0.9
    assert facts(sorting)["reference_noise"] == name.endswith("reference")
    (path,) = (FIXTURES / name).rglob("model.json")
    stored = json.loads(path.read_text())["params"]
    assert all(
        stored[key] == model.params[key] for key in (stored.keys() - {"simple_spike_params"}) & model.params.keys()
    )


@pytest.mark.parametrize("name", MODELS)
def test_a_migrated_model_is_saved_whole(name, tmp_path):
    model, recording, _ = opened(name)
    model.save(tmp_path / "model")
    assert_identical(model.sort(recording), ml.load_model(tmp_path / "model").sort(recording))
    (path,) = (FIXTURES / name).rglob("arrays.safetensors")
    before, after = (safetensors.numpy.load_file(file) for file in (path, tmp_path / "model" / path.name))
    for key in before.keys() - {"discriminants.typical"}:
        np.testing.assert_array_equal(before[key], after[key.replace("roughness", "typical_residual")])


@pytest.mark.parametrize("name", ["pseudosorter", "rt_sort"])
def test_a_format_1_model_can_be_updated(name):
    recording, _ = scene(name)
    model = ml.load_model(FIXTURES / "format_1" / name)
    for before, after in zip(
        trains(model.sort(recording)), trains(model.update(recording).sort(recording)), strict=True
    ):
        assert accuracy([before], [after], 8) >= 0.9


def test_a_format_1_model_gets_todays_cleaning_unless_it_is_the_papers():
    model, recording, _ = opened("format_1/pseudosorter")
    signal = recording.get_traces()
    hum = 15 * signal.std() * np.sin(2 * np.pi * 1234 * np.arange(len(signal)) / model.sampling_frequency)
    humming = si.NumpyRecording([(signal + hum[:, None]).astype("float32")], model.sampling_frequency)
    assert list(facts(model.sort(humming))["interference_s"]) == ["1234"]
    assert not opened("format_1/rt_sort_sequences")[0].params["remove_hum"]


def test_sequences_from_another_baseline_open_and_every_sorting_says_to_fit_again():
    with pytest.warns(ml.SortingWarning, match="another baseline"):
        model, recording, _ = opened("format_1/rt_sort_sequences")
    sorting = model.sort(recording)
    assert list(sorting.unit_ids) == [0, 1, 2] and "Fit it again" in " ".join(facts(sorting)["notes"])


def test_a_format_2_model_keeps_its_motion_and_its_units_history():
    model = ml.load_model(FIXTURES / "format_2" / "rt_sort_updated")
    assert np.ptp(model.motion.displacement[0]) > 4 and len(model._fitted.motion.landmarks.times) >= 200
    assert len(model.unit_changes) == len(model.unit_ids) and "kept" in model.unit_changes["status"].tolist()


def test_a_format_4_model_keeps_each_shank_s_motion():
    pulsing, still = (each.displacement[0] for each in ml.load_model(FIXTURES / "format_4/rt_sort").motion_by_shank)
    assert np.ptp(pulsing) > 12 and not still.any()


@pytest.mark.parametrize("name", ["format_1/pseudosorter", "format_2/pseudosorter_folder"])
def test_a_sorter_folder_opens(name):
    sorting = read_sorter_folder(FIXTURES / name, register_recording=False)
    assert sorting.get_num_units() == 4 and len(sorting.to_spike_vector()) > 300
    assert list(sorting.get_property("main_channel_id")) == [0, 1, 1, 2]
