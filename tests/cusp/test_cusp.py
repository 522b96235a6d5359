from functools import cache

import numpy as np
import pytest
import scipy.signal
import spikeinterface.core as si
import torch
from helpers import (
    DATA,
    accuracy,
    assert_accurate,
    assert_identical,
    clean,
    f1_of_each,
    from_trains,
    hits,
    like,
    needs_data,
    only_first_in_every_run,
    scene,
    sort_by,
    sorted_by,
    trains,
)
from scipy.spatial import KDTree
from sklearn.cluster import DBSCAN
from sklearn.datasets import make_blobs
from sklearn.manifold import trustworthiness
from sklearn.metrics import adjusted_rand_score
from spikeinterface import sorters

import spikeinterface_ml as ml
from spikeinterface_ml import simulation
from spikeinterface_ml.core.jobs import Job
from spikeinterface_ml.cusp.bands import analytic_bands
from spikeinterface_ml.cusp.embedding import cluster_events, embed
from spikeinterface_ml.cusp.network import SHIPPED
from spikeinterface_ml.cusp.network_files import load_network
from spikeinterface_ml.cusp.paper.blocks import block_channels
from spikeinterface_ml.cusp.paper.network import PaperNetwork
from spikeinterface_ml.cusp.params import CUSPParams
from spikeinterface_ml.cusp.simple_units import pair_units
from spikeinterface_ml.signal.waveforms import open_source

PUBLISHED = DATA / "published_models"


@cache
def two_cells(drift_um=0.0):
    return simulation.cerebellar_recording(
        16, 2, 50, num_other_units=2, sampling_frequency=20_000, drift_um=drift_um, seed=2
    )


def test_bands_equal_scipys_filter_and_hilbert_transform():
    traces = np.random.default_rng(0).normal(size=(30_000, 2)).astype("float32")
    expected = scipy.signal.hilbert(
        scipy.signal.sosfiltfilt(scipy.signal.butter(4, (30, 400), "band", fs=30_000, output="sos"), traces.T)
    )
    planes = analytic_bands(traces, rate_hz=30_000, steps=10_000, bands_hz=[(30, 400)])
    np.testing.assert_allclose((planes[0] + 1j * planes[1])[:, 3000:7000], expected[:, 9000:21_000:3], atol=0.005)


def test_the_papers_network_has_its_size_and_ours_is_small():
    assert sum(tensor.numel() for tensor in PaperNetwork().parameters()) == 10_942
    assert sum(path.stat().st_size for path in SHIPPED.iterdir()) < 10**6
    assert block_channels(np.zeros(32, int), np.array([0, 14, 31]))[:, 0].tolist() == [0, 8, 20]


@needs_data
@pytest.mark.parametrize("window", ["20ms", "50ms"])
def test_the_authors_checkpoints_give_their_outputs(window):
    expected = np.load(PUBLISHED / "expected_outputs.npz")
    network = load_network(PUBLISHED / f"CUSP_pretrained_model_{window}.pth")
    bands = torch.tensor(np.stack([expected[f"cusp_{window}_lfp"], expected[f"cusp_{window}_ap"]])[None])
    # In single precision, in which the expected outputs were made, rounding moves a logit by a few thousandths, and
    # differently on each CPU. Double precision is the same on all.
    logits = network.double()(bands.double())
    np.testing.assert_allclose(logits.detach()[0, 0], expected[f"cusp_{window}_logits"], atol=3e-3)


@pytest.mark.whole_system
@needs_data
def test_a_model_keeps_the_authors_network(tmp_path):
    recording = scene("cusp")[0].frame_slice(0, 30_000)
    ml.fit("cusp", recording, network=PUBLISHED / "CUSP_pretrained_model_20ms.pth").save(tmp_path / "model")
    kept, original = (
        ml.load_model(tmp_path / "model")._network,
        load_network(PUBLISHED / "CUSP_pretrained_model_20ms.pth"),
    )
    windows = torch.linspace(-50, 50, 2 * 12 * 600).reshape(1, 2, 12, 600).sin()
    torch.testing.assert_close(kept(windows), original(windows))


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


