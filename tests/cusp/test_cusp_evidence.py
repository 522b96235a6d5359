"""Which clusters become complex-spike units, and how far they are trusted."""

import numpy as np
import pytest
import scipy.signal
import spikeinterface.core as si
from helpers import DATA, accuracy, f1_of_each, needs_data, scene, sorted_by, trains
from spikeinterface.extractors import read_phy

import spikeinterface_ml as ml
from spikeinterface_ml import simulation
from spikeinterface_ml.cusp import finder
from spikeinterface_ml.cusp.band_chunk import BandChunk
from spikeinterface_ml.cusp.clues import weigh_clues
from spikeinterface_ml.cusp.embedding import cluster_events
from spikeinterface_ml.cusp.features import POSITION, POSITION_UNIT_UM, SHAPE, ComplexEvents, describe_events
from spikeinterface_ml.cusp.params import CUSPParams
from spikeinterface_ml.cusp.units import learn_units
from spikeinterface_ml.cusp.views import FAST, SLOW
from spikeinterface_ml.signal.spans import Span
from spikeinterface_ml.signal.waveforms import open_source

RATE_HZ = 20_000
DURATION_S = 40
# The mildest, the harshest, and that of Neuropixels 1.0.
HIGH_PASSES = [
    (1, 150, scipy.signal.sosfiltfilt),
    (1, 300, scipy.signal.sosfilt),
    (2, 400, scipy.signal.sosfilt),
    (3, 500, scipy.signal.sosfilt),
    (3, 500, scipy.signal.sosfiltfilt),
]


def true_events(seed, *, simple_count):
    """One cell's complex spikes and some of its simple spikes, as if the network had chosen them; and the layout."""
    recording, truth = simulation.cerebellar_recording(
        8, 1, DURATION_S, num_other_units=0, sampling_frequency=RATE_HZ, seed=seed
    )
    calibration, source = open_source(recording)
    bands = BandChunk(source, calibration.layout, Span(segment=0, start=0, stop=DURATION_S * RATE_HZ))
    onsets, simple = trains(truth)
    simple = np.sort(np.random.default_rng(seed).choice(simple, simple_count, replace=False))

    def described(samples):
        middle = np.full(len(samples), 3)
        return describe_events(
            bands, samples=samples + bands.chunk.margin, channels=middle, probabilities=np.full(len(samples), 0.9)
        )

    return described(onsets), described(simple), calibration.layout


def test_where_the_network_cannot_tell_the_other_clues_do():
    pause_leads = []
    for seed in range(4):
        complex_spikes, simple_spikes, layout = true_events(seed, simple_count=DURATION_S)
        true, false = (
            weigh_clues(events, layout, rate_hz=len(events.samples) / DURATION_S, params=CUSPParams())
            for events in (complex_spikes, simple_spikes)
        )
        assert true.long_waveform > 0 > false.long_waveform
        assert true.log_odds > 0 > false.log_odds
        assert "no consistent long waveform" in false.doubt
        pause_leads.append(true.pause - false.pause)
    # In so short a recording, a slow cell has too few simple spikes to show a pause, and that clue is silent.
    assert min(pause_leads) >= 0 and np.median(pause_leads) > 1


@pytest.mark.parametrize("seed", range(4))
def test_a_cell_is_not_lost_among_simple_spikes_that_the_network_is_unsure_of(seed):
    complex_spikes, simple_spikes, layout = true_events(seed, simple_count=6 * DURATION_S)
    rng = np.random.default_rng(seed)
    complex_spikes.probabilities[:] = rng.uniform(0.9, 1, len(complex_spikes.samples))
    simple_spikes.probabilities[:] = rng.uniform(0.5, 0.9, len(simple_spikes.samples))
    events = ComplexEvents.join([complex_spikes, simple_spikes])
    events = events.select(np.argsort(events.samples))

    in_one_cluster = CUSPParams(dbscan_eps=100)
    (rows,) = learn_units(events, layout, duration_s=DURATION_S, rate_hz=RATE_HZ, params=in_one_cluster).units
    # The unit starts from one event a second, whatever the cell's rate; the second look then completes and cleans it.
    assert np.isin(events.samples[rows], complex_spikes.samples).sum() == min(len(complex_spikes.samples), DURATION_S)


@pytest.mark.whole_system
def test_no_somatic_cell_is_lost_or_split_in_a_short_recording():
    """These are the hardest: at each rate the simulator draws another, and some have hardly a slow wave."""
    f1s = []
    for rate_hz in (10_000, 12_500, 24_414.0625, 40_000):
        recording, truth = scene("cusp", rate_hz)
        sorting = sorted_by("cusp", recording)
        assert sorting.get_num_units() == 1
        (f1,) = f1_of_each(trains(truth), trains(sorting), 0.005 * rate_hz)
        assert f1 > 0.85 or sorting.get_property("quality")[0] == "mua", "an incomplete unit must not look trustworthy"
        f1s.append(f1)
    assert min(f1s) > 0.6 and np.mean(f1s) > 0.85


