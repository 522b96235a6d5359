"""Our estimate of the tissue's motion beside SpikeInterface's DREDge: python benchmarks/motion.py"""

import warnings

import numpy as np
import spikeinterface.core as si
from measure import print_row
from spikeinterface.core.motion import Motion
from spikeinterface.preprocessing import bandpass_filter, compute_motion

import spikeinterface_ml as ml
from spikeinterface_ml.simulation.sessions import TrueMotion, session
from spikeinterface_ml.simulation.tissue import shank_positions

SEEDS = (0, 1, 2)
DURATION_S = 120
DEPTHS_UM = (100.0, 300.0, 500.0)


def error_um(motion: Motion, true_motion: TrueMotion) -> float:
    """The RMS, apart from a constant at each depth, which no method can know."""
    times_s = np.arange(0.25, true_motion.duration_s, 0.5)
    variances = []
    for depth_um in DEPTHS_UM:
        found_um = motion.get_displacement_at_time_and_depth(times_s, np.full(len(times_s), depth_um))
        variances.append(np.var(found_um - true_motion.at(times_s, depth_um)))
    return float(np.sqrt(np.mean(variances)))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    si.set_global_job_kwargs(progress_bar=False)
    print_row("Seed", "Our error (µm)", "DREDge's error (µm)")
    for seed in SEEDS:
        tissue = session(shank_positions(64), num_units=48, duration_s=DURATION_S, drift_um=40, jump_um=15, seed=seed)
        ours = ml.fit("rt_sort", tissue.recording).motion
        dredge = compute_motion(bandpass_filter(tissue.recording, dtype="float32"), preset="dredge_fast")
        print_row(seed, error_um(ours, tissue.motion), error_um(dredge, tissue.motion))