@pytest.mark.parametrize("name", ["network.pth", "state_dict.pt"])
def test_no_code_runs_from_a_checkpoint(name, tmp_path):
    torch.save(Trap(tmp_path / "ran"), tmp_path / name)
    sorter, params = (
        ("cusp", {"network": tmp_path / name}) if name == "network.pth" else ("rt_sort", {"detector": tmp_path})
    )
    with pytest.raises(ml.InputError, match=name):
        ml.fit(sorter, scene(sorter)[0], **params)
    assert not (tmp_path / "ran").exists()


@needs_data
@pytest.mark.parametrize("name", ["CUSP_pretrained_model_20ms.pth", "rt_sort_mea/state_dict.pt"])
def test_damaged_checkpoints_are_refused_or_unharmed(name, tmp_path):
    from spikeinterface_ml.core.networks import weights_of
    from spikeinterface_ml.rt_sort.paper.detector import load_published

    (tmp_path / "init_dict.json").write_bytes((PUBLISHED / "rt_sort_mea" / "init_dict.json").read_bytes())
    original, rng, path = (PUBLISHED / name).read_bytes(), np.random.default_rng(0), tmp_path / name.split("/")[-1]

    def load(data):
        path.write_bytes(data)
        return load_published(tmp_path).weights if "rt_sort" in name else weights_of(load_network(path))

    reference = load(original)
    for trial in range(40):
        data = bytearray(original)
        data[rng.integers(len(data))] ^= 0xFF
        try:
            np.testing.assert_equal(load(data[: rng.integers(len(data))] if trial % 4 == 0 else data), reference)
        except ml.InputError as error:
            assert path.name in str(error)


def test_the_built_in_umap_keeps_neighbourhoods_and_clusters():
    features, true = make_blobs(600, 30, centers=5, random_state=0)
    points = embed(features)
    assert adjusted_rand_score(true, DBSCAN(1, min_samples=10).fit_predict(points)) > 0.98
    assert trustworthiness(features, points) > 0.93


@pytest.mark.whole_system
def test_the_built_in_umap_agrees_with_the_library():
    """On clusters of unequal sizes and spreads, with a curved one among them."""
    features, _ = make_blobs([300, 120, 40, 20], 20, cluster_std=[2, 1, 1, 0.5], random_state=0)
    angles = np.linspace(0, np.pi, 200)
    arc = np.random.default_rng(0).normal(0, 0.3, (200, 20))
    arc[:, :2] += 12 * np.c_[np.cos(angles), np.sin(angles)]
    features = np.r_[features, arc]
    ours, our_labels = cluster_events(features, CUSPParams(umap="built_in", dbscan_min_samples=10))
    theirs, their_labels = cluster_events(features, CUSPParams(umap="library", dbscan_min_samples=10))
    assert adjusted_rand_score(our_labels, their_labels) > 0.95
    assert trustworthiness(features, ours) == pytest.approx(trustworthiness(features, theirs), abs=0.015)
    # DBSCAN's radius is fixed, so the scale must agree too.
    spacings = [np.median(KDTree(points).query(points, 10)[0][:, -1]) for points in (ours, theirs)]
    assert spacings[0] == pytest.approx(spacings[1], rel=0.2)


@pytest.mark.parametrize("drift_um", [0.0, 45.0])
def test_each_cell_is_one_unit_timed_at_its_onset(drift_um):
    recording, truth = two_cells(drift_um)
    sorting, true = sorted_by("cusp", recording), trains(truth)[0:4:2]
    assert_accurate("cusp", true, sorting)
    assert accuracy(true, trains(sorting), 10) > 0.85 and set(sorting.get_property("kind")) == {"complex"}


