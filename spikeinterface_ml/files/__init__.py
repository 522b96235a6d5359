"""What users bring: recordings by path, probes, configs, tables of times and labels. Private."""
