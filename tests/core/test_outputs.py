"""The mechanism behind every output, with results that take no time to make."""

import errno
import os
import shutil
import tempfile
from pathlib import Path

import pytest
from helpers import contents, python
from hypothesis import given, settings
from hypothesis import strategies as st

import spikeinterface_ml as ml
from spikeinterface_ml.core import outputs
from spikeinterface_ml.core.outputs import Kind, Output

IN_PARTS = Kind("result", marker="done", parts=("done", "spikes", "tables", "extra"))
WHOLE = Kind("result", marker="done")
OLD = {"done": b"old", "spikes": b"old spikes", "tables/a": b"old a", "extra/deep/b": b"old b"}
NEW = {"done": b"new", "spikes": b"new spikes", "tables/c": b"new c"}


def put(folder, files):
    for name, data in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data)


def write(folder, files, kind=IN_PARTS):
    with Output(folder, kind, overwrite=True) as output:
        put(output.scratch, files)
        output.publish()


def visible(folder):
    return {name: data for name, data in contents(folder).items() if not Path(name).name.startswith(".")}


@settings(max_examples=60)
@given(
    kind=st.sampled_from([IN_PARTS, WHOLE]),
    added=st.sets(st.sampled_from([*OLD, "tables/c", "notes.txt", "raw/a.bin", "extra/.phy/state", "tables/mine"])),
    deleted=st.sets(st.sampled_from(list(OLD)), max_size=2),
)
def test_a_users_file_stays_where_it_is_and_nothing_else_hinders(kind, added, deleted):
    with tempfile.TemporaryDirectory() as parent:
        folder = Path(parent) / "out"
        write(folder, OLD, kind)
        for name in deleted:
            (folder / name).unlink()
        users = {name: OLD.get(name, b"new").upper() for name in added}  # of the same size
        put(folder, users)
        before = contents(parent)
        if added <= ({"notes.txt", "raw/a.bin"} if kind is IN_PARTS else set()):
            write(folder, NEW, kind)
            assert visible(folder) == NEW | users and os.listdir(parent) == ["out"]
        else:
            with pytest.raises(ml.InputError, match="is not replaced"), Output(folder, kind, overwrite=True):
                pytest.fail("the work began")
            assert contents(parent) == before


def test_a_large_file_is_known_by_its_size_and_time(tmp_path, monkeypatch):
    monkeypatch.setattr(outputs, "_MAX_HASHED_BYTES", 4)
    write(tmp_path / "out", OLD)
    write(tmp_path / "out", NEW)
    os.utime(tmp_path / "out" / "spikes", (0, 0))
    with pytest.raises(ml.InputError, match=r"written: spikes\."):
        write(tmp_path / "out", OLD)


def test_a_moved_or_copied_result_is_still_known(tmp_path):
    write(tmp_path / "out", OLD)
    put(tmp_path / "copy", contents(tmp_path / "out") | {"tables/.DS_Store": b"icons"})
    write(tmp_path / "copy", NEW)
    assert visible(tmp_path / "copy") == NEW


@pytest.mark.parametrize("record", [None, b"", b"[1]", b'{"done": []}'])
def test_without_a_sound_record_all_is_the_users(record, tmp_path):
    put(tmp_path / "out", OLD | ({} if record is None else {".result.checksums.json": record}))
    with pytest.raises(ml.InputError, match="is not replaced"):
        write(tmp_path / "out", NEW)
    assert visible(tmp_path / "out") == OLD


def test_a_result_of_another_kind_is_not_replaced(tmp_path):
    write(tmp_path / "out", OLD)
    with pytest.raises(ml.InputError, match="of this kind"):
        write(tmp_path / "out", NEW, Kind("other", marker="done"))


@pytest.mark.skipif(os.name == "nt", reason="links need privileges on Windows")
def test_a_link_is_the_users_and_a_linked_output_stays_linked(tmp_path):
    write(tmp_path / "real", OLD)
    (tmp_path / "link").symlink_to(tmp_path / "real")
    write(tmp_path / "link", NEW)
    assert (tmp_path / "link").is_symlink() and visible(tmp_path / "real") == NEW
    (tmp_path / "real" / "tables").rename(tmp_path / "moved")
    (tmp_path / "real" / "tables").symlink_to(tmp_path / "moved")
    with pytest.raises(ml.InputError, match="written: tables"):
        write(tmp_path / "real", OLD)


def test_curation_during_the_run_is_kept_and_so_is_the_new_result(tmp_path):
    write(tmp_path / "out", OLD)
    put(tmp_path / "out_2", {"mine": b"too"})
    with pytest.raises(ml.InputError, match=r"new result is in .*out_3"):  # noqa: SIM117
        with Output(tmp_path / "out", IN_PARTS, overwrite=True) as output:
            put(output.scratch, NEW)
            put(tmp_path / "out", {"tables/a": b"curated"})
            output.publish()
    assert visible(tmp_path / "out") == OLD | {"tables/a": b"curated"} and visible(tmp_path / "out_3") == NEW