def test_a_saved_model_assigns_new_events():
    recording, truth = two_cells()
    sorting = ml.fit("cusp", recording.frame_slice(0, 600_000)).sort(recording.frame_slice(600_000, None))
    assert_accurate("cusp", [own[own > 600_000] - 600_000 for own in trains(truth)[0:4:2]], sorting)


@pytest.mark.whole_system
def test_cells_keep_their_units_when_the_tissue_jumps_in_the_fitted_recording_or_before_a_later_one():
    recording, truth = two_cells()
    true = trains(truth)[0:4:2]
    lower, higher = (np.roll(recording.get_traces(), channels, axis=1) for channels in (-2, 2))  # rows of 20 µm
    jumping = like(recording, np.r_[lower[:500_000], higher[500_000:]])
    model = ml.fit("cusp", jumping)
    assert np.ptp(model.motion.displacement[0]) == pytest.approx(40, abs=6)
    assert_accurate("cusp", true, model.sort(jumping))
    assert_accurate("cusp", true, model.sort(like(recording, higher)))


def test_no_units_without_complex_spikes_or_above_the_rate_limit():
    recording, _ = simulation.cerebellar_recording(12, 0, 30, num_other_units=6, sampling_frequency=20_000, seed=1)
    assert (
        len(ml.fit("cusp", recording).unit_ids) == len(ml.fit("cusp", scene("cusp")[0], max_rate_hz=0.3).unit_ids) == 0
    )


@pytest.mark.parametrize("route", only_first_in_every_run("run_sorter", "fit", "command"))
def test_high_passed_data_warns_and_takes_its_field_potential_stream(route, tmp_path):
    recording, truth = two_cells()
    traces, true = recording.get_traces().astype("float32"), trains(truth)[0:4:2]
    fast = like(
        recording,
        scipy.signal.lfilter(*scipy.signal.butter(1, 300, "high", fs=20_000), traces, axis=0).astype("float32"),
    )
    slow = si.NumpyRecording([scipy.signal.decimate(traces, 8, ftype="fir", axis=0).astype("float32")], 2500.0).save(
        folder=tmp_path / "lfp"
    )
    if route == "run_sorter":  # the warning does not depend on the route
        with pytest.warns(ml.SortingWarning, match="high-passed"):
            assert accuracy(true, trains(sort_by(route, "cusp", fast, tmp_path / "alone")), 100) > 0.6
    lfp = str(tmp_path / "lfp") if route == "command" else slow
    assert_accurate("cusp", true, sort_by(route, "cusp", fast, tmp_path / "both", lfp_recording=lfp))


def test_purkinje_cells_with_rt_sort(tmp_path):
    recording, truth = two_cells()
    sorting = sort_by("run_sorter", "cusp", recording, tmp_path, simple_spike_sorter="rt_sort")
    kinds, cells, found = sorting.get_property("kind"), sorting.get_property("purkinje_cell"), trains(sorting)
    for cell in range(2):
        (events,), (spikes,) = (
            [own for own, keep in zip(found, (kinds == kind) & (cells == cell)) if keep]
            for kind in ("complex", "simple")
        )
        assert (
            accuracy([trains(truth)[2 * cell]], [events], 100) > 0.9
            and accuracy([trains(truth)[2 * cell + 1]], [spikes], 8) > 0.95
        )
        assert hits(events, spikes, 20) == 0
    assert_identical(sorting, ml.load_model(tmp_path / "tri é").sort(recording))


@pytest.mark.whole_system
def test_purkinje_cells_with_another_packages_sorter(tmp_path, monkeypatch):
    class Oracle(sorters.BaseSorter):
        sorter_name = "oracle"
        is_installed = get_sorter_version = _setup_recording = _run_from_folder = classmethod(lambda *_: True)
        _get_result_from_folder = classmethod(lambda *_: two_cells()[1].select_units([1, 3, 4]))

    monkeypatch.setitem(sorters.sorter_dict, "oracle", Oracle)
    sorting = sort_by("run_sorter", "cusp", two_cells()[0], tmp_path, simple_spike_sorter="oracle")
    assert list(sorting.get_property("purkinje_cell")) == [0, 1, 0, 1, -1]
    with pytest.raises(ml.InputError, match="not an installed sorter"):
        ml.fit("cusp", two_cells()[0], simple_spike_sorter="nothing")


