"""What each rule beside the score earns on a scene of its kind: python benchmarks/rules.py"""

import warnings
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any
from unittest.mock import patch

import numpy as np
import spikeinterface.core as si
from measure import SETS, print_row, scores

import spikeinterface_ml as ml
from spikeinterface_ml.simulation import cells
from spikeinterface_ml.simulation.sessions import session
from spikeinterface_ml.simulation.tissue import shank_positions
from spikeinterface_ml.simulation.troubles import Rig, ripples
from spikeinterface_ml.units.quality import without_unsorted

SEEDS = range(6)
Scene = Callable[[int], tuple[si.BaseRecording, si.BaseSorting]]
StandIns = dict[str, Callable[..., Any]]


def jump(seed: int) -> tuple[si.BaseRecording, si.BaseSorting]:
    busy = {"rates_hz": (2, 12), "amplitudes_uv": (90, 250)}
    tissue = session(shank_positions(16), num_units=8, duration_s=30, drift_um=5, jump_um=35, seed=seed, **busy)
    return tissue.recording, tissue.truth


def varying(seed: int) -> tuple[si.BaseRecording, si.BaseSorting]:
    return cells.variable_giant(seed, width_spread=0.1).recorded()


def giant(seed: int) -> tuple[si.BaseRecording, si.BaseSorting]:
    return cells.variable_giant(seed, size=15, width_spread=0.12).recorded()


def crowded(seed: int) -> tuple[si.BaseRecording, si.BaseSorting]:
    return SETS["crowded"](seed=seed)


def synapse(seed: int) -> tuple[si.BaseRecording, si.BaseSorting]:
    return cells.synapse(seed).recorded()


def rippling_tetrode(seed: int) -> tuple[si.BaseRecording, si.BaseSorting]:
    clean, truth = cells.fast_bursts(seed).recorded()
    rig = Rig(clean.get_traces(), clean.sampling_frequency, seed=seed)
    ripples(rig)
    recording = si.NumpyRecording([rig.traces], rig.rate_hz)
    recording.set_probe(clean.get_probe())
    return recording, truth


def glitches(seed: int) -> tuple[si.BaseRecording, si.BaseSorting]:
    positions_um = shank_positions(24)
    tissue = cells.Slice(positions_um, seed).add_ordinary_cells([2, 20])
    tissue.add_field(-400 * np.exp(-np.abs(positions_um[None, :, 1] - 100) / 40), starts_s=tissue.times_s(5))
    slow, truth = tissue.recorded()
    recording = si.NumpyRecording([slow.get_traces()], 30_000.0)  # at which one sample is too brief for a spike
    recording.set_probe(slow.get_probe())
    spikes = truth.to_spike_vector()
    return recording, si.NumpySorting(spikes, recording.sampling_frequency, truth.unit_ids)


# Each with the rule's functions, as they are known in `units.learning`, and what stands in for them.
CASES: list[tuple[str, str, Scene, StandIns]] = [
    (
        "Takeovers",
        "rt_sort",
        jump,
        {f"{module}.fire_in_turns": lambda *_: False for module in ("takeovers", "merge")},
    ),
    ("Left behind", "rt_sort", jump, {"split.sides_if_left_behind": lambda *_: None}),
    (
        "Violations",
        "pseudosorter",
        crowded,
        {"split._is_mixed": lambda *_: False, "merge.cost_of_violations": lambda *_, **__: 0},
    ),
    ("Several templates", "pseudosorter", varying, {"split._halves_if_elongated": lambda *_: None}),
    ("Misfits", "pseudosorter", giant, {"units._is_misfit": lambda *_: False}),
    ("Companions", "pseudosorter", synapse, {"deletion._gain": lambda deletion, *_, **__: deletion.gain}),
    ("Remnants", "pseudosorter", rippling_tetrode, {"unit_rule._is_slow_remnant": lambda *_: False}),
    ("Fringes", "pseudosorter", glitches, {"unit_rule.ArtefactJudge._is_fringe_of_masks": lambda *_: False}),
]


def summary(sorter: str, scene: Scene, stand_ins: StandIns) -> str:
    results = []
    with ExitStack() as patches:
        for name, stand_in in stand_ins.items():
            patches.enter_context(patch(f"spikeinterface_ml.units.learning.{name}", stand_in))
        for recording, truth in map(scene, SEEDS):
            sorting = ml.fit(sorter, recording, progress_bar=False).sort(recording)
            results.append(scores(truth, without_unsorted(sorting)))
    return f"{np.mean([each['score'] for each in results]):.3f} ({sum(each['extra'] for each in results)})"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print_row("Rule", "Scene", "Score (other units) with it", "Without it")
    for title, sorter, scene, stand_ins in CASES:
        print_row(title, f"`{scene.__name__}`", summary(sorter, scene, {}), summary(sorter, scene, stand_ins))
