# RT-Sort on a MaxWell array, recorded in dense patches of 17.5 or 35 um pitch.
max_interval_diff_ms: 0.175  # the paper's limits for this array
max_amplitude_diff: 0.65
merge_max_root_z: null
template_radius_um: 120.0
sequence_duration_s: 60.0  # cultures fire slowly, and in bursts
