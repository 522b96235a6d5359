"""A template's change over the keyframes, against footprints that are known at every shift."""

import numpy as np

from spikeinterface_ml.signal.geometry import Layout
from spikeinterface_ml.signal.motion.anchors import Anchors
from spikeinterface_ml.signal.motion.field import Field
from spikeinterface_ml.signal.whitening import Whitening
from spikeinterface_ml.simulation.tissue import shank_positions
from spikeinterface_ml.units.keyframes import Keyframes
from spikeinterface_ml.units.kriging import Kriging
from spikeinterface_ml.units.learning.drift_model import DriftModel

LAYOUT = Layout(shank_positions(24), np.zeros(24, int))
SUPPORT = LAYOUT.neighbours(1000, 24)
MAIN_CHANNEL = 12
SHIFTS_UM = np.linspace(-12, 12, 7)


def drift_model(*, moves):
    ones = np.ones((24, 1), np.float32)
    unchanged = Whitening(temporal=ones, neighbours=np.arange(24)[:, None], spatial=ones, variance=ones[:, 0])
    field = Field(Anchors.on(LAYOUT), np.arange(2), np.array([[-12.0], [12.0]]) * moves)
    return DriftModel(Keyframes(SHIFTS_UM, field), Kriging(LAYOUT, unchanged, SUPPORT))


def footprints():
    """(shifts, channels, 1), of a dipole-like source 30 µm above the probe."""
    offsets_um = LAYOUT.positions_um[SUPPORT[MAIN_CHANNEL]] - [15, 120] - np.outer(SHIFTS_UM, [0, 1])[:, None]
    return 20 / (1 + (offsets_um**2).sum(axis=2, keepdims=True) / 30**2)


def fit(model, true, counts):
    noise = np.random.default_rng(0).normal(size=true.shape) / np.sqrt(counts.clip(1))[:, None, None]
    mean = np.tensordot(counts / counts.sum(), true + noise, 1)
    return mean + model.fit(mean, true + noise - mean, counts, main_channel=MAIN_CHANNEL), true + noise


def test_a_cell_is_carried_to_shifts_at_which_it_never_fired():
    true = footprints()
    found, _ = fit(drift_model(moves=True), true, counts=np.array([0, 0, 0, 500, 0, 0, 0.0]))
    assert np.linalg.norm(found - true) < 0.4 * np.linalg.norm(true[3] - true)


def test_many_spikes_overrule_the_prediction():
    true = footprints()[::-1]  # the wrong way
    found, _ = fit(drift_model(moves=True), true, counts=np.full(7, 2000.0))
    assert np.linalg.norm(found - true) < 0.05 * np.linalg.norm(true[3] - true)


def test_a_steady_cell_takes_up_less_noise_than_its_keyframes_have():
    true = footprints()[[3] * 7]
    found, measured = fit(drift_model(moves=False), true, counts=np.full(7, 3.0))
    assert np.linalg.norm(found - true) < 0.5 * np.linalg.norm(measured - true)
