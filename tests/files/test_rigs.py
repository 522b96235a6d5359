"""What acquisition programs write opens by its path, as the samples that were put in."""

import re
import shlex
import shutil
import sys
from urllib.error import URLError

import h5py
import numpy as np
import pytest
import rig_files
import spikeinterface.core as si
from helpers import DATA, assert_accurate, command, hits, needs_data, scene, trains
from rig_files import samples, write_open_ephys, write_spikeglx
from spikeinterface.extractors import read_spikeglx
from spikeinterface.sorters import read_sorter_folder

import spikeinterface_ml as ml
from spikeinterface_ml.core.shell import quoted

DEVICES = DATA / "devices"


def segments(recording):
    """As a sorter reads them: from the description that is written to its folder."""
    again = si.load(recording.to_dict(recursive=True))
    return [again.get_traces(segment) for segment in range(again.get_num_segments())]


def assert_holds(recording, *expected):
    np.testing.assert_equal(segments(recording), list(expected))


def choices(path, **options):
    """The names in the error, read as a shell would."""
    with pytest.raises(ml.InputError, match="--stream") as error:
        ml.read_recording(path, **options)
    return [shlex.split(line)[1] for line in str(error.value).splitlines() if line.startswith("  --stream")]


@needs_data
@pytest.mark.parametrize(
    ("name", "streams", "channels", "segment_count"),
    [
        ("intan_folder", 1, 64, 1),
        ("intan_folder/amplifier.dat", 1, 64, 1),
        ("multi_channel_systems.h5", 1, 8, 1),
        ("neuralynx_three_rates", 1, 1, 1),
        ("neuralynx_with_gap", 1, 2, 2),
        ("neuralynx_with_gap/Tet3b.ncs", 1, 1, 2),
        ("open_ephys_three_experiments", 6, 384, 1),
        ("open_ephys_three_experiments/Record Node 101/experiment3", 2, 384, 1),
        ("open_ephys_with_adc", 1, 4, 1),
        ("spikeglx_neuropixels_2", 1, 384, 1),
        ("spikeglx_two_gates_two_probes", 2, 384, 4),
        ("spikeglx_two_gates_two_probes/5-19-2022-CI4_g1", 2, 384, 2),
    ],
)
def test_real_devices_open_or_list_their_choices(name, streams, channels, segment_count):
    path = DEVICES / name
    names = [None] if streams == 1 else choices(path)
    assert len(names) == streams
    listing = command("info", path).output
    for stream in names:
        recording = ml.read_recording(path, stream=stream)
        assert [traces.shape[1] for traces in segments(recording)] == [channels] * segment_count
        assert recording.has_probe() == (channels == 384)
        assert re.search(rf"{re.escape(stream or '')} +{channels} +{recording.sampling_frequency:g} ", listing)


@needs_data
@pytest.mark.whole_system
def test_a_real_pause_keeps_its_length_and_the_recording_sorts(tmp_path):
    command("sort", DEVICES / "neuralynx_with_gap", "--sorter", "pseudosorter", "--output", tmp_path / "out")
    sorting = read_sorter_folder(tmp_path / "out")
    assert all(sum(map(len, trains(sorting, segment))) > 0 for segment in (0, 1))
    recording = ml.read_recording(DEVICES / "neuralynx_with_gap")
    assert recording.get_start_time(1) - recording.get_end_time(0) == pytest.approx(203.835, abs=1e-3)


def test_open_ephys_with_both_bands_two_nodes_and_two_experiments(tmp_path):
    fast = {}
    places = ["101/experiment1/recording1", "101/experiment1/recording2", "101/experiment10/recording1"]
    for seed, place in enumerate([*places, "102/experiment1/recording1"]):
        fast[place] = samples(seed=seed)
        streams = {"PXI-100.ProbeA-AP": (fast[place], 30_000), "PXI-100.ProbeA-LFP": (samples(75), 2500)}
        if place.startswith("102"):
            streams["NI-DAQmx-103.PXIe-6341"] = (samples(), 30_000)
        write_open_ephys(tmp_path / f"Record Node {place}", streams)
    first, second, later, other_node = fast.values()

    expected = [(first, second), (other_node,), (later,)]
    for stream, traces in zip(choices(tmp_path), expected, strict=True):
        assert_holds(ml.read_recording(tmp_path, stream=stream), *traces)
    assert_holds(ml.read_recording(tmp_path, stream="experiment1 101"), first, second)
    assert_holds(ml.read_recording(tmp_path, experiment_name="experiment10"), later)
    assert_holds(ml.read_recording(tmp_path / "Record Node 101", block_index=1), later)
    assert_holds(ml.read_recording(tmp_path / "Record Node 102"), other_node)
    assert ml.read_recording(tmp_path / "Record Node 102", stream="LFP").sampling_frequency == 2500
    one = tmp_path / "Record Node 101/experiment1/recording2"
    for path in (one, one / "structure.oebin", one / "continuous/PXI-100.ProbeA-AP/continuous.dat"):
        assert_holds(ml.read_recording(path), second)
    assert len(choices(tmp_path, stream="ProbeZ")) == 7


