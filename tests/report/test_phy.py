"""The Phy folder, read back by phylib, SpikeInterface and Bombcell."""

import inspect
from functools import cache

import numpy as np
import pytest
import spikeinterface.core as si
from dirty import troubled
from helpers import clean, fitted, from_trains, like, scene, trains
from phylib.io.model import load_model as load_phy
from phylib.utils._misc import write_tsv
from spikeinterface.extractors import read_kilosort, read_kilosort_as_analyzer, read_phy
from spikeinterface.preprocessing import bandpass_filter

import spikeinterface_ml as ml
from spikeinterface_ml.analysis.measured import measure_units

RATE = 20_000
GAIN_UV = 0.195
QUALITIES = ["good", "mua", "unsorted", "good"]


@cache
def rig():
    """As a rig stores it: int16 with a gain, out of depth order, and with a dead channel. Also the true units."""
    recording, truth = scene("rt_sort")
    order = np.random.default_rng(0).permutation(12)
    traces = np.rint(recording.get_traces()[:, order] / GAIN_UV).astype("int16")
    traces = np.insert(traces, 2, 0, axis=1)
    positions = np.insert(recording.get_channel_locations()[order], 2, [0, -20], axis=0)
    stored = like(recording, traces, positions, channel_ids=[f"ch{n}" for n in range(13)])
    stored.set_channel_gains(GAIN_UV)
    stored.set_channel_offsets(0)
    sorting = from_trains(trains(truth), RATE)
    sorting.set_property("quality", QUALITIES)
    return stored, sorting


@cache
def true_means_uv():
    """(units, samples, channels) of the rig, by SpikeInterface's filter, with the spike's time at sample 23."""
    recording, sorting = rig()
    traces = bandpass_filter(recording, 300, 6000, dtype="float32").get_traces() * GAIN_UV
    return np.array([traces[train[1:-1, None] + np.arange(-23, 46)].mean(axis=0) for train in trains(sorting)])


def true_main_channels():
    return np.ptp(true_means_uv(), axis=1).argmax(axis=1)


def true_sizes_uv():
    return np.ptp(true_means_uv(), axis=1).max(axis=1)


def trains_by_id(sorting):
    """From the spike vector, as analyses take them."""
    spikes = sorting.to_spike_vector()
    return {
        unit_id: spikes["sample_index"][spikes["unit_index"] == index].tolist()
        for index, unit_id in enumerate(sorting.unit_ids.tolist())
    }


def save_as_phy_does(phy, spike_clusters, parents):
    """A new cluster takes the columns of its parent, or has blank ones if that is None."""
    clusters = np.unique(spike_clusters).tolist()
    columns = {
        name: {cluster: values.get(parents.get(cluster, cluster)) for cluster in clusters}
        for name, values in phy.metadata.items()
    }
    phy.save_spike_clusters(spike_clusters)
    for name, values in columns.items():
        phy.save_metadata(name, values)
    rows = [{"cluster_id": cluster} | {name: columns[name][cluster] for name in columns} for cluster in clusters]
    write_tsv(phy.dir_path / "cluster_info.tsv", rows, first_field="cluster_id", n_significant_figures=8)


def assert_phy_shows(path, sorting):
    """Phy reads the spikes, and the signal that it cuts at their times looks like each unit's template."""
    phy = load_phy(path)
    np.testing.assert_array_equal(phy.spike_clusters, sorting.to_spike_vector()["unit_index"])
    assert phy.n_samples_waveforms > 30 and 0.9 < np.median(phy.amplitudes) < 1.1
    for unit in range(sorting.get_num_units()):
        template, spikes = phy.get_template(unit), np.flatnonzero(phy.spike_clusters == unit)[1:40]
        cut = phy.get_waveforms(spikes, template.channel_ids).mean(axis=0)
        lead = len(cut) // 2 - len(cut) // 3  # Phy cuts around the spike's time; a template has it after a third
        assert np.corrcoef(cut[lead:].ravel(), template.template[:-lead].ravel())[0, 1] > 0.95
        assert np.ptp(cut) == pytest.approx(np.ptp(template.template), rel=0.15)
        assert phy.get_features(spikes, template.channel_ids).shape == (len(spikes), len(template.channel_ids), 3)
    return phy


