"""Training the detector: its examples, its recipes and the choice of its thresholds."""