@pytest.mark.parametrize("kind", [IN_PARTS, WHOLE])
def test_a_kill_at_any_step_leaves_one_whole_result(kind, tmp_path, monkeypatch):
    """A copy of the disk before each rename is what a kill there would leave. So is one taken while undoing."""
    write(tmp_path / "0" / "out", OLD, kind)
    rename, disks = Path.rename, []

    def copy_and_rename(source, target):
        disk = tmp_path / source.relative_to(tmp_path).parts[0]
        disks.append(shutil.copytree(disk, tmp_path / f"{len(disks) + 1}"))
        return rename(source, target)

    monkeypatch.setattr(Path, "rename", copy_and_rename)
    write(tmp_path / "0" / "out", NEW, kind)
    for disk in list(disks):
        with Output(disk / "out", kind, overwrite=True):
            pass
        assert visible(disk / "out") == OLD and os.listdir(disk) == ["out"]
    monkeypatch.undo()
    assert len(disks) > 30
    for disk in disks:
        assert visible(disk / "out") in (OLD, NEW) or not (disk / "out" / "done").exists()
        with Output(disk / "out", kind, overwrite=True):
            assert visible(disk / "out") == OLD


@pytest.mark.parametrize("held", ["done", "spikes", "tables"])
def test_a_file_that_windows_holds_open_loses_neither_result(held, tmp_path, monkeypatch):
    write(tmp_path / "out", OLD)
    rename = Path.rename

    def refuse(source, target):
        if source == tmp_path / "out" / held:
            raise PermissionError(errno.EACCES, "used by another process", str(source))
        return rename(source, target)

    monkeypatch.setattr(Path, "rename", refuse)
    with pytest.raises(ml.InputError, match=r"out_2.*used by another process"):
        write(tmp_path / "out", NEW)
    assert visible(tmp_path / "out") == OLD and visible(tmp_path / "out_2") == NEW


def test_a_place_in_use_is_refused_to_this_process_and_to_others(tmp_path):
    other = "import sys, spikeinterface_ml.core.outputs as o\ntry: o.Output(sys.argv[1]).__enter__()\n"
    with Output(tmp_path / "out", IN_PARTS) as output:
        put(output.scratch, NEW)
        with pytest.raises(ml.InputError, match="in use"):
            write(tmp_path / "a" / ".." / "out", OLD)
        assert "in use" in python(other + "except ValueError as error: print(error)", tmp_path / "out")
        output.publish()
    assert visible(tmp_path) == {f"out/{name}": data for name, data in NEW.items()}


def test_a_result_and_an_export_into_it_exclude_each_other(tmp_path):
    write(tmp_path / "out", OLD)
    shutil.rmtree(tmp_path / "out" / "extra")
    places = [(tmp_path / "out", IN_PARTS), (tmp_path / "out" / "extra", WHOLE)]
    for first, (folder, kind) in (places, places[::-1]):
        with Output(*first, overwrite=True), pytest.raises(ml.InputError, match="in use"):
            write(folder, NEW, kind)


def test_an_emptied_folder_is_free_and_home_is_understood(tmp_path, monkeypatch):
    write(tmp_path / "out", {"done": b"old"})
    (tmp_path / "out" / "done").unlink()
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    with Output("~/out", IN_PARTS) as output:
        put(output.scratch, NEW)
        output.publish()
    assert visible(tmp_path / "out") == NEW


def test_a_write_protected_result_stays(tmp_path, monkeypatch):
    write(tmp_path / "out", OLD)
    monkeypatch.setattr(os, "access", lambda path, _: Path(path).name != "tables")  # a superuser may write anywhere
    with pytest.raises(ml.InputError, match=r"write-protected.*tables/a"):
        write(tmp_path / "out", NEW)


def test_a_single_file(tmp_path):
    def write_file(name, data, **options):
        with Output(tmp_path / name, **options) as output:
            output.scratch_file.write_bytes(data)
            output.publish()

    put(tmp_path, {"raw.nwb": b"raw"})
    write_file("units.nwb", b"old")
    with pytest.raises(ml.InputError, match="already exists"):
        write_file("units.nwb", b"new")
    write_file("units.nwb", b"new", overwrite=True)
    assert visible(tmp_path) == {"raw.nwb": b"raw", "units.nwb": b"new"}
    put(tmp_path, {"units.nwb": b"NEW"})
    for name in ("raw.nwb", "units.nwb"):
        with pytest.raises(ml.InputError, match="is not replaced"):
            write_file(name, b"other", overwrite=True)
    assert visible(tmp_path) == {"raw.nwb": b"raw", "units.nwb": b"NEW"}