def test_phylib_loads_each_sorters_export(sorter, tmp_path):
    phy = assert_phy_shows(ml.export_to_phy(clean(sorter), scene(sorter)[0], tmp_path / "phy é"), clean(sorter))
    np.testing.assert_array_equal(phy.spike_samples, clean(sorter).to_spike_vector()["sample_index"])
    assert list(phy.metadata["main_channel_id"].values()) == list(clean(sorter).get_property("main_channel_id"))
    if sorter == "cusp":
        assert (
            phy.n_samples_waveforms > 400
            and phy.metadata["kind"] == {0: "complex"}
            and phy.metadata["purkinje_cell"] == {0: -1}
        )


def test_one_unit_on_one_channel_without_a_probe_in_two_segments(tmp_path):
    recording, truth = scene("pseudosorter")
    trace, train = recording.get_traces()[:, :1].astype("float32"), trains(truth)[0]
    trace[777] = np.nan
    sorting = si.NumpySorting.from_unit_dict([{"=1+1": train}] * 2, 20_000)
    phy = assert_phy_shows(
        path := ml.export_to_phy(sorting, si.NumpyRecording([trace, trace], 20_000.0), tmp_path / "phy"), sorting
    )
    np.testing.assert_array_equal(phy.spike_samples, np.r_[train, train + len(trace)])
    assert trains_by_id(read_phy(path.parent)) == {0: phy.spike_samples.tolist()}


