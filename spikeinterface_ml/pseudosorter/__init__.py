"""PseudoSorter: contrastive pretraining and pseudolabels, for single electrodes and small probes. Private."""
