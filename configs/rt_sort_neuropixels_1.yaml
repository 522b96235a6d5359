# RT-Sort on the action-potential stream of a Neuropixels 1.0 probe.
max_interval_diff_ms: 0.083  # the paper's limits for this probe
max_amplitude_diff: 0.45
merge_max_root_z: 2.5
template_radius_um: 170.0  # 32 sites
