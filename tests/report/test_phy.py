"""The Phy folder, read back by phylib, SpikeInterface and Bombcell."""

import numpy as np
import spikeinterface.core as si
from dirty import troubled
from helpers import clean, fitted, from_trains, like, scene, trains
from phylib.io.model import load_model as load_phy
from spikeinterface.extractors import read_phy

import spikeinterface_ml as ml
from spikeinterface_ml.analysis.measured import measure_units


def assert_phy_shows(path, sorting):
    """Phy reads the spikes, and the signal that it cuts at their times looks like each unit's template."""
    phy = load_phy(path)
    np.testing.assert_array_equal(phy.spike_clusters, sorting.to_spike_vector()["unit_index"])
    assert phy.n_samples_waveforms > 30 and 0.9 < np.median(phy.amplitudes) < 1.1
    for unit in range(sorting.get_num_units()):
        template, spikes = phy.get_template(unit), np.flatnonzero(phy.spike_clusters == unit)[1:40]
        cut = phy.get_waveforms(spikes, template.channel_ids).mean(axis=0)
        assert np.corrcoef(cut.ravel(), template.template.ravel())[0, 1] > 0.95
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
    assert "'=1+1" in path.with_name("cluster_si_unit_id.tsv").read_text()


def test_a_tetrode_s_templates_name_only_its_own_channels(tmp_path):
    recording, truth = scene("rt_sort")
    tetrodes = like(recording, recording.get_traces())
    tetrodes.set_channel_groups(np.arange(12) // 4)
    sorting = from_trains(trains(truth), 20_000)
    phy = assert_phy_shows(ml.export_to_phy(sorting, tetrodes, tmp_path / "phy"), sorting)
    for name in ("template_ind", "pc_feature_ind"):
        for channels in np.load(tmp_path / "phy" / f"{name}.npy"):
            assert len(set(phy.channel_shanks[channels[:4]])) == 1 and set(channels[4:]) == {-1}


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
