# PseudoSorter on a 60-electrode array with a culture.
stimulus_after_ms: 3.0  # used when stimulus_times_s is given; lengthen it until the artefact is gone
