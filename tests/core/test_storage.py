"""Model folders: old ones open, and damaged ones are refused by name."""

import hashlib
import json
import shutil

import numpy as np
import pytest
import safetensors.numpy
import spikeinterface.core as si
from helpers import ROOT, accuracy, facts, fitted, scene, trains
from hypothesis import given, settings
from hypothesis import strategies as st
from spikeinterface.sorters import read_sorter_folder

import spikeinterface_ml as ml
from spikeinterface_ml.core import storage

FIXTURES = ROOT / "tests" / "fixtures" / "format_1"


@pytest.mark.parametrize("name", ["pseudosorter", "pseudosorter_classifier", "rt_sort", "rt_sort_sequences", "cusp"])
def test_format_1_models_find_the_spikes_that_they_found(name):
    signal = np.load(FIXTURES / f"{name.removesuffix('_classifier').removesuffix('_sequences')}.npz")
    stored = np.load(FIXTURES / "found_spikes.npz")[name]
    model = ml.load_model(FIXTURES / name)
    found = trains(model.sort(si.NumpyRecording([signal["traces"]], model.sampling_frequency)))
    assert sum(map(len, found)) == len(stored) > 0
    for unit, train in enumerate(found):
        # On another processor, a time half-way between two samples can round the other way.
        np.testing.assert_allclose(train, stored["sample_index"][stored["unit_index"] == unit], rtol=0, atol=1)


@pytest.mark.parametrize("name", ["pseudosorter", "rt_sort"])
def test_a_format_1_model_can_be_updated(name):
    recording, _ = scene(name)
    model = ml.load_model(FIXTURES / name)
    updated = model.update(recording)
    assert updated.params["remove_hum"] and not model.params["remove_hum"]
    for before, after in zip(trains(model.sort(recording)), trains(updated.sort(recording)), strict=True):
        assert accuracy([before], [after], 8) >= 0.9


def test_a_format_1_model_has_no_safeguard_unless_asked():
    signal = np.load(FIXTURES / "pseudosorter.npz")["traces"]
    model = ml.load_model(FIXTURES / "pseudosorter")
    hum = 15 * signal.std() * np.sin(2 * np.pi * 1234 * np.arange(len(signal)) / model.sampling_frequency)
    recording = si.NumpyRecording([(signal + hum[:, None]).astype("float32")], model.sampling_frequency)
    assert facts(model.sort(recording))["interference_s"] == {}
    assert list(facts(model.sort(recording, remove_hum=True))["interference_s"]) == ["1234"]


@pytest.mark.parametrize("name", ["pseudosorter", "pseudosorter_reference", "rt_sort", "rt_sort_updated", "cusp"])
def test_format_2_models_find_the_true_spikes(name):
    folder = FIXTURES.with_name("format_2")
    signal = np.load((folder if (folder / f"{name}.npz").exists() else FIXTURES) / f"{name}.npz")
    model = ml.load_model(folder / name)
    sorting = model.sort(si.NumpyRecording([signal["traces"].astype("float32")], model.sampling_frequency))
    true = [signal["samples"][signal["units"] == unit] for unit in np.unique(signal["units"])]
    assert accuracy(true, trains(sorting), 8) >= 0.9
    assert facts(sorting)["reference_noise"] == (name == "pseudosorter_reference")
    assert json.loads((folder / name / "model.json").read_text())["params"].items() <= model.params.items()


def test_a_format_2_model_keeps_its_motion_and_its_units_history():
    model = ml.load_model(FIXTURES.with_name("format_2") / "rt_sort_updated")
    assert np.ptp(model.motion.displacement[0]) > 4 and len(model._fitted.motion.landmarks.times) >= 200
    assert len(model.unit_changes) == len(model.unit_ids) and "kept" in model.unit_changes["status"].tolist()


def test_a_format_1_sorter_folder_opens():
    sorting = read_sorter_folder(FIXTURES / "pseudosorter", register_recording=False)
    assert sorting.get_num_units() == 4 and len(sorting.to_spike_vector()) > 300
    assert list(sorting.get_property("main_channel_id")) == [0, 1, 1, 2]


@pytest.fixture
def saved(sorter, tmp_path):
    fitted(sorter).save(tmp_path / "model")
    return tmp_path / "model"


@pytest.mark.parametrize("name", ["model.json", "arrays.safetensors"])
@pytest.mark.parametrize(
    "damage", [lambda data: data[: len(data) // 2], lambda data: b"\x80\x04cos\ngetcwd\n)R.", lambda data: b"[" * 10**5]
)
def test_cut_off_and_foreign_files_are_named(saved, name, damage):
    (saved / name).write_bytes(damage((saved / name).read_bytes()))
    with pytest.raises(ml.InputError, match=name):
        ml.load_model(saved)


def test_a_newer_format_is_refused(saved):
    (saved / "model.json").write_text(
        json.dumps({**json.loads((saved / "model.json").read_text()), "format_version": 3})
    )
    with pytest.raises(ml.InputError, match=r"model\.json has format_version 3.*Upgrade"):
        ml.load_model(saved)


def places(value, path=()):
    children = value.items() if isinstance(value, dict) else enumerate(value[:2]) if isinstance(value, list) else ()
    return [place for key, child in children for place in [(*path, key), *places(child, (*path, key))]]


@settings(max_examples=120)
@given(data=st.data())
def test_a_tampered_model_is_refused_or_sorts_safely(sorter, saved, data):
    """The checksum is put right, so that the damage reaches the checks that guard the compiled kernels."""
    description, arrays = storage.read_model(saved, (sorter,))
    if data.draw(st.booleans()):
        *parents, key = data.draw(st.sampled_from(places(description)))
        holder = description
        for parent in parents:
            holder = holder[parent]
        holder[key] = data.draw(st.sampled_from([None, -1, 0, 3, 10**9, 0.5, "x", [], {}, True]))
    else:
        name = data.draw(st.sampled_from(sorted(name for name in arrays if not name.startswith("network"))))
        changes = [
            lambda a: a[1:],
            lambda a: a[..., 1:],
            lambda a: a[None],
            lambda a: a.astype("float16"),
            lambda a: a * 0,
            lambda a: a * -1,
            lambda a: a + 10**6,
            lambda a: a * np.int64(10**15),
        ]
        arrays[name] = np.array(data.draw(st.sampled_from(changes))(arrays[name]), order="C")
    shutil.rmtree(folder := saved.with_name("tampered"), ignore_errors=True)
    folder.mkdir()
    (folder / "arrays.safetensors").write_bytes(payload := safetensors.numpy.save(arrays))
    (folder / "model.json").write_text(
        json.dumps({**description, "arrays_sha256": hashlib.sha256(payload).hexdigest()})
    )
    try:
        sorting = ml.load_model(folder).sort(scene(sorter)[0].frame_slice(0, 6000))
    except ml.InputError:
        return
    assert all(0 <= sample < 6000 for sample in sorting.to_spike_vector()["sample_index"])


def test_saving_never_destroys(sorter, saved, monkeypatch, tmp_path):
    before = (saved / "model.json").read_bytes()
    with pytest.raises(ml.InputError, match="already exists"):
        fitted(sorter).save(saved)
    with pytest.raises(ml.InputError, match="is not replaced"):
        fitted(sorter).save(tmp_path, overwrite=True)

    def full_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(storage.os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        fitted(sorter).save(saved, overwrite=True)
    assert (saved / "model.json").read_bytes() == before and list(tmp_path.iterdir()) == [saved]