def test_one_spikeglx_file_comes_without_its_neighbours(tmp_path):
    names = ["mouse1_g0_t0", "mouse1_g0_t10", "mouse1_g0_t2", "mouse2_g0_t0", "mouse1_g0_tcat"]
    traces = {name: samples(seed=seed) for seed, name in enumerate(names)}
    paths = {name: write_spikeglx(tmp_path, name, traces[name], bank=0) for name in names}
    for name, path in paths.items():
        assert_holds(ml.read_recording(path), traces[name])
    assert choices(tmp_path) == ["mouse1/imec0.ap", "mouse1_g0_tcat/imec0.ap", "mouse2/imec0.ap"]
    in_order = (traces[f"mouse1_g0_t{trigger}"] for trigger in (0, 2, 10))
    assert_holds(ml.read_recording(tmp_path, stream="mouse1/imec0.ap"), *in_order)


def test_a_chosen_spikeglx_file_is_described_as_spikeinterface_describes_it(tmp_path):
    path = write_spikeglx(tmp_path, "run_g0_t0", samples(channels=30))
    theirs = read_spikeglx(tmp_path, stream_id="imec0.ap")
    write_spikeglx(tmp_path, "run_g0_t1", samples(channels=30))
    ours = si.load(ml.read_recording(path).to_dict(recursive=True))
    assert type(ours) is not type(theirs) and ours.get_start_time() == theirs.get_start_time() == 1
    np.testing.assert_array_equal(ours.channel_ids, theirs.channel_ids)
    np.testing.assert_array_equal(ours.get_channel_locations(), theirs.get_channel_locations())
    for name in ("gain_to_uV", "group", "inter_sample_shift"):
        np.testing.assert_array_equal(ours.get_property(name), theirs.get_property(name))


def test_spikeglx_runs_with_gates_and_catgt_s_folders(tmp_path):
    gates = [samples(seed=gate) for gate in range(2)]
    for gate, traces in enumerate(gates):
        folder = tmp_path / "run" / f"run_g{gate}" / f"run_g{gate}_imec0"
        write_spikeglx(folder, f"run_g{gate}_t0", traces)
        write_spikeglx(folder, f"run_g{gate}_t0", traces[:75], stream="imec0.lf")
    assert_holds(ml.read_recording(tmp_path / "run"), *gates)
    write_spikeglx(tmp_path / "out" / "catgt_run_g0" / "run_g0_imec0", "run_g0_tcat", gates[0])
    assert_holds(ml.read_recording(tmp_path / "out"), gates[0])

    write_spikeglx(tmp_path / "run" / "run_g2", "run_g2_t0", gates[0], bank=1)
    assert len(choices(tmp_path / "run")) == 3  # another bank is other electrodes, and no further segment


@pytest.mark.parametrize("has_slow_channel", [False, True])
def test_neuralynx_with_a_dropped_record(has_slow_channel, tmp_path):
    traces = samples(512 * 10, 2)
    for channel in range(2):
        rig_files.write_neuralynx(tmp_path / f"CSC{channel}.ncs", traces[:, channel], channel=channel, dropped=[4])
    if has_slow_channel:
        rig_files.write_neuralynx(tmp_path / "LFP.ncs", traces[:512, 0], channel=9, rate_hz=2000)
    recording = ml.read_recording(tmp_path)
    assert_holds(recording, traces[: 4 * 512], traces[5 * 512 :])
    assert recording.get_start_time(1) - recording.get_start_time(0) == pytest.approx(5 * 512 / 32_000)


def test_blackrock_with_lost_packets(tmp_path):
    traces = samples()
    rig_files.write_blackrock(tmp_path / "a.ns6", traces, np.r_[0:400, 415:915])
    assert_holds(ml.read_recording(tmp_path / "a.ns6"), traces[:400], traces[400:])
    assert_holds(ml.read_recording(tmp_path / "a.ns6", gap_tolerance_ms=5), traces)


@pytest.fixture
def offline(monkeypatch, tmp_path):
    """The addresses that Neo would have fetched MaxWell's plugin from."""
    asked = []

    def refuse(address):
        asked.append(address)
        raise URLError("no network")

    monkeypatch.setattr("neo.rawio.maxwellrawio.urlopen", refuse)
    monkeypatch.setenv("HDF5_PLUGIN_PATH", str(tmp_path / "plugins"))
    return asked


def test_each_well_of_a_plate_opens_without_its_recording_s_name(tmp_path, offline):
    names = [("well000", "rec0000"), ("well001", "rec0000"), ("well006", "rec0001"), ("well006", "rec0002")]
    wells = {name: samples(seed=seed) for seed, name in enumerate(names)}
    rig_files.write_maxwell(tmp_path / "plate.h5", wells)
    assert choices(tmp_path / "plate.h5") == ["well000", "well001", "rec0001/well006", "rec0002/well006"]
    for stream, traces in zip(choices(tmp_path / "plate.h5"), wells.values()):
        assert_holds(ml.read_recording(tmp_path / "plate.h5", stream=stream), traces + 512)
    assert_holds(ml.read_recording(tmp_path / "plate.h5", rec_name="rec0002"), wells[names[3]] + 512)
    assert offline == []


