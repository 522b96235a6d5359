"""Damaged model folders are refused by name."""

import hashlib
import json
import shutil

import numpy as np
import pytest
import safetensors.numpy
from helpers import fitted, scene
from hypothesis import given, settings
from hypothesis import strategies as st

import spikeinterface_ml as ml
from spikeinterface_ml.core import storage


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
        json.dumps({**json.loads((saved / "model.json").read_text()), "format_version": 99})
    )
    with pytest.raises(ml.InputError, match=r"model\.json has format_version 99.*Upgrade"):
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