def test_a_tetrode_s_templates_name_only_its_own_channels(tmp_path):
    recording, truth = scene("rt_sort")
    tetrodes = like(recording, recording.get_traces())
    tetrodes.set_channel_groups(np.arange(12) // 4)
    sorting = from_trains(trains(truth), 20_000)
    phy = assert_phy_shows(ml.export_to_phy(sorting, tetrodes, tmp_path / "phy"), sorting)
    templates = np.load(tmp_path / "phy" / "templates.npy")
    for template, channels in zip(templates, np.load(tmp_path / "phy" / "pc_feature_ind.npy"), strict=True):
        assert len(set(phy.channel_shanks[channels[:4]])) == 1 and set(channels[4:]) == {-1}
        assert set(np.flatnonzero(template.any(axis=0))) == set(channels[:4])


def test_phy_gets_the_quality_as_its_group_and_ids_of_digits_survive(tmp_path):
    recording = like(scene("rt_sort")[0], scene("rt_sort")[0].get_traces(), channel_ids=[str(n) for n in range(12)])
    sorting = ml.fit("rt_sort", recording).sort(recording)
    sorting.set_property("quality", ["good", "mua", "unsorted", "good"])
    path = ml.export_to_phy(sorting, recording, tmp_path / "phy")
    assert list(load_phy(path).metadata["group"].values()) == ["good", "mua", "unsorted", "good"]
    curated = read_phy(path.parent)
    analyzer = si.create_sorting_analyzer(curated, recording, return_in_uV=False)
    assert analyzer.get_num_units() == 4


def test_phy_and_the_report_show_the_signal_without_its_interference(tmp_path):
    _, recording = troubled("rt_sort", "wandering_mains", "tones")
    sorting = fitted("rt_sort").sort(recording)
    assert_phy_shows(ml.export_to_phy(sorting, recording, tmp_path / "phy"), sorting)
    sizes = measure_units(sorting, recording).averages.sizes.max(axis=1)
    np.testing.assert_allclose(sizes, measure_units(sorting, scene("rt_sort")[0]).averages.sizes.max(axis=1), rtol=0.15)


def test_the_copy_of_the_signal_has_the_recording_s_channels(tmp_path):
    recording, sorting = rig()
    phy = assert_phy_shows(ml.export_to_phy(sorting, recording, tmp_path / "phy"), sorting)
    assert phy.channel_mapping[phy.templates_channels].tolist() == true_main_channels().tolist()
    np.testing.assert_array_equal(phy.channel_positions, recording.get_channel_locations()[phy.channel_mapping])
    channel_ids = np.load(tmp_path / "phy" / "channel_map_si.npy")
    assert channel_ids.tolist() == recording.channel_ids[phy.channel_mapping].tolist() and "ch2" not in channel_ids
    copy_uv = np.fromfile(tmp_path / "phy" / "recording.dat", "int16").reshape(-1, 13) * phy.gain_to_uv
    assert not copy_uv[:, 2].any()
    assert np.median(np.load(tmp_path / "phy" / "pc_features.npy")[:, 0, 0]) > 0  # Bombcell ignores negative ones
    for train, mean_uv, size_uv in zip(trains(sorting), true_means_uv(), true_sizes_uv()):
        np.testing.assert_allclose(copy_uv[train].mean(axis=0), mean_uv[23], atol=0.1 * size_uv)


def test_only_good_units_are_kept_as_good(tmp_path):
    recording, sorting = rig()
    ml.export_to_phy(sorting, recording, tmp_path / "phy")
    good = read_kilosort(tmp_path / "phy", keep_good_only=True)
    assert trains_by_id(good) == trains_by_id(sorting.select_units([0, 3]))


def test_the_analyzer_has_the_true_templates_and_a_silent_unit_stays_silent(tmp_path):
    recording, truth = rig()
    first, *others = trains(truth)
    sorting = from_trains([first, [], *others], RATE)
    main_channel_ids = recording.channel_ids[np.insert(true_main_channels(), 1, 5)]
    sorting.set_property("main_channel_id", main_channel_ids)
    ml.export_to_phy(sorting, recording, tmp_path / "phy")
    analyzer = read_kilosort_as_analyzer(tmp_path / "phy", gain_to_uV=GAIN_UV, offset_to_uV=0)
    assert trains_by_id(analyzer.sorting) == trains_by_id(sorting)

    channel_ids = np.load(tmp_path / "phy" / "channel_map_si.npy")
    extension = analyzer.get_extension("templates")
    templates_uv = extension.get_data()
    assert channel_ids[np.ptp(templates_uv, axis=1).argmax(axis=1)].tolist() == main_channel_ids.tolist()
    assert extension.nbefore == 23 and np.abs(templates_uv[1]).max() < 1e-3
    for template_uv, mean_uv in zip(templates_uv[[0, 2, 3, 4]], true_means_uv()):
        expected_uv = mean_uv[:, recording.ids_to_indices(channel_ids)]
        np.testing.assert_allclose(template_uv, expected_uv, atol=0.1 * np.ptp(mean_uv))


@pytest.mark.skipif(
    "recording" not in inspect.signature(read_kilosort_as_analyzer).parameters,
    reason="this release of SpikeInterface attaches no recording",
)
def test_readers_that_are_given_the_recording_name_its_channels(tmp_path):
    recording, sorting = rig()
    ml.export_to_phy(sorting, recording, tmp_path / "phy")
    analyzer = read_kilosort_as_analyzer(tmp_path / "phy", recording=recording)
    assert "ch2" not in analyzer.channel_ids
    for read in (analyzer.sorting, read_kilosort(tmp_path / "phy", channel_ids=recording.channel_ids)):
        assert list(read.get_property("main_channel_id")) == list(recording.channel_ids[true_main_channels()])


def test_templates_too_large_to_be_dense_still_open_in_phy(tmp_path, monkeypatch):
    monkeypatch.setattr("spikeinterface_ml.report.phy._MAX_DENSE_BYTES", 1000)
    recording, sorting = rig()
    with pytest.warns(ml.SortingWarning, match="stored sparsely"):
        phy = assert_phy_shows(ml.export_to_phy(sorting, recording, tmp_path / "phy"), sorting)
    assert phy.channel_mapping[phy.templates_channels].tolist() == true_main_channels().tolist()
    assert trains_by_id(read_phy(tmp_path / "phy")) == trains_by_id(sorting)
    with pytest.raises(FileNotFoundError):
        read_kilosort_as_analyzer(tmp_path / "phy")


@pytest.mark.parametrize(
    ("unit_ids", "cluster_ids", "names"),
    [
        ([0, 1, 2, 3], [0, 1, 2, 3], None),
        ([7, 2, 11, 0], [7, 2, 11, 0], None),
        (["3", "10", "1", "2"], [3, 10, 1, 2], None),
        (["007", "7", "1e3", "1.5"], [0, 1, 2, 3], ["'007", "'7", "'1e3", "'1.5"]),
        (["=1+1", "NA", "cell b", "-1"], [0, 1, 2, 3], ["'=1+1", "'NA", "cell b", "'-1"]),
        ([10**9, 1, 2, 3], [0, 1, 2, 3], ["'1000000000", "'1", "'2", "'3"]),
    ],
)
@pytest.mark.parametrize("inherits", [True, False])
def test_read_phy_tells_the_units_apart_before_and_after_curation(unit_ids, cluster_ids, names, inherits, tmp_path):
    recording, truth = rig()
    recording = recording.frame_slice(0, 2 * RATE)
    own = [train[train < 2 * RATE].tolist() for train in trains(truth)]
    sorting = from_trains(own, RATE).rename_units(unit_ids)
    sorting.set_property("quality", QUALITIES)
    phy = load_phy(ml.export_to_phy(sorting, recording, tmp_path / "phy"))
    read = read_phy(tmp_path / "phy")
    assert trains_by_id(read) == dict(zip(cluster_ids, own))
    assert [read.get_unit_property(cluster, "quality") for cluster in cluster_ids] == QUALITIES
    assert names is None or list(read.get_property("sorter_unit_id")) == names

    kept, split, *merged = cluster_ids
    new = max(cluster_ids) + 1
    clusters = np.where(np.isin(phy.spike_clusters, merged), new, phy.spike_clusters)
    clusters[clusters == split] = new + 1 + np.arange(len(own[1])) % 2
    parents = {new: merged[0], new + 1: split, new + 2: split}
    save_as_phy_does(phy, clusters, parents if inherits else dict.fromkeys(parents))
    curated = read_phy(tmp_path / "phy")
    expected = {kept: own[0], new: sorted(own[2] + own[3]), new + 1: own[1][::2], new + 2: own[1][1::2]}
    assert trains_by_id(curated) == expected
    assert names is None or curated.get_unit_property(kept, "sorter_unit_id") == names[0]


def test_a_new_cluster_does_not_get_the_columns_of_a_silent_unit(tmp_path):
    recording, truth = rig()
    phy = load_phy(ml.export_to_phy(from_trains([*trains(truth), []], RATE), recording, tmp_path / "phy"))
    assert max(phy.metadata["group"]) == phy.n_templates - 1 == phy.spike_clusters.max()


def test_bombcell_measures_the_true_units(tmp_path):
    bombcell = pytest.importorskip("bombcell", reason="Bombcell is not installed: pip install bombcell")
    recording, truth = rig()
    ids = [0, 1, 2, 5]
    twice = si.NumpySorting.from_unit_dict([dict(zip(ids, trains(truth)))] * 2, RATE)  # Bombcell needs 50 spikes
    folder = ml.export_to_phy(twice, si.append_recordings([recording] * 2), tmp_path / "phy").parent
    params = si.read_python(folder / "params.py")
    settings = bombcell.get_default_parameters(
        folder, raw_file=folder / "recording.dat", gain_to_uV=params["gain_to_uv"]
    )
    settings |= {"ephys_sample_rate": params["sample_rate"], "nChannels": params["n_channels_dat"], "nSyncChannels": 0}
    settings |= {"plotGlobal": False, "joblib_n_jobs": 1}
    metrics, _, _, types = bombcell.run_bombcell(folder, tmp_path / "bombcell", settings)

    assert metrics["nSpikes"][ids].tolist() == [2 * len(train) for train in trains(truth)]
    assert np.load(folder / "channel_map.npy")[metrics["maxChannels"][ids]].tolist() == true_main_channels().tolist()
    np.testing.assert_allclose(metrics["rawAmplitude"][ids], true_sizes_uv(), rtol=0.1)
    assert "NOISE" not in types[ids]