@pytest.mark.parametrize(
    ("params", "is_paired"),
    [({}, False), ({"max_pause_ratio": 0.9}, True), ({"max_pause_ratio": 0.9, "pair_radius_um": 1}, False)],
)
def test_a_shallow_pause_makes_a_pair_only_within_both_limits(params, is_paired):
    """The complex spikes are a dendritic cell's, and half of the times given for them are false."""
    recording, truth = two_cells()
    onsets = trains(truth)[2]
    given = from_trains([np.r_[onsets, onsets[:-1] + 900]], 20_000)
    settings = CUSPParams(**params)
    pairing = pair_units(given, truth.select_units([3]), open_source(recording)[1], settings, Job.silent())
    assert pairing.partners == [0 if is_paired else -1]


def test_pairing_a_sorting_that_took_spikelets_for_spikes():
    recording, truth = two_cells()
    true = trains(truth)
    others = from_trains([true[4], np.r_[true[1], true[0], true[0] + 70], true[3], true[2] + 30], 20_000)
    sorting, pauses = ml.pair_purkinje_cells(truth, others, recording)
    assert list(sorting.get_property("kind")) == ["complex", "complex", "other", "simple", "simple"]
    assert list(sorting.get_property("purkinje_cell")) == [0, 1, -1, 0, 1]
    np.testing.assert_array_equal(trains(sorting)[3], true[1])
    assert pauses[pauses["paired"]][["complex_unit_id", "simple_unit_id"]].to_numpy().tolist() == [[0, 1], [2, 2]]
    assert pauses.query("complex_unit_id == 0 and simple_unit_id == 2")["pause_ratio"].item() > 0.5


@pytest.mark.whole_system
def test_the_paper_preset_finds_every_cell_and_saves(tmp_path):
    """The median references leave one of these two cells on only a few channels."""
    recording, truth = two_cells()
    model = ml.fit("cusp", recording, preset="paper")
    assert f1_of_each(trains(truth)[0:4:2], trains(model.sort(recording)), 100).min() > 0.8
    model.save(tmp_path / "model")
    start = recording.frame_slice(0, 100_000)
    sorting = model.sort(start)
    assert len(sorting.to_spike_vector()) > 0
    assert_identical(sorting, ml.load_model(tmp_path / "model").sort(start))


@pytest.mark.whole_system
def test_the_paper_preset_finds_every_cell_without_its_medians():
    recording, truth = two_cells()
    sorting = sorted_by("cusp", recording, preset="paper", median_references=False)
    assert f1_of_each(trains(truth)[0:4:2], trains(sorting), 100).min() > 0.7


@pytest.mark.whole_system
def test_the_network_finds_the_same_cell_without_the_first_pass():
    recording = scene("cusp")[0]
    model = ml.fit("cusp", recording, first_pass=False)
    assert hits(trains(clean("cusp"))[0], np.concatenate(trains(model.sort(recording))), 20) >= 0.85 * len(
        trains(clean("cusp"))[0]
    )


@needs_data
def test_the_real_purkinje_cell():
    cell = np.load(DATA / "purkinje_cell.npz")
    recording = si.NumpyRecording([(cell["spike_band"].astype("float32") + cell["lfp_band"])[:, None]], 25_000.0)
    sorting = sorted_by("cusp", recording, simple_spike_sorter="pseudosorter")
    assert accuracy([cell["complex_start"]], trains(sorting)[:1], 25) > 0.95
    assert list(sorting.get_property("purkinje_cell")[sorting.get_property("kind") != "other"]) == [0, 0]
