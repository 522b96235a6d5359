# RT-Sort on a Neuropixels 2.0 probe. Its shanks are too far apart to share units.
max_interval_diff_ms: 0.083  # the paper's limits for Neuropixels 1.0
max_amplitude_diff: 0.45
merge_max_root_z: 2.5
template_radius_um: 130.0  # 32 sites, in rows 15 um apart