def test_a_compressed_maxwell_file_names_its_plugin(tmp_path, offline):
    rig_files.write_maxwell(tmp_path / "a.raw.h5", {("well000", "rec0000"): samples()}, is_compressed=True)
    with pytest.raises(ml.InputError, match="set HDF5_PLUGIN_PATH"):
        ml.read_recording(tmp_path / "a.raw.h5")


@pytest.mark.parametrize("zero", [0, 32_768])
def test_multi_channel_systems_raw_signed_or_not(zero, tmp_path):
    rig_files.write_mcs_raw(tmp_path / "a.raw", samples(), zero=zero)
    recording = si.load(ml.read_recording(tmp_path / "a.raw").to_dict(recursive=True))
    np.testing.assert_allclose(recording.get_traces(return_in_uV=True), 0.1 * samples(), atol=1e-3)


@needs_data
def test_what_is_not_read_of_a_multi_channel_systems_file_is_named(tmp_path):
    path = shutil.copyfile(DEVICES / "multi_channel_systems.h5", tmp_path / "a.h5")
    with h5py.File(path, "r+") as file:
        file.copy("Data/Recording_0", "Data/Recording_1")
        file.copy("Data/Recording_0/AnalogStream/Stream_0", "Data/Recording_0/AnalogStream/Stream_1")
        file["Data/Recording_0/AnalogStream/Stream_1"].attrs["DataSubType"] = b"Auxiliary"
    with pytest.warns(ml.SortingWarning, match="2 recordings, and only the first"):
        assert ml.list_streams(path)["note"].tolist() == ["", "not electrodes"]


@pytest.mark.parametrize("name", ["trial.set", "trial.bin", "."])
def test_axona_in_tetrodes_of_which_some_were_not_collected(name, tmp_path):
    traces = samples(channels=8)
    rig_files.write_axona(tmp_path / "trial.set", traces, tetrodes=[2, 5])
    recording = ml.read_recording(tmp_path / name)
    assert_holds(recording, traces)
    assert_holds(recording.split_by("group")[1], traces[:, 4:])


def test_an_event_based_3brain_file_is_sorted_with_a_warning(tmp_path):
    rng = np.random.default_rng(0)
    traces = rng.normal(0, 8, (200_000, 4))
    times = np.arange(500, 199_000, 1000) + rng.integers(0, 400, 199)
    shape = -np.exp(-((np.arange(-20, 20) / 3) ** 2)) + 0.3 * np.exp(-((np.arange(-28, 12) / 5) ** 2))
    traces[times[:, None] + np.arange(-20, 20)] += shape[:, None] * [150, 90, 60, 40]
    rig_files.write_event_based_brw(tmp_path / "a.brw", traces.round(), starts=times - 30, length=70, noise=8)
    with pytest.warns(ml.SortingWarning, match="only the samples around events"):
        recording = ml.read_recording(tmp_path / "a.brw")
    found = trains(ml.fit("pseudosorter", recording).sort(recording))
    assert max(hits(times, train, 3) for train in found) >= 0.95 * len(times)


def test_an_alphaomega_file_is_not_read_with_its_neighbours(tmp_path):
    for name in ("a.mpx", "b.mpx"):
        (tmp_path / name).write_bytes(b"junk")
    with pytest.raises(ml.InputError, match="could not be read as alphaomega"):
        ml.read_recording(tmp_path)
    with pytest.raises(ml.InputError, match=r"other \.mpx files beside it"):
        ml.read_recording(tmp_path / "a.mpx")


def test_reader_options_from_python_and_from_the_command_line(tmp_path):
    recording, truth = scene("pseudosorter")
    (path := tmp_path / "a.dat").write_bytes(b"header" + recording.get_traces().tobytes())
    options = {"sampling_frequency": 20_000, "num_channels": 4, "dtype": "int16"}
    assert_holds(ml.read_recording(path, **options, file_offset=6), recording.get_traces())
    flags = ("--rate", 20_000, "--channels", 4, "--dtype", "int16", "--option", "file_offset=6")
    command("sort", path, *flags, "--sorter", "pseudosorter", "--output", tmp_path / "out")
    assert_accurate("pseudosorter", truth, read_sorter_folder(tmp_path / "out"))
    with pytest.raises(ml.InputError, match=r"no option 'offset'.*file_offset"):
        ml.read_recording(path, **options, offset=6)


def test_a_missing_package_is_named(tmp_path, monkeypatch):
    (tmp_path / "a.smrx").touch()
    monkeypatch.setitem(sys.modules, "sonpy", None)
    with pytest.raises(ml.InputError, match="pip install sonpy"):
        ml.read_recording(tmp_path / "a.smrx")


def test_printed_commands_suit_windows(monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    assert [quoted(text) for text in (r"D:\day1\params.py", r"D:\day 1&2")] == [r"D:\day1\params.py", r'"D:\day 1&2"']
