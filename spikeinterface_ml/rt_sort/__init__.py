"""RT-Sort: a spike detector and propagation sequences, as a causal stream. Private."""
