"""Cerebellar recordings with known complex and simple spikes."""

import numpy as np
from spikeinterface.core import NumpyRecording, NumpySorting

from .artefacts import add_random_artefacts
from .noise import background
from .rigs import random_filters, saturated
from .scene import Scene
from .shapes import log_uniform, sometimes
from .tissue import Footprint, acquire, grid_positions, shank_positions

_NOISE_UV = 10
_UM_PER_CELL = 70  # of a training scene's length
_TRAINING_COMPLEX_HZ = 4.0  # far above the real rate, so that a short scene has many

# The shares of training scenes, and of their cells, are chosen so that each case is seen often, not to match real rigs.
_LAYOUT_SHARES = {"electrode": 0.2, "grid": 0.1, "linear": 0.12, "shank": 0.58}
_HUM_SHARE = 0.2
_ARTEFACT_SHARE = 0.6
_SATURATED_SHARE = 0.08
_ORDINARY_SIZE_SHARE = 0.85  # the other cells are huge
_WEAK_SHARE = 0.25  # with small spikelets and a small slow wave
_SOMATIC_SHARE = 0.65
_BURSTING_SHARE = 0.35  # of the cells that are not Purkinje cells


def _random_layout(rng: np.random.Generator) -> np.ndarray:
    kind = rng.choice(list(_LAYOUT_SHARES), p=list(_LAYOUT_SHARES.values()))
    if kind == "electrode":
        return np.zeros((1, 2))
    if kind == "grid":
        return grid_positions(int(rng.choice([2, 4, 7, 16])), pitch_um=rng.uniform(15, 40))
    if kind == "linear":
        return shank_positions(int(rng.integers(4, 13)), columns=1, pitch_um=log_uniform(rng, 20, 100))
    return shank_positions(
        int(rng.integers(12, 29)), columns=2, pitch_um=rng.uniform(15, 25), column_um=rng.uniform(20, 40)
    )


def varied_scene(rng: np.random.Generator, duration_s: float) -> Scene:
    """Any layout, rate, band and size, crowded with complex spikes and with things that resemble them."""
    positions_um = _random_layout(rng)
    rate_hz = float(rng.choice([12_500, 20_000, 20_000, 25_000, 30_000, 40_000]))
    hum = sometimes(rng, log_uniform(rng, 0.3, 8), chance=_HUM_SHARE)
    traces = background(rng, positions_um, round(duration_s * rate_hz), rate_hz, field=log_uniform(rng, 1, 9), hum=hum)
    scene = Scene(rng, positions_um, rate_hz, traces, drift_um=rng.normal(0, 8))

    most_cells = 1 + int(np.ptp(positions_um[:, 1]) / _UM_PER_CELL)
    for _ in range(rng.integers(most_cells // 2 + 1, most_cells + 1)):
        soma = Footprint(scene.somewhere(), width_um=log_uniform(rng, 10, 70), steepness=rng.uniform(1, 1.8))
        size = log_uniform(rng, 5, 40) if rng.random() < _ORDINARY_SIZE_SHARE else log_uniform(rng, 40, 150)
        prominence = rng.uniform(0.55, 0.9) if rng.random() < _WEAK_SHARE else 1.0
        somatic = rng.random() < _SOMATIC_SHARE
        scene.add_purkinje_cell(
            soma, size=size, somatic=somatic, complex_hz=_TRAINING_COMPLEX_HZ, prominence=prominence
        )
    for _ in range(rng.integers(0, 2 * most_cells + 2)):
        scene.add_other_cell(size=log_uniform(rng, 2.5, 35), bursting=rng.random() < _BURSTING_SHARE)
    scene.add_disturbances(transient_hz=rng.uniform(0, 3), artefact_hz=rng.uniform(0, 1))
    artefact_hz = sometimes(rng, rng.uniform(1, 5), chance=_ARTEFACT_SHARE)
    add_random_artefacts(rng, scene.traces, rate_hz, per_second=artefact_hz, spread=log_uniform(rng, 0.03, 0.5))

    for rig_filter in random_filters(rng):
        scene.filter(rig_filter)
    if rng.random() < _SATURATED_SHARE:
        scene.traces = saturated(scene.traces)
    return scene


def cerebellar_recording(
    num_channels: int = 24,
    num_purkinje_cells: int = 3,
    duration_s: float = 60.0,
    *,
    num_other_units: int = 4,
    sampling_frequency: float = 30_000.0,
    drift_um: float = 0.0,
    seed: int = 0,
) -> tuple[NumpyRecording, NumpySorting]:
    """Purkinje cells and other units along a wide-band shank, in 10 µV of noise, with field transients.

    Returns the recording and the true sorting, which has the properties ``kind`` and ``purkinje_cell``.
    """
    rng = np.random.default_rng(seed)
    rate_hz = sampling_frequency
    positions_um = shank_positions(num_channels)
    traces = background(rng, positions_um, round(duration_s * rate_hz), rate_hz)
    scene = Scene(rng, positions_um, rate_hz, traces, drift_um=drift_um)

    trains_s: list[np.ndarray] = []
    for cell in range(num_purkinje_cells):  # evenly along the shank, with somatic and dendritic ones in turn
        centre_um = positions_um.max(axis=0) * [rng.random(), (cell + 0.35) / num_purkinje_cells]
        soma = Footprint(centre_um, width_um=rng.uniform(22, 45), steepness=1.5)
        trains_s += scene.add_purkinje_cell(
            soma, size=rng.uniform(12, 28), somatic=cell % 2 == 0, complex_hz=rng.uniform(0.8, 1.5)
        )
    for unit in range(num_other_units):
        trains_s.append(scene.add_other_cell(size=rng.uniform(6, 16), bursting=unit % 3 == 2))
    scene.add_disturbances(transient_hz=0.3, artefact_hz=0.0)

    recording, truth = acquire(_NOISE_UV * scene.traces, rate_hz, positions_um, trains_s)
    truth.set_property("kind", ["complex", "simple"] * num_purkinje_cells + ["other"] * num_other_units)
    truth.set_property("purkinje_cell", [*np.repeat(np.arange(num_purkinje_cells), 2), *[-1] * num_other_units])
    return recording, truth
