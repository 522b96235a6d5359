"""On a large array, waveforms are measured only around the main channels that sorting found."""

import numpy as np
import pandas as pd
from helpers import scene

import spikeinterface_ml as ml
from spikeinterface_ml.analysis.measured import measure_units


def test_tables_and_phy_are_as_from_all_channels(tmp_path):
    recording, truth = ml.simulation.dense_recording(100, 8, 3, sampling_frequency=20_000, amplitudes_uv=(90, 250))
    everywhere = ml.analysis.unit_table(truth, recording)
    ml.export_to_phy(truth, recording, tmp_path / "all")

    truth.set_property("main_channel_id", everywhere["channel_id"].to_numpy())
    assert measure_units(truth, recording).averages.means.shape[2] < 100
    pd.testing.assert_frame_equal(ml.analysis.unit_table(truth, recording), everywhere, rtol=1e-4)
    ml.export_to_phy(truth, recording, tmp_path / "near")
    for name in ("templates", "pc_feature_ind", "amplitudes", "pc_features"):
        near, expected = (np.load(tmp_path / folder / f"{name}.npy") for folder in ("near", "all"))
        np.testing.assert_allclose(near, expected, atol=0.05)

    means = measure_units(truth, recording, on_all_channels=True).averages.means
    units = measure_units(truth, recording)
    is_near = (units.averages.channels[:, :, None] == np.arange(100)).any(axis=1)
    flat = (means * is_near[:, None] * units.calibration.noise_sizes).reshape(8, -1)
    flat /= np.linalg.norm(flat, axis=1, keepdims=True)
    np.testing.assert_allclose(np.load(tmp_path / "near" / "similar_templates.npy"), flat @ flat.T, atol=0.05)


def test_the_export_and_the_report_show_their_progress(tmp_path, monkeypatch):
    shown = set()

    def bar(items, *, desc, disable, **_):
        shown.add(None if disable else desc)
        return items

    monkeypatch.setattr("spikeinterface_ml.core.jobs.tqdm", bar)
    recording, truth = scene("rt_sort")
    ml.export_to_phy(truth, recording, tmp_path / "phy", progress_bar=True)
    ml.report.write_report(truth, recording, tmp_path / "report.html", progress_bar=True)
    assert {"export to Phy", "report"} <= shown