def test_a_cell_whose_onsets_fell_on_two_of_its_phases_is_one_unit():
    events, _, layout = true_events(0, simple_count=1)
    events.features[::2, SHAPE] += 3  # so far apart that the clustering always parts them
    events.features[1::2, SHAPE] -= 3
    events.waveforms[::2, FAST] = np.roll(events.waveforms[::2, FAST], 3, axis=1)
    events.waveforms[::2, SLOW] = 0
    events.probabilities[:] = 0.99

    assert cluster_events(events.features, CUSPParams())[1].max() == 1
    assert len(learn_units(events, layout, duration_s=DURATION_S, rate_hz=RATE_HZ, params=CUSPParams()).units) == 1


def test_a_few_events_from_elsewhere_do_not_join_a_unit():
    events, _, layout = true_events(0, simple_count=1)
    events.probabilities[:] = 0.99
    strays = [3, 11, 20]
    events.features[strays, POSITION.start] += 40 / POSITION_UNIT_UM
    in_one_cluster = CUSPParams(dbscan_eps=100)
    (rows,) = learn_units(events, layout, duration_s=DURATION_S, rate_hz=RATE_HZ, params=in_one_cluster).units
    assert np.setdiff1d(np.arange(len(events.samples)), rows).tolist() == strays


def test_a_doubtful_cell_is_returned_as_mua_with_its_reason(monkeypatch, tmp_path):
    monkeypatch.setattr("spikeinterface_ml.cusp.clues.network_log_odds", lambda *_: -1.2)
    recording, truth = scene("cusp")
    with pytest.warns(ml.SortingWarning, match="may not be complex spikes.*the network is unsure"):
        ml.fit("cusp", recording, simple_spike_sorter="rt_sort").save(tmp_path / "model")
    sorting = ml.load_model(tmp_path / "model").sort(recording)
    assert accuracy(trains(truth), trains(sorting)[:1], 100) > 0.9
    ml.export_to_phy(sorting, recording, tmp_path / "phy")
    for result in (sorting, read_phy(tmp_path / "phy")):
        assert result.get_property("quality")[0] == "mua"
        assert list(result.get_property("doubt")) == ["the network is unsure"] + ["none"] * (len(trains(sorting)) - 1)


@pytest.mark.whole_system
@needs_data
@pytest.mark.parametrize("has_field", [False, True])
def test_the_real_cell_is_found_after_any_high_pass(has_field):
    cell = np.load(DATA / "purkinje_cell.npz")
    trace = cell["spike_band"].astype(float) + has_field * cell["lfp_band"]
    versions = {"as recorded": trace}
    for order, corner_hz, run in HIGH_PASSES:
        sections = scipy.signal.butter(order, corner_hz, "highpass", fs=25_000, output="sos")
        versions[f"{run.__name__} of order {order} at {corner_hz} Hz"] = run(sections, trace)
    for name, version in versions.items():
        recording = si.NumpyRecording([version[:, None].astype("float32")], 25_000.0)
        found = trains(sorted_by("cusp", recording))
        assert len(found) == 1, name
        assert accuracy([cell["complex_start"]], found, 125) > 0.905, name  # an F1 of 0.95


@needs_data
@pytest.mark.parametrize(
    "name", ["locust_tetrode", "bursting_cell", "bursty_electrode", "huge_spikes", "rare_large_cell"]
)
def test_real_recordings_without_a_purkinje_cell_give_no_good_unit(name):
    stored = np.load(DATA / f"{name}.npz")
    traces = stored["traces"].reshape(len(stored["traces"]), -1)
    recording = si.NumpyRecording([traces], float(stored.get("sampling_frequency", 15_000)))
    assert "good" not in sorted_by("cusp", recording).get_property("quality").tolist()


def test_a_cell_is_found_whole_from_the_few_events_that_the_network_sees(monkeypatch):
    recording, truth = scene("cusp")
    seen = trains(truth)[0][:7]
    find_events = finder.find_events

    def only_the_first(bands, *arguments, **options):
        events = find_events(bands, *arguments, **options)
        return events.select(np.abs(events.samples[:, None] + bands.timeline_origin - seen).min(axis=1) < 100)

    monkeypatch.setattr(finder, "find_events", only_the_first)
    assert accuracy(trains(truth), trains(sorted_by("cusp", recording)), 100) > 0.9
